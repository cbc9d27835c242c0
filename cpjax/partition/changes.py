"""The prior on the number of changes and on their times, which any likelihood can use.

Given k changes, each segment has the length `min_length` plus a Dirichlet(2, ..., 2) share of the
remaining slack. With no minimum, that is every second order statistic of 2k + 1 uniforms (Green
1995). The density is ``(2k + 1)! slack^-(2k + 1) prod (length - min_length)``.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma
from numpy.typing import NDArray
from scipy.special import gammaln

from cpjax.data.base import Data
from cpjax.data.times import Floats, show_count
from cpjax.errors import InputError
from cpjax.kernels.partition import Partition
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import count_at_most, take
from cpjax.numerics.padding import SERIES_LENGTHS, padded_length
from cpjax.numerics.pytree import PyTreeNode
from cpjax.numerics.random import subkey, uniform, uniform_array
from cpjax.partition.grid import Grid
from cpjax.settings import Settings

EVEN_ODDS_MEAN = {"poisson": math.log(2), "geometric": 1.0}
"""For each distribution of the count, the mean at which no change has probability 1/2."""

_ROUNDING = 1e-12  # of the window; a segment of exactly min_length is too short


class ChangePrior(PyTreeNode):
    """Changes anywhere in (0, end), on the rescaled time.

    Attributes
    ----------
    log_p_changes
        log p(k), for k from 0 to the most that a position holds.
    log_count_weights
        log p(k), plus the log of the factor in the density of the times that depends on k alone.
    has_min_length
        Whether `min_length` is above 0, which a table needs to know before it is compiled.
    """

    log_p_changes: Any
    log_count_weights: Any
    min_length: Array | float
    end: Array | float
    has_min_length: bool = dataclasses.field(default=False, metadata={"static": True})

    is_continuous: ClassVar[bool] = True

    @property
    def max_changes(self) -> int:
        """The most changes that a position can hold."""
        return len(self.log_p_changes) - 1

    def snap(self, time: Array) -> Array:
        """Where a change that a position holds at `time` takes effect."""
        return time

    def knots(self, times: Array) -> Array:
        """Where the posterior density of a change jumps, for observations at these padded times."""
        return times

    def log_count_weight(self, num_changes: Array) -> Array:
        """The part of the log prior that belongs to no segment."""
        is_stored = (num_changes >= 0) & (num_changes <= self.max_changes)
        weight = jnp.asarray(self.log_count_weights).at[num_changes].get(mode="clip")
        return jnp.where(is_stored, weight, -jnp.inf)

    def log_length_weight(self, start: Array, stop: Array) -> Array:
        """The log of `length_weight`."""
        return jnp.log(self.length_weight(start, stop))

    def length_weight(self, start: Array, stop: Array) -> Array:
        """A segment's factor in the prior, from its snapped ends."""
        return jnp.maximum(stop - start - self.min_length, 0.0)

    def mean_length_weight(self, grid: Grid) -> Array:
        """The mean of that factor over each pair of a grid's sites.

        The length is taken as triangular. That is exact for equal cells, and positive whenever the
        pair holds any allowed segment.
        """
        starts, stops = grid.sites()
        spare = stops.time[None, :] - starts.time[:, None] - self.min_length
        reach = (stops.width[None, :] + starts.width[:, None]) / 2
        overlap = jnp.maximum(reach - jnp.abs(spare), 0.0)
        fraction = overlap / jnp.where(reach > 0, reach, 1.0)
        # Rounding must not let a segment run backwards.
        return jnp.triu(jnp.maximum(spare, 0.0) + overlap * fraction**2 / 6, -1)

    def watched_terms(self, position: Partition[Any]) -> dict[str, Array]:
        """How even the segments are, less what the prior expects at this count."""
        segments = position.num_changes + 1
        slack = self.end - segments * self.min_length
        shares = (jnp.diff(position.boundaries) - self.min_length) / slack
        excess = jnp.log(shares) - (digamma(2.0) - digamma(2.0 * segments))
        total = jnp.sum(excess, where=position.is_segment)
        return {"log_prior of the spacing": jnp.where(segments > 1, total, 0.0)}

    def sample(self, rng_key: Array, count_odds: Array) -> tuple[Array, Array]:
        """A count that is drawn with these odds, and the boundaries of its segments."""
        cdf, slot = jnp.cumsum(count_odds), jnp.arange(self.max_changes + 1)
        num_changes = jnp.sum(cdf[:-1] <= uniform(rng_key) * cdf[-1])
        times = self._sample_times(uniform_array(subkey(rng_key, 0), (len(slot), 2)), num_changes)
        return num_changes, jnp.append(0.0, jnp.where(slot < num_changes, times, self.end))

    def _sample_times(self, uniforms: Array, num_changes: Array) -> Array:
        """The change times, followed by anything, from two uniforms for each."""
        is_segment = jnp.arange(len(uniforms)) <= num_changes
        shares = jnp.where(is_segment, -jnp.log(uniforms[:, 0] * uniforms[:, 1]), 0.0)
        slack = self.end - (num_changes + 1) * self.min_length
        return jnp.cumsum(self.min_length + slack * shares / jnp.sum(shares))


class BoundaryPrior(ChangePrior):
    """Changes only at given boundaries, such as those between observations or periods.

    A position still holds each change as a real time, and it acts at the nearest boundary. So every
    move for continuous time serves here too. The prior weighs a boundary by the time that is
    nearest to it, and a segment by its length, which tends to `ChangePrior` as boundaries crowd.

    Attributes
    ----------
    edges, middles
        The boundaries, padded with the end, and the times halfway between, padded with infinity.
    messages
        Entry [r, i] is in proportion to the prior weight of a change at edge i, times that of all
        the partitions from there to the end with r more changes.
    """

    edges: Array
    middles: Array
    messages: Array

    is_continuous: ClassVar[bool] = False

    def snap(self, time: Array) -> Array:
        return take(self.edges, count_at_most(self.middles, time))

    def knots(self, times: Array) -> Array:
        return self.middles

    def length_weight(self, start: Array, stop: Array) -> Array:
        spare = stop - start - self.min_length
        return jnp.where(spare > _ROUNDING * self.end, spare, 0.0)

    def mean_length_weight(self, grid: Grid) -> Array:
        """Exact for cells that act at one boundary. Wider ones are taken as in continuous time."""
        edges = grid.edges
        starts, stops = (self.snap(each.time) for each in grid.sites())
        exact = self.length_weight(starts[:, None], stops[None, :])
        inside = jnp.searchsorted(self.middles, edges[1:]) - count_at_most(self.middles, edges[:-1])
        is_wide = jnp.append(False, inside > 0)[:, None] | jnp.append(inside > 0, False)
        return jnp.where(is_wide, super().mean_length_weight(grid), exact)

    def watched_terms(self, position: Partition[Any]) -> dict[str, Array]:
        return {}

    def _sample_times(self, uniforms: Array, num_changes: Array) -> Array:
        edges, middles, messages = map(jnp.asarray, (self.edges, self.middles, self.messages))

        def next_change(last: Array, slot: Array) -> tuple[Array, Array]:
            for_edge, for_time = uniforms[slot]
            lengths = self.length_weight(last, edges)
            cdf = jnp.cumsum(lengths * messages[num_changes - slot - 1])
            edge = jnp.sum(cdf < for_edge * cdf[-1])
            return edges[edge], middles[edge - 1] + for_time * (middles[edge] - middles[edge - 1])

        return lax.scan(next_change, jnp.zeros(()), jnp.arange(len(uniforms)))[1]


def change_prior(
    data: Data, settings: Settings, boundaries: Floats | None, capacity: int | None
) -> ChangePrior:
    """The prior that the settings of `segments` describe, with changes at any `boundaries`."""
    scale, fixed = settings["time_scale"], settings["num_changes"]
    end, min_length = rescaled_end(data.duration, scale), settings["min_length"] / scale
    counts = np.arange(max(settings["max_changes"] if fixed is None else fixed, 1) + 1)
    lengths: dict[str, Any] = {"min_length": min_length, "end": end}
    lengths["has_min_length"] = bool(min_length > 0)
    if boundaries is None:
        log_p = _log_p_changes(settings, data.duration, counts, math.inf)
        slack = np.where(np.isfinite(log_p), end - (counts + 1) * min_length, 1.0)
        weights = log_p + gammaln(2 * counts + 2) - (2 * counts + 1) * np.log(slack)
        return ChangePrior(log_p_changes=log_p, log_count_weights=weights, **lengths)

    edges = np.append((boundaries[:-1] - data.start) / scale, end)
    messages, log_totals = _boundary_messages(edges, min_length, counts[-1])
    log_p = _log_p_changes(settings, data.duration, counts, np.isfinite(log_totals).sum() - 1)
    size = max(capacity, len(edges)) if capacity else padded_length(len(edges), SERIES_LENGTHS)
    spare = (0, size + 1 - len(edges))
    arrays: dict[str, Any] = {
        "edges": np.pad(edges, spare, "edge"),
        "middles": np.pad((edges[:-1] + edges[1:]) / 2, spare, constant_values=np.inf),
        "messages": np.pad(messages, ((0, 0), spare)),
    }
    weights = log_p - np.where(np.isfinite(log_p), log_totals, 0.0)
    return BoundaryPrior(log_p_changes=log_p, log_count_weights=weights, **lengths, **arrays)


def _log_p_changes(
    settings: Settings, duration: float, counts: NDArray[np.int64], max_fitting: float
) -> Floats:
    """The prior of the count, in a window whose boundaries allow at most `max_fitting` changes."""
    fixed, min_length = settings["num_changes"], settings["min_length"]
    is_allowed = counts <= settings["max_changes"] if fixed is None else counts == fixed
    is_allowed &= duration > (counts + 1) * min_length
    if is_allowed.any() and (fixed or 0) > max_fitting:
        raise InputError(
            f"The data leave room for at most {max(max_fitting, 0):g} changes, not {fixed}."
        )
    is_allowed &= counts <= max_fitting
    if not is_allowed.any():
        needed = (fixed or 0) + 1
        raise InputError(
            f"min_length={min_length:g} is too long: {show_count(needed, 'segment')} of more "
            f"than that cannot fit in a window of {duration:g}."
        )
    log_p = np.where(is_allowed, _log_count_odds(settings, counts), -np.inf)
    if settings["mean_changes"] is None and is_allowed[0] and is_allowed[1]:
        log_p[0] = np.logaddexp.reduce(log_p[1:])  # even odds, however few counts are allowed
    return log_p - np.logaddexp.reduce(log_p)


def _log_count_odds(settings: Settings, counts: NDArray[np.int64]) -> NDArray[np.floating]:
    mean = settings["mean_changes"] or EVEN_ODDS_MEAN[settings["count_prior"]]
    if settings["count_prior"] == "geometric":
        return counts * math.log(mean / (1 + mean))
    return counts * math.log(mean) - gammaln(counts + 1)


def _boundary_messages(edges: Floats, min_length: float, max_changes: int) -> tuple[Floats, Floats]:
    """`BoundaryPrior.messages`, and the log of the total weight for each number of changes."""
    widths = np.pad((edges[2:] - edges[:-2]) / 2, 1)
    reachable = np.searchsorted(edges, edges + min_length + _ROUNDING * edges[-1], "right")
    ahead = np.where(reachable < len(edges), edges[-1] - edges - min_length, 0.0)
    log_scale = 0.0
    messages, log_totals = [], []
    for _ in range(max_changes + 1):
        with np.errstate(divide="ignore"):
            log_totals.append(log_scale + np.log(ahead[0]))
        scale = np.max(widths * ahead) or 1.0
        messages.append(widths * ahead / scale)
        mass, moment = (
            np.append(np.cumsum(x[::-1])[::-1], 0) for x in (messages[-1], messages[-1] * edges)
        )
        ahead = np.maximum(moment[reachable] - (edges + min_length) * mass[reachable], 0.0)
        log_scale += np.log(scale)
    return np.array(messages), np.array(log_totals)
