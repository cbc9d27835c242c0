"""The Poisson process with the intensity ``M g(t, beta)``, for each kind of failure data.

In each, a segment's likelihood is ``M^n exp(S - M E)``: n failures, the sum S of log g over them,
and the exposure E at a rate of 1. So M is conjugate, and the four differ only in those `terms`.
A position holds ``log_rate`` and any ``log_shape``, which the functions get as logs too, since a
vague prior lets both underflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.data.base import Data
from cpjax.data.fleet import Fleet
from cpjax.likelihoods.conjugate import gamma_poisson
from cpjax.likelihoods.fleet import AtRisk, pad_at_risk
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Piecewise, SegmentTerms
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import temper
from cpjax.numerics.random import uniforms
from cpjax.partition.coordinates import Axis
from cpjax.partition.likelihood import Conditional, SegmentLikelihood, Values
from cpjax.partition.series import Segment, Series
from cpjax.priors import GammaPrior
from cpjax.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonLikelihood(SegmentLikelihood):
    """A likelihood that also gives its family and its terms, for the paper's own sampler.

    Attributes
    ----------
    terms
        ``(log shape, segment) -> SegmentTerms``, without any part of S that `log_density` gives.
    """

    intensity: Intensity
    terms: Callable[[Array, Segment], SegmentTerms]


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


def _priors(intensity: Intensity, data: Data, settings: Settings) -> dict[str, _LogGamma]:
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


def _log_likelihood(terms: Callable[..., SegmentTerms], params: Values, segment: Segment) -> Array:
    return terms(log_shape_of(params), segment).log_likelihood(params["log_rate"])


def _conditional(
    terms: Callable[..., SegmentTerms], priors: Any, params: Values, segment: Segment, weight: Array
) -> Conditional:
    count, log_sum, log_exposure = terms(log_shape_of(params), segment)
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


def poisson_likelihood(
    intensity: Intensity, terms: Callable[..., SegmentTerms], **fields: Any
) -> PoissonLikelihood:
    """The likelihood with these `terms`, and other `fields` of a `SegmentLikelihood`."""
    return PoissonLikelihood(
        "poisson",
        intensity=intensity,
        terms=terms,
        prior=partial(_priors, intensity),
        log_likelihood=partial(_log_likelihood, terms),
        conjugate=("log_rate",),
        conditional=partial(_conditional, terms),
        **fields,
    )


def piecewise(boundaries: Array, params: Values) -> Piecewise:
    """The intensity that a simulator's arguments describe."""
    log_rate = params["log_rate"]
    return Piecewise(boundaries, log_rate, params.get("log_shape", jnp.zeros_like(log_rate)))


def one_system_exposure(intensity: Intensity, shape: Array, segment: Segment) -> Array:
    """log E for one system."""
    return intensity.log_increment(segment.start, segment.stop, shape)


def fleet_exposure(intensity: Intensity, shape: Array, segment: Segment) -> Array:
    """log E, summed over the systems under observation."""
    return segment.constants["at_risk"].log_exposure(intensity, segment.start, segment.stop, shape)


def systems_at_risk(fleet: Fleet, settings: Settings) -> AtRisk:
    """The systems under observation, on the rescaled time."""
    return pad_at_risk(
        *((x - fleet.start) / settings["time_scale"] for x in (fleet.starts, fleet.ends))
    )


def with_coarse_fleet(series: Series) -> Series:
    """The series with few pieces of exposure, since each costs an evaluation of the family."""
    constants = series.constants
    return series._replace(constants=constants | {"at_risk": constants["at_risk"].coarse()})
