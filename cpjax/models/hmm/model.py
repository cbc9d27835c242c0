"""The `hmm` model: its settings, and the target, forecasts and residuals that follow from them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels import KernelBuilder
from cpjax.likelihoods.gaps import Gaps
from cpjax.models.common import mean_rate, num_failures
from cpjax.models.hmm import drift, summary
from cpjax.models.hmm.drift import DRIFTS, DriftingTarget
from cpjax.models.hmm.kernels import marginal, published, tuned
from cpjax.models.hmm.predictive import MarkovPredictive, rates_after, stationary, transitions_after
from cpjax.models.hmm.target import INITIALS, STRUCTURES, HiddenMarkovTarget
from cpjax.models.software import SOFTWARE_SETTINGS, SoftwareModel, gap_lengths
from cpjax.predictive.failures import PosteriorPredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.priors import GammaPrior, NormalPrior
from cpjax.report.base import Report
from cpjax.report.events import few_events_warning
from cpjax.settings import (
    Condition,
    Setting,
    Settings,
    gamma_pair,
    normal_pair,
    one_of,
    positive,
    when,
    whole_number,
)
from cpjax.target import Target

# Sums over the states are unrolled in the compiled program, so more would compile very slowly.
MAX_STATES = 20

_CAN_JUMP = Condition(
    lambda context: (
        context["states"] != "unknown" or context.given.get("transitions", "full") == "full"
    ),
    "An unknown number of states needs transitions=full. The model hmm-em compares numbers of "
    "states under every structure.",
)
_CAN_LEAVE = Condition(
    lambda context: (
        context["transitions"] != "upper" or context.given.get("initial") != "stationary"
    ),
    "With transitions=upper, a stationary chain never leaves its last state. Choose another "
    "initial.",
)


_CAN_DRIFT = Condition(
    lambda context: context["states"] != "unknown" or context.given.get("drift", "none") == "none",
    "A drift needs a fixed number of states. Compare several numbers with cpjax compare.",
)
_HAS_MOVES = Condition(
    lambda context: (
        context["states"] != 1
        or "transition_drift" not in DRIFTS[context.given.get("drift", "none")]
    ),
    "One state has no transitions to drift. Use drift=rates, or more states.",
)


def _drift_prior(name: str, total_sd: float) -> dict[str, Setting]:
    """Return the setting for the normal prior of the drift `name`.

    By default, the drift accumulated over the whole series has the standard deviation `total_sd`.
    """
    is_used = Condition(
        lambda context: name in DRIFTS[context["drift"]],
        f"{{name}} applies only with drift={name.removesuffix('_drift')}s or drift=both.",
    )
    return {
        f"{name}_prior": Setting(
            normal_pair,
            f"The mean and variance of the normal prior on {name}, the log factor for each fix",
            default=lambda context: (0.0, (total_sd / num_failures(context)) ** 2),
            test=(-0.02, 0.01),
            only_with=[is_used],
        )
    }


def _check_states(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        if value != "unknown":
            raise InputError(f"{name} must be a whole number or unknown, not {value!r}.")
        return value
    return whole_number(1, MAX_STATES)(name, value)


class HiddenMarkov(SoftwareModel):
    """A hidden Markov model, in which each fix may move the software to a better or worse state.

    `cpjax.models.hmm` gives the likelihood and the prior, and docs/hmm.md the settings.
    """

    name = "hmm"
    kernels = {"tuned": tuned, "published": published, "marginal": marginal}
    tempering_kernel = "marginal"
    schema = SOFTWARE_SETTINGS | {
        "states": Setting(
            _check_states,
            "The number of states, or unknown",
            default=lambda context: "unknown" if "max_states" in context.given else 2,
        ),
        "max_states": Setting(
            whole_number(2, MAX_STATES),
            "The cap on an unknown number of states",
            default=5,
            only_with=[when("states", "unknown")],
        ),
        "rate_prior": Setting(
            gamma_pair,
            "The Gamma prior of each state's rate",
            default=lambda context: (0.5, 0.2 / mean_rate(context)),
            published=(0.01, 0.01),
            test=(2.0, 0.3),
        ),
        "transition_prior": Setting(
            positive, "The Dirichlet weight of each transition", default=1.0
        ),
        "transitions": Setting(
            one_of(*STRUCTURES),
            "Which moves between states are allowed",
            default="full",
            only_with=[_CAN_JUMP],
        ),
        "initial": Setting(
            one_of(*INITIALS),
            "The distribution of the first state",
            default="uniform",
            only_with=[_CAN_LEAVE],
        ),
        "drift": Setting(
            one_of(*DRIFTS),
            "What changes with the number of fixes",
            default="none",
            only_with=[_CAN_DRIFT, _HAS_MOVES],
        ),
        # Two standard deviations are a factor of about 50 in the rates, or 400 in the odds, over
        # the series. Much wider priors would make more forecasts explode.
        **_drift_prior("rate_drift", 2.0),
        **_drift_prior("transition_drift", 3.0),
    }
    larger = (256, {"rate_prior": (4.0, 0.03)})
    dims = {
        "rate": ("state",),
        "transition": ("state", "next_state"),
        "p_now": ("state",),
        "stationary": ("state",),
    }

    def builders(self, given: Settings) -> Mapping[str, KernelBuilder]:
        return {"marginal": drift.marginal} if DRIFTS[given.get("drift", "none")] else self.kernels

    def larger_design(self, data_kind: str, given: Settings) -> tuple[Target, str] | None:
        # Over so many fixes, the small problem's drifts would make most simulated series die out or
        # explode, so these priors are far narrower.
        slower = {f"{name}_prior": (0.0, 2e-5) for name in DRIFTS[given.get("drift", "none")]}
        return super().larger_design(data_kind, slower | given)

    def make_target(self, gaps: Gaps, settings: Settings) -> HiddenMarkovTarget:
        priors = {name: settings[f"{name}_prior"] for name in DRIFTS[settings["drift"]]}
        priors = {name: NormalPrior(mean, math.sqrt(var)) for name, (mean, var) in priors.items()}
        make = partial(DriftingTarget, drift_priors=priors) if priors else HiddenMarkovTarget
        return make(
            gaps=gaps,
            time_scale=settings["time_scale"],
            rate_prior=GammaPrior(*settings["rate_prior"]),
            weight_prior=GammaPrior(settings["transition_prior"], 1.0),
            size=settings["max_states"] or settings["states"],
            is_fixed=settings["states"] != "unknown",
            structure=settings["transitions"],
            initial=settings["initial"],
        )

    def monitored_for(self, settings: Settings) -> tuple[str, ...]:
        own = ("num_states",) if settings["states"] == "unknown" else ("rate", "transition")
        return (*own, *DRIFTS[settings["drift"]], "current_rate", "log_likelihood")

    def tidy(self, data: Events, settings: Settings, draws: Draws) -> Draws:
        """Add the stationary distribution of each draw's transition matrix after the last fix."""
        # A run may have been told to store only some quantities.
        if not {"transition", *DRIFTS[settings["drift"]]} <= draws.keys():
            return draws
        probabilities = stationary(transitions_after(len(data), draws))
        is_unused = np.isnan(draws["transition"][..., 0])
        return dict(draws) | {"stationary": np.where(is_unused, np.nan, probabilities)}

    def summarise(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return summary.make_report(data, settings, target, draws)

    def brief(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return Report([], warnings=summary.cap_warning(target, draws) + few_events_warning(data))

    def future(self, data: Events, settings: Settings, chosen: Subsample) -> PosteriorPredictive:
        return MarkovPredictive.after(len(data), chosen)

    def residuals(self, data: Events, settings: Settings, chosen: Subsample) -> Floats:
        """Return minus the log survival probability of each gap, given the gaps before it."""
        predicted = summary.predicted_states(self.target(data, settings), chosen)[
            :, : len(data) + 1
        ]
        integrals = rates_after(np.arange(len(data) + 1), chosen) * gap_lengths(data)[:, None]
        return np.maximum(-np.asarray(logsumexp(-integrals, axis=2, b=predicted)), 0.0)
