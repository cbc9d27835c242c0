"""A search at every scale for changes that a grid's cells would hide.

A *burst* is a segment so short that it fits inside one cell. To find those, the knots are halved
again and again, as a binary tree. Each interval of the tree is fitted as one segment, and compared
with its two halves. That takes two fits for each knot. The smallest intervals that are better as
two become edges of the grid.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import batch_max, take, take_row
from cpjax.partition.coordinates import Coordinates
from cpjax.partition.evidence import fit_segment
from cpjax.partition.grid import Candidates, rank_range, time_at_rank
from cpjax.partition.target import PartitionTarget

# At most this many intervals are fitted at once.
_CHUNK = 512
# The tree stops at the first level with no more intervals than this, since the grid's own cells
# resolve anything larger.
_TOP = 64
# An interval holds a change if its Bayes factor for one, times its fraction of the knots, is above
# this. By chance that happens about once in a whole series.
_MIN_ODDS = 0.1
# The edges for an interval that holds a change, as fractions of it, and the order of their need.
_EDGES = np.arange(-1, 6) / 4
_EDGE_ORDER = np.gcd(np.arange(-1, 6), 2)


class Tree(NamedTuple):
    """The fit of each interval. Level l has intervals of 2^l knots, after all the lower levels.

    Attributes
    ----------
    log_evidence, modes
        Each interval's log evidence as one segment, and its most probable free coordinates.
    log_odds
        The log odds that its halves differ, or minus infinity if those of a smaller one do.
    is_found
        Whether it or any smaller interval within it holds a change.
    top
        The index of the first interval of the highest level, and the number in that level.
    """

    log_evidence: Array
    modes: Array
    log_odds: Array
    is_found: Array
    top: tuple[Array, Array]

    def typical_modes(self, count: int) -> Array:
        """Return `count` modes from the largest intervals, which are spread over the window."""
        first, number = self.top
        return self.modes[first + np.arange(count) * number // count]


def _num_leaves(target: PartitionTarget) -> int:
    return max(1 << (len(target.knots) - 1).bit_length(), 2 * _TOP)


def search(target: PartitionTarget, shared: Coordinates) -> Tree:
    """Fit the intervals from the smallest up, each from the mode of the better of its halves."""
    target, leaves, axis = target.with_history(shared), _num_leaves(target), target.free_axis
    last, chunk_size = rank_range(target)[1], min(_CHUNK, leaves // 2)

    def fit_interval(tree: Tree, level: Array, number: Array) -> tuple[Array, ...]:
        ranks = jnp.minimum((number + np.arange(2, dtype=np.int32)) << level, last)
        times = time_at_rank(ranks + 0.5, target)
        segment = target.series.between(*map(Cut._make, zip(*target.locate(times), strict=True)))
        halves = 2 * leaves - (4 * leaves >> level) + 2 * number + np.arange(2, dtype=np.int32)
        halves = jnp.maximum(halves, 0)
        of_halves, is_found = take(tree.log_evidence, halves), take(tree.is_found, halves).any()
        start = jnp.where(level > 0, take_row(tree.modes, halves[0]), axis.centre)

        def sum_at(free: Array) -> Array:
            return target.log_density_sum(target.segment_values(free, shared), segment)

        value, proposal = fit_segment(target, shared, segment, sum_at, start)
        log_odds = jnp.sum(of_halves) - value + jnp.log((ranks[1] - ranks[0]) / last / _MIN_ODDS)
        is_split = (level > 0) & (log_odds > 0)
        is_found &= level > 0
        mode = start if proposal is None else proposal.centre
        return value, mode, jnp.where(is_split & ~is_found, log_odds, -jnp.inf), is_split | is_found

    def fit_level(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        level, tree = carry
        first, count = (
            2 * leaves - (2 * leaves >> level),
            ((last.astype(jnp.int32) - 1) >> level) + 1,
        )

        def fit_chunk(chunk: Array, filled: Tree) -> Tree:
            numbers = chunk_size * chunk + np.arange(chunk_size, dtype=np.int32)
            found = jax.vmap(partial(fit_interval, tree, level))(numbers)
            write = partial(lax.dynamic_update_slice_in_dim, start_index=first + numbers[0], axis=0)
            return Tree._make([*map(write, filled[:-1], found), (first, count)])

        num_chunks = (batch_max(count) - 1) // chunk_size + 1
        return level + 1, lax.fori_loop(jnp.int32(0), num_chunks, fit_chunk, tree)

    # A level's last chunk may run past the end of the tree.
    size, zero = 2 * leaves + chunk_size, jnp.int32(0)
    modes = jnp.tile(axis.centre, (size, 1))
    empty = Tree(
        jnp.zeros(size), modes, jnp.full(size, -jnp.inf), jnp.zeros(size, bool), (zero, zero)
    )
    _, tree = lax.while_loop(
        lambda carry: (carry[0] == 0) | (carry[1].top[1] > _TOP), fit_level, (zero, empty)
    )
    return Tree._make([*(x[: 2 * leaves] for x in tree[:-1]), tree.top])


def edges_around(tree: Tree, count: int) -> Candidates:
    """Return edges across the intervals of the `count` clearest changes, and a little beyond."""
    log_odds, index = lax.top_k(tree.log_odds.astype(jnp.float32), min(count, len(tree.log_odds)))
    size = len(tree.log_odds)
    level = lax.clz(size - 1 - index) - lax.clz(jnp.int32(size - 1))
    number = index - (size - (size >> level))
    ranks = (number[:, None] + _EDGES) * (1 << level)[:, None]
    # With too little room for all, each change first gets the edges that are furthest apart.
    gains = jnp.where(log_odds[:, None] > 0, _EDGE_ORDER + jnp.tanh(log_odds[:, None] / 99), 0.0)
    return Candidates(ranks, gains)
