"""The trend-renewal process with Gamma gaps, whose failures can cluster or be regular.

The integral of the intensity over each gap is Gamma(kappa, kappa), and all segments share kappa: 1
gives a Poisson process, less gives clusters and more gives regular gaps. A gap belongs to the
segment in which it begins, so a change takes effect at the next failure. With D for the integral of
g over it, a gap that ends in a failure at t has the density

    kappa^kappa / Gamma(kappa) * M^kappa D^(kappa - 1) g(t) exp(-kappa M D)

which leaves M conjugate. The last gap is censored, and has the probability Q(kappa, x), where x =
kappa M D and Q is the regularised upper incomplete Gamma function. Its factor exp(-x) is conjugate
too. The segment's likelihood has an approximation to the rest that does not depend on M, and the
`log_correction` makes up the difference.

Between tied failures D is 0, where the density is infinite if kappa < 1. Such a gap is only known
to be shorter than the `precision` of the record, so `D^(kappa - 1)` is averaged over the gaps that
would round to zero.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import CONSTANT, Intensity
from cpjax.likelihoods.point_process import SegmentTerms, invert_increment, to_shape
from cpjax.likelihoods.rescaling import rescaled_times
from cpjax.numerics.arrays import count_at_most, materialize, take
from cpjax.numerics.random import log_gamma
from cpjax.partition.likelihood import Conditional, Priors, Values, series_length
from cpjax.partition.likelihoods.rates import (
    RateLikelihood,
    log_shape_of,
    piecewise,
    rate_conditional,
    rate_priors,
)
from cpjax.partition.series import Observation, Segment, Series
from cpjax.priors import LogNormalPrior
from cpjax.settings import Settings

# The first gap is placed at this fraction of the window, because a segment holds the times in
# (start, stop], and none would hold 0.
_JUST_AFTER = 1e-100
# Data are refused if this many gaps or more agree to this relative tolerance, since the likelihood
# then grows without limit in kappa. Fewer gaps could be equal just through rounding.
_MANY_EQUAL_GAPS, _EQUAL_GAP_TOLERANCE = 8, 1e-6
# Below this, Q is about to underflow, and its asymptotic series takes over.
_SMALLEST_SURVIVAL = 1e-290
# Within this distance of kappa = 1, an exponent in `_log_tail_factor` is nearly 0 / 0. The factor
# itself is then nearly 0, so any finite exponent will do.
_NEAR_ONE = 1e-6
# The cap on the argument of Q, which keeps an overflowed rate from giving a NaN.
_MAX_ARGUMENT = 1e100


@jax.jit
def _gaps(failures: Array, end: Array, precision: Array) -> Series:
    """Return the series with an observation at the start of each gap, the censored one included.

    The `failures` must be padded with at least two infinities.
    """
    edges = jnp.append(0.0, jnp.minimum(failures, end))
    is_gap = jnp.append(True, jnp.isfinite(failures[:-1]))
    start, stop = jnp.where(is_gap, edges[:-1], 0.0), edges[1:]
    is_tie = jnp.isfinite(failures) & (stop == start)
    columns = {
        "start": jnp.where(stop > start, start, 0.0),
        "stop": stop,
        "is_complete": 1.0 * jnp.isfinite(failures),
        "is_tie": 1.0 * is_tie,
    }
    times = jnp.where(is_gap, jnp.maximum(start, _JUST_AFTER * end), jnp.inf)
    return Series(times, end, columns, {"edges": edges, "precision": precision})


def _encode(is_summed: bool, data: Events, settings: Settings, capacity: int | None) -> Series:
    times, end = rescaled_times(data, settings["time_scale"])
    gaps = np.diff(times)
    if len(gaps) >= _MANY_EQUAL_GAPS and np.ptp(gaps) <= _EQUAL_GAP_TOLERANCE * np.mean(gaps):
        raise InputError(
            "The gaps between these failures are all equal, so no shape is regular enough for "
            "them. If each row is a period, give its failures with --count."
        )
    size = capacity or series_length(len(times) + 1, is_summed=is_summed)
    failures = np.pad(times, (0, size - len(times)), constant_values=np.inf)
    return _gaps(failures, end, settings["precision"] / settings["time_scale"])


def _decode(series: Series, time_scale: float) -> Floats:
    return time_scale * np.asarray(series.constants["edges"][1 : int(series.size)])


def _log_integral(intensity: Intensity, shape: Array, gap: Observation) -> Array:
    """Return log D, the log integral of g over a gap. A tie is given the length `precision`."""
    of_tie = intensity.log_intensity(gap["stop"], shape) + jnp.log(gap["precision"])
    return jnp.where(
        gap["is_tie"], of_tie, intensity.log_increment(gap["start"], gap["stop"], shape)
    )


def _log_density(intensity: Intensity, params: Values, gap: Observation) -> Array:
    """Return `log(D^(kappa - 1) g(t))` for a gap that ends in a failure, or 0 if censored."""
    shape = to_shape(log_shape_of(params))
    value = (params["gap_shape"] - 1) * _log_integral(intensity, shape, gap)
    return jnp.where(gap["is_complete"], value + intensity.log_intensity(gap["stop"], shape), 0.0)


def _statistics(intensity: Intensity, gap: Observation) -> tuple[Array, Array]:
    """Return 1 if a gap ends in a failure, and its log D if the intensity is constant.

    D then depends on no parameter, so the sum of its logs replaces a `log_density`.
    """
    is_complete = gap["is_complete"]
    if intensity is not CONSTANT:
        return is_complete, jnp.zeros(())
    return is_complete, jnp.where(is_complete, _log_integral(CONSTANT, jnp.ones(()), gap), 0.0)


def _log_exposure(intensity: Intensity, start: Array, stop: Array, log_shape: Array) -> Array:
    """Return the log integral of g over an interval, with finite gradients if it is empty."""
    has_length = stop > start
    ends = jnp.where(has_length, start, 0.0), jnp.where(has_length, stop, 1.0)
    return jnp.where(has_length, intensity.log_increment(*ends, to_shape(log_shape)), -jnp.inf)


def _log_tail_factor(kappa: Array, count: Array, start: Array, last: Array, end: Array) -> Array:
    """Approximate `log Q(kappa, x) + x`, at the x that a segment's own failure rate suggests.

    The segment has `count` failures from `start`, and the censored gap from `last` to the `end`.
    Half a failure is added, so that the rate is positive. As a function of x, the form is exact at
    x = 0 and at kappa = 1 or 2, and is asymptotically right as x grows.
    """
    x = (kappa * count + 0.5) * (end - last) / jnp.where(end > start, end - start, 1.0)
    is_one = jnp.abs(kappa - 1) < _NEAR_ONE
    scale = jnp.exp(gammaln(kappa) / jnp.where(is_one, 1.0, kappa - 1))
    # Q is at most 1. Without that bound, the table would favour an ever larger kappa.
    return jnp.minimum((kappa - 1) * jnp.log(1 + x / scale), x)


def _terms(intensity: Intensity, params: Values, segment: Segment) -> SegmentTerms:
    """Return n, S and log E for a segment's likelihood in the form `M^n exp(S - M E)`."""
    kappa, edges, (count, log_sum) = params["gap_shape"], segment.constants["edges"], segment.totals
    start, stop = take(edges, segment.first), take(edges, segment.last)
    last = take(edges, jnp.maximum(segment.last - 1, 0))
    tail = jnp.where(segment.size > count, _log_tail_factor(kappa, count, start, last, stop), 0.0)
    log_exposure = jnp.log(kappa) + _log_exposure(intensity, start, stop, log_shape_of(params))
    return SegmentTerms(
        kappa * count, materialize((kappa - 1) * log_sum + tail), materialize(log_exposure)
    )


def _log_likelihood(intensity: Intensity, params: Values, segment: Segment) -> Array:
    return _terms(intensity, params, segment).log_likelihood(params["log_rate"])


def _conditional(
    intensity: Intensity, priors: Priors, params: Values, segment: Segment, weight: Array
) -> Conditional:
    return rate_conditional(priors, _terms(intensity, params, segment), weight)


def _log_shared_likelihood(params: Values, series: Series) -> Array:
    """Return the log normalising constants of the complete gaps, plus a term for each tie.

    Rounding turns a gap s into a tie with probability 1 - s / precision. Under those weights, the
    mean of `(s / precision)^(kappa - 1)` is `2 / (kappa (kappa + 1))`.
    """
    kappa, num_ties = params["gap_shape"], jnp.sum(series.columns["is_tie"])
    of_gaps = (series.size - 1) * (kappa * jnp.log(kappa) - gammaln(kappa))
    return of_gaps + num_ties * jnp.log(2 / (kappa * (kappa + 1)))


def _log_correction(
    intensity: Intensity, series: Series, boundaries: Array, params: Values
) -> Array:
    """Return the censored gap's log probability, less the approximation to it in `_terms`."""
    kappa, edges, count = params["gap_shape"], series.constants["edges"], series.size - 1
    process, last = piecewise(boundaries, params), take(edges, count)
    slot = jnp.sum(boundaries[1:-1] < take(series.times, count), dtype=jnp.int32)
    first = count_at_most(series.times, take(boundaries, slot))
    log_integral = _log_exposure(intensity, last, series.end, take(process.log_shape, slot))
    x = kappa * jnp.exp(take(process.log_rate, slot) + log_integral)
    rough = _log_tail_factor(kappa, count - first, take(edges, first), last, series.end)
    return _log_scaled_survival(kappa, x) - rough


def _log_scaled_survival(kappa: Array, x: Array) -> Array:
    """Return `log Q(kappa, x) + x`, for the regularised upper incomplete Gamma function Q."""
    safe = jnp.clip(jnp.where(x > 0, x, 1.0), max=_MAX_ARGUMENT)
    survival = gammaincc(kappa, safe)
    series = (kappa - 1) / safe * (1 + (kappa - 2) / safe)
    # The floor keeps the log finite at small x, where the series fails and is not used.
    far = (kappa - 1) * jnp.log(safe) - gammaln(kappa) + jnp.log1p(jnp.maximum(series, -0.5))
    near = jnp.log(jnp.maximum(survival, _SMALLEST_SURVIVAL)) + safe
    return jnp.where(x > 0, jnp.where(survival > _SMALLEST_SURVIVAL, near, far), 0.0)


def _simulate(
    intensity: Intensity, rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    """Simulate failures in order, by inverting the integrated intensity at Gamma draws."""
    process, kappa, end = piecewise(boundaries, params), params["gap_shape"], series.end

    def next_failure(time: Array, log_residual: Array) -> tuple[Array, Array]:
        slot = jnp.sum(boundaries[1:-1] < time)
        shape, log_increment = (
            to_shape(process.log_shape[slot]),
            log_residual - process.log_rate[slot],
        )
        time = invert_increment(intensity, time, end, shape, log_increment)
        return time, jnp.where(time < end, time, jnp.inf)

    log_residuals = log_gamma(rng_key, jnp.full(len(series.times), kappa)) - jnp.log(kappa)
    failures = lax.scan(next_failure, jnp.zeros(()), log_residuals)[1]
    fits = jnp.isinf(failures[-2])
    return _gaps(failures.at[-2:].set(jnp.inf), end, series.constants["precision"]), fits


def _next_failure(series: Series, times: Array) -> Array:
    """Return the failure at which each change takes effect, or the end if none follows it."""
    return take(series.constants["edges"], count_at_most(series.times, times))


def _shared_prior(_data: Events, settings: Settings) -> dict[str, LogNormalPrior]:
    mean, variance = settings["gap_shape_prior"]
    return {"gap_shape": LogNormalPrior(mean, variance**0.5)}


@cache
def renewal(intensity: Intensity) -> RateLikelihood:
    """Return the trend-renewal likelihood of one system's failure times."""
    is_summed = intensity is not CONSTANT
    return RateLikelihood(
        "renewal",
        intensity=intensity,
        prior=partial(rate_priors, intensity),
        shared_prior=_shared_prior,
        statistics=partial(_statistics, intensity),
        log_likelihood=partial(_log_likelihood, intensity),
        log_density=partial(_log_density, intensity) if is_summed else None,
        conjugate=("log_rate",),
        conditional=partial(_conditional, intensity),
        log_shared_likelihood=_log_shared_likelihood,
        log_correction=partial(_log_correction, intensity),
        encode=partial(_encode, is_summed),
        simulate_series=partial(_simulate, intensity),
        num_timed=lambda series: series.size - 1,
        decode=_decode,
        takes_effect=_next_failure,
    )
