"""The likelihood of a Poisson process with the intensity `M g(t, beta)`, for any kind of data.

A segment's likelihood is

    M^n exp(S - M E)

where n counts its failures, S is the sum of log g over them, and the exposure E is the expected
number of failures at M = 1. So M is conjugate, and the likelihoods for events, fleets, counts and
lifetimes differ only in how they compute these three `terms`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import Array

from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.likelihoods.exposure import Exposure
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import SegmentTerms
from cpjax.partition.likelihood import Conditional, Values
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.rates import (
    RateLikelihood,
    log_shape_of,
    rate_conditional,
    rate_priors,
)
from cpjax.partition.series import Segment
from cpjax.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonLikelihood(RateLikelihood):
    """A Poisson likelihood that exposes its terms n, S and E, for the `published` kernel.

    Attributes
    ----------
    terms
        `(log shape, segment) -> SegmentTerms`, without any part of S that `log_density` gives.
    """

    terms: Callable[[Array, Segment], SegmentTerms]


def _log_likelihood(terms: Callable[..., SegmentTerms], params: Values, segment: Segment) -> Array:
    return terms(log_shape_of(params), segment).log_likelihood(params["log_rate"])


def _conditional(
    terms: Callable[..., SegmentTerms], priors: Any, params: Values, segment: Segment, weight: Array
) -> Conditional:
    return rate_conditional(priors, terms(log_shape_of(params), segment), weight)


def poisson_likelihood(
    intensity: Intensity, terms: Callable[..., SegmentTerms], **fields: Any
) -> PoissonLikelihood:
    """Build the Poisson likelihood with these `terms`, and any other `fields` of its class."""
    return PoissonLikelihood(
        "poisson",
        intensity=intensity,
        terms=terms,
        prior=partial(rate_priors, intensity),
        log_likelihood=partial(_log_likelihood, terms),
        conjugate=("log_rate",),
        conditional=partial(_conditional, terms),
        **fields,
    )


def one_system_exposure(intensity: Intensity, shape: Array, segment: Segment) -> Array:
    """Return log E for one system: the log of the integral of g over the segment."""
    return intensity.log_increment(segment.start, segment.stop, shape)


def summed_exposure(intensity: Intensity, shape: Array, segment: Segment) -> Array:
    """Return log E where g is weighted by a fleet's systems at risk, or by periods' exposures."""
    return segment.constants["at_risk"].log_exposure(intensity, segment.start, segment.stop, shape)


def systems_at_risk(intensity: Intensity, data: Fleet | Lifetimes, settings: Settings) -> Exposure:
    """Return the number of units under observation, as a step function of the rescaled time."""
    edges, heights = grouping.at_risk(data, settings)
    return Exposure.of(intensity, (edges - data.start) / settings["time_scale"], heights)
