"""Cells on which change times are tabulated, refined where the posterior needs them.

A grid is a sorted array of edges from 0 to the end of the window. Cell c is
``[edges[c], edges[c + 1])``. Spare edges wait at the end, as cells of no width.

A segment runs from a start site to a stop site. With C cells, start site 0 is the origin and start
site c + 1 is cell c; stop site c is cell c and stop site C is the end of the window. Two changes
may share a cell.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.numerics.arrays import PyTree, batch_max, count_at_most

_PAIRS_PER_TURN = 64


class GridConfig(NamedTuple):
    """How many cells a grid starts with, and how many each round of refinement adds."""

    even: int
    on_knots: int
    rounds: int
    per_round: int

    @property
    def num_cells(self) -> int:
        """The size of the grid, spare cells included."""
        return self.even + self.on_knots + self.rounds * self.per_round


def first_edges(config: GridConfig, knots: Array, end: Array) -> Array:
    """Even edges, and edges on an even selection of the `knots`: all of them, if the config allows.

    `knots` are the sorted times at which the density of a change time is discontinuous, padded
    with infinity. The events of a point process are such times.
    """
    even = end * (jnp.arange(config.even) / config.even)
    chosen = (
        (2 * jnp.arange(config.on_knots) + 1)
        * jnp.isfinite(knots).sum()
        // max(2 * config.on_knots, 1)
    )
    spare = jnp.full(config.rounds * config.per_round + 1, end)
    return _sort_edges(jnp.concatenate([even, jnp.minimum(knots[chosen], end), spare]), end)


def need_for_cells(edges: Array, mass: Array) -> Array:
    """How much each cell would gain from a split, given the posterior mass of a change in it.

    A cell is judged by its densest neighbour, because a sharp peak can hide from a midpoint.
    """
    widths = jnp.diff(edges)
    is_used = widths > 0
    density = jnp.where(is_used, mass / jnp.where(is_used, widths, 1.0), jnp.nan)
    padded = jnp.pad(density, 1, constant_values=jnp.nan)
    nearby = jnp.stack([padded[:-2], density, padded[2:]])
    highest = jnp.nanmax(nearby, axis=0)
    lowest = jnp.nanmin(nearby, axis=0)
    misplaced = jnp.minimum((highest - lowest) * widths, 1.0)
    # A power of 1 starves the tails, where chains then stick, and 1/2 starves the peaks. The
    # second term shares out the edges when no change is likely at all.
    need = jnp.nan_to_num(misplaced) ** 0.75 + 1e-9 * widths / edges[-1]
    return jnp.where(is_used, need, 0.0)


def split_cells(edges: Array, need: Array, knots: Array, num_new: int) -> Array:
    """Spend `num_new` spare edges in proportion to `need`: on knots first, then evenly."""
    if num_new == 0:
        return edges
    total = jnp.cumsum(need)
    slot = jnp.arange(num_new)
    cell = jnp.searchsorted(total, (slot + 0.5) / num_new * total[-1])
    rank = slot - jnp.searchsorted(cell, cell)
    allotted = jnp.searchsorted(cell, cell, side="right") - (slot - rank)

    first = jnp.searchsorted(knots, edges[cell], side="right").astype(int)
    inside = jnp.maximum(jnp.searchsorted(knots, edges[cell + 1]) - first, 0)
    on_knot = knots[first + (2 * rank + 1) * inside // (2 * jnp.clip(inside, 1, allotted))]
    fraction = (rank - inside + 1) / jnp.maximum(allotted - inside + 1, 1)
    even = edges[cell] + fraction * (edges[cell + 1] - edges[cell])

    return _sort_edges(
        jnp.append(edges[:-num_new], jnp.where(rank < inside, on_knot, even)), edges[-1]
    )


def _sort_edges(edges: Array, end: Array) -> Array:
    """The edges in order. One that is there twice, as ties bring about, goes back to the spares."""
    edges = jnp.sort(edges)
    return jnp.sort(jnp.where(jnp.diff(edges, prepend=-1.0) == 0, end, edges))


class Sites(NamedTuple):
    """The midpoints and widths of sites."""

    time: Array
    width: Array


def sites(edges: Array) -> tuple[Sites, Sites]:
    """The start sites and the stop sites of a grid."""
    middles, widths = (edges[:-1] + edges[1:]) / 2, jnp.diff(edges)
    starts = Sites(jnp.append(edges[0], middles), jnp.append(0.0, widths))
    return starts, Sites(jnp.append(middles, edges[-1]), jnp.append(widths, 0.0))


def sites_of(edges: Array, boundaries: Array) -> tuple[Array, Array]:
    """The start and stop sites of the segments between consecutive `boundaries`."""
    following = count_at_most(edges, boundaries)
    starts = jnp.where(boundaries > 0, following, 0)
    stops = jnp.where(boundaries < edges[-1], following - 1, len(edges) - 1)
    return starts[..., :-1], stops[..., 1:]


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
