"""The settings of the segments model: those of the changes, and those of each likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.errors import InputError, unknown
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW, check_intensity
from cpjax.models.common import BURN_IN, TIME_SCALE, mean_rate
from cpjax.partition.changes import EVEN_ODDS_MEAN
from cpjax.partition.likelihood import SegmentLikelihood
from cpjax.partition.likelihoods import LIKELIHOODS, poisson
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.prototypes import is_reference, load_reference
from cpjax.settings import (
    Condition,
    Context,
    Schema,
    Setting,
    Settings,
    flag,
    gamma_pair,
    non_negative,
    one_of,
    positive,
    whole_number,
)

MAX_CHANGES = 200  # the table holds a square of cells for each count

_ARGUMENTS_OF_FIT = (
    "model",
    "data",
    "prior",
    "kernel",
    "seed",
    "chains",
    "draws",
    "warmup",
    "thin",
    "progress",
    "checkpoint",
)
# An early hazard can be far above the mean, where an intensity seldom is.
_EARLY_HAZARD_FACTOR = 10
_TEST_RATE_PRIORS = {
    Events.kind: (2.0, 0.4),
    Fleet.kind: (2.0, 0.8),
    Counts.kind: (2.0, 0.2),
    Lifetimes.kind: (2.0, 2.0),
}


@dataclass(frozen=True, eq=False)
class FailureProcess:
    """A likelihood with an intensity of failures, and so with forecasts and residuals.

    It stands for several segment likelihoods, among which `likelihood_for` chooses.
    """

    name: str
    data_kinds: tuple[str, ...]
    settings: Schema = field(repr=False)
    likelihood_for: Callable[[Data, Settings], SegmentLikelihood] = field(repr=False)


Likelihood = FailureProcess | SegmentLikelihood


def _is_lifetimes(context: Context) -> bool:
    return isinstance(context.data, Lifetimes)


def _rate_prior(context: Context) -> tuple[float, float]:
    return 0.5, 0.5 / (mean_rate(context) * (_EARLY_HAZARD_FACTOR if _is_lifetimes(context) else 1))


_HAS_STEPS = Condition(
    lambda context: (
        not _is_lifetimes(context) or context.given.get("intensity", CONSTANT) is CONSTANT
    ),
    "For lifetimes, the hazard is constant between its steps. Leave out intensity.",
)
_HAS_TIMES = Condition(
    lambda context: isinstance(context.data, Events | Fleet) or not context.given.get("resolution"),
    "resolution is for failure times, and these data are {data.kind}.",
)
_HAS_LIFETIMES = Condition(_is_lifetimes, "{name} is for lifetimes.")

POISSON = FailureProcess(
    "poisson",
    (Events.kind, Fleet.kind, Counts.kind, Lifetimes.kind),
    {
        "intensity": Setting(
            check_intensity,
            "The family of the intensity in a segment",
            default=lambda context: CONSTANT if _is_lifetimes(context) else POWER_LAW,
            only_with=[_HAS_STEPS],
        ),
        "resolution": Setting(
            non_negative,
            "What the failure times were rounded to",
            default=lambda context: grouping.default_resolution(context.data),
            only_with=[_HAS_TIMES],
        ),
        "rate_prior": Setting(
            gamma_pair,
            "The Gamma prior of a segment's rate M",
            default=_rate_prior,
            published=(0.3, 0.3),
            test=lambda context: _TEST_RATE_PRIORS[context.data.kind],
        ),
        "shape_prior": Setting(
            gamma_pair,
            "The Gamma prior of a segment's shape beta",
            default=(2.0, 2.0),
            published=(0.3, 0.3),
            test=(4.0, 4.0),
        ),
        **{
            name: replace(setting, only_with=[_HAS_LIFETIMES, *setting.only_with])
            for name, setting in BURN_IN.items()
        },
    },
    poisson.likelihood_for,
)

BUILT_IN: dict[str, Likelihood] = {POISSON.name: POISSON, **LIKELIHOODS}


def check_likelihood(name: str, value: Any) -> Likelihood:
    """A built-in likelihood by its name, or a user's own as it is or at ``file.py:name``."""
    found = load_reference(value) if is_reference(value) else value
    if isinstance(found, Likelihood):
        if taken := found.settings.keys() & {*CHANGE_SETTINGS, *_ARGUMENTS_OF_FIT}:
            raise InputError(
                f"The likelihood {found.name!r} cannot call a setting {min(taken)!r}, which has "
                "another meaning. Choose another name."
            )
        return found
    if not isinstance(value, str) or is_reference(value):
        raise InputError(f"{name} must be a name or a cpjax.SegmentLikelihood, unlike {value!r}.")
    if value not in BUILT_IN:
        raise unknown(name, value, BUILT_IN)
    return BUILT_IN[value]


def default_likelihood(data: Data) -> Likelihood:
    """The likelihood for data that come with none."""
    if isinstance(data, Measurements):
        return BUILT_IN["normal"]
    return BUILT_IN["binomial"] if isinstance(data, Counts) and data.trials is not None else POISSON


_FITS_THE_CAP = Condition(
    lambda context: (
        context.given.get("num_changes", 0) <= context.given.get("max_changes", MAX_CHANGES)
    ),
    "num_changes cannot be more than max_changes.",
)

CHANGE_SETTINGS = {
    "likelihood": Setting(
        check_likelihood,
        "The model of the data in a segment",
        default=lambda context: default_likelihood(context.data),
    ),
    "count_prior": Setting(
        one_of(*EVEN_ODDS_MEAN), "The distribution of the number of changes", default="poisson"
    ),
    # The test's mean differs from its window, or the ratio of the jumps' proposals would be 1.
    "mean_changes": Setting(
        positive,
        "Its mean before the cap; by default, even odds of a change",
        published=3.0,
        test=2.5,
    ),
    # A low cap puts mass at both ends of the count, and leaves room for moves that keep it.
    "max_changes": Setting(
        whole_number(0, MAX_CHANGES),
        "The cap on the number of changes",
        default=20,
        published=10,
        test=lambda context: max(3, context["num_changes"] or 0),
    ),
    "num_changes": Setting(
        whole_number(0, MAX_CHANGES), "Fixes the number of changes", only_with=[_FITS_THE_CAP]
    ),
    "min_length": Setting(
        non_negative, "The shortest segment, in the unit of the data", default=0.0
    ),
    "time_scale": TIME_SCALE,
    "prior_only": Setting(flag, "Switches the likelihood off", default=False),
}
