"""The sampler for many changes, which redraws them in many windows at once.

The table's errors add up over a path, so a whole partition with dozens of changes is seldom
accepted. This kernel cuts the series into windows at random times, with a few changes in each. A
window's first change stays, as an *anchor*. Its later ones are redrawn from the table, until a step
would leave the window, and the last new segment then runs to the next anchor. The move that undoes
this has the same anchors. So a window's acceptance ratio is its new path's weight over its old
one's, where the last step of each has the probability of leaving the window.

Those ratios give every change the table's prior odds, which makes the windows independent. One more
decision then puts in the true prior on the count, and any `log_correction`, as in delayed
acceptance (Christen and Fox 2005).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, accept, stateless
from cpjax.kernels.info import MoveInfo
from cpjax.kernels.partition import Partition
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import count_at_most, log, select, take, take_row
from cpjax.numerics.random import subkey, uniform, uniform_array, uniforms
from cpjax.partition.coordinates import Coordinates, as_vector, by_name
from cpjax.partition.paths import (
    Change,
    Segments,
    as_position,
    draw_segment,
    sum_log_density,
    weigh_path,
    window_ends,
    with_sums,
)
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget

# There is a window for this many of the changes that a position can hold.
_CHANGES_PER_WINDOW = 10
# A window is redrawn only if it has at most this many segments, both before and after.
_SLOTS = 2 * _CHANGES_PER_WINDOW + 4
# Up to this fraction of the sweeps have narrower windows, and fewer if those would not reach across
# the series. They let a chain leave, one change at a time, a partition that
# has many more than the table expects.
_NARROW_FRACTION, _NARROWING = 0.25, 0.2


class WindowState(NamedTuple):
    """A position, with its weighed segments and its log likelihood."""

    position: Partition[Any]
    segments: Segments
    cached_quantities: dict[str, Array]

    kept = ()  # pyright: ignore


def _window_limits(table: Table, rng_key: Array, count: int) -> Array:
    """Draw the times between `count` windows, which expect equal numbers of changes.

    Each is uniform over a stretch that holds one change, and so is seldom inside a narrow peak.
    """
    total, (for_size, for_start) = table.expected[-1], uniforms(rng_key, 2)
    size = jnp.maximum(total / (count - 1), _CHANGES_PER_WINDOW / 2)
    narrow = _NARROWING * jnp.minimum(size, total)
    is_narrow = for_size < _NARROW_FRACTION * jnp.minimum(narrow * (count - 1) / total, 1.0)
    size = jnp.where(is_narrow, narrow, size)
    # Windows that do not reach across the series start anywhere in it.
    before = for_start * jnp.maximum(size, total - size * (count - 2)) + size * jnp.arange(
        count - 1
    )
    reach = jnp.minimum(size, 1.0) / 2
    cells = count_at_most(table.expected, jnp.stack([before - reach, before + reach]))
    low, high = take(table.grid.times[:, 0], cells[0]), take(table.grid.times[:, -1], cells[1])
    return lax.cummax(low + (high - low) * uniform_array(subkey(rng_key, 0), low.shape))


def _laid_out(sizes: Array, length: int) -> tuple[Array, Array]:
    """For consecutive runs of these sizes, give each of `length` rows its run and its place in it.

    The rows beyond them all extend the last run.
    """
    stops, rows = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(length, dtype=jnp.int32)
    runs = count_at_most(stops, rows)
    return runs, rows - take(stops - sizes, runs)


def _run_sums(values: Array, firsts: Array, sizes: Array) -> Array:
    """Add up runs of at most `_SLOTS` values."""
    offsets = np.arange(_SLOTS, dtype=np.int32)[:, None]
    each = take(values, jnp.minimum(firsts + offsets, len(values) - 1))
    return jnp.sum(each, axis=0, where=offsets < sizes)


def _draw_paths(
    target: PartitionTarget,
    table: Table,
    rng_key: Array,
    shared: Coordinates,
    places: Array,
    sizes: Array,
    anchors: Change,
    length: int,
) -> Segments:
    """Draw the segments of all the windows' paths at once, one after another in `length` rows.

    Each window's path has a size in segments, the `places` of its changes, and the anchor at which
    it ends.
    """
    windows, slots = _laid_out(sizes, length)
    is_drawn = slots < take(sizes, windows) - 1
    own = jnp.where(is_drawn, take(places, windows, jnp.minimum(slots, _SLOTS - 1)), 0.0)
    times, slopes = table.time_at(own)
    drawn = Change(times, own.astype(jnp.int32), slopes)
    stops = select(is_drawn, drawn, Change(*(take(x, windows) for x in anchors)))
    cells = jnp.minimum(jnp.append(jnp.int32(0), stops.cell[:-1]), table.grid.end - 1)
    cuts = target.ends(jnp.append(0.0, stops.time))

    def draw(row: Array, cell: Array, stop: Change, cuts: tuple[Cut, Cut]) -> Segments:
        segment = target.series.between(*cuts)
        return draw_segment(target, table, subkey(rng_key, row), shared, 0, cell, stop, segment)

    found = jax.vmap(draw)(jnp.arange(length), cells, stops, cuts)
    return with_sums(target, table, found, shared, jnp.sum(sizes))


def _spliced(segments: Segments, firsts: Array, sizes: Array, length: int, end: Change) -> Segments:
    """Join some runs of segments, and pad them to `length` with ones that stop at the `end`."""
    runs, offsets = _laid_out(sizes, length)
    rows = jnp.minimum(take(firsts, runs) + offsets, len(segments.log_weights) - 1)
    joined = jax.tree.map(lambda x: take_row(x, rows), segments)
    padding = Segments(end, *jax.tree.map(lambda _: 0.0, joined[1:]))
    return jax.vmap(select, (0, 0, None))(jnp.arange(length) < jnp.sum(sizes), joined, padding)


def redraw_windows(target: PartitionTarget, table: Table) -> Kernel:
    """Build the kernel that redraws all but a few of the changes, given the shared parameters."""
    size, (origin, end) = target.max_changes + 1, window_ends(target, table)
    num_windows = target.max_changes // _CHANGES_PER_WINDOW + 2
    # The paths that are proposed may together pass the cap by this much.
    room = size + 2 * math.isqrt(size)

    def as_state(position: Partition[Any], segments: Segments) -> WindowState:
        total = jnp.sum(segments.log_likelihoods) + target.correction_term(position)
        total += target.shared_term(position.shared) + target.log_unit_jacobian
        log_weight = jnp.sum(segments.log_weights)
        log_weight += target.changes.log_count_weight(position.num_changes)
        total = jnp.where(log_weight > -jnp.inf, total, jnp.nan)
        return WindowState(position, segments, {"log_likelihood": total})

    def init(position: Partition[Any], rng_key: Array | None = None) -> WindowState:
        return as_state(position, weigh_path(target, table, position))

    def step(rng_key: Array, state: WindowState) -> tuple[WindowState, Info]:
        position, old, _ = state
        shared, count = position.shared, position.num_changes.astype(jnp.int32)
        node = table.shared.node_at(as_vector(shared, target.shared_priors))
        log_odds = table.log_odds[node]
        changes = Change(*(jnp.append(*pair) for pair in zip(origin, old.stops, strict=True)))

        times = _window_limits(table, subkey(rng_key, 0), num_windows)
        limits = jnp.append(jnp.minimum(table.place_at(times)[0], end.cell), end.cell)
        held = jnp.minimum(count_at_most(changes.time, times), count + 1)
        firsts, lasts = jnp.append(jnp.int32(0), held), jnp.append(held, count + 1)
        old_sizes = lasts - firsts
        starts, anchors = (Change(*(take(x, at) for x in changes)) for at in (firsts, lasts))

        def walk(number: Array, cell: Array, limit: Array) -> tuple[Array, Array]:
            return table.walk(subkey(subkey(rng_key, 1), number), node, cell, limit, _SLOTS)

        is_proposed = (old_sizes > 0) & (old_sizes <= _SLOTS)
        numbers, stop_at = jnp.arange(num_windows), jnp.where(is_proposed, limits, 0.0)
        places, drawn = jax.vmap(walk)(numbers, starts.cell, stop_at)
        is_possible = is_proposed & (drawn < _SLOTS)
        new_sizes = jnp.where(is_possible, drawn + 1, jnp.minimum(old_sizes, 1))
        new_firsts = jnp.cumsum(new_sizes, dtype=jnp.int32) - new_sizes
        paths = (places, new_sizes, anchors, room)
        new = _draw_paths(target, table, subkey(rng_key, 2), shared, *paths)

        def log_weights(segments: Segments, firsts: Array, sizes: Array) -> Array:
            """Each path's weight, in which its last step has the probability of leaving."""
            before = jnp.clip(firsts + sizes - 2, 0, len(segments.log_weights) - 1)
            cells = jnp.where(sizes > 1, take(segments.stops.cell, before), starts.cell)
            step = table.p_step(node, 0, cells, anchors.cell)
            closing = log(step / table.p_beyond(node, cells, limits))
            return _run_sums(segments.log_weights, firsts, sizes) + sizes * log_odds + closing

        after, before = log_weights(new, new_firsts, new_sizes), log_weights(old, firsts, old_sizes)
        log_ratios = jnp.where(is_possible & (after != -jnp.inf), after - before, -jnp.inf)
        levels = uniform_array(subkey(rng_key, 3), log_ratios.shape)
        is_accepted, info = jax.vmap(accept)(levels, log_ratios)

        sizes = jnp.where(is_accepted, new_sizes, old_sizes)
        total, sources = jnp.sum(sizes), jnp.where(is_accepted, size + new_firsts, firsts)
        both = jax.tree.map(lambda *each: jnp.concatenate(each), old, new)
        merged = _spliced(both, sources, sizes, size, end)
        moved = as_state(as_position(target, merged, total - 1, shared), merged)

        def log_rest(position: Partition[Any], count: Array) -> Array:
            of_count = target.changes.log_count_weight(count) - count * log_odds
            return of_count + target.weigh(target.correction_term(position))

        # The move back would propose the paths that are left over, so those must fit too.
        fits = jnp.maximum(jnp.sum(new_sizes), jnp.sum(new_sizes + old_sizes) - total) <= room
        after = jnp.where(fits, log_rest(moved.position, total - 1), -jnp.inf)
        log_ratio = jnp.where(after == -jnp.inf, after, after - log_rest(position, count))
        is_kept, of_count = accept(uniform(rng_key), log_ratio)
        is_counted = is_proposed & (new_firsts + new_sizes <= room)
        infos = {"window": MoveInfo(*map(jnp.sum, info.only_if(is_counted))), "count": of_count}
        return select(is_kept, moved, state), infos

    return Kernel(init, step)


def redraw_shared(target: PartitionTarget, table: Table) -> Kernel:
    """Build the kernel that proposes the shared parameters afresh, with the conjugate ones."""

    def move(rng_key: Array, position: Partition[Any]) -> tuple[Partition[Any], Info]:
        point = table.shared.draw(subkey(rng_key, 0))[0]
        moved = position._replace(shared=by_name(point, target.shared_priors))
        moved = target.redraw_conjugates(subkey(rng_key, 1), moved)

        def log_weight(position: Partition[Any]) -> Array:
            point = as_vector(position.shared, target.shared_priors)
            coordinates, summed = target.from_params(position.params), jnp.zeros(())
            if target.likelihood.log_density is not None:
                arguments = coordinates, position.shared, position.boundaries
                summed = jnp.sum(sum_log_density(target, table, *arguments))
            value = target.log_collapsed_terms(position, summed) - table.shared.logdensity(point)
            return value + target.weigh(target.correction_term(position))

        new, old = jax.vmap(log_weight)(jax.tree.map(lambda *x: jnp.stack(x), moved, position))
        is_accepted, info = accept(uniform(rng_key), new - old)
        return select(is_accepted, moved, position), {"shared": info}

    return stateless(move)
