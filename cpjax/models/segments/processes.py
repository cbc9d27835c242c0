"""The likelihoods of `segments` that have an intensity of failures, and their settings.

They are the Poisson, negative binomial, renewal and Hawkes likelihoods. This module gives each
its settings, its forecasts, its residuals and its part of the report.
"""

from dataclasses import replace
from typing import Any

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.errors import InputError
from cpjax.likelihoods.cycles import CYCLES
from cpjax.likelihoods.intensities import (
    CONSTANT,
    LINEAR,
    LOG_LINEAR,
    POWER_LAW,
    TRENDS,
    check_intensity,
)
from cpjax.models.common import BURN_IN, num_failures
from cpjax.models.segments import predictive, residuals, shared_summary
from cpjax.partition.likelihoods import poisson
from cpjax.partition.likelihoods.hawkes import HAWKES as HAWKES_LIKELIHOOD
from cpjax.partition.likelihoods.negative_binomial import EXTRA_CV_PRIOR, negative_binomial
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.poisson.times import events_likelihood
from cpjax.partition.likelihoods.renewal import renewal
from cpjax.partition.likelihoods.trends import P_TREND
from cpjax.settings import (
    Condition,
    Context,
    Setting,
    beta_pair,
    gamma_pair,
    non_negative,
    normal_pair,
    positive,
    reals,
)

# For lifetimes, the default prior's mean rate is this multiple of the observed one. An early hazard
# can be far above the mean, as an intensity seldom is.
_EARLY_HAZARD_FACTOR = 10
# The Gamma shape of the default prior on a rate, which weighs as much as half a failure. A larger
# one would pull the segments' rates together, and a vaguer one would penalise each change more.
_DEFAULT_RATE_SHAPE = 0.5
# With no failure, this Gamma shape and this fraction of the exposure make the prior. They keep
# upper bounds on a rate above the classical ones, up to the 99% level.
_NO_FAILURE_SHAPE, _NO_FAILURE_WEIGHT = 1.25, 0.1
# The default bounds on the Hawkes delay, in mean gaps. A longer delay is hard to tell from a
# change.
_DELAYS = (0.001, 2.0)
# The upper bound stays at least this multiple of the lower, however coarse the times are.
_MIN_DELAY_RATIO = 10
# These keep the simulated data of each test problem small enough for their padded length.
_TEST_RATE_PRIORS = {
    Events.kind: (2.0, 0.4),
    Fleet.kind: (2.0, 0.8),
    Counts.kind: (2.0, 0.2),
    Lifetimes.kind: (2.0, 2.0),
}


def _is_lifetimes(context: Context) -> bool:
    return isinstance(context.data, Lifetimes)


def default_rate_prior(data: Data, time_scale: float) -> tuple[float, float]:
    """The default Gamma prior of a segment's rate, scaled to the observed mean rate."""
    mean = max(data.num_failures, 1) * time_scale / data.exposure
    if data.num_failures == 0 and not data.is_blank:
        return _NO_FAILURE_SHAPE, _NO_FAILURE_WEIGHT / mean
    mean *= _EARLY_HAZARD_FACTOR if isinstance(data, Lifetimes) else 1
    return _DEFAULT_RATE_SHAPE, _DEFAULT_RATE_SHAPE / mean


def _delay_range(context: Context) -> tuple[float, float]:
    """The default bounds on the Hawkes delay, in the unit of the data.

    With ties, the lower bound is raised to the precision of the times. Otherwise the ties would
    pull the delay below anything that the record can resolve.
    """
    data = context.data
    expected = context["rate_prior"][0] / context["rate_prior"][1] / context["time_scale"]
    mean_gap = 1 / expected if context.data.is_blank else data.duration / num_failures(context)
    low, high = (mean_gap * each for each in _DELAYS)
    return min(max(low, data.precision if data.num_ties else 0.0), high / _MIN_DELAY_RATIO), high


def _two_delays(name: str, value: Any) -> tuple[float, float]:
    ends = reals(name, value)
    if len(ends) != 2 or not 0 < ends[0] < ends[1]:
        raise InputError(
            f"{name} must be two positive times, the shorter first (--set {name}=0.1,20), not "
            f"{value!r}."
        )
    return ends[0], ends[1]


def _is_constant(context: Context) -> bool:
    return context.given.get("intensity", CONSTANT) is CONSTANT


def _positive_numbers(name: str, value: Any) -> bool | list[float]:
    """Check a setting that is a list of positive numbers, or a flag that leaves it to the fit."""
    return value if isinstance(value, bool) else [positive(name, x) for x in reals(name, value)]


def _check_inspections(name: str, value: Any) -> list[float]:
    return [] if value is False else [positive(name, x) for x in reals(name, value)]


def _check_p_trend(name: str, value: Any) -> float:
    if isinstance(value, int | float) and value == 0:
        raise InputError(f"For no trend in any segment, give intensity=constant and no {name}.")
    return P_TREND.check(name, value)


_HAS_LIFETIMES = Condition(_is_lifetimes, "{name} is for lifetimes.")

_INTENSITY = Setting(
    check_intensity,
    "The family of the intensity in a segment, or auto",
    default=lambda context: CONSTANT if _is_lifetimes(context) else POWER_LAW,
)
_RESOLUTION = Setting(
    non_negative,
    "The length of the periods in which failures are counted, such as what they were rounded to",
    default=lambda context: grouping.default_resolution(context.data),
)
_PARTS = {
    "p_trend": Setting(
        _check_p_trend,
        P_TREND.help,
        default=1.0,
        only_with=[
            Condition(
                lambda context: context["intensity"] in TRENDS,
                "{name} applies only with intensity=power_law, log_linear or linear.",
            )
        ],
    ),
    "cycles": replace(
        CYCLES,
        only_with=[
            Condition(
                lambda context: (
                    isinstance(context.data, Counts)
                    or (isinstance(context.data, Events) and context["resolution"])
                    or not context.given.get("cycles")
                ),
                "{name} is for counts, or for one system's failures with a resolution.",
            )
        ],
    ),
    "frailties": Setting(
        _positive_numbers,
        "The factor on each system's intensity; true to estimate them, or false",
        only_with=[
            Condition(lambda context: isinstance(context.data, Fleet), "{name} is for fleets.")
        ],
    ),
}
_RATE_PRIOR = Setting(
    gamma_pair,
    "The Gamma prior of a segment's rate M",
    default=lambda context: default_rate_prior(context.data, context["time_scale"]),
    published=(0.3, 0.3),
    test=lambda context: _TEST_RATE_PRIORS[context.data.kind],
)
_SHAPE_PRIOR = Setting(
    gamma_pair,
    "The Gamma prior of a segment's shape beta",
    # The shape of these two is the ratio of the last rate to the first, which varies widely.
    default=lambda context: (
        (0.5, 0.1) if context["intensity"] in (LOG_LINEAR, LINEAR) else (2.0, 2.0)
    ),
    published=(0.3, 0.3),
    test=(4.0, 4.0),
    has_effect=Condition(
        lambda context: (context["intensity"] or CONSTANT).has_shape,
        "{name} had no effect, because this intensity has no shape.",
    ),
)

POISSON = replace(
    events_likelihood(POWER_LAW),
    data_kinds=(Events.kind, Fleet.kind, Counts.kind, Lifetimes.kind),
    settings={
        "intensity": _INTENSITY,
        "resolution": _RESOLUTION,
        "rate_prior": _RATE_PRIOR,
        "shape_prior": _SHAPE_PRIOR,
        **_PARTS,
        "inspections": Setting(
            _check_inspections,
            "The only ages at which failures were looked for, or false",
            only_with=[_HAS_LIFETIMES],
        ),
        **{
            name: replace(setting, only_with=[_HAS_LIFETIMES, *setting.only_with])
            for name, setting in BURN_IN.items()
        },
    },
    variant=poisson.likelihood_for,
    future=predictive.poisson,
    residuals=residuals.poisson,
)

NEGATIVE_BINOMIAL = replace(
    negative_binomial(POWER_LAW),
    data_kinds=(Counts.kind, Events.kind, Fleet.kind),
    settings={
        "intensity": _INTENSITY,
        "resolution": replace(
            _RESOLUTION, test=lambda context: 0.0 if isinstance(context.data, Counts) else 0.3
        ),
        "rate_prior": _RATE_PRIOR,
        "shape_prior": _SHAPE_PRIOR,
        **_PARTS,
        "extra_cv_prior": EXTRA_CV_PRIOR,
    },
    variant=lambda _, settings: negative_binomial(settings["intensity"]),
    future=predictive.negative_binomial,
    residuals=residuals.negative_binomial,
    report=shared_summary.negative_binomial,
)

RENEWAL = replace(
    renewal(POWER_LAW),
    data_kinds=(Events.kind,),
    settings={
        "intensity": _INTENSITY,
        "rate_prior": _RATE_PRIOR,
        "shape_prior": _SHAPE_PRIOR,
        "p_trend": _PARTS["p_trend"],
        "gap_shape_prior": Setting(
            normal_pair,
            "The mean and variance of the normal prior on log kappa, the gaps' Gamma shape",
            default=(0.0, 1.0),
            test=(0.1, 0.16),
        ),
        "precision": Setting(
            positive,
            "What the times were rounded to, and so the longest gap between tied failures",
            default=lambda context: context.data.precision,
        ),
    },
    variant=lambda _, settings: renewal(settings["intensity"]),
    future=predictive.renewal,
    residuals=residuals.renewal,
    report=shared_summary.renewal,
)

HAWKES = replace(
    HAWKES_LIKELIHOOD,
    data_kinds=(Events.kind,),
    settings={
        "intensity": replace(
            _INTENSITY,
            default=CONSTANT,
            only_with=[
                Condition(
                    _is_constant,
                    "likelihood=hawkes has a constant rate in each segment. Leave out intensity, "
                    "or for a trend use likelihood=renewal.",
                )
            ],
        ),
        "rate_prior": _RATE_PRIOR,
        "branching_prior": Setting(
            beta_pair,
            "The Beta prior of a, the mean number of failures that follow on from one",
            default=(1.0, 3.0),
            test=(3.0, 5.0),
        ),
        "delay_range": Setting(
            _two_delays,
            "The bounds of the log-uniform prior on their mean delay tau, in the unit of the data",
            default=_delay_range,
            test=(0.02, 0.4),
        ),
    },
    future=predictive.hawkes,
    residuals=residuals.hawkes,
    report=shared_summary.hawkes,
)

PROCESSES = {each.name: each for each in (POISSON, NEGATIVE_BINOMIAL, RENEWAL, HAWKES)}
