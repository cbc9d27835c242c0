"""What the likelihoods with an intensity of failures have in common.

A segment's intensity is M g(t, beta), for a rate M, a shape beta and a family g. Both parameters
have Gamma priors. They are named `log_rate` and `log_shape`, and the likelihoods' functions receive
them as logs, since a vague prior lets M and beta underflow.

Where the likelihood has the form M^n exp(S - M E), M is conjugate. Under a Gamma(a, b) prior its
posterior is Gamma(a + n, b + E), and the marginal likelihood is

    exp(S) b^a Gamma(a + n) / (Gamma(a) (b + E)^(a + n))
"""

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
from cpjax.numerics.arrays import namespace, temper
from cpjax.numerics.random import uniforms
from cpjax.partition.coordinates import HALF_WIDTH, Axis
from cpjax.partition.likelihood import Conditional, SegmentLikelihood, Values
from cpjax.partition.series import Series
from cpjax.priors import GammaPrior, Prior, SpikeAndSlab
from cpjax.settings import Settings

# A simulation of counts that expects more failures than this is reported as not fitting. A vague
# prior can give means so large that a Poisson draw would overflow or lose its accuracy.
MAX_SIMULATED_FAILURES = 1e9

# These set the search range of log beta. A range that is too narrow cuts off posterior mass, and a
# wider one spreads the same search points more thinly. It follows the prior's left tail down by
# _TAIL_NATS, which matters for a small Gamma shape, and covers _TAIL_SDS standard deviations, which
# matters for a large one. The margins are added to log beta and to the Gamma shape.
_TAIL_NATS, _TAIL_SDS = 22, 8
_LEFT_MARGIN, _RIGHT_MARGIN = 10, 30


def _failure_times(series: Series, time_scale: float) -> Floats:
    """Return the times of a series, without padding, in the data's unit from the window's start."""
    return time_scale * np.asarray(series.times[: int(series.size)])


@dataclass(frozen=True, eq=False, kw_only=True)
class RateLikelihood(SegmentLikelihood):
    """A segment likelihood in which each segment has an intensity of failures.

    Attributes
    ----------
    intensity
        The family g of the intensity M g(t, beta).
    takes_effect
        `(series, change times) -> times` at which the intensity really changes, which may be later.
        By default they are the change times themselves.
    decode
        `(series, time_scale) -> failure times or Counts`, which turns a simulated series back into
        data.
    """

    intensity: Intensity
    takes_effect: Callable[[Series, Array], Array] = lambda _, times: times
    decode: Callable[[Series, float], Floats | Counts] = _failure_times


class _LogGamma(NamedTuple):
    """A Gamma prior on exp(x), for a parameter x that the likelihood receives as a log."""

    gamma: GammaPrior
    axis: Axis

    def logdensity(self, log_value: Array) -> Array:
        return self.gamma.logdensity(log_value)

    def sample(self, rng_key: Array) -> Array:
        return self.gamma.sample(rng_key)

    def value(self, log_value: Array) -> Array:
        return log_value


def rate_priors(intensity: Intensity, data: Data, settings: Settings) -> dict[str, Prior]:
    """Return the priors of `log_rate` and, if the family has a shape, of `log_shape`."""
    gamma = GammaPrior(*settings["rate_prior"])
    # These are the mode of log M and roughly its standard deviation.
    middle = namespace(*gamma).log(gamma.shape / gamma.rate)
    axis = Axis(middle, (1 + gamma.shape) ** 0.5 / gamma.shape, HALF_WIDTH, HALF_WIDTH)
    priors: dict[str, Prior] = {"log_rate": _LogGamma(gamma, axis)}
    if not intensity.has_shape:
        return priors
    # The data can pull beta out of its prior: up by the number of failures, and down to the
    # reciprocal of the window.
    shape, rate = settings["shape_prior"]
    xp = namespace(shape, rate)
    centre, end = xp.log(shape / rate), rescaled_end(data.duration, settings["time_scale"])
    below = (
        _TAIL_NATS / shape
        + _TAIL_SDS / xp.sqrt(shape)
        + _LEFT_MARGIN
        + abs(xp.log(end))
        + xp.maximum(centre, 0.0)
    )
    above = xp.log((shape + _TAIL_SDS * xp.sqrt(shape) + _RIGHT_MARGIN + data.num_failures) / shape)
    axis = Axis(centre, 1.0, below, above)
    slab, p_trend = _LogGamma(GammaPrior(shape, rate), axis), settings.get("p_trend")
    if p_trend is not None and (isinstance(p_trend, Array) or p_trend < 1):
        return priors | {"log_shape": SpikeAndSlab(slab, p_trend)}
    return priors | {"log_shape": slab}


def log_shape_of(params: Values) -> Array:
    """Return the log shape in `params`, or 0 for a family that has none."""
    return params.get("log_shape", jnp.zeros(()))


def rate_conditional(priors: Any, terms: SegmentTerms, weight: Array) -> Conditional:
    """Return the Gamma posterior of the rate M, under `(M^n exp(S - M E))^weight`.

    `terms` holds n, S and log E.
    """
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
    """Return the piecewise intensity with these `boundaries` and per-segment `params`."""
    log_rate = params["log_rate"]
    return Piecewise(boundaries, log_rate, params.get("log_shape", jnp.zeros_like(log_rate)))
