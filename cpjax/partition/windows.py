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

# There is a window for this many of the changes that a position can hold.
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, accept, stateless
from cpjax.kernels.info import MoveInfo
from cpjax.kernels.partition import Partition
from cpjax.numerics.arrays import count_at_most, log, select, take, take_row
from cpjax.numerics.random import subkey, uniform, uniform_array, uniforms
from cpjax.partition.coordinates import as_vector, by_name
from cpjax.partition.paths import (
    Change,
    Segments,
    as_position,
    draw_path,
    sum_log_density,
    weigh_path,
    window_ends,
)
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget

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


def redraw_windows(target: PartitionTarget, table: Table) -> Kernel:
    """Build the kernel that redraws all but a few of the changes, given the shared parameters."""
    size, (origin, end) = target.max_changes + 1, window_ends(target, table)
    num_windows = target.max_changes // _CHANGES_PER_WINDOW + 2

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
        anchors = jnp.minimum(count_at_most(changes.time, times), count + 1)
        firsts, lasts = jnp.append(jnp.int32(0), anchors), jnp.append(anchors, count + 1)

        def redraw(number: Array, first: Array, last: Array, limit: Array) -> tuple[Any, ...]:
            key, held = subkey(rng_key, number + 1), last - first - 1
            ends = tuple(Change(*(take(x, index) for x in changes)) for index in (first, last))
            is_proposed = (held >= 0) & (held < _SLOTS)
            stop_at = jnp.where(is_proposed, limit, 0.0)
            new, drawn = draw_path(target, table, key, shared, ends, stop_at, _SLOTS)  # pyright: ignore

            def closing(cell: Array) -> Array:
                """The factor that turns the weight of the last step into that of leaving."""
                return table.p_step(node, 0, cell, ends[1].cell) / table.p_beyond(node, cell, limit)

            slots = jnp.minimum(first + jnp.arange(_SLOTS, dtype=jnp.int32), size - 1)
            before = jnp.sum(take(old.log_weights, slots), where=jnp.arange(_SLOTS) <= held)
            new_cell = jnp.where(drawn > 0, new.stops.cell[drawn - 1], ends[0].cell)
            old_cell = take(changes.cell, jnp.maximum(last - 1, 0))
            after = jnp.sum(new.log_weights) + (drawn - held) * log_odds
            after += log(closing(new_cell) / closing(old_cell))
            is_possible = is_proposed & (drawn < _SLOTS) & (after != -jnp.inf)
            is_accepted, info = accept(
                uniform(key), jnp.where(is_possible, after - before, -jnp.inf)
            )
            return (
                new,
                is_accepted,
                jnp.where(is_accepted, drawn, held) + 1,
                info.only_if(is_proposed),
            )

        numbers = jnp.arange(num_windows, dtype=jnp.int32)
        new, is_accepted, sizes, info = jax.vmap(redraw)(numbers, firsts, lasts, limits)

        # Each slot of the result takes a row from the old segments, or from its window's new ones.
        stops, slots = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
        window = count_at_most(stops, slots)
        offset, is_used = slots - take(stops - sizes, window), slots < stops[-1]
        is_new = take(is_accepted, window) & is_used
        old_rows = jnp.where(is_used, take(firsts, window) + offset, count)

        def merge(old: Array, new: Array) -> Array:
            drawn = take_row(new, window, jnp.minimum(offset, _SLOTS - 1))
            return jax.vmap(jnp.where)(
                is_new, drawn, take_row(old, jnp.minimum(old_rows, size - 1))
            )

        merged = jax.tree.map(merge, old, new)
        rest = jax.tree.map(
            lambda x: jax.vmap(jnp.where, (0, 0, None))(is_used, x, 0.0), merged[1:]
        )
        merged = Segments(merged.stops, *rest)
        moved = as_state(as_position(target, merged, stops[-1] - 1, shared), merged)

        def log_rest(position: Partition[Any], count: Array) -> Array:
            of_count = target.changes.log_count_weight(count) - count * log_odds
            return of_count + target.weigh(target.correction_term(position))

        after = log_rest(moved.position, stops[-1] - 1)
        log_ratio = jnp.where(after == -jnp.inf, after, after - log_rest(position, count))
        is_kept, of_count = accept(uniform(rng_key), log_ratio)
        infos = {"window": MoveInfo(*map(jnp.sum, info)), "count": of_count}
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
