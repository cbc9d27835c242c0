"""Cells on which change times are tabulated, refined where the posterior needs them.

Cell c of a grid is ``[edges[c], edges[c + 1])``, and one point stands for all of it. Spare cells
wait at the end of the window, with no width. A table's cost grows with the square of the cells, so
they are few, and each is divided into subcells, which cost only in proportion to their number.

A segment runs from a start site to a stop site. With C cells, start site 0 is the origin and start
site c + 1 is cell c; stop site c is cell c and stop site C is the end of the window. Two changes
may share a cell.

Knots are the times at which the density of a change jumps, such as the events of a point process.
Edges are placed by rank, which is i at the ith knot and linear in time between knots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.numerics.arrays import PyTree, count_at_most, map_first, take

_EVEN_SHARE = 0.2  # of the subcells, which are spread without regard to the posterior
_CAP_TURNS = 32  # each shares out what the last one cut


class Sites(NamedTuple):
    """The points and widths of sites."""

    time: Array
    width: Array


class Grid(NamedTuple):
    """The edges of the cells, from 0 to the end of the window, and the point of each cell."""

    edges: Array
    points: Array

    @classmethod
    def at_midpoints(cls, edges: Array) -> "Grid":
        """The grid of the midpoint rule."""
        return cls(edges, (edges[:-1] + edges[1:]) / 2)

    def sites(self) -> tuple[Sites, Sites]:
        """The start sites and the stop sites."""
        widths = jnp.diff(self.edges)
        starts = Sites(jnp.append(0.0, self.points), jnp.append(0.0, widths))
        return starts, Sites(jnp.append(self.points, self.edges[-1]), jnp.append(widths, 0.0))


def count_used(edges: Array) -> Array:
    """The number of cells before the spare ones."""
    return jnp.sum(edges[:-1] < edges[-1], dtype=jnp.int32)


def time_at_rank(ranks: Array, knots: Array, end: ArrayLike) -> Array:
    """The times at some ranks. `knots` are sorted, and padded with infinity."""
    whole = ranks.astype(jnp.int32)
    low, high = (
        jnp.where(at < 0, 0.0, jnp.minimum(jnp.take(knots, at, mode="clip"), end))
        for at in (whole - 1, whole)
    )
    return jnp.minimum(low + (ranks - whole) * (high - low), high)


def need_for_subcells(ranks: Array, edges: Array, mass: Array) -> Array:
    """How densely the next grid should cover each subcell, given the mass of a change in it."""
    spans, widths = jnp.diff(ranks), jnp.diff(edges)
    even = (spans / ranks[-1] + widths / edges[-1]) / 2
    # A subcell is judged by its densest neighbour, because a sharp peak can hide from a midpoint.
    density = jnp.pad(jnp.nan_to_num(mass / even), 1)
    highest = jnp.maximum(density[1:-1], jnp.maximum(density[:-2], density[2:]))
    # A weight's error grows with the subcell until that spans a knot. The cube root minimises the
    # summed variance of such errors, and leaves enough for the tails of a peak.
    # Around tied events the density is far steeper than the knots suggest, so its slope counts too.
    # Of a subcell's two sides the gentler is taken, since the other may be a jump at a knot.
    steps = jnp.abs(jnp.diff(jnp.log(mass / widths)))
    steps = jnp.pad(jnp.nan_to_num(steps), 1, mode="edge")
    error = jnp.minimum(jnp.maximum(even * ranks[-1], jnp.minimum(steps[:-1], steps[1:])), 1.0)
    wanted = (jnp.minimum(highest * even, jnp.max(mass)) * error**2) ** (1 / 3)
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * jnp.nan_to_num(wanted / jnp.sum(wanted))


def cap_need(ranks: Array, need: Array, num_cells: ArrayLike) -> Array:
    """The `need`, cut so that no cell is narrower than the gap between two knots.

    Where changes fall only on boundaries, such a cell is already exact.
    """
    most = jnp.diff(ranks) / num_cells
    return lax.fori_loop(0, _CAP_TURNS, lambda _, x: jnp.minimum(x / jnp.sum(x), most), need)


def spread_edges(ranks: Array, need: Array, count: ArrayLike) -> Array:
    """The ranks of new edges, which give `count` subcells an equal share of the `need`."""
    totals, number = jnp.cumulative_sum(need, include_initial=True), jnp.arange(len(ranks))
    new = _interpolate(number / count * totals[-1], totals, ranks)
    return _back_to_knots(jnp.where(number < count, new, ranks[-1]))


def align_cells(ranks: Array, num_subcells: int) -> Array:
    """Move the edges a little, so that each cell lies within one gap or has both ends on knots.

    Under a vague prior, an empty segment across a long gap has far more evidence than one with a
    single event. The table would miss that if one cell held both the gap's end and the event.
    """
    cells = _back_to_knots(ranks[::num_subcells])
    cells = jnp.where(jnp.roll(cells, -1) > jnp.ceil(cells), jnp.ceil(cells), cells)
    numbers = jnp.arange(len(ranks), dtype=float)
    places = jnp.minimum(_interpolate(cells, ranks, numbers), count_used(ranks))
    within = places[:-1, None] + jnp.diff(places)[:, None] * np.arange(num_subcells) / num_subcells
    new = _interpolate(jnp.append(within, places[-1]), numbers, ranks)
    return _back_to_knots(new.at[::num_subcells].set(cells))


def _back_to_knots(ranks: Array) -> Array:
    """The first edge past a knot moves back onto it."""
    whole = jnp.floor(ranks)
    return jnp.where(whole > jnp.roll(ranks, 1), whole, ranks).at[0].set(0.0)


def _interpolate(x: Array, known_x: Array, known_y: Array) -> Array:
    """`jnp.interp` for sorted points that may repeat, with a search that compiles sooner."""
    piece = jnp.clip(count_at_most(known_x, x) - 1, 0, len(known_x) - 2)
    (x0, x1), (y0, y1) = ((take(each, piece), take(each, piece + 1)) for each in (known_x, known_y))
    return y0 + jnp.clip(jnp.nan_to_num((x - x0) / (x1 - x0)), 0.0, 1.0) * (y1 - y0)


def pair_index(start: ArrayLike, stop: ArrayLike, num_cells: int) -> Array:
    """Where `map_pairs` puts a pair of sites: first those that reach the end, then by their stop.

    A segment that would run backwards shares the place of another pair.
    """
    start, stop = jnp.asarray(start, jnp.int32), jnp.asarray(stop, jnp.int32)
    within = num_cells + 1 + (stop * (stop + 3) >> 1) + jnp.minimum(start, stop + 1)
    return jnp.where(stop == num_cells, start, within)


def map_pairs(function: Callable[[Array, Array], PyTree], grid: Grid, per_turn: int) -> PyTree:
    """``function(start site, stop site)`` at each `pair_index`. Spare cells may get zeros."""
    num_cells = len(grid.points)

    def turns_for(cells: Any) -> Any:
        return (num_cells + cells * (cells + 3) // 2) // per_turn + 1

    def compute(turn: Array) -> PyTree:
        index = turn * per_turn + jnp.arange(per_turn, dtype=jnp.int32)
        within = jnp.maximum(index - (num_cells + 1), 0)
        stop = ((jnp.sqrt(9.5 + 8.0 * within) - 3) / 2).astype(jnp.int32)
        start = within - (stop * (stop + 3) >> 1)
        to_end = (index <= num_cells) | (stop >= num_cells)
        start = jnp.where(to_end, jnp.minimum(index, num_cells), start)
        return jax.vmap(function)(start, jnp.where(to_end, num_cells, stop))

    turns = jnp.arange(turns_for(num_cells), dtype=jnp.int32)
    results = map_first(compute, turns, turns_for(count_used(grid.edges)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
