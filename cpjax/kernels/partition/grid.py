"""Cells on which change times are tabulated, refined where the posterior needs them.

A grid is a sorted array of edges from 0 to the end of the window. Cell c is
``[edges[c], edges[c + 1])``. Spare edges wait at the end, as cells of no width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class GridPlan(NamedTuple):
    """How many cells a grid starts with, and how many each round of refinement adds."""

    even: int
    on_jumps: int
    rounds: int
    per_round: int

    @property
    def num_cells(self) -> int:
        """The size of the grid, spare cells included."""
        return self.even + self.on_jumps + self.rounds * self.per_round


def first_edges(plan: GridPlan, jumps: Array, end: Array) -> Array:
    """Even edges, and edges on an even selection of the `jumps`: all of them, if the plan allows.

    `jumps` are the sorted times at which the density of a change time is discontinuous, padded
    with infinity. The events of a point process are such times.
    """
    even = end * (jnp.arange(plan.even) / plan.even)
    chosen = (
        (2 * jnp.arange(plan.on_jumps) + 1) * jnp.isfinite(jumps).sum() // max(2 * plan.on_jumps, 1)
    )
    spare = jnp.full(plan.rounds * plan.per_round + 1, end)
    return _tidy(jnp.concatenate([even, jnp.minimum(jumps[chosen], end), spare]), end)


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


def split_cells(edges: Array, need: Array, jumps: Array, num_new: int) -> Array:
    """Spend `num_new` spare edges in proportion to `need`: on jumps first, then evenly."""
    if num_new == 0:
        return edges
    total = jnp.cumsum(need)
    slot = jnp.arange(num_new)
    cell = jnp.searchsorted(total, (slot + 0.5) / num_new * total[-1])
    rank = slot - jnp.searchsorted(cell, cell)
    share = jnp.searchsorted(cell, cell, side="right") - (slot - rank)

    first = jnp.searchsorted(jumps, edges[cell], side="right").astype(int)
    inside = jnp.maximum(jnp.searchsorted(jumps, edges[cell + 1]) - first, 0)
    on_jump = jumps[first + (2 * rank + 1) * inside // (2 * jnp.clip(inside, 1, share))]
    fraction = (rank - inside + 1) / jnp.maximum(share - inside + 1, 1)
    even = edges[cell] + fraction * (edges[cell + 1] - edges[cell])

    return _tidy(jnp.append(edges[:-num_new], jnp.where(rank < inside, on_jump, even)), edges[-1])


def _tidy(edges: Array, end: Array) -> Array:
    """The edges in order. One that is there twice, as ties bring about, goes back to the spares."""
    edges = jnp.sort(edges)
    return jnp.sort(jnp.where(jnp.diff(edges, prepend=-1.0) == 0, end, edges))
