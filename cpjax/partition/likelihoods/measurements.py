"""Likelihoods for measurements that scatter about a level, which changes between segments.

Under `normal`, a measurement is Normal(mean, sd^2), and the mean has a conjugate Normal(m, v)
prior. Given sd, a segment of n measurements y has a normal posterior for its mean, with

    precision = 1 / v + n / sd^2,    centre = (m / v + sum(y) / sd^2) / precision

The segments share sd, unless `own_variance` is set. Under `student_t`, a measurement is
`location + scale * T`, where T has Student's t distribution, which allows for outliers. The
segments share the scale, and nothing is conjugate. Both sd^2 and scale^2 have inverse-gamma priors.

Each of several columns has its own parameters, and they share the changes. The default priors take
their centre and their scale from the data, so that the results are the same in any unit and under
any shift.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Measurements
from cpjax.errors import InputError
from cpjax.partition import Conditional, Segment, SegmentLikelihood
from cpjax.priors import GammaPrior, NormalPrior, Prior, ScalePrior
from cpjax.settings import Context, Setting, flag, inverse_gamma_pair, normal_pair, positive

# The median absolute value of a standard normal variable.
_NORMAL_MAD = 0.6745
# The default prior's standard deviation for a level, in standard deviations of the data. A wider
# prior asks for more evidence of a change, and a narrower one shrinks the levels together.
_LEVEL_SPREAD = 2.0
# Outside these standard deviations, squares and their reciprocals come too near overflow.
_MIN_SPREAD, _MAX_SPREAD = 1e-100, 1e100


def spread_of(data: Measurements) -> Any:
    """Return each column's standard deviation, or raise an error if one cannot scale a prior."""
    spread = np.std(data.values, axis=0)
    is_usable = (np.ptp(data.values, axis=0) > 0) & (spread > _MIN_SPREAD) & (spread < _MAX_SPREAD)
    if not is_usable.all():
        column = int(np.argmin(is_usable))
        values = data.values[:, column] if data.columns else data.values
        subject = f"measurements in {data.columns[column]!r}" if data.columns else "measurements"
        raise InputError(
            f"The {subject} run from {values.min():g} to {values.max():g}, which gives the "
            "default prior no usable scale. Set the priors, or change the unit."
        )
    return spread


def noise_variance(steps: Any) -> Any:
    """Judge the noise's variance by the median of the steps between neighbours."""
    robust = np.median(np.abs(steps), axis=0) / _NORMAL_MAD
    return np.where(robust > 0, robust**2, np.mean(steps**2, axis=0)) / 2


def _level_prior(data: Measurements) -> tuple[Any, Any]:
    """Return the default mean and variance of the normal prior on a segment's level."""
    return np.mean(data.values, axis=0), (_LEVEL_SPREAD * spread_of(data)) ** 2


def _variance_prior(data: Measurements) -> tuple[Any, Any]:
    """Return the default shape and scale of the inverse-gamma prior on the noise variance."""
    spread_of(data)
    return 1.0, noise_variance(np.diff(data.values, axis=0))


def _for_one_column(default: Callable[..., Any]) -> Callable[[Context], Any]:
    """Make a setting's default, which is None if each of several columns needs its own."""
    return lambda context: (
        None if context.data.columns else tuple(map(float, default(context.data)))
    )


_LEVEL_PRIOR = Setting(
    normal_pair,
    "The mean and variance of the normal prior on a segment's level",
    default=_for_one_column(_level_prior),
    test=(2.0, 2.0),
)
_VARIANCE_PRIOR = Setting(
    inverse_gamma_pair,
    "The inverse-gamma prior of the noise's squared scale",
    default=_for_one_column(_variance_prior),
    test=(3.0, 1.5),
)


def _by_column(data: Measurements, pair: tuple[Any, Any]) -> list[Any]:
    return [x + np.zeros(len(data.columns)) if data.columns else x for x in pair]


def _normal_prior(data: Measurements, pair: tuple[float, float] | None) -> NormalPrior:
    mean, variance = _by_column(data, pair or _level_prior(data))
    return NormalPrior(mean, variance**0.5)


def _noise_prior(data: Measurements, settings: Mapping[str, Any]) -> ScalePrior:
    pair = settings["variance_prior"] or _variance_prior(data)
    return ScalePrior(GammaPrior(*_by_column(data, pair)))


def _own_priors(data: Measurements, settings: Mapping[str, Any]) -> dict[str, Prior]:
    noise = {"sd": _noise_prior(data, settings)} if settings["own_variance"] else {}
    return {"mean": _normal_prior(data, settings["mean_prior"]), **noise}


def _labelled(words: str) -> Callable[[Measurements], Any]:
    return lambda data: [f"{words} of {column}" for column in data.columns] or words


def _statistics(reading: Mapping[str, Array]) -> tuple[Array, Array]:
    """Return a measurement's deviation from the data's mean, and its square.

    Without the centring, a large offset would cancel every digit in the sum of squares.
    """
    deviation = reading["value"] - reading["centre"]
    return deviation, deviation**2


def _log_likelihood(params: Mapping[str, Array], segment: Segment) -> Array:
    total, squares = segment.totals
    mean, sd = params["mean"] - segment.constants["centre"], params["sd"]
    scatter = jnp.maximum(squares - 2 * mean * total + segment.size * mean**2, 0.0)
    return -jnp.sum(segment.size * jnp.log(math.sqrt(2 * math.pi) * sd) + scatter / (2 * sd**2))


def _conditional(
    priors: Mapping[str, Any], params: Mapping[str, Array], segment: Segment, weight: Array
) -> Conditional:
    """Return the normal posterior of a segment's mean, given the standard deviation.

    The marginal likelihood is the joint density over the posterior density, both evaluated at the
    posterior mean.
    """
    prior, centre = priors["mean"], segment.constants["centre"]
    each = weight / params["sd"] ** 2
    variance = 1 / (prior.sd**-2 + each * segment.size)
    mean = centre + variance * ((prior.mean - centre) / prior.sd**2 + each * segment.totals[0])
    log_joint = jnp.sum(prior.logdensity(mean))
    log_joint += weight * _log_likelihood({**params, "mean": mean}, segment)
    return Conditional(
        log_joint + jnp.sum(jnp.log(2 * math.pi * variance)) / 2,
        lambda rng_key: {"mean": NormalPrior(mean, jnp.sqrt(variance)).sample(rng_key)},
    )


NORMAL = SegmentLikelihood(
    "normal",
    prior=_own_priors,
    shared_prior=lambda data, settings: (
        {} if settings["own_variance"] else {"sd": _noise_prior(data, settings)}
    ),
    constants=lambda data, _: {"centre": np.mean(data.values, axis=0)},
    statistics=_statistics,
    log_likelihood=_log_likelihood,
    conjugate=["mean"],
    conditional=_conditional,
    simulate=lambda rng_key, params, _: {
        "value": params["mean"] + params["sd"] * jax.random.normal(rng_key, params["mean"].shape)
    },
    settings={
        "mean_prior": _LEVEL_PRIOR,
        "variance_prior": _VARIANCE_PRIOR,
        "own_variance": Setting(flag, "Whether each segment has its own variance", default=False),
    },
    formula="each measurement is Normal(mean, sd^2)",
    labels={"mean": _labelled("mean"), "sd": _labelled("standard deviation")},
    level="mean",
)


def _log_student_t(params: Mapping[str, Array], reading: Mapping[str, Array]) -> Array:
    freedom, scale = reading["degrees_of_freedom"], params["scale"]
    squared = ((reading["value"] - params["location"]) / scale) ** 2
    return jnp.sum(
        reading["log_constant"]
        - jnp.log(scale)
        - (freedom + 1) / 2 * jnp.log(1 + squared / freedom)
    )


def _student_t_constants(_data: Measurements, settings: Mapping[str, Any]) -> dict[str, float]:
    freedom = settings["degrees_of_freedom"]
    log_ratio = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return {
        "degrees_of_freedom": freedom,
        "log_constant": log_ratio - math.log(freedom * math.pi) / 2,
    }


def _simulate_student_t(
    rng_key: Array, params: Mapping[str, Array], reading: Mapping[str, Array]
) -> dict[str, Array]:
    noise = jax.random.t(rng_key, reading["degrees_of_freedom"], params["location"].shape)
    return {"value": params["location"] + params["scale"] * noise}


STUDENT_T = SegmentLikelihood(
    "student_t",
    prior=lambda data, settings: {"location": _normal_prior(data, settings["location_prior"])},
    shared_prior=lambda data, settings: {"scale": _noise_prior(data, settings)},
    constants=_student_t_constants,
    log_density=_log_student_t,
    simulate=_simulate_student_t,
    settings={
        "location_prior": _LEVEL_PRIOR,
        "variance_prior": _VARIANCE_PRIOR,
        "degrees_of_freedom": Setting(positive, "Fewer allow for more outliers", default=3.0),
    },
    formula="each measurement is location + scale * (Student's t)",
    labels={"location": _labelled("location"), "scale": _labelled("scale")},
    level="location",
)
