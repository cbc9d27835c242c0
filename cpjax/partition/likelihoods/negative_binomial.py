"""The negative binomial likelihood, for counts that are overdispersed relative to Poisson ones.

A period's count has the mean m and the variance `m + (c m)^2`. The mean is the period's exposure
times its mean intensity, and all segments share c, the extra coefficient of variation. With
`r = 1 / c^2`, the log probability of y failures is

    y log m - (y + r) log(1 + m / r) + [log Gamma(y + r) - log Gamma(r) - y log r - log y!]

The term in brackets belongs to no segment, and is summed once over the distinct counts. No
parameter is conjugate.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import NDArray

from cpjax.data import Counts, Events, Fleet
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import CONSTANT, Intensity
from cpjax.likelihoods.point_process import to_shape
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import sum_by_group
from cpjax.numerics.interpolation import STENCIL, lagrange_weights
from cpjax.numerics.padding import doubling_lengths, padded_length
from cpjax.numerics.random import log_gamma, subkey
from cpjax.partition.likelihood import Values, series_length
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.rates import (
    MAX_SIMULATED_FAILURES,
    RateLikelihood,
    log_shape_of,
    piecewise,
    rate_priors,
)
from cpjax.partition.series import Observation, Series
from cpjax.priors import GammaPrior
from cpjax.settings import Setting, Settings, gamma_pair

# The padded numbers of distinct counts. Plain doubling compiles few programs, and the sum over
# distinct counts is short enough that its padding costs little.
_DISTINCT_LENGTHS = doubling_lengths(16, finer_above=2**20, per_doubling=1)
# Beyond this many distinct counts, those that are large are interpolated, to about 15 digits.
_MAX_DISTINCT, _LARGE_COUNT, _NODES_PER_LOG = 128, 8, 10
# Above this r, Stirling's series is accurate to 1e-14, and a difference of gammaln is not.
_STIRLING_ABOVE = 1e4
# The cap on r. The counts are Poisson long before it, and products with it stay finite.
_MAX_SIZE = 1e100
# The log exposure of an empty group, which gives a mean of 0. Minus infinity would give a NaN when
# multiplied by the count of 0.
_LOG_NO_EXPOSURE = -1e6

EXTRA_CV_PRIOR = Setting(
    gamma_pair,
    "The Gamma prior of c, the extra coefficient of variation of a period's count",
    default=(1.0, 2.0),
    test=(3.0, 5.0),
)


def _size(params: Values) -> Array:
    """Return the size r = 1 / c^2, the shape of the Gamma factor on each period's mean."""
    return 1 / jnp.maximum(params["extra_cv"] ** 2, 1 / _MAX_SIZE)


def _with_tally(series: Series, distinct: Any, frequencies: Any) -> Series:
    tally = {"distinct": distinct, "frequencies": frequencies}
    return series._replace(constants=series.constants | tally)


def _tally(counts: Floats) -> tuple[Floats, NDArray[Any]]:
    """Return a few values and weights, over which a smooth function sums as over the counts.

    They are the distinct counts and their frequencies. If those are many, the large ones are shared
    out over a grid of log counts, by the weights that would interpolate the function there.
    """
    distinct, frequencies = np.unique(counts, return_counts=True)
    if len(distinct) <= _MAX_DISTINCT:
        return distinct, 1.0 * frequencies
    is_small = distinct < _LARGE_COUNT
    first, weights = lagrange_weights(_NODES_PER_LOG * np.log(distinct[~is_small]))
    nodes, places = np.unique(first + np.arange(STENCIL)[:, None], return_inverse=True)
    shares = np.bincount(places.ravel(), np.ravel(frequencies[~is_small] * np.array(weights)))
    return np.append(distinct[is_small], np.exp(nodes / _NODES_PER_LOG)), np.append(
        frequencies[is_small], shares
    )


def _encode(data: Events | Fleet | Counts, settings: Settings, capacity: int | None) -> Series:
    """Return a series with an observation at the middle of each period that has any exposure."""
    periods, scale = grouping.periods(data, settings), settings["time_scale"]
    if periods is None:
        raise InputError(
            "likelihood=negative_binomial is for counts. To count these failures by period, give "
            f"the length of one, as in --set resolution={grouping.round_length(data)}."
        )
    end = rescaled_end(data.duration, scale)
    edges, is_seen = np.append((periods.edges[:-1] - data.start) / scale, end), periods.systems > 0
    start, stop, counts = edges[:-1][is_seen], edges[1:][is_seen], periods.counts[is_seen]
    columns = {
        "count": counts,
        "start": start,
        "stop": stop,
        "log_exposure": np.log(periods.exposures[is_seen] / scale),
    }
    size = (
        max(capacity, len(counts) + 2) if capacity else series_length(len(counts), is_summed=True)
    )
    # These two constants leave a single period's density as it is. For a group of periods, `_merge`
    # overrides them with columns.
    series = Series.padded((start + stop) / 2, end, columns, {"periods": 1.0, "offset": 0.0}, size)
    distinct, frequencies = (counts, np.ones(len(counts))) if capacity else _tally(counts)
    length = size if capacity else padded_length(len(distinct), _DISTINCT_LENGTHS)
    tally = (np.pad(1.0 * x, (0, length - len(x))) for x in (distinct, frequencies))
    return _with_tally(series, *tally)


def _decode(series: Series, time_scale: float) -> Counts:
    counts, stops = (series.columns[name][: int(series.size)] for name in ("count", "stop"))
    # Keeping 14 digits removes the rounding error that rescaling left in the periods' ends.
    return Counts(counts, [float(f"{time_scale * stop:.14g}") for stop in stops], start=0)


def _log_mean_g(intensity: Intensity, start: Array, stop: Array, log_shape: Array) -> Array:
    """Return the log of the mean of g(t, beta) over an interval."""
    if intensity is CONSTANT:
        return jnp.zeros_like(start)
    return intensity.log_increment(start, stop, to_shape(log_shape)) - jnp.log(stop - start)


def _log_mean(intensity: Intensity, params: Values, period: Observation) -> Array:
    """Return the log of a period's expected count."""
    log_g = _log_mean_g(intensity, period["start"], period["stop"], log_shape_of(params))
    return params["log_rate"] + period["log_exposure"] + log_g


def _log_kernel(count: Array, log_mean: Array, size: Array) -> Array:
    """Return the terms of a count's log probability that involve its mean."""
    return count * log_mean - (count + size) * jnp.log1p(jnp.exp(log_mean) / size)


def _log_density(intensity: Intensity, params: Values, period: Observation) -> Array:
    """Return `_log_kernel` for one period, or for a group of them that `_merge` has pooled."""
    log_mean, size = _log_mean(intensity, params, period), period["periods"] * _size(params)
    return _log_kernel(period["count"], log_mean, size) + period["offset"]


def _log_shared_density(params: Values, period: Observation) -> Array:
    """Return the terms of a count's log probability that do not involve its mean."""
    counts, size = period["count"], _size(params)
    direct = gammaln(counts + size) - gammaln(size) - counts * jnp.log(size)
    stirling = (counts + size - 0.5) * jnp.log1p(counts / size) - counts
    stirling += (1 / (counts + size) - 1 / size) / 12
    each = jnp.where(size > _STIRLING_ABOVE, stirling, direct) - gammaln(counts + 1)
    return jnp.where(counts > 0, each, 0.0)


def _log_shared_likelihood(params: Values, series: Series) -> Array:
    each = _log_shared_density(params, {"count": series.constants["distinct"]})
    return jnp.sum(series.constants["frequencies"] * each)


def _merge(series: Series, groups: Array, num_groups: int, shared: Values) -> dict[str, Array]:
    """Pool each group of periods into one pseudo-count, which is exact if their means are equal.

    Otherwise it matches their log likelihood, score and Fisher information at the group's pooled
    rate. The column `periods` multiplies the size r, and `offset` is added to the log density.
    """
    columns, size, is_observed = series.columns, _size(shared), jnp.isfinite(series.times)
    by_group = {"segment_ids": groups, "num_segments": num_groups, "indices_are_sorted": True}

    def total(values: Array) -> Array:
        return sum_by_group(jnp.where(is_observed, values, 0.0), groups, num_groups)

    counts, exposures = columns["count"], jnp.exp(columns["log_exposure"])
    # Adding half a failure keeps the pooled rate positive in a group that has none.
    is_used, exposure, pooled = total(exposures) > 0, total(exposures), total(counts) + 0.5
    means = (pooled / exposure)[groups] * exposures
    weights = 1 / (1 + means / size)
    information = total(weights * means)
    count = pooled * total(weights * counts) / information
    periods = pooled * information / total(weights * means**2)
    exact = total(_log_kernel(counts, jnp.log(means), size))
    merged = {
        "count": (count, 0.0),
        "start": (jax.ops.segment_min(columns["start"], **by_group), 0.0),
        "stop": (jax.ops.segment_max(columns["stop"], **by_group), series.end),
        "log_exposure": (jnp.log(exposure), _LOG_NO_EXPOSURE),
        "periods": (periods, 1.0),
        "offset": (exact - _log_kernel(count, jnp.log(pooled), periods * size), 0.0),
    }
    return {name: jnp.where(is_used, *pair) for name, pair in merged.items()}


def _shift(intensity: Intensity, coordinates: Values, start: Array, stop: Array) -> Values:
    """Return the shift in log M that holds a segment's mean intensity fixed as beta varies.

    The data determine that mean, so the posterior has a ridge on which M falls as the mean of g
    rises.
    """
    has_length = stop > start
    ends = jnp.where(has_length, start, 0.0), jnp.where(has_length, stop, 1.0)
    log_g = _log_mean_g(intensity, *ends, coordinates["log_shape"])
    return {"log_rate": jnp.where(has_length & jnp.isfinite(log_g), -log_g, 0.0)}


def _simulate(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    """Draw each period's count as a Poisson variable whose mean has a Gamma(r, r) factor."""
    process, size = piecewise(boundaries, params), _size(params)
    segment_index = jnp.sum(
        boundaries[1:-1] < jnp.minimum(series.times, series.end)[:, None], axis=1
    )
    each = {
        "log_rate": process.log_rate[segment_index],
        "log_shape": process.log_shape[segment_index],
    }
    log_factors = log_gamma(subkey(rng_key, 0), jnp.full(len(segment_index), size)) - jnp.log(size)
    means = jnp.exp(_log_mean(intensity, each, series.columns) + log_factors)
    means = jnp.where(jnp.isfinite(series.times), means, 0.0)
    counts = jax.random.poisson(subkey(rng_key, 1), means).astype(float)
    series = series._replace(columns=series.columns | {"count": counts})
    fits = jnp.sum(means) < MAX_SIMULATED_FAILURES
    return _with_tally(series, counts, 1.0 * jnp.isfinite(series.times)), fits


@cache
def negative_binomial(intensity: Intensity) -> RateLikelihood:
    """Return the negative binomial likelihood, with changes at the periods' boundaries."""
    return RateLikelihood(
        "negative_binomial",
        intensity=intensity,
        prior=partial(rate_priors, intensity),
        shared_prior=lambda _, settings: {"extra_cv": GammaPrior(*settings["extra_cv_prior"])},
        log_density=partial(_log_density, intensity),
        log_shared_likelihood=_log_shared_likelihood,
        log_shared_density=_log_shared_density,
        encode=_encode,
        decode=_decode,
        boundaries=grouping.period_edges,
        simulate_series=partial(_simulate, intensity),
        merge=_merge,
        shift=partial(_shift, intensity) if intensity.has_shape else None,
    )
