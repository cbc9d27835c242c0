"""Poisson likelihoods for the exact failure times of one system or of a fleet.

In the form `M^n exp(S - M E)`, a segment with n failures at the times t_i has

    S = sum of log g(t_i, beta),    E = integral over the segment of r(t) g(t, beta) dt

where r(t) is the number of systems under observation. If the family has a sufficient statistic, S
comes from its cumulative sums. Otherwise S is a `log_density`, summed over the failures.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from cpjax.likelihoods import point_process
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import SegmentTerms, to_shape
from cpjax.numerics.arrays import materialize
from cpjax.numerics.random import subkey, uniform_array
from cpjax.partition.likelihood import Values
from cpjax.partition.likelihoods.poisson.base import (
    PoissonLikelihood,
    one_system_exposure,
    poisson_likelihood,
    summed_exposure,
    systems_at_risk,
)
from cpjax.partition.likelihoods.rates import log_shape_of, piecewise
from cpjax.partition.series import Observation, Segment, Series


def _timed_terms(
    intensity: Intensity, log_exposure: Callable[..., Array], log_shape: Array, segment: Segment
) -> SegmentTerms:
    shape, log_sum = to_shape(log_shape), jnp.zeros(())
    if intensity.log_intensity_sum is not None:
        log_sum = intensity.log_intensity_sum(segment.size, segment.totals, shape)
    return SegmentTerms(
        segment.size, materialize(log_sum), materialize(log_exposure(intensity, shape, segment))
    )


def _timed_statistic(intensity: Intensity, event: Observation) -> Array | None:
    return intensity.statistic and intensity.statistic(event["time"])


def _log_intensity(intensity: Intensity, params: Values, event: Observation) -> Array:
    return intensity.log_intensity(event["time"], to_shape(log_shape_of(params)))


def _timed(
    intensity: Intensity, log_exposure: Callable[..., Array], **fields: Any
) -> PoissonLikelihood:
    """Build a likelihood of exact times, in which the function `log_exposure` gives log E."""
    return poisson_likelihood(
        intensity,
        partial(_timed_terms, intensity, log_exposure),
        statistics=partial(_timed_statistic, intensity),
        log_density=None if intensity.statistic else partial(_log_intensity, intensity),
        **fields,
    )


def _simulate_events(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    process = piecewise(boundaries, params)
    simulated, fits = point_process.simulate(rng_key, intensity, process, len(series.times))
    return series._replace(times=simulated.times), fits


@cache
def events_likelihood(intensity: Intensity) -> PoissonLikelihood:
    """Return the Poisson likelihood of one system's failure times."""
    return _timed(
        intensity, one_system_exposure, simulate_series=partial(_simulate_events, intensity)
    )


def _simulate_fleet(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    """Simulate a fleet at its largest size, and thin the failures to the systems at risk."""
    at_risk = series.constants["at_risk"]
    max_systems = jnp.max(at_risk.systems)
    params = {**params, "log_rate": params["log_rate"] + jnp.log(max_systems)}
    series, fits = _simulate_events(intensity, rng_key, series, boundaries, params)
    uniforms = uniform_array(subkey(rng_key, 0), series.times.shape)
    is_kept = uniforms * max_systems < at_risk.at(series.times)
    return series._replace(times=jnp.sort(jnp.where(is_kept, series.times, jnp.inf))), fits


@cache
def fleet_likelihood(intensity: Intensity) -> PoissonLikelihood:
    """Return the likelihood of a fleet's pooled failure times. The intensity is one system's."""
    return _timed(
        intensity,
        summed_exposure,
        constants=lambda data, settings: {"at_risk": systems_at_risk(intensity, data, settings)},
        simulate_series=partial(_simulate_fleet, intensity),
    )
