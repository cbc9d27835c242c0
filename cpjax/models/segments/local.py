"""Local moves with every M integrated out, for what a table's grid resolves badly."""

import jax.numpy as jnp
from jax import Array

from cpjax.kernels import transport
from cpjax.kernels.base import Info, Kernel, accept, stateless
from cpjax.kernels.partition.state import Patch, read_patch, write_patch
from cpjax.kernels.partition.table import PartitionTable
from cpjax.kernels.partition.whole import span_of
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.numerics.arrays import count_at_most, select, take
from cpjax.numerics.random import uniforms

_MOVES = ("shift", "reshape", "birth", "death")


def local_moves(target: SegmentsTarget, table: PartitionTable) -> Kernel:
    """Shift a change, alter a shape, add a change or remove one, with equal chances.

    Step sizes are drawn afresh across all useful scales, so there are none to tune. Jumps draw
    their new shapes from the table. The rates are left stale: redraw them before they are used.
    """
    num_cells = jnp.sum(jnp.diff(table.edges) > 0)
    log_resolution = jnp.log(target.events.num_events + 2.0)

    def draw_shape(uniform: Array, start: Array, stop: Array) -> Array:
        span = span_of(table, start, stop)
        return transport.draw(uniform, table.extras, span.start_site, span.stop_site)[0]

    def log_weight(patch: Patch[Params], is_jump: Array) -> Array:
        """The patch's collapsed density, over the density of its shapes if a jump draws them."""

        def one(start: Array, stop: Array, log_shape: Array) -> Array:
            value = target.log_collapsed(log_shape, target.terms(start, stop, log_shape))
            if target.intensity.has_shape:
                span = span_of(table, start, stop)
                drawn = transport.logdensity(log_shape, table.extras, span.start_site, span.stop_site)
                value -= jnp.where(is_jump, drawn, 0.0)
            return jnp.where(stop > start, value + target.log_length_prior(stop - start), -jnp.inf)

        right = one(patch.time, patch.stop, patch.right.log_shape)
        return one(patch.start, patch.time, patch.left.log_shape) + jnp.where(patch.is_split, right, 0.0)

    def step(rng_key: Array, position: Position) -> tuple[Position, Info]:
        for_move, for_accept, for_place, for_time, for_left, for_right = uniforms(rng_key, 6)
        choice = [(4 * for_move).astype(int) == number for number in range(4)]
        shift, reshape, birth, death = choice
        count, is_jump, was_split = position.num_changes, birth | death, shift | death

        # A birth picks a cell evenly, so it follows the grid to where changes are likely.
        cell = (for_place * num_cells).astype(jnp.int32)
        low = take(table.edges, cell)
        birth_time = low + for_time * (take(table.edges, cell + 1) - low)
        picked = (for_place * jnp.where(was_split, count, count + 1)).astype(int)
        index = jnp.where(birth, position.segment_at(birth_time), picked)
        old = read_patch(position, index, was_split)

        offset = (for_time - 0.5) * (old.stop - old.start) * jnp.exp(-for_left * log_resolution)
        time = jnp.where(birth, birth_time, jnp.where(shift, old.time + offset, old.stop))
        is_possible = (~was_split | (count > 0)) & (time > old.start) & (time <= old.stop)
        time = jnp.where(is_possible, time, old.time)
        new = old._replace(is_split=shift | birth, time=time)
        if target.intensity.has_shape:
            size = 8 * jnp.exp(-for_right * (log_resolution / 2 + 1))
            walked = old.left.log_shape + jnp.where(reshape, (for_left - 0.5) * size, 0.0)
            left = jnp.where(is_jump, draw_shape(for_left, old.start, time), walked)
            right = jnp.where(birth, draw_shape(for_right, time, old.stop), old.right.log_shape)
            new = new._replace(left=Params(old.left.log_rate, left), right=Params(old.right.log_rate, right))
        else:
            is_possible &= ~reshape

        new_count = count + birth - death.astype(int)
        cell = count_at_most(table.edges, jnp.where(birth, time, old.time)) - 1
        width = take(table.edges, cell + 1) - take(table.edges, cell)
        birth_odds = jnp.log(num_cells * width / jnp.maximum(count, new_count))
        log_ratio = (
            log_weight(new, is_jump)
            - log_weight(old, is_jump)
            + (target.log_count_weight(new_count) - target.log_count_weight(count))
            + jnp.where(birth, birth_odds, jnp.where(death, -birth_odds, 0.0))
        )
        is_accepted, info = accept(for_accept, jnp.where(is_possible, log_ratio, -jnp.inf))
        infos = {name: info.only_if(chosen) for name, chosen in zip(_MOVES, choice, strict=True)}
        if not target.intensity.has_shape:
            del infos["reshape"]
        return select(is_accepted, write_patch(position, index, was_split, new), position), infos

    return stateless(step)
