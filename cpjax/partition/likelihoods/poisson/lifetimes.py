"""The likelihood of lifetimes, which may be censored or enter late.

The hazard is M g(t, beta) within each segment of age. In the form `M^n exp(S - M E)`, the units act
as a fleet whose systems each leave at their first failure.
"""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data.lifetimes import Lifetimes
from cpjax.likelihoods.exposure import Exposure
from cpjax.likelihoods.intensities import CONSTANT, Intensity
from cpjax.likelihoods.point_process import Cut, SegmentTerms, to_shape
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.likelihoods.risk_set import Rows, pad_rows, risk_set
from cpjax.numerics.arrays import materialize
from cpjax.partition.likelihood import Values
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.poisson.base import (
    PoissonLikelihood,
    poisson_likelihood,
    summed_exposure,
    systems_at_risk,
)
from cpjax.partition.likelihoods.rates import log_shape_of, piecewise
from cpjax.partition.series import Observation, Segment, Series
from cpjax.settings import Settings


def _at_ages(intensity: Intensity, rows: Rows, end: Array | float) -> Series:
    """Return the series whose observations are the ages at which units enter or leave."""
    risk = risk_set(rows, end)
    series = Series(risk.times, risk.end, {}, {"rows": rows, "risk": risk})
    if intensity is CONSTANT:
        return series
    at_risk = Exposure(risk.starts, risk.at_risk[:-1], risk.exposure)
    failures = jnp.diff(risk.failures, append=risk.failures[-1:])
    return series._replace(
        columns={"failures": failures}, constants=series.constants | {"at_risk": at_risk}
    )


def as_fitted(data: Lifetimes, settings: Settings) -> Lifetimes:
    """Return the lifetimes with the ages at failure that the likelihood uses.

    Under a `resolution` or `inspections`, a failure is placed halfway between its discovery and the
    start of its period, or the unit's entry if that is later. Otherwise the data are unchanged.
    """
    if (edges := grouping.period_edges(data, settings)) is None:
        return data
    last_seen = np.maximum(edges[grouping.period_of(data.times, edges)], data.entry)
    times = np.where(data.event, (last_seen + data.times) / 2, data.times)
    return Lifetimes(times, data.event, count=data.count, entry=data.entry)


def _encode_lifetimes(
    intensity: Intensity, data: Lifetimes, settings: Settings, capacity: int | None
) -> Series:
    """Return the series for some lifetimes, with identical rows merged if `capacity` is None.

    A series with a `capacity` is to be simulated again, so each unit needs its own row, and its
    exposure cannot be tabulated.
    """
    scale, fitted = settings["time_scale"], as_fitted(data, settings)
    rows = pad_rows(fitted, scale, merge=capacity is None)
    series = _at_ages(intensity, rows, rescaled_end(data.end, scale))
    if intensity is CONSTANT or capacity:
        return series
    at_risk = systems_at_risk(intensity, fitted, settings)
    return series._replace(constants=series.constants | {"at_risk": at_risk})


def _level_terms(_: Array, segment: Segment) -> SegmentTerms:
    ends = Cut(segment.start, segment.first), Cut(segment.stop, segment.last)
    earlier, later = map(segment.constants["risk"].totals_until, ends)
    failures, exposure = (jnp.maximum(b - a, 0.0) for a, b in zip(earlier, later, strict=True))
    return SegmentTerms(failures, jnp.zeros_like(failures), materialize(jnp.log(exposure)))


def _failure_age(age: Observation) -> Array:
    """Return the age, or 1 in place of one with no failure, which may be an entry at 0."""
    return jnp.where(age["failures"] > 0, age["time"], 1.0)


def _statistics(intensity: Intensity, age: Observation) -> tuple[Array, Array | None]:
    statistic = intensity.statistic and age["failures"] * intensity.statistic(_failure_age(age))
    return age["failures"], statistic


def _log_hazards(intensity: Intensity, params: Values, age: Observation) -> Array:
    log_hazard = intensity.log_intensity(_failure_age(age), to_shape(log_shape_of(params)))
    return jnp.where(age["failures"] > 0, age["failures"] * log_hazard, 0.0)


def _shaped_terms(intensity: Intensity, log_shape: Array, segment: Segment) -> SegmentTerms:
    shape, (failures, statistic), log_sum = to_shape(log_shape), segment.totals, jnp.zeros(())
    if intensity.log_intensity_sum is not None:
        log_sum = intensity.log_intensity_sum(failures, statistic, shape)
    log_exposure = summed_exposure(intensity, shape, segment)
    return SegmentTerms(failures, materialize(log_sum), materialize(log_exposure))


def _simulate_lifetimes(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    process, starts = piecewise(boundaries, params), boundaries[:-1]

    def cumulative_hazard(ages: Array) -> Array:
        stops = jnp.clip(ages[:, None], starts, boundaries[1:])
        logs = process.log_rate + intensity.log_increment(
            starts, stops, to_shape(process.log_shape)
        )
        return jnp.sum(jnp.exp(logs), axis=1, where=stops > starts)

    rows = series.constants["rows"].simulate(rng_key, cumulative_hazard)
    return _at_ages(intensity, rows, series.end), jnp.array(True)


@cache
def lifetimes_likelihood(intensity: Intensity) -> PoissonLikelihood:
    """Return the likelihood of lifetimes, under a hazard from this family in each segment."""
    is_level = intensity is CONSTANT
    return poisson_likelihood(
        intensity,
        _level_terms if is_level else partial(_shaped_terms, intensity),
        statistics=None if is_level else partial(_statistics, intensity),
        log_density=None if intensity.statistic else partial(_log_hazards, intensity),
        encode=partial(_encode_lifetimes, intensity),
        decode=lambda series, time_scale: time_scale * series.constants["rows"].failure_times(),
        boundaries=grouping.period_edges,
        simulate_series=partial(_simulate_lifetimes, intensity),
        num_timed=lambda series: series.constants["risk"].num_events,
    )
