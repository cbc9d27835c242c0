"""The benchmark suite: posteriors in which some probabilities are known without sampling."""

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
    """A posterior probability that is known without sampling, such as that of two changes.

    It is the probability of the event ``quantity[element] <relation> value``.

    Attributes
    ----------
    quantity
        The name of a stored quantity, as in `Fit.posterior`.
    element
        The index of an element of that quantity, or None if it is a scalar.
    relation
        "==" or "<=".
    value
        The value with which the quantity is compared.
    probability
        The posterior probability of the event.

    Examples
    --------
    >>> import numpy as np
    >>> from cpjax.bench import SUITE
    >>> answer = SUITE["coal"].answers[0]
    >>> print(answer, "=", round(answer.probability, 2))
    P(num_changes == 1) = 0.5
    >>> answer.holds({"num_changes": np.array([[1, 2, 1]])}).tolist()
    [[True, False, True]]
    """

    quantity: str
    element: int | None
    relation: str
    value: float
    probability: float

    def holds(self, draws: Draws) -> np.ndarray:
        """Say in which draws the event occurs. The mean of the result estimates `probability`.

        Parameters
        ----------
        draws
            Stored quantities by name. `quantity` must have axes (chain, draw), or (chain, draw,
            element) if `element` is not None.

        Returns
        -------
        numpy.ndarray
            Booleans, with axes (chain, draw).

        Raises
        ------
        InputError
            If the quantity is missing or empty, or has the wrong number of axes.
        """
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
    """One posterior of the benchmark suite, with some probabilities that are known for it.

    ``cpjax.fit(problem.model, problem.data(), **problem.settings)`` samples it.

    Attributes
    ----------
    name
        The problem's key in `SUITE`.
    grade
        How difficult it is for a plain random-walk sampler: "easy", "medium" or "hard".
    model
        The name of the model.
    data
        ``() -> data``, which loads or simulates the data. It gives the same data every time.
    settings
        Keyword arguments for `cpjax.fit`: the model's settings, and any ``prior``.

    Examples
    --------
    >>> from cpjax.bench import SUITE
    >>> problem = SUITE["faults"]
    >>> problem.model, problem.settings, len(problem.data())
    ('jelinski-moranda', {'prior': 'published'}, 34)
    >>> print(problem.answers[0])
    P(faults == 34)
    """

    name: str
    grade: str
    model: str
    data: Callable[[], Data]
    settings: dict[str, Any]

    @property
    def answers(self) -> list[Answer]:
        """The posterior probabilities that are known for this problem, each to within 0.001."""
        return [Answer(*each) for each in _stored_answers()[self.name]]


@cache
def _stored_answers() -> dict[str, Any]:
    return json.loads(files("cpjax.bench").joinpath("answers.json").read_text())["answers"]


_PUBLISHED, _CONSTANT = {"prior": "published"}, {"likelihood": "poisson", "intensity": "constant"}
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
        ("pass-rates", "easy", "segments", series.pass_rates, {"likelihood": "binomial"}),
        ("lifetimes", "easy", "segments", series.lifetimes, _CONSTANT),
        ("hazard", "easy", "hazard", _INSULATION, _PUBLISHED | _HAZARD),
        ("faults", "easy", "jelinski-moranda", _NTDS, _PUBLISHED),
        ("coal", "medium", "segments", series.coal_in_years, _PUBLISHED),
        ("measurements", "medium", "segments", series.measurements, {"likelihood": "normal"}),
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
"""The benchmark problems by name, from easy to hard. Each value is a `Problem`.

Examples
--------
>>> from cpjax.bench import SUITE
>>> [name for name, problem in SUITE.items() if problem.grade == "hard"]
['burst', 'two-modes', '60-changes']
"""
