"""A search at every scale for changes that a grid's cells would hide.

A *burst* is a segment so short that it fits inside one cell. To find those, the series is cut into
*blocks* of 256 *leaves*. A leaf is first the gap between two knots, then 8 gaps, and so on. Each
block is fitted as one segment. Its *states* are those parameters, and some that are ever further
from them. The Viterbi algorithm then gives a state to each leaf, with a penalty for each switch,
and the switches become edges of the grid.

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
from cpjax.numerics.arrays import get_row
from cpjax.partition.coordinates import Axis, Coordinates, as_vector, by_name
from cpjax.partition.grid import Candidates, rank_range, time_at_rank
from cpjax.partition.target import PartitionTarget

# Blocks overlap, so that one of them holds the whole of any burst that longer leaves would blur.
_LEAVES, _OVERLAP = 256, 64
# This many blocks are searched at once. The leaves grow by the same factor, until one batch holds
# the whole series. The grid's own cells resolve anything larger.
_BATCH = 8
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

    zeros = jnp.zeros(log_likelihoods.shape[1])
    before = lax.scan(extend, zeros, log_likelihoods[:-1])[1]
    after = lax.scan(extend, zeros, log_likelihoods[1:], reverse=True)[1]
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
    target: PartitionTarget, shared: Coordinates, num_switches: int, num_atoms: int
) -> Found:
    """Search every block at every scale, and keep at most `num_switches`, the sharpest."""
    target, axis = target.with_history(shared), Axis.of(target.priors)
    last = jnp.sum(jnp.isfinite(target.knots)) + 1
    batch = min(_BATCH, max(len(target.knots) // _LEAVES, 1))

    def search_batch(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        leaf, first, kept, _ = carry
        stride = leaf * (_LEAVES - _OVERLAP)
        offsets = first + stride * np.arange(batch)
        # A block that would run past the end moves back, so that it is as long as the others.
        starts = jnp.maximum(jnp.minimum(offsets, last - leaf * _LEAVES), 0)
        ranks = jnp.minimum(starts[:, None] + leaf * np.arange(_LEAVES + 1), last)
        margins, states = jax.vmap(partial(_search_block, target, shared, axis))(ranks)
        ranks = ranks[:, 1:-1]
        margins = jnp.where(ranks >= offsets[:, None], margins, -jnp.inf).astype(jnp.float32)
        new = (margins, ranks, jnp.full_like(ranks, leaf))
        kept = [jnp.append(*pair) for pair in zip(kept, new, strict=True)]
        best = lax.top_k(kept[0], num_switches)[1]

        following = first + stride * batch
        is_over = following + leaf * _OVERLAP >= last
        leaf = jnp.where(is_over, leaf * _BATCH * (first > 0), leaf)
        return leaf, jnp.where(is_over, 0, following), [x[best] for x in kept], states

    size, zeros = len(axis.centre), jnp.zeros(num_switches, int)
    states = jnp.zeros((batch, 1 + len(_DISTANCES) * size, size))
    *_, (margins, ranks, leaves), states = lax.while_loop(
        lambda carry: carry[0] > 0,
        search_batch,
        (jnp.asarray(1), jnp.asarray(0), [zeros.astype(jnp.float32), zeros, zeros], states),
    )
    gains = jnp.where(margins[:, None] > 0, _EDGE_ORDER + jnp.tanh(margins[:, None] / 9), 0.0)
    # The blocks of the last batch span the series.
    states = jnp.resize(states.swapaxes(0, 1), (num_atoms, size))
    atoms = jax.vmap(lambda x: as_vector(by_name(x, target.priors), target.free_priors))(states)
    return Found(Candidates(ranks[:, None] + leaves[:, None] * _EDGES, gains), atoms)
