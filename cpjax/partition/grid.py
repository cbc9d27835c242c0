"""The cells into which the table divides the window, and the rule by which they are split.

*Knots* are the times at which the density of a change is discontinuous, such as the events of a
point process. Edges are placed on the scale of *rank*, which is 0 at the origin, i at the ith knot
and linear in time between knots. Where changes fall only at boundaries, every edge is a knot.

The table evaluates a cell only at its middle, which is called its *site*. The origin and the end of
the window are sites too, as cells of no width. Each cell has a few subcells, whose cost is only
linear in their number.

Each possible new edge has a *gain*, and those with the highest are taken. The gain is the variance
that the edge would remove from the importance weights of changes there, times the root of their
expected number. The root favours improbable cells, where an error would hold a chain for longest.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from cpjax.numerics.arrays import count_at_most
from cpjax.partition.target import PartitionTarget

# A cell is graded towards a much narrower neighbour, by edges at these fractions of its width. The
# last is near the rounding error of a rank.
_GRADES = 4.0 ** -np.arange(1, 16)
# One round may halve a cell this many times.
_SPLIT_LEVELS = 3
# A range of log densities counts as at most this, so that a negligible steep tail is left alone.
_MAX_SPREAD = 10.0
# The variance that a cell is taken to have beyond its profile's, from changes with other
# neighbours.
_UNSEEN = 0.1


class Candidates(NamedTuple):
    """The ranks of some possible new edges, and the gain from each."""

    ranks: Array
    gains: Array


def time_at_rank(ranks: Array, target: PartitionTarget) -> Array:
    """Convert ranks to rescaled times."""
    whole, knots = ranks.astype(jnp.int32), target.knots
    low, high = (
        jnp.where(at < 0, 0.0, jnp.minimum(jnp.take(knots, at, mode="clip"), target.end))
        for at in (whole - 1, whole)
    )
    return jnp.minimum(low + (ranks - whole) * (high - low), high)


def end_rank(target: PartitionTarget) -> Array:
    """Return the rank of the end of the window, as an integer."""
    return jnp.sum(jnp.isfinite(target.knots)) + 1


def rank_range(target: PartitionTarget) -> tuple[Array, Array]:
    """Return the ranks between which a change may fall."""
    # The times before the first knot, or after the last, would snap to an end of the window.
    margin = 0.0 if target.changes.is_continuous else 1.0
    return jnp.asarray(margin), end_rank(target) - margin


class Grid(NamedTuple):
    """C cells, of which the first is the origin. The end of the window follows those in use.

    Attributes
    ----------
    ranks, times
        Shape (C, S + 1): the edges of each cell's S subcells, on the two scales.
    sites
        Shape (C,): the time that stands for each cell. The padding holds the end of the window.
    end
        The index of the cell that is the end of the window.
    """

    ranks: Array
    times: Array
    sites: Array
    end: Array

    @classmethod
    def of(cls, target: PartitionTarget, edges: Array, subcells: int) -> Self:
        """Make the grid with these sorted `edges` in rank, which are padded with the last."""
        low = jnp.append(edges[0], edges)[:, None]
        high = jnp.append(edges, edges[-1])[:, None]
        ranks = low + (high - low) * np.linspace(0, 1, subcells + 1)
        ranks = _on_knots(target, ranks).at[:, -1].set(high[:, 0])
        times, end = time_at_rank(ranks, target), jnp.sum(high > low, dtype=jnp.int32) + 1
        middles = jnp.where(
            jnp.arange(len(low)) < end, (times[:, 0] + times[:, -1]) / 2, target.end
        )
        return cls(ranks, times, middles.at[0].set(0.0), end)

    @classmethod
    def even(cls, target: PartitionTarget, count: int, capacity: int, subcells: int) -> Self:
        """Make a grid with `count` edges that are even in rank, and half as many even in time.

        It is padded to `capacity` cells.
        """
        first, last = rank_range(target)
        by_rank = _on_knots(target, first + (last - first) * np.linspace(0, 1, count + 1))
        times = target.end * np.linspace(0, 1, count // 2 + 1)[1:-1]
        before = count_at_most(target.knots, times).astype(float)
        low, high = time_at_rank(before, target), time_at_rank(before + 1, target)
        # Only a gap that holds more than one of these needs edges inside it.
        is_inside = target.changes.is_continuous & (high - low > target.end / (count // 2))
        by_time = jnp.clip(
            before + jnp.where(is_inside, (times - low) / (high - low), 0), first, last
        )
        edges = jnp.concatenate([by_rank, by_time, jnp.full(capacity, last)])
        return cls.of(target, _distinct(edges)[: capacity - 1], subcells)

    @property
    def subcells(self) -> int:
        """The number of subcells in each cell."""
        return self.ranks.shape[1] - 1

    @property
    def widths(self) -> Array:
        """The width of each cell in time."""
        return self.times[:, -1] - self.times[:, 0]

    def subcell_at(self, time: Array) -> tuple[Array, Array]:
        """Return the cell that holds a time inside the window, and the subcell within that."""
        cell = jnp.maximum(count_at_most(self.times[:, 0], time) - 1, 0)
        return cell, jnp.maximum(count_at_most(self.times, time, cell) - 1, 0)

    def refined(
        self,
        target: PartitionTarget,
        candidates: Candidates,
        tolerance: float,
        is_spare: ArrayLike = False,
    ) -> "Grid":
        """Add the edges that gain more than `tolerance`, or the best that there is room for.

        Half of the room is left for later, when more is known. Every second cell that `is_spare`
        merges with the one before.
        """
        cells, last = np.arange(len(self.ranks)), self.ranks[-1, -1]
        edges = jnp.where(is_spare & (cells % 2 == 0), last, self.ranks[:, 0])[1:]
        ranks, gains = (x.ravel() for x in candidates)
        gains, best = lax.top_k(gains.astype(jnp.float32), min(len(edges) // 2, len(gains)))
        is_taken = (gains > tolerance) & (jnp.arange(len(best)) < jnp.sum(edges == last) // 2)
        ranks = jnp.clip(jnp.where(is_taken, ranks[best], last), edges[0], last)
        ranks = ranks if target.changes.is_continuous else jnp.floor(ranks)
        return Grid.of(target, _distinct(jnp.append(edges, ranks))[: len(edges)], self.subcells)

    def splits(self, target: PartitionTarget, log_densities: Array) -> Candidates:
        """Return a row of candidates for each cell: its subcells' edges, and edges that grade it.

        `log_densities` has the shape (C, S), and holds the log of the expected number of
        changes per unit of time.
        """
        widths = jnp.diff(self.times)
        log_masses = jnp.where(widths > 0, log_densities + jnp.log(widths), -jnp.inf)
        log_masses -= jnp.maximum(logsumexp(log_masses, axis=1, keepdims=True), 0.0)
        masses = jnp.nan_to_num(jnp.exp(log_masses))
        highs, lows = (jnp.where(widths > 0, log_densities, x) for x in (-jnp.inf, jnp.inf))
        parts = []
        for size in self.subcells >> np.arange(_SPLIT_LEVELS):
            mass, high, low = (x.reshape(len(x), -1, size) for x in (masses, highs, lows))
            mass, spread = jnp.sum(mass, axis=-1), jnp.max(high, axis=-1) - jnp.min(low, axis=-1)
            # The range of an evenly spread log weight gives its variance. Even a flat cell is split
            # if it is likely to hold a change, whose density then depends on its near neighbours.
            variance = jnp.nan_to_num(jnp.clip(spread, 0, _MAX_SPREAD)) ** 2 / 12
            gains = (
                jnp.minimum(jnp.sqrt(mass) * (jnp.expm1(variance) + _UNSEEN + mass), 1.0)
                * size
                / self.subcells
            )
            parts.append(Candidates(self.ranks[:, size // 2 :: size], gains))

        # A peak may extend into a much wider cell beside it, whose site is too far off to show it.
        low, high = self.ranks[:, :1], self.ranks[:, -1:]
        for edge, shift in ((low, 1), (high, -1)):
            narrow, mass = (jnp.roll(x, shift)[:, None] for x in (self.widths, masses.sum(axis=1)))
            is_needed = (self.widths[:, None] * _GRADES > narrow) & (narrow > 0)
            gains = jnp.where(is_needed, 2 * jnp.sqrt(mass), 0.0)
            parts.append(Candidates(edge + shift * (high - low) * _GRADES, gains))
        ranks, gains = (jnp.hstack(each) for each in zip(*parts, strict=True))
        ranks = ranks if target.changes.is_continuous else jnp.round(ranks)
        return Candidates(ranks, jnp.where((ranks > low) & (ranks < high), gains, 0.0))


def _on_knots(target: PartitionTarget, ranks: Array) -> Array:
    """Move the first edge past each knot back on to it, along rows of sorted edges.

    Where changes fall only at boundaries, every edge moves back.
    """
    whole = jnp.floor(ranks)
    is_first = whole > jnp.roll(ranks, 1, axis=-1)
    return jnp.where(is_first | (not target.changes.is_continuous), whole, ranks)


def _distinct(ranks: Array) -> Array:
    """Sort some ranks, and replace any repeat by the highest."""
    ranks = jnp.sort(ranks)
    return jnp.sort(jnp.where(ranks > jnp.append(-1.0, ranks[:-1]), ranks, ranks[-1]))
