"""Cells on which change times are tabulated, refined where the posterior needs them.

A grid is a sorted array of edges from 0 to the end of the window. Cell c is
``[edges[c], edges[c + 1])``. Spare edges wait at the end, as cells of no width.
"""

import jax.numpy as jnp
from jax import Array


def first_edges(jumps: Array, end: Array, num_cells: int, num_used: int) -> Array:
    """A grid of `num_cells` with about `num_used` in use: half even, half placed by the `jumps`.

    `jumps` are the sorted times at which the density of a change time is discontinuous, padded
    with infinity. The events of a point process are such times.
    """
    num_even = max(num_used // 2, 1)
    steps = jnp.arange(num_cells + 1)
    edges = jnp.where(steps < num_even, end * (steps / num_even), end)
    _, inside = _jumps_inside(edges, jumps)
    return split_cells(edges, inside + 1e-6 * jnp.diff(edges) / end, jumps, num_used - num_even)


def need_for_cells(edges: Array, mass: Array) -> Array:
    """How much each cell would gain from a split, given the posterior mass of a change in it.

    A cell is judged by its densest neighbour, because a sharp peak can hide from a midpoint.
    """
    widths = jnp.diff(edges)
    is_used = widths > 0
    density = jnp.where(is_used, mass / jnp.where(is_used, widths, 1.0), jnp.nan)
    padded = jnp.pad(density, 1, constant_values=jnp.nan)
    nearby = jnp.stack([padded[:-2], density, padded[2:]])
    highest, lowest = jnp.nanmax(nearby, axis=0), jnp.nanmin(nearby, axis=0)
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

    first, inside = (array[cell] for array in _jumps_inside(edges, jumps))
    on_jump = jumps[first + (2 * rank + 1) * inside // (2 * jnp.clip(inside, 1, share))]
    fraction = (rank - inside + 1) / jnp.maximum(share - inside + 1, 1)
    even = edges[cell] + fraction * (edges[cell + 1] - edges[cell])

    # Tied jumps give the same edge twice; the copy goes back to the spares.
    end = edges[-1]
    new = jnp.where(rank < inside, on_jump, even)
    merged = jnp.sort(jnp.concatenate([edges[:-num_new], new]))
    is_copy = jnp.diff(merged, prepend=-1.0) == 0
    return jnp.sort(jnp.where(is_copy, end, merged))


def _jumps_inside(edges: Array, jumps: Array) -> tuple[Array, Array]:
    """The index of the first jump strictly inside each cell, and how many there are."""
    first = jnp.searchsorted(jumps, edges[:-1], side="right").astype(int)
    return first, jnp.maximum(jnp.searchsorted(jumps, edges[1:]) - first, 0)
