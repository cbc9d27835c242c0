"""The intensity and the expected count that stored draws imply. These are for one system."""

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
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.events import Curves, curve_times
from cpjax.settings import Settings

_NUM_DRAWS = 4000
_PER_CALL = 2**16  # fixed, so that one program serves every curve


class Levels(NamedTuple):
    """A row per draw of the log intensity, in the user's units.

    `before` and `after` have a column per change, and `mean` one per segment.
    """

    before: Floats
    after: Floats
    mean: Floats


@partial(jax.jit, static_argnums=0)
def _logs(family: Intensity, start: Array, stop: Array, log_shape: Array) -> tuple[Array, Array]:
    shape = to_shape(log_shape)
    log_integral = jnp.where(stop > start, family.log_increment(start, stop, shape), -jnp.inf)
    return family.log_intensity(stop, shape), log_integral


def _evaluate(family: Intensity, *arguments: Floats) -> tuple[Floats, Floats]:
    """log g at `stop` and the log of its integral from `start`, for (start, stop, log shape)."""
    arrays = np.broadcast_arrays(*arguments)
    size = arrays[0].size
    flat = [np.pad(x.ravel(), (0, -size % _PER_CALL), constant_values=1) for x in arrays]
    with jax.enable_x64(True):
        parts = [
            _logs(family, *(x[first : first + _PER_CALL] for x in flat))
            for first in range(0, size, _PER_CALL)
        ]
    logs, log_integrals = (
        np.concatenate(x)[:size].reshape(arrays[0].shape) for x in zip(*parts, strict=True)
    )
    return logs, log_integrals


def _rescaled(data: Data, settings: Settings, chosen: Subsample) -> tuple[Floats, Floats, Floats]:
    """Each segment's start, log rate and log shape. Unused ones start at infinity."""
    changes = (chosen["change_times"] - data.start) / settings["time_scale"]
    starts = np.pad(np.nan_to_num(changes, nan=np.inf), ((0, 0), (1, 0)))
    log_rate = np.nan_to_num(chosen["log_rate"])
    return starts, log_rate, np.nan_to_num(chosen.get("log_shape", 0 * log_rate))


def trajectories(data: Data, settings: Settings, chosen: Subsample) -> Hazards:
    """The last segment runs on past the end of the window."""
    family, scale = settings["intensity"], settings["time_scale"]
    starts, log_rate, log_shape = _rescaled(data, settings, chosen)
    log_whole = _evaluate(family, starts[:, :-1], starts[:, 1:], log_shape[:, :-1])[1]
    with np.errstate(over="ignore", invalid="ignore"):
        before = np.pad(np.cumsum(np.exp(log_rate[:, :-1] + log_whole), axis=1), ((0, 0), (1, 0)))

    def at(times: Floats) -> tuple[Floats, Floats]:
        elapsed = (times - data.start) / scale
        segment = np.zeros((len(starts), len(times)), int)
        for start in starts.T[1:][np.isfinite(starts[:, 1:]).any(axis=0)]:
            segment += start[:, None] < elapsed
        start, rate, shape, earlier = (
            np.take_along_axis(x, segment, axis=1) for x in (starts, log_rate, log_shape, before)
        )
        logs, log_integrals = _evaluate(family, start, elapsed, shape)
        with np.errstate(over="ignore"):
            return np.exp(rate + logs) / scale, earlier + np.exp(rate + log_integrals)

    return at


def curves(data: Data, settings: Settings, draws: Draws) -> Curves:
    """The posterior of the intensity and of its integral, over all counts."""
    times = curve_times(data)
    return Curves(times, *trajectories(data, settings, subsample(draws))(times))


def levels(data: Data, settings: Settings, draws: Draws, count: int) -> Levels:
    """The intensity on each side of each change and within each segment, given the count."""
    matching = {name: x[draws["num_changes"] == count][None] for name, x in draws.items()}
    rescaled = _rescaled(data, settings, subsample(matching, _NUM_DRAWS))
    starts, log_rate, log_shape = (x[:, : count + 1] for x in rescaled)
    family, scale = settings["intensity"], settings["time_scale"]
    stops = np.pad(starts[:, 1:], ((0, 0), (0, 1)), constant_values=data.duration / scale)
    at_stop, log_integrals = _evaluate(family, starts, stops, log_shape)
    at_start = _evaluate(family, starts, starts, log_shape)[0]
    log_rate = log_rate - np.log(scale)
    mean = log_rate + log_integrals - np.log(stops - starts)
    return Levels((log_rate + at_stop)[:, :-1], (log_rate + at_start)[:, 1:], mean)
