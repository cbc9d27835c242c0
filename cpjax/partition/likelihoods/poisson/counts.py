"""The Poisson likelihood for failures that are counted by period.

A period's count y is Poisson with the mean M r G, where G is the integral of g over the period and
r is its exposure per unit of time. In the form `M^n exp(S - M E)`, a segment has

    n = sum of y,    S = sum of [y log(r G) - log y!],    E = sum of r G

A period with no failures adds only to E, so the series leaves such periods out.
"""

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
from cpjax.data.lifetimes import Lifetimes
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
)
from cpjax.partition.likelihoods.rates import MAX_SIMULATED_FAILURES, log_shape_of, piecewise
from cpjax.partition.series import Observation, Segment, Series
from cpjax.settings import Settings


def has_exposure(data: Data, settings: Settings) -> bool:
    """Return whether the time at risk can differ from the elapsed time, as it does for a fleet."""
    is_whole_time = data.is_whole_time if isinstance(data, Counts) else isinstance(data, Events)
    return not is_whole_time or bool(settings.get("cycles"))


def _nonzero_periods(series: Series, counts: Array) -> Series:
    """Return the series whose observations are the periods with at least one failure."""
    edges, systems = series.constants["edges"], series.constants["systems"]
    nonzero = jnp.nonzero(counts, size=len(series.times))[0]
    is_used = jnp.arange(len(nonzero)) < jnp.count_nonzero(counts)
    columns = {
        "count": counts[nonzero],
        "start": edges[nonzero],
        "stop": edges[nonzero + 1],
        "systems": systems[nonzero],
    }
    middles = (columns["start"] + columns["stop"]) / 2
    return series._replace(times=jnp.where(is_used, middles, jnp.inf), columns=columns)


def _encode_counts(
    intensity: Intensity,
    is_summed: bool,
    data: Events | Fleet | Counts | Lifetimes,
    settings: Settings,
    capacity: int | None,
) -> Series:
    periods, scale = grouping.periods(data, settings), settings["time_scale"]
    assert periods is not None
    end, counts, systems = rescaled_end(data.duration, scale), periods.counts, periods.systems
    edges = np.append((periods.edges[:-1] - data.start) / scale, end)
    constants: dict[str, Any] = {}
    if isinstance(data, Fleet):
        constants["at_risk"] = systems_at_risk(intensity, data, settings)
    elif has_exposure(data, settings):
        constants["at_risk"] = Exposure.of(intensity, edges, systems)
    size = max(capacity, len(edges)) if capacity else series_length(len(counts), is_summed=False)
    padding = (0, size - len(counts))
    constants |= {"edges": np.pad(edges, padding, "edge"), "systems": np.pad(systems, padding)}
    length = size if capacity else series_length(int(np.count_nonzero(counts)), is_summed=is_summed)
    empty = Series.padded(np.empty(0), end, {}, constants, length)
    return jax.jit(_nonzero_periods)(empty, np.pad(counts, padding))


def _count_statistics(
    intensity: Intensity, period: Observation
) -> tuple[Array, Array, Array | None]:
    """Return a period's count, its terms of S with no parameter, and any statistic of the family.

    The statistic gives S as if g kept the value that it has at the middle of the period.
    """
    count = period["count"]
    constant = count * jnp.log(period["systems"]) - gammaln(count + 1)
    if intensity.statistic is None:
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
    """Return y log G for one period, less the part of it that `_count_statistics` gives.

    What is left is small, so a table's interpolation of it holds even for counts in the billions.
    """
    shape, start, stop = to_shape(log_shape_of(params)), period["start"], period["stop"]
    log_increment = intensity.log_increment(start, stop, shape)
    if intensity.statistic is not None:
        log_increment -= intensity.log_intensity(period["time"], shape) + jnp.log(stop - start)
    return period["count"] * log_increment


def _simulate_counts(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    process, edges = piecewise(boundaries, params), series.constants["edges"]
    segment_index = jnp.sum(boundaries[1:-1] < edges[1:, None], axis=1)
    log_means = intensity.log_increment(
        edges[:-1], edges[1:], to_shape(process.log_shape[segment_index])
    )
    means = jnp.exp(process.log_rate[segment_index] + log_means) * series.constants["systems"]
    means = jnp.where(jnp.diff(edges) > 0, means, 0.0)
    drawn = jax.random.poisson(rng_key, means).astype(float)
    fits = (jnp.sum(means) < MAX_SIMULATED_FAILURES) & (
        jnp.count_nonzero(drawn) < len(series.times)
    )
    return _nonzero_periods(series, drawn), fits


def _refuse_to_decode(_series: Series, _time_scale: float) -> NoReturn:
    raise InputError("Simulate exact times, with no resolution or inspections, and round them.")


@cache
def counts_likelihood(
    intensity: Intensity, *, is_rounded: bool, has_exposure: bool
) -> PoissonLikelihood:
    """Return the likelihood of failures counted by period, with changes at the boundaries.

    Times that were rounded are placed at the middles of their periods, if the family has a
    sufficient statistic. A segment then costs the same however many periods it has. For a constant
    intensity this is exact, so it is done for any counts.
    """
    at_middles = intensity.statistic is not None and (is_rounded or intensity is CONSTANT)
    return poisson_likelihood(
        intensity,
        partial(_count_terms, intensity, summed_exposure if has_exposure else one_system_exposure),
        statistics=partial(_count_statistics, intensity),
        log_density=None if at_middles else partial(_log_increments, intensity),
        encode=partial(_encode_counts, intensity, not at_middles),
        decode=_refuse_to_decode,
        boundaries=grouping.period_edges,
        simulate_series=partial(_simulate_counts, intensity),
    )
