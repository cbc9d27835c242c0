"""The Poisson likelihood for failures that are counted by period."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.errors import InputError
from cpjax.likelihoods.exposure import Exposure
from cpjax.likelihoods.intensities import CONSTANT, Intensity
from cpjax.likelihoods.point_process import SegmentTerms, to_shape
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import materialize
from cpjax.partition.likelihood import Values, series_length
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.poisson.base import (
    PoissonLikelihood,
    one_system_exposure,
    poisson_likelihood,
    summed_exposure,
    systems_at_risk,
    with_coarse_exposure,
)
from cpjax.partition.likelihoods.rates import log_shape_of, piecewise
from cpjax.partition.series import Observation, Segment, Series
from cpjax.settings import Settings


def has_exposure(data: Data) -> bool:
    """Whether the time at risk is anything but the passing of time."""
    return isinstance(data, Fleet) or (isinstance(data, Counts) and not data.is_whole_time)


def _busy_periods(series: Series, counts: Array) -> Series:
    """The series whose observations are the periods with failures. The rest add only exposure."""
    edges, systems = series.constants["edges"], series.constants["systems"]
    busy = jnp.nonzero(counts, size=len(series.times))[0]
    is_real = jnp.arange(len(busy)) < jnp.count_nonzero(counts)
    columns = {
        "count": counts[busy],
        "start": edges[busy],
        "stop": edges[busy + 1],
        "systems": systems[busy],
    }
    middles = (columns["start"] + columns["stop"]) / 2
    return series._replace(times=jnp.where(is_real, middles, jnp.inf), columns=columns)


def _encode_counts(
    is_summed: bool, data: Events | Fleet | Counts, settings: Settings, capacity: int | None
) -> Series:
    periods, scale = grouping.periods(data, settings), settings["time_scale"]
    assert periods is not None
    end, counts, systems = rescaled_end(data.duration, scale), periods.counts, periods.systems
    edges = np.append((periods.edges[:-1] - data.start) / scale, end)
    constants: dict[str, Any] = {}
    if isinstance(data, Fleet):
        constants["at_risk"] = systems_at_risk(data, settings)
    elif has_exposure(data):
        constants["at_risk"] = Exposure.of(edges, systems)
    size = max(capacity, len(edges)) if capacity else series_length(len(counts), is_summed=False)
    spare = (0, size - len(counts))
    constants |= {"edges": np.pad(edges, spare, "edge"), "systems": np.pad(systems, spare)}
    length = size if capacity else series_length(int(np.count_nonzero(counts)), is_summed=is_summed)
    empty = Series.padded(np.empty(0), end, {}, constants, length)
    return jax.jit(_busy_periods)(empty, np.pad(counts, spare))


def _count_statistics(
    intensity: Intensity, at_middles: bool, period: Observation
) -> tuple[Array, Array, Array | None]:
    """The failures, the terms that no parameter affects, and any statistic of the family."""
    count = period["count"]
    constant = count * jnp.log(period["systems"]) - gammaln(count + 1)
    if not at_middles or intensity.statistic is None:
        return count, constant, None
    constant += count * jnp.log(period["stop"] - period["start"])
    return count, constant, count * intensity.statistic(period["time"])


def _count_terms(
    intensity: Intensity, log_exposure: Callable[..., Array], log_shape: Array, segment: Segment
) -> SegmentTerms:
    shape, (count, log_sum, statistic) = to_shape(log_shape), segment.totals
    if statistic is not None and intensity.log_intensity_sum is not None:
        log_sum += intensity.log_intensity_sum(count, statistic, shape)
    return SegmentTerms(
        count, materialize(log_sum), materialize(log_exposure(intensity, shape, segment))
    )


def _log_increments(intensity: Intensity, params: Values, period: Observation) -> Array:
    shape = to_shape(log_shape_of(params))
    return period["count"] * intensity.log_increment(period["start"], period["stop"], shape)


def _simulate_counts(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    process, edges = piecewise(boundaries, params), series.constants["edges"]
    own = jnp.sum(boundaries[1:-1] < edges[1:, None], axis=1)
    log_means = intensity.log_increment(edges[:-1], edges[1:], to_shape(process.log_shape[own]))
    means = jnp.exp(process.log_rate[own] + log_means) * series.constants["systems"]
    means = jnp.where(jnp.diff(edges) > 0, means, 0.0)
    drawn = jax.random.poisson(rng_key, means).astype(float)
    fits = (jnp.sum(means) < 1e9) & (jnp.count_nonzero(drawn) < len(series.times))
    return _busy_periods(series, drawn), fits


def _refuse_to_decode(_series: Series, _time_scale: float) -> NoReturn:
    raise InputError("Simulate exact times, with no resolution, and round them.")


@cache
def counts_likelihood(
    intensity: Intensity, *, is_rounded: bool, has_exposure: bool
) -> PoissonLikelihood:
    """Failures counted by period, with changes at the periods' boundaries.

    Times that were rounded stand at the middles of their periods, where the family allows. A
    segment then costs the same however many periods it has. For a constant, that changes nothing.
    """
    at_middles = intensity.statistic is not None and (is_rounded or intensity is CONSTANT)
    return poisson_likelihood(
        intensity,
        partial(_count_terms, intensity, summed_exposure if has_exposure else one_system_exposure),
        statistics=partial(_count_statistics, intensity, at_middles),
        log_density=None if at_middles else partial(_log_increments, intensity),
        encode=partial(_encode_counts, not at_middles),
        decode=_refuse_to_decode,
        boundaries=grouping.period_edges,
        simulate_series=partial(_simulate_counts, intensity),
        approximate=with_coarse_exposure if has_exposure else None,
    )
