"""The intensity of one system, and its integral, as the stored draws of `segments` imply them.

A segment's intensity is ``M g(t, beta)`` in rescaled time. Results are in the unit of the data.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Data
from cpjax.data.times import Floats
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import to_shape
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample, subsample, subsample_array
from cpjax.report.events import Curves, curve_times
from cpjax.settings import Settings

# More draws give steadier quantiles, and take longer. A curve gets fewer than the levels do, since
# it is evaluated at many more times.
_LEVEL_DRAWS, _CURVE_DRAWS = 4000, 1000
# A slope is a finite difference between t and this multiple of t, which is near enough to be local
# and far enough to be clear of rounding error.
_SLOPE_FACTOR = 1.001
# Every call has this size, so that one compiled program serves every curve. A smaller size would
# need more calls, and a larger one would waste more work on padding.
_POINTS_PER_CALL = 2**14


class Levels(NamedTuple):
    """Log intensities in the unit of the data, with a row for each draw.

    `before` and `after` have a column for each change, and hold the values on its two sides. `mean`
    has a column for each segment, and holds the log of its mean intensity.
    """

    before: Floats
    after: Floats
    mean: Floats


@partial(jax.jit, static_argnums=0)
def _log_intensity_and_integral(
    family: Intensity, start: Array, stop: Array, log_shape: Array
) -> tuple[Array, Array]:
    shape = to_shape(log_shape)
    log_integral = jnp.where(stop > start, family.log_increment(start, stop, shape), -jnp.inf)
    return family.log_intensity(stop, shape), log_integral


def _evaluate(family: Intensity, *arguments: Floats) -> tuple[Floats, Floats]:
    """Compute log g at each stop, and the log of the integral of g from the start to the stop.

    The arguments are the starts, the stops and the log shapes, which are broadcast together.
    """
    arrays = np.broadcast_arrays(*arguments)
    size = arrays[0].size
    flat = np.ones((3, size + -size % _POINTS_PER_CALL))
    for row, values in zip(flat, arrays, strict=True):
        row[:size].reshape(values.shape)[...] = values
    with jax.enable_x64(True):
        for part in (
            flat[:, first : first + _POINTS_PER_CALL] for first in range(0, size, _POINTS_PER_CALL)
        ):
            part[0], part[1] = _log_intensity_and_integral(family, *part)
    logs, log_integrals = (row[:size].reshape(arrays[0].shape) for row in flat[:2])
    return logs, log_integrals


def _rescaled(data: Data, settings: Settings, chosen: Subsample) -> tuple[Floats, Floats, Floats]:
    """Each segment's start in rescaled time, log rate and log shape. Padding starts at infinity."""
    changes = (chosen["change_times"] - data.start) / settings["time_scale"]
    starts = np.pad(np.nan_to_num(changes, nan=np.inf), ((0, 0), (1, 0)))
    log_rate = np.nan_to_num(chosen["log_rate"])
    return starts, log_rate, np.nan_to_num(chosen.get("log_shape", 0 * log_rate))


def trajectories(data: Data, settings: Settings, chosen: Subsample) -> Hazards:
    """Build the function ``times -> (intensity, its integral from the start)``, a row per draw.

    The last segment is extended past the end of the window.
    """
    family, scale = settings["intensity"], settings["time_scale"]
    starts, log_rate, log_shape = _rescaled(data, settings, chosen)
    used = slice(int(np.isfinite(starts).sum(axis=1).max()) + 1)
    starts, log_rate, log_shape = starts[:, used], log_rate[:, used], log_shape[:, used]
    log_whole = _evaluate(family, starts[:, :-1], starts[:, 1:], log_shape[:, :-1])[1]
    with np.errstate(over="ignore", invalid="ignore"):
        before = np.pad(np.cumsum(np.exp(log_rate[:, :-1] + log_whole), axis=1), ((0, 0), (1, 0)))

    def at(times: Floats) -> tuple[Floats, Floats]:
        elapsed = (times - data.start) / scale
        segment = np.repeat(np.arange(0, starts.size, starts.shape[1])[:, None], len(times), axis=1)
        for start in starts.T[1:][np.isfinite(starts[:, 1:]).any(axis=0)]:
            segment += start[:, None] < elapsed
        start, rate, shape, earlier = (
            x.take(segment) for x in (starts, log_rate, log_shape, before)
        )
        logs, log_integrals = _evaluate(family, start, elapsed, shape)
        with np.errstate(over="ignore"):
            return np.exp(rate + logs) / scale, earlier + np.exp(rate + log_integrals)

    return at


def curves(data: Data, settings: Settings, draws: Draws) -> Curves:
    """The intensity and its integral on a grid of times, for draws with any number of changes."""
    times = curve_times(data)
    return Curves(times, *trajectories(data, settings, subsample(draws, _CURVE_DRAWS))(times))


def levels(data: Data, settings: Settings, draws: Draws, count: int) -> Levels:
    """The log intensity beside each change and in each segment, for draws with `count` changes."""
    matching = np.nonzero(draws["num_changes"] == count)
    rows = tuple(subsample_array(index[None], min(_LEVEL_DRAWS, len(index))) for index in matching)
    rescaled = _rescaled(data, settings, {name: x[rows] for name, x in draws.items()})
    starts, log_rate, log_shape = (x[:, : count + 1] for x in rescaled)
    family, scale = settings["intensity"], settings["time_scale"]
    stops = np.pad(starts[:, 1:], ((0, 0), (0, 1)), constant_values=data.duration / scale)
    at_stop, log_integrals = _evaluate(family, starts, stops, log_shape)
    at_start = _evaluate(family, starts, starts, log_shape)[0]
    log_rate = log_rate - np.log(scale)
    # A segment can have no length, since two changes may take effect at the same failure.
    has_length = stops > starts
    log_mean_g = log_integrals - np.log(np.where(has_length, stops - starts, 1.0))
    mean = log_rate + np.where(has_length, log_mean_g, at_start)
    return Levels((log_rate + at_stop)[:, :-1], (log_rate + at_start)[:, 1:], mean)


def level_and_slope(
    data: Data, settings: Settings, params: Subsample, times: Floats
) -> tuple[Floats, Floats]:
    """The log intensity under each draw's parameters at that draw's time, and its local slope.

    The slope is the rise in the log intensity over a small step in log time.
    """
    scale, log_rate = settings["time_scale"], params["log_rate"]
    elapsed = (times - data.start) / scale * np.array([[1.0], [_SLOPE_FACTOR]])
    log_shape = params.get("log_shape", 0 * log_rate)
    here, later = _evaluate(settings["intensity"], elapsed, elapsed, log_shape)[0]
    return log_rate + here - np.log(scale), later - here
