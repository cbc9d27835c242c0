"""The settings of the hazard model."""

from functools import partial

from cpjax.likelihoods.intensities import CONSTANT, check_intensity
from cpjax.models.common import BURN_IN, TIME_SCALE, mean_rate
from cpjax.settings import (
    Condition,
    Context,
    Setting,
    flag,
    gamma_pair,
    interval,
    one_of,
    probability_below_one,
    whole_number,
)

_PUBLISHED_VARIANCE = 1000.0

_IS_GENERAL = Condition(
    lambda context: context["baseline"] == "general",
    "early_family and late_family go with baseline=general.",
)
_BEGINS_IN_TIME = Condition(
    lambda context: context.given.get("change_range", (0,))[0] < context.data.end,
    "change_range must begin before the greatest age, {data.end:g}.",
)


def _baseline(context: Context) -> str:
    return "general" if context.given.keys() & {"early_family", "late_family"} else "constant"


def _has_shape(context: Context) -> bool:
    if context["baseline"] != "general":
        return context["baseline"] != "constant"
    return context["early_family"].has_shape or context["late_family"].has_shape


def _exponential_prior(times_the_mean: float, context: Context) -> tuple[float, float]:
    """Its mean is a multiple of the observed hazard, and the same for rates with no order."""
    return 1.0, 1 / ((times_the_mean if context["ordered"] else 2.0) * mean_rate(context))


def _published_prior(divisor: float, context: Context) -> tuple[float, float]:
    mean = 4 * context["time_scale"] / context.data.end / divisor
    return mean**2 / _PUBLISHED_VARIANCE, mean / _PUBLISHED_VARIANCE


def _published_range(context: Context) -> tuple[float, float]:
    data = context.data
    first = float(data.times[data.count > 0].min())
    return first if first < data.end else 0.0, data.end


SCHEMA = {
    "baseline": Setting(
        one_of("constant", "weibull", "settling", "general"),
        "The form of the hazard",
        default=_baseline,
    ),
    "early_family": Setting(
        check_intensity, "The hazard before the change", default=CONSTANT, only_with=[_IS_GENERAL]
    ),
    "late_family": Setting(
        check_intensity, "The hazard after the change", default=CONSTANT, only_with=[_IS_GENERAL]
    ),
    "thresholds": Setting(whole_number(1, 4), "The number of changes", default=1),
    "ordered": Setting(flag, "Whether the rates can only fall", default=True),
    "early_prior": Setting(
        gamma_pair,
        "The Gamma prior of the early rate",
        default=partial(_exponential_prior, 5.0),
        published=partial(_published_prior, 1),
        test=(3.0, 2.0),
    ),
    "late_prior": Setting(
        gamma_pair,
        "The Gamma prior of the late rate",
        default=partial(_exponential_prior, 1.0),
        published=partial(_published_prior, 3),
        test=(2.0, 3.0),
    ),
    "shape_prior": Setting(
        gamma_pair,
        "The Gamma prior of a shape",
        default=(2.0, 2.0),
        published=(0.001, 0.001),
        test=(6.0, 6.0),
        has_effect=Condition(_has_shape, "{name} had no effect, because this hazard has no shape."),
    ),
    "change_range": Setting(
        interval,
        "The ages between which the change is uniform",
        default=lambda context: (0.0, context.data.end),
        published=_published_range,
        test=(0.1, 1.8),
        only_with=[_BEGINS_IN_TIME],
    ),
    "no_change_probability": Setting(
        probability_below_one,
        "The prior probability of no change",
        default=0.5,
        published=0.0,
        test=0.2,
    ),
    "time_scale": TIME_SCALE,
    **BURN_IN,
}
