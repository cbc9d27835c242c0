"""Named posteriors whose answers are known without sampling."""

import json
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from cpjax.bench import series
from cpjax.data import Data, load
from cpjax.errors import InputError
from cpjax.predictive.subsample import Draws


class Answer(NamedTuple):
    """The posterior probability that a stored quantity, or an element, is "==" or "<=" a value."""

    quantity: str
    element: int | None
    relation: str
    value: float
    probability: float

    def holds(self, draws: Draws) -> np.ndarray:
        """Whether it does in each draw, with axes (chain, draw)."""
        values = np.asarray(draws.get(self.quantity, ()))
        if values.ndim != (2 if self.element is None else 3) or not values.size:
            axes = "(chain, draw)" if self.element is None else "(chain, draw, element)"
            raise InputError(f"The draws need {self.quantity!r}, with the axes {axes}.")
        values = values if self.element is None else values[..., self.element]
        return values == self.value if self.relation == "==" else values <= self.value

    def __str__(self) -> str:
        index = "" if self.element is None else f"[{self.element}]"
        return f"P({self.quantity}{index} {self.relation} {self.value:g})"


class Problem(NamedTuple):
    """One posterior of the suite: ``cpjax.fit(model, data(), **settings)`` samples it.

    Attributes
    ----------
    grade
        "easy", "medium" or "hard", by what a plain random walk makes of it.
    """

    name: str
    grade: str
    model: str
    data: Callable[[], Data]
    settings: dict[str, Any]

    @property
    def answers(self) -> list[Answer]:
        """The known probabilities, which are within 0.001."""
        return [Answer(*each) for each in _stored_answers()[self.name]]


@cache
def _stored_answers() -> dict[str, Any]:
    return json.loads(files("cpjax.bench").joinpath("answers.json").read_text())["answers"]


_PUBLISHED, _CONSTANT = {"prior": "published"}, {"intensity": "constant"}
_AIRCRAFT, _INSULATION, _NTDS = (partial(load, name) for name in ("aircraft", "insulation", "ntds"))
_HAZARD = {
    "change_range": (18.5, 219.3),
    "early_prior": (2, 100),
    "late_prior": (2, 200),
    "time_scale": 1,
}
_SPIKE_SLAB = {"time_scale": 100, "rate_prior": (1, 1), "variance_prior": (3, 2)}

SUITE = {
    row[0]: Problem(*row)
    for row in (
        ("aircraft", "easy", "segments", _AIRCRAFT, _PUBLISHED | {"mean_changes": 4}),
        ("coal-constant", "easy", "segments", partial(load, "coal"), _CONSTANT),
        ("pass-rates", "easy", "segments", series.pass_rates, {}),
        ("lifetimes", "easy", "segments", series.lifetimes, {}),
        ("hazard", "easy", "hazard", _INSULATION, _PUBLISHED | _HAZARD),
        ("faults", "easy", "jelinski-moranda", _NTDS, _PUBLISHED),
        ("coal", "medium", "segments", series.coal_in_years, _PUBLISHED),
        ("measurements", "medium", "segments", series.measurements, {}),
        ("spike-slab", "medium", "spike-slab", _AIRCRAFT, _PUBLISHED | _SPIKE_SLAB),
        ("10000-events", "medium", "segments", partial(series.five_changes, 10_000), _CONSTANT),
        ("burst", "hard", "segments", series.burst, _CONSTANT),
        ("two-modes", "hard", "segments", series.two_modes, _CONSTANT | {"num_changes": 1}),
        (
            "60-changes",
            "hard",
            "segments",
            partial(series.many_changes, 20_000, 60),
            _CONSTANT | {"max_changes": 100},
        ),
    )
}
"""The problems by name, from easy to hard."""
