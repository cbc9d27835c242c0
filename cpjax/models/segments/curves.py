"""The intensity and the expected count that stored draws imply."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from cpjax.likelihoods.point_process import Piecewise, expected_counts, log_intensity, to_shape
from cpjax.models.base import Draws
from cpjax.models.event_report import Curves
from cpjax.models.future import evenly_chosen
from cpjax.models.lifetime_report import Hazards
from cpjax.models.segments.target import SegmentsTarget

Floats = NDArray[np.float64]

_NUM_DRAWS = 4000  # fixed, so that one program serves every run
_NUM_TIMES = 300


class Levels(NamedTuple):
    """A row per draw of the log intensity, in the user's units.

    `before` and `after` have a column per change, and `mean` one per segment.
    """

    before: Floats
    after: Floats
    mean: Floats


def curves(target: SegmentsTarget, draws: Draws) -> Curves:
    """The posterior of the intensity and of its integral, over all counts."""
    clock = float(target.end) * np.append((np.arange(_NUM_TIMES) + 0.5) / _NUM_TIMES, 1.0)
    everything = np.ones(draws["num_changes"].shape, bool)
    logs, counts = map(np.asarray, _curves(target, _processes(target, draws, everything), clock))
    with np.errstate(over="ignore"):
        intensity = np.exp(logs) / float(target.time_scale)
    return Curves(float(target.start) + float(target.time_scale) * clock, intensity, counts)


def step_hazards(target: SegmentsTarget, draws: Draws) -> Hazards:
    """The hazard and the cumulative hazard of a fit to lifetimes. The last step runs on."""
    scale = float(target.time_scale)
    rates = np.nan_to_num(np.exp(evenly_chosen(draws["log_rate"]))) / scale
    changes = np.nan_to_num(evenly_chosen(draws["change_times"]), nan=np.inf)
    edges = np.pad(changes, ((0, 0), (1, 1)), constant_values=(0, np.inf))[:, None, :]

    def hazards(ages: Floats) -> tuple[Floats, Floats]:
        current = np.sum(changes[:, None, :] < ages[:, None], axis=2)
        spent = np.diff(np.minimum(edges, ages[:, None]), axis=2)
        return np.take_along_axis(rates, current, axis=1), np.einsum("dak,dk->da", spent, rates)

    return hazards


def levels(target: SegmentsTarget, draws: Draws, num_changes: int) -> Levels:
    """The intensity on each side of each change and within each segment, given the count."""
    processes = _processes(target, draws, draws["num_changes"] == num_changes)
    logs = (np.asarray(part) - np.log(target.time_scale) for part in _levels(target, processes))
    before, after, mean = logs
    return Levels(before[:, :num_changes], after[:, :num_changes], mean[:, : num_changes + 1])


def _processes(target: SegmentsTarget, draws: Draws, is_wanted: NDArray[np.bool_]) -> Piecewise:
    """An evenly spaced selection of the wanted draws, back on the clock."""
    wanted = np.flatnonzero(is_wanted)
    chosen = np.unravel_index(
        wanted[np.arange(_NUM_DRAWS) * len(wanted) // _NUM_DRAWS], is_wanted.shape
    )
    end = float(target.end)
    times = np.nan_to_num(
        (draws["change_times"][chosen] - target.start) / target.time_scale, nan=end
    )
    boundaries = np.pad(times, ((0, 0), (1, 1)), constant_values=((0, 0), (0, end)))
    log_rate = np.nan_to_num(draws["log_rate"][chosen])
    log_shape = np.nan_to_num(draws["log_shape"][chosen]) if "log_shape" in draws else 0 * log_rate
    return Piecewise(*map(jax.device_put, (boundaries, log_rate, log_shape)))


@jax.jit
def _curves(target: SegmentsTarget, processes: Piecewise, times: Array) -> tuple[Array, Array]:
    def one(process: Piecewise) -> tuple[Array, Array]:
        segment = jnp.sum(process.boundaries[None, 1:-1] < times[:, None], axis=1)
        completed = jnp.cumulative_sum(
            expected_counts(target.intensity, process), include_initial=True
        )
        start, shape = process.boundaries[segment], to_shape(process.log_shape[segment])
        current = process.log_rate[segment] + target.intensity.log_increment(start, times, shape)
        return log_intensity(target.intensity, process, times), completed[segment] + jnp.exp(
            current
        )

    return jax.lax.map(one, processes, batch_size=50)


@jax.jit
def _levels(target: SegmentsTarget, processes: Piecewise) -> tuple[Array, Array, Array]:
    boundaries, log_rate, log_shape = processes
    family, shape, changes = target.intensity, to_shape(log_shape), boundaries[:, 1:-1]
    log_exposure = family.log_increment(boundaries[:, :-1], boundaries[:, 1:], shape)
    return (
        log_rate[:, :-1] + family.log_intensity(changes, shape[:, :-1]),
        log_rate[:, 1:] + family.log_intensity(changes, shape[:, 1:]),
        log_rate + log_exposure - jnp.log(jnp.diff(boundaries)),
    )
