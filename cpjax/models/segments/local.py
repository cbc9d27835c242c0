"""Local moves with every M integrated out, for what a table's grid resolves badly."""

import jax.numpy as jnp
from jax import Array

from cpjax.kernels import transport
from cpjax.kernels.base import Info, Kernel, accept, stateless
from cpjax.kernels.partition.state import Patch, read_patch, stack_patches, write_patch
from cpjax.kernels.partition.table import PartitionTable
from cpjax.kernels.partition.whole import sites_of
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.numerics.arrays import count_at_most, materialize, select, take
from cpjax.numerics.random import uniform

_MOVES = ("shift", "reshape", "birth", "death")


def local_moves(target: SegmentsTarget, table: PartitionTable) -> Kernel:
    """Shift a change, alter a shape, add a change or remove one, with equal chances.

    Step sizes are drawn afresh across all useful scales, so there are none to tune. Jumps draw
    their new shapes from the table. The rates are left stale: redraw them before they are used.
    """
    widths = jnp.diff(table.edges)
    num_cells = jnp.sum(widths > 0)
    log_resolution = jnp.log(target.events.num_events + 2.0)

    def log_weights(patches: Patch[Params], is_jump: Array) -> Array:
        """Each patch's collapsed density, over the density of its shapes if a jump draws them."""
        log_shape = patches.params.log_shape_or_zero
        each = target.log_collapsed(log_shape, target.terms(patches.boundaries, log_shape))
        if target.intensity.has_shape:
            drawn = transport.logdensity(
                log_shape, table.extras, *sites_of(table, patches.boundaries)
            )
            each -= jnp.where(is_jump, drawn, 0.0)
        spans = target.log_span_prior(patches.boundaries[:, :-1], patches.boundaries[:, 1:])
        each = jnp.where(spans > -jnp.inf, each + spans, -jnp.inf)
        return jnp.sum(each, axis=-1, where=patches.is_segment)

    def step(rng_key: Array, position: Position) -> tuple[Position, Info]:
        numbers = uniform(rng_key, jnp.arange(7))
        for_move, for_accept, for_place, for_step, for_size = numbers[:5]
        for_shapes = numbers[5:]
        choice = [(4 * for_move).astype(int) == number for number in range(4)]
        shift, reshape, birth, death = choice
        count, is_jump, was_split = position.num_changes, birth | death, shift | death

        # A birth picks a cell evenly, so it follows the grid to where changes are likely.
        cell = (for_place * num_cells).astype(int)
        birth_time = materialize(take(table.edges, cell) + for_step * take(widths, cell))
        picked = (for_place * jnp.where(was_split, count, count + 1)).astype(int)
        index = materialize(jnp.where(birth, position.segment_at(birth_time), picked))
        old = read_patch(position, index, was_split)
        start, old_time, stop = old.boundaries

        offset = (for_step - 0.5) * (stop - start) * jnp.exp(-for_size * log_resolution)
        time = jnp.clip(jnp.where(birth, birth_time, old_time + offset), start, stop)
        new = old.cut_at(time, shift | birth)
        if old.params.log_shape is not None:
            size = 8 * jnp.exp(-for_size * (log_resolution / 2 + 1))
            walk = jnp.where(reshape, (for_step - 0.5) * size, 0.0)
            drawn, _ = transport.draw(for_shapes, table.extras, *sites_of(table, new.boundaries))
            log_shape = jnp.where(is_jump, drawn, old.params.log_shape + walk)
            new = new._replace(params=Params(old.params.log_rate, materialize(log_shape)))

        new_count = count + birth - death.astype(int)
        cell = jnp.where(birth, cell, count_at_most(table.edges, old_time) - 1)
        birth_odds = jnp.log(num_cells * take(widths, cell) / jnp.maximum(count, new_count))
        before, after = log_weights(stack_patches(old, new), is_jump)
        log_ratio = (
            (after + target.log_count_weight(new_count))
            - (before + target.log_count_weight(count))
            + jnp.where(birth, birth_odds, jnp.where(death, -birth_odds, 0.0))
        )
        is_possible = (~was_split | (count > 0)) & (target.log_count_weight(new_count) > -jnp.inf)
        is_accepted, info = accept(for_accept, jnp.where(is_possible, log_ratio, -jnp.inf))
        infos = {
            name: info.only_if(is_chosen & is_possible)
            for name, is_chosen in zip(_MOVES, choice, strict=True)
            if name != "reshape" or target.intensity.has_shape
        }
        return select(is_accepted, write_patch(position, index, was_split, new), position), infos

    return stateless(step)
