"""The posterior of a partition on a grid, by recursion over segments (Fearnhead 2006).

A segment runs from a start site to a stop site. With C cells, start site 0 is the origin and
start site c + 1 is cell c; stop site c is cell c and stop site C is the end of the window. Two
changes may share a cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.kernels.partition.grid import GridPlan, first_edges, need_for_cells, split_cells
from cpjax.numerics.arrays import PyTree, batch_max

_PAIRS_PER_TURN = 64

Tabulate = Callable[[Array], tuple[Array, PyTree]]
"""``edges -> (log_segment, extras)``: for each pair of sites, the log of the segment's factor in
the posterior with its parameters integrated out, and whatever else the model wants to keep."""


class Sites(NamedTuple):
    """The midpoints and widths of sites."""

    time: Array
    width: Array


class PartitionTable(NamedTuple):
    """An approximate posterior from which whole partitions are drawn.

    Attributes
    ----------
    log_segment, extras
        What `Tabulate` returned for `edges`.
    count_cdf
        The distribution function of the number of changes.
    stop_cdf
        ``stop_cdf[r, i]`` is that of the stop site, from start site i with r changes to come.
    """

    edges: Array
    log_segment: Array
    extras: PyTree
    count_cdf: Array
    stop_cdf: Array


def sites(edges: Array) -> tuple[Sites, Sites]:
    """The start sites and the stop sites of a grid."""
    middles, widths = (edges[:-1] + edges[1:]) / 2, jnp.diff(edges)
    starts = Sites(jnp.append(edges[0], middles), jnp.append(0.0, widths))
    return starts, Sites(jnp.append(middles, edges[-1]), jnp.append(widths, 0.0))


def map_pairs(function: Callable[[Array, Array], PyTree], edges: Array) -> PyTree:
    """``function(start site, stop site)`` for all pairs; zeros may stand for impossible ones."""
    size = len(edges)
    per_turn = max(n for n in range(1, _PAIRS_PER_TURN + 1) if size % n == 0)
    is_used = jnp.diff(edges) > 0
    can_start, can_stop = jnp.append(True, is_used), jnp.append(is_used, True)
    offsets = jnp.arange(per_turn, dtype=jnp.int32)
    compute = jax.jit(jax.vmap(function, in_axes=(None, 0)))  # so that it is traced once
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, offsets[0], offsets))

    def turn(first_pair: Array) -> PyTree:
        start, stops = first_pair // size, first_pair % size + offsets
        is_needed = can_start[start] & jnp.any(can_stop[stops] & (stops >= start - 1))
        return lax.cond(batch_max(is_needed), lambda: compute(start, stops), lambda: zeros)

    results = lax.map(turn, jnp.arange(0, size * size, per_turn, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf.reshape(size, size, *leaf.shape[2:]), results)


def log_mass_ahead(edges: Array, log_segment: Array, max_changes: int) -> Array:
    """Entry [r, i] sums over all ways from start site i to the end with r more changes."""

    def add_change(ahead: Array, _: None) -> tuple[Array, Array]:
        return logsumexp(_via_cells(edges, log_segment, ahead), axis=1), ahead

    return lax.scan(add_change, log_segment[:, -1], length=max_changes + 1)[1]


def _via_cells(edges: Array, log_segment: Array, ahead: Array) -> Array:
    """Entry [i, c] is the log mass of going from start site i to cell c, and on as in `ahead`."""
    return log_segment[:, :-1] + (jnp.log(jnp.diff(edges)) + ahead[1:])[None, :]


def _stop_probabilities(edges: Array, log_segment: Array, ahead: Array) -> Array:
    """`_via_cells` with each row normalised, or left at zero if it leads nowhere."""
    return jnp.nan_to_num(jax.nn.softmax(_via_cells(edges, log_segment, ahead), axis=1))


def _mass_per_cell(edges: Array, log_segment: Array, ahead: Array, p_changes: Array) -> Array:
    """The expected number of changes in each cell."""

    def next_change(in_cell: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        at_origin, remainder = layer
        moves = _stop_probabilities(edges, log_segment, remainder)
        in_cell = jnp.sum(jnp.append(at_origin, in_cell)[:, None] * moves, axis=0)
        return in_cell, in_cell

    nowhere = jnp.zeros(len(edges) - 1)
    return lax.scan(next_change, nowhere, (p_changes[1:], ahead[:-1]), reverse=True)[1].sum(axis=0)


def build_table(
    tabulate: Tabulate,
    log_count_weights: Array,
    jumps: Array,
    end: Array,
    plan: GridPlan,
) -> PartitionTable:
    """Tabulate on a coarse grid, then in each round split the cells that matter and do it again.

    Parameters
    ----------
    log_count_weights
        For each number of changes, the log of the posterior's factor that belongs to no segment.
    jumps
        As for `first_edges`.
    """
    max_changes = len(log_count_weights) - 1
    edges = first_edges(plan, jumps, end)

    @jax.jit
    def refine(edges: Array) -> tuple[Any, ...]:
        log_segment, extras = tabulate(edges)
        ahead = log_mass_ahead(edges, log_segment, max_changes)
        p_changes = jax.nn.softmax(log_count_weights + ahead[:, 0])
        need = need_for_cells(edges, _mass_per_cell(edges, log_segment, ahead, p_changes))
        finer = split_cells(edges, need, jumps, plan.per_round)
        return finer, edges, log_segment, extras, ahead, p_changes

    # Starting from blanks puts one copy of `tabulate` in the program, not two.
    blanks = jax.tree.map(jnp.zeros_like, refine.eval_shape(edges))
    _, edges, log_segment, extras, ahead, p_changes = lax.fori_loop(
        0, plan.rounds + 1, lambda _, carry: refine(carry[0]), (edges, *blanks[1:])
    )

    def stop_cdf(remainder: Array) -> Array:
        return jnp.cumsum(_stop_probabilities(edges, log_segment, remainder), axis=1)

    # With no change to come, no cell can be drawn, which leaves the end.
    layers = jnp.pad(lax.map(stop_cdf, ahead[:-1]), ((1, 0), (0, 0), (0, 1)))
    return PartitionTable(edges, log_segment, extras, jnp.cumsum(p_changes), layers)
