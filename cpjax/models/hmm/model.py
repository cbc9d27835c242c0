"""The settings of the hidden Markov model, and what follows from its draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.gaps import Gaps
from cpjax.models.base import Draws
from cpjax.models.future import Chosen, Future, StepwiseFuture, Stretch, draw_index
from cpjax.models.hmm import findings
from cpjax.models.hmm.kernels import published, tuned
from cpjax.models.hmm.target import INITIALS, STRUCTURES, HiddenMarkovTarget
from cpjax.models.priors import GammaPrior
from cpjax.models.report import Report
from cpjax.models.settings import Settings, gamma_pair, one_of, positive, whole_number
from cpjax.models.software import SOFTWARE_CHECKS, SoftwareModel, gap_lengths

MOST_STATES = 20  # sums over the states are written out in the program


def _check_states(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        if value != "unknown":
            raise InputError(f"{name} must be a whole number or unknown, not {value!r}.")
        return value
    return whole_number(1, MOST_STATES)(name, value)


@dataclass(frozen=True)
class _MarkovFuture(StepwiseFuture):
    rates: Floats
    transitions: Floats
    p_now: Floats

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        """Those of a mixture over the present state."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.p_now)[:, None] - self.rates[:, None] * waits[:, None]
        total: Any = logsumexp(logs, axis=2)
        return np.sum(np.exp(logs - total[..., None]) * self.rates[:, None], axis=2), -total

    def stretches(self, generator: Generator) -> Iterator[Stretch]:
        rows, weights = np.arange(len(self.rates)), self.p_now
        while True:
            state = draw_index(generator, weights)
            yield Stretch.until_failure(generator, self.rates[rows, state])
            weights = self.transitions[rows, state]


class HiddenMarkov(SoftwareModel):
    """Each fix may move the software to a better or a worse state. See docs/hmm.md."""

    name = "hmm"
    kernels = {"tuned": tuned, "published": published}
    checks = SOFTWARE_CHECKS | {
        "states": _check_states,
        "max_states": whole_number(2, MOST_STATES),
        "rate_prior": gamma_pair,
        "transition_prior": positive,
        "transitions": one_of(*STRUCTURES),
        "initial": one_of(*INITIALS),
    }
    dims = {"rate": ("state",), "transition": ("state", "next_state"), "p_now": ("state",)}
    design_settings = {"rate_prior": (2.0, 0.3)}

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        states = given.get("states", "unknown" if "max_states" in given else 2)
        structure = given.get("transitions", "full")
        if "max_states" in given and states != "unknown":
            raise InputError("max_states applies only with states=unknown.")
        if states == "unknown" and structure != "full":
            raise InputError(
                "An unknown number of states needs transitions=full. The model hmm-em compares "
                "numbers of states under every structure."
            )
        if structure == "upper" and given.get("initial") == "stationary":
            raise InputError(
                "With transitions=upper, a stationary chain never leaves its last state. "
                "Choose another initial."
            )
        return {
            "states": states,
            "max_states": 5 if states == "unknown" else None,
            "rate_prior": (0.01, 0.01) if prior == "published" else (0.5, 0.2 / mean_rate),
            "transition_prior": 1.0,
            "transitions": structure,
            "initial": "uniform",
        }

    def make_target(self, gaps: Gaps, settings: Settings) -> HiddenMarkovTarget:
        return HiddenMarkovTarget(
            gaps=gaps,
            time_scale=settings["time_scale"],
            rate_prior=GammaPrior.of(*settings["rate_prior"]),
            weight_prior=GammaPrior.of(settings["transition_prior"], 1.0),
            size=settings["max_states"] or settings["states"],
            is_fixed=settings["states"] != "unknown",
            structure=settings["transitions"],
            initial=settings["initial"],
        )

    def monitored_for(self, settings: Settings) -> tuple[str, ...]:
        own = ("num_states",) if settings["states"] == "unknown" else ("rate", "transition")
        return (*own, "current_rate", "log_likelihood")

    def findings(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return findings.make_report(data, settings, target, draws)

    def future(self, data: Events, settings: Settings, chosen: Chosen) -> Future:
        return _MarkovFuture(*(np.nan_to_num(chosen[n]) for n in ("rate", "transition", "p_now")))

    def residuals(self, data: Events, settings: Settings, chosen: Chosen) -> Floats:
        """From each gap's predictive distribution, given the gaps before it."""
        ahead = findings.predicted_states(self.target(data, settings), chosen)[:, : len(data) + 1]
        spent = np.nan_to_num(chosen["rate"])[:, None] * gap_lengths(data)[:, None]
        return np.maximum(-np.asarray(logsumexp(-spent, axis=2, b=ahead)), 0.0)
