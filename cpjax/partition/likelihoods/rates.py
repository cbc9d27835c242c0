"""What the likelihoods with an intensity of failures, ``M g(t, beta)``, have in common.

A position holds ``log_rate`` and any ``log_shape``, which the functions get as logs too, since a
vague prior lets both underflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.times import Floats
from cpjax.likelihoods.conjugate import gamma_poisson
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Piecewise, SegmentTerms
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import temper
from cpjax.numerics.random import uniforms
from cpjax.partition.coordinates import Axis
from cpjax.partition.likelihood import Conditional, SegmentLikelihood, Values
from cpjax.partition.series import Series
from cpjax.priors import GammaPrior
from cpjax.settings import Settings


def _failure_times(series: Series, time_scale: float) -> Floats:
    return time_scale * np.asarray(series.times[: int(series.size)])


@dataclass(frozen=True, eq=False, kw_only=True)
class RateLikelihood(SegmentLikelihood):
    """A likelihood in which each segment has an `intensity` of this family.

    Attributes
    ----------
    takes_effect
        ``(series, times of changes) -> times`` at which the intensity follows them, if later.
    decode
        ``(series, time scale) -> failure times, or counts``, of a simulated series.
    """

    intensity: Intensity
    takes_effect: Callable[[Series, Array], Array] = lambda _, times: times
    decode: Callable[[Series, float], Floats | Counts] = _failure_times


class _LogGamma(NamedTuple):
    """A Gamma prior, for a parameter that is the log itself."""

    gamma: GammaPrior
    axis: Axis | None = None

    def logdensity(self, log_value: Array) -> Array:
        return self.gamma.logdensity(log_value)

    def sample(self, rng_key: Array) -> Array:
        return self.gamma.sample(rng_key)

    def value(self, log_value: Array) -> Array:
        return log_value


def rate_priors(intensity: Intensity, data: Data, settings: Settings) -> dict[str, _LogGamma]:
    """The Gamma priors of M and of any beta."""
    priors = {"log_rate": _LogGamma(GammaPrior(*settings["rate_prior"]))}
    if not intensity.has_shape:
        return priors
    # The data can pull beta out of its prior: up by the number of failures, and down to the
    # reciprocal of the window.
    shape, rate = settings["shape_prior"]
    centre, end = math.log(shape / rate), rescaled_end(data.duration, settings["time_scale"])
    below = 22 / shape + 8 / math.sqrt(shape) + 10 + abs(math.log(end)) + max(centre, 0.0)
    above = math.log((shape + 8 * math.sqrt(shape) + 30 + data.num_failures) / shape)
    axis = Axis(centre, 1.0, below, above, left_slope=shape, right_slope=1e300)
    return priors | {"log_shape": _LogGamma(GammaPrior(shape, rate), axis)}


def log_shape_of(params: Values) -> Array:
    """The log shape, or 0 for a family that has none."""
    return params.get("log_shape", jnp.zeros(()))


def rate_conditional(priors: Any, terms: SegmentTerms, weight: Array) -> Conditional:
    """That of M, under the likelihood ``M^n exp(S - M E)`` with these terms."""
    count, log_sum, log_exposure = terms
    shape, rate, log_constant = priors["log_rate"].gamma
    posterior = gamma_poisson(shape, rate, count, log_exposure, weight, is_log=True)
    rest = log_constant + temper(log_sum, weight)

    def try_sample(rng_key: Array) -> tuple[dict[str, Array], Array]:
        log_rate, succeeded = posterior.try_sample(*uniforms(rng_key, 2))
        return {"log_rate": log_rate}, succeeded

    return Conditional(
        rest + posterior.log_normalizer,
        lambda rng_key: {"log_rate": posterior.sample(rng_key)},
        try_sample,
        rest + posterior.log_envelope,
    )


def piecewise(boundaries: Array, params: Values) -> Piecewise:
    """The intensity that a simulator's arguments describe."""
    log_rate = params["log_rate"]
    return Piecewise(boundaries, log_rate, params.get("log_shape", jnp.zeros_like(log_rate)))
