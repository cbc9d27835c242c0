"""A search at every scale for changes that a grid's cells would hide.

A *burst* is a segment so short that it fits inside one cell. To find those, each stretch between
the changes that are known is cut into *blocks* of up to 256 *leaves*. A leaf is first the gap
between two knots, then 8 gaps, and so on. Each block is fitted as one segment. Its *states* are
those parameters, and some that are ever further from them. The Viterbi algorithm then gives a state
to each leaf, with a penalty for each switch, and the switches become edges of the grid.

So a burst is tested between its own ends. Comparing fixed intervals would see only part of it, and
miss some whose posterior probability is near 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.laplace import newton
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import get_row, select
from cpjax.partition.coordinates import Axis, Coordinates, as_vector, by_name
from cpjax.partition.grid import Candidates, end_rank, rank_range, time_at_rank
from cpjax.partition.target import PartitionTarget

# Blocks overlap, so that one of them holds the whole of any burst that longer leaves would blur.
_LEAVES, _OVERLAP = 256, 64
# The leaves grow by this factor, and this many blocks are searched at once.
_GROWTH, _BATCH = 8, 8
# The states' distances along each axis, in standard errors of an estimate from one leaf. A smaller
# change needs so many leaves to show that longer leaves will find it.
_DISTANCES = np.outer(2.0 ** np.arange(-1, 4), [-1, 1]).ravel()
# The edges for a switch, in leaves from it, and the order of their need.
_EDGES, _EDGE_ORDER = np.array([-3.0, -1, 0, 1, 3]), np.array([1, 2, 3, 2, 1])
# An impossible leaf gets this log likelihood.
_FLOOR = -1e12


class Found(NamedTuple):
    """The edges to add, and as rows some free coordinates that suit parts of the series."""

    edges: Candidates
    atoms: Array


def _margins(log_likelihoods: Array, penalty: Array) -> Array:
    """For each leaf but the first, by how much the best path with a switch there beats all others.

    The log likelihoods have the axes (leaf, state).
    """

    def extend(scores: Array, row: Array) -> tuple[Array, Array]:
        scores = jnp.maximum(scores - jnp.max(scores), -penalty) + row
        return scores, scores - jnp.max(scores)

    # A burst at the end of a block needs only one switch, and so pays half as much again.
    at_ends = jnp.full(log_likelihoods.shape[1], -penalty / 2).at[0].set(0.0)
    before = lax.scan(extend, at_ends, log_likelihoods[:-1])[1]
    after = lax.scan(extend, at_ends, log_likelihoods[1:], reverse=True)[1]
    return -penalty - jnp.max(before + after, axis=1)


def _search_block(
    target: PartitionTarget, shared: Coordinates, axis: Axis, ranks: Array
) -> tuple[Array, Array]:
    """Return the `_margins` of the leaves between some ranks, and the states as rows."""
    # Where changes fall only at boundaries, those lie between the knots.
    times = time_at_rank(ranks + 0.5 * (not target.changes.is_continuous), target)
    starts, stops = target.ends(times)
    has_length = stops.time > starts.time

    def log_likelihood(point: Array, start: Cut, stop: Cut) -> Array:
        values = target.values(by_name(point, target.priors) | shared)
        segment = target.series.between(start, stop)
        total = target.segment_term(values, segment) + target.log_density_sum(values, segment)
        return target.weigh(total)

    def logdensity(point: Array) -> Array:
        log_prior = target.log_coordinates_prior(by_name(point, target.priors))
        return log_prior + log_likelihood(point, get_row(starts, 0), get_row(stops, _LEAVES - 1))

    centre, root = newton(logdensity, axis.centre, axis.scale)
    widest = 1 / jnp.max(jnp.abs(root) / axis.scale[:, None], axis=0)
    steps = (root * jnp.minimum(jnp.sqrt(jnp.sum(has_length)), widest)).T
    states = jnp.vstack([centre, *(centre + distance * steps for distance in _DISTANCES)])
    logs = jax.vmap(lambda x: jax.vmap(partial(log_likelihood, x))(starts, stops))(states).T
    logs = jnp.where(has_length[:, None], jnp.fmax(logs, _FLOOR), 0.0)
    # By chance, about one burst in a whole series is worth its two switches.
    penalty = jnp.log(rank_range(target)[1] + 1) / 2 + 1
    return jnp.where(has_length[1:], _margins(logs, penalty), -jnp.inf), states


def search(
    target: PartitionTarget, shared: Coordinates, changes: Array, num_switches: int, num_atoms: int
) -> Found:
    """Search between `changes` at sorted whole ranks, and keep the sharpest switches."""
    target, axis = target.with_history(shared), Axis.of(target.priors)
    last = end_rank(target)
    bounds = jnp.concatenate([jnp.zeros(1, int), jnp.minimum(changes, last), last[None]])
    batch, lengths = min(_BATCH, max(len(target.knots) // _LEAVES, 1)), jnp.diff(bounds)

    def count_blocks(leaf: Array) -> Array:
        """The blocks in each stretch. There are none if shorter leaves left little to find."""
        counts = 1 + jnp.maximum(lengths - leaf * _OVERLAP - 1, 0) // (leaf * (_LEAVES - _OVERLAP))
        return jnp.where(lengths > jnp.where(leaf > 1, leaf * _OVERLAP, 1), counts, 0)

    def search_batch(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        leaf, first, kept, atoms = carry
        counts, numbers = count_blocks(leaf), first + np.arange(batch)
        stops = jnp.cumsum(counts)
        stretch = jnp.searchsorted(stops, jnp.minimum(numbers, stops[-1] - 1), side="right")
        low, high = bounds[stretch], bounds[stretch + 1]
        offsets = low + (numbers - (stops - counts)[stretch]) * leaf * (_LEAVES - _OVERLAP)
        # A block that would run past the end moves back, so that it is as long as the others.
        starts = jnp.maximum(jnp.minimum(offsets, high - leaf * _LEAVES), low)
        ranks = jnp.minimum(starts[:, None] + leaf * np.arange(_LEAVES + 1), high[:, None])
        margins, states = jax.vmap(partial(_search_block, target, shared, axis))(ranks)
        ranks = ranks[:, 1:-1]
        margins = jnp.where(ranks >= offsets[:, None], margins, -jnp.inf).astype(jnp.float32)
        new = (margins, ranks, jnp.full_like(ranks, leaf))
        kept = [jnp.append(*pair) for pair in zip(kept, new, strict=True)]
        best = lax.top_k(kept[0], num_switches)[1]

        # Each atom is a state of a block of the shortest leaves. They are spread over the series.
        block = np.arange(num_atoms) * stops[-1] // num_atoms - first
        own = states[jnp.clip(block, 0, batch - 1), np.arange(num_atoms) % states.shape[1]]
        atoms = jnp.where((leaf == 1) & (block >= 0)[:, None], own, atoms)
        leaf, first = select(first + batch < stops[-1], (leaf, first + batch), (leaf * _GROWTH, 0))
        return leaf, first, [x[best] for x in kept], atoms

    zeros, atoms = jnp.zeros(num_switches, int), jnp.tile(axis.centre, (num_atoms, 1))
    *_, (margins, ranks, leaves), atoms = lax.while_loop(
        lambda carry: count_blocks(carry[0]).any(),
        search_batch,
        (jnp.asarray(1), jnp.asarray(0), [zeros.astype(jnp.float32), zeros, zeros], atoms),
    )
    gains = jnp.where(margins[:, None] > 0, _EDGE_ORDER + jnp.tanh(margins[:, None] / 9), 0.0)
    atoms = jax.vmap(lambda x: as_vector(by_name(x, target.priors), target.free_priors))(atoms)
    return Found(Candidates(ranks[:, None] + leaves[:, None] * _EDGES, gains), atoms)
