"""The Poisson process whose intensity is ``rate * g(t, shape)``, segment by segment.

    log L = sum of log intensity at the events - integral of the intensity over (0, end]

The clock is global: t does not restart at a change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.likelihoods.intensities import Intensity
from cpjax.numerics.arrays import count_at_most, require_float64, take
from cpjax.numerics.padding import SERIES_LENGTHS, padded_length

# Below this a shape would underflow, and every family has long reached its limit.
_MIN_LOG_SHAPE = -600.0


class PaddedEvents(NamedTuple):
    """Sorted events on (0, end], followed by at least one infinity.

    ``totals[i]`` sums the family's statistic over the first i events.
    """

    times: Array
    totals: Array
    num_events: Array
    end: Array

    def count_until(self, time: Array) -> Array:
        """The number of events in (0, time]."""
        return count_at_most(self.times, time)

    def cut_at(self, time: Array) -> "Cut":
        """`time` with its place among the events."""
        return Cut(time, self.count_until(time))

    def finite_times(self) -> tuple[Array, Array]:
        """The times with harmless values in place of the padding, and which are real."""
        is_event = jnp.isfinite(self.times)
        return jnp.where(is_event, self.times, self.end), is_event


class Cut(NamedTuple):
    """A time, and the number of events up to and including it."""

    time: Array
    num_before: Array


class Piecewise(NamedTuple):
    """An intensity with its own parameters on each ``(boundaries[j], boundaries[j + 1]]``.

    Segments of no length are padding, and may follow the real ones.
    """

    boundaries: Array
    log_rate: Array
    log_shape: Array


class SegmentTerms(NamedTuple):
    """All that one segment's likelihood needs, apart from its rate."""

    num_events: Array
    log_intensity_sum: Array
    log_exposure: Array

    def log_likelihood(self, log_rate: Array) -> Array:
        """The segment's log likelihood."""
        expected = jnp.exp(log_rate + self.log_exposure)
        return self.num_events * log_rate + self.log_intensity_sum - expected


def to_shape(log_shape: Array) -> Array:
    """The shape, kept above underflow."""
    return jnp.exp(jnp.maximum(log_shape, _MIN_LOG_SHAPE))


def pad_events(
    intensity: Intensity, times: np.typing.ArrayLike, end: ArrayLike, capacity: int | None = None
) -> PaddedEvents:
    """Pad a sorted NumPy array of times on (0, end] for use with one family."""
    require_float64()
    values = np.asarray(times, float)
    padded = np.full(capacity or padded_length(len(values) + 1, SERIES_LENGTHS), np.inf)
    if len(values) >= len(padded):
        raise InputError(f"{len(values)} events need a capacity above {len(padded)}.")
    padded[: len(values)] = values
    return _index_events_jit(intensity, padded, np.asarray(end, float))


def index_events(intensity: Intensity, times: Array, end: Array) -> PaddedEvents:
    """`pad_events` under `jit`, for times that are already padded."""
    is_event = jnp.isfinite(times)
    totals = jnp.zeros_like(times)
    if intensity.statistic is not None:
        values = jnp.where(is_event, intensity.statistic(times), 0.0)
        totals = jnp.cumulative_sum(values[:-1], include_initial=True)
    return PaddedEvents(times, totals, is_event.sum(dtype=jnp.int32), end)


_index_events_jit = jax.jit(index_events, static_argnums=0)


def log_intensity(intensity: Intensity, process: Piecewise, times: Array) -> Array:
    """The log intensity at a vector of times."""
    segment = jnp.sum(process.boundaries[None, 1:-1] < times[:, None], axis=1, dtype=jnp.int32)
    shape = to_shape(take(process.log_shape, segment))
    return take(process.log_rate, segment) + intensity.log_intensity(times, shape)


def _segments(process: Piecewise, until: ArrayLike) -> tuple[Array, Array, Array]:
    """The segments cut off at `until`. Empty ones get a real span, to keep gradients finite."""
    starts = process.boundaries[:-1]
    stops = jnp.minimum(process.boundaries[1:], until)
    is_real = stops > starts
    end = process.boundaries[-1]
    return jnp.where(is_real, starts, 0.0), jnp.where(is_real, stops, end), is_real


def expected_counts(intensity: Intensity, process: Piecewise, until: ArrayLike = np.inf) -> Array:
    """The expected number of events in each segment, up to the time `until`."""
    starts, stops, is_real = _segments(process, until)
    log_exposure = intensity.log_increment(starts, stops, to_shape(process.log_shape))
    return jnp.exp(jnp.where(is_real, process.log_rate + log_exposure, -jnp.inf))


def log_likelihood(intensity: Intensity, process: Piecewise, events: PaddedEvents) -> Array:
    """The log likelihood, differentiable in the rates and shapes.

    Examples
    --------
    >>> from cpjax.likelihoods import CONSTANT
    >>> with jax.enable_x64(True):
    ...     events = pad_events(CONSTANT, [1.0, 2.5], end=4.0)
    ...     unit_rate = Piecewise(jnp.array([0.0, 4.0]), jnp.zeros(1), jnp.zeros(1))
    ...     print(log_likelihood(CONSTANT, unit_rate, events))
    -4.0
    """
    require_float64()
    if intensity.log_intensity_sum is None:
        times, is_event = events.finite_times()
        at_events = jnp.where(is_event, log_intensity(intensity, process, times), 0.0)
    else:
        cuts = events.count_until(process.boundaries)
        counts = jnp.diff(cuts).astype(float)
        totals = jnp.diff(take(events.totals, cuts))
        sums = intensity.log_intensity_sum(counts, totals, to_shape(process.log_shape))
        at_events = counts * process.log_rate + sums
    return jnp.sum(at_events) - jnp.sum(expected_counts(intensity, process))


def invert_increment(
    intensity: Intensity, start: Array, latest: Array, shape: Array, log_increment: Array
) -> Array:
    """When the integral of g from `start` reaches ``exp(log_increment)``, or else `latest`."""

    # Positive floats are ordered like their bits, so this finds the nearest at any scale.
    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = high - (high - low) // 2
        time = lax.bitcast_convert_type(middle, jnp.float64)
        is_past = intensity.log_increment(start, time, shape) >= log_increment
        return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

    bracket = (jnp.maximum(start, np.finfo(float).tiny), latest)
    bits = tuple(lax.bitcast_convert_type(bound, jnp.int64) for bound in bracket)
    return lax.bitcast_convert_type(lax.fori_loop(0, 63, halve, bits)[1], jnp.float64)


def simulate(
    rng_key: Array, intensity: Intensity, process: Piecewise, capacity: int
) -> tuple[PaddedEvents, Array]:
    """Draw events by inverting the expected count at the arrivals of a unit-rate process.

    Returns
    -------
    The events, and whether there were fewer than `capacity`. If not, they are incomplete.
    """
    require_float64()
    totals = jnp.cumulative_sum(expected_counts(intensity, process), include_initial=True)
    arrivals = jnp.cumsum(jax.random.exponential(rng_key, (capacity,)))
    is_event = arrivals < totals[-1]
    segment = jnp.searchsorted(totals[1:-1], arrivals, side="right")
    start = process.boundaries[segment]
    shape = to_shape(process.log_shape[segment])
    wanted = jnp.log(arrivals - totals[segment]) - process.log_rate[segment]

    times = invert_increment(intensity, start, process.boundaries[segment + 1], shape, wanted)
    times = jnp.where(is_event, times, jnp.inf).at[-1].set(jnp.inf)
    return index_events(intensity, times, process.boundaries[-1]), ~is_event[-1]
