"""Propose the count, every change time and every parameter at once, from a table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, accept
from cpjax.kernels.partition.state import Partition
from cpjax.kernels.partition.table import PartitionTable
from cpjax.numerics.arrays import PyTree, batch_max, count_at_most, select, take
from cpjax.numerics.random import subkey, uniform, uniforms


class Span(NamedTuple):
    """The ends of a segment, and the sites of the table that they fall in."""

    start: Array
    stop: Array
    start_site: Array
    stop_site: Array


class WholeState(NamedTuple):
    """A partition and the log of its posterior density over its proposal density."""

    position: Partition[Any]
    log_weight: Array


def span_of(table: PartitionTable, start: Array, stop: Array) -> Span:
    """Find a segment's sites."""
    cell_of_start, cell_of_stop = (count_at_most(table.edges, time) - 1 for time in (start, stop))
    is_last = stop >= table.edges[-1]
    stop_site = jnp.where(is_last, len(table.edges) - 1, cell_of_stop)
    return Span(start, stop, jnp.where(start > 0, cell_of_start + 1, 0), stop_site)


def whole_partition(
    table: PartitionTable,
    propose_params: Callable[[Array, Span], tuple[PyTree, Array]],
    weigh_params: Callable[[Span, PyTree], Array],
    name: str = "partition",
) -> Kernel:
    """An independence sampler that the table makes efficient and the acceptance step exact.

    The count and the cells come from the table, and each change is uniform within its cell. The
    factors of the count then cancel, so a partition's weight is a product over its segments.

    Parameters
    ----------
    propose_params
        ``(rng_key, span) -> (params, log weight)``.
    weigh_params
        ``(span, params) -> log weight``: the segment's exact factor in the posterior over the
        density of `propose_params`. It must be minus infinity unless ``start < stop``.
    """
    end_site = len(table.edges) - 1

    def tabulated(span: Span) -> Array:
        return take(table.log_segment, span.start_site, span.stop_site)

    def init(position: Partition[Any], rng_key: Array | None = None) -> WholeState:
        def weigh(start: Array, stop: Array, params: PyTree) -> Array:
            span = span_of(table, start, stop)
            return weigh_params(span, params) - tabulated(span)

        _, boundaries, params = position
        log_weights = jax.vmap(weigh)(boundaries[:-1], boundaries[1:], params)
        return WholeState(position, jnp.sum(jnp.where(position.is_segment, log_weights, 0.0)))

    def propose(rng_key: Array, like: Partition[Any]) -> WholeState:
        num_changes = count_at_most(table.count_cdf, uniform(rng_key))

        def add_segment(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            start, start_site, boundaries, params, log_weight = carry
            key = subkey(rng_key, index)
            for_site, for_time = uniforms(key, 2)
            to_come = jnp.maximum(num_changes - index, 0)
            site = count_at_most(table.stop_cdf, for_site, to_come, start_site)
            next_site = jnp.minimum(site + 1, end_site)
            low = take(table.edges, site)
            span = Span(start, low + for_time * (take(table.edges, next_site) - low), start_site, site)

            drawn, log_ratio = propose_params(subkey(key, 0), span)
            is_segment = index <= num_changes
            # Rounding in a distribution function could pick a site that has no mass.
            is_valid = ((site == end_site) == (to_come == 0)) & (tabulated(span) > -jnp.inf)
            log_ratio = jnp.where(is_valid, log_ratio - tabulated(span), -jnp.inf)
            params = jax.tree.map(
                lambda old, new: _put(old, index, jnp.where(is_segment, new, 0)), params, drawn
            )
            log_weight += jnp.where(is_segment, log_ratio, 0.0)
            return span.stop, next_site, _put(boundaries, index + 1, span.stop), params, log_weight

        boundaries = jnp.full_like(like.boundaries, table.edges[-1]).at[0].set(0.0)
        blank = jax.tree.map(jnp.zeros_like, like.params)
        origin, zero = jnp.int32(0), jnp.zeros(())
        *_, boundaries, params, log_weight = lax.fori_loop(
            origin, batch_max(num_changes) + 1, add_segment, (zero, origin, boundaries, blank, zero)
        )
        return WholeState(Partition(num_changes.astype(int), boundaries, params), log_weight)

    def step(rng_key: Array, state: WholeState) -> tuple[WholeState, Info]:
        proposal = propose(subkey(rng_key, 0), state.position)
        is_accepted, info = accept(uniform(rng_key), proposal.log_weight - state.log_weight)
        return select(is_accepted, proposal, state), {name: info}

    return Kernel(init, step)


def _put(array: Array, index: Array, value: Array) -> Array:
    # Under vmap an indexed update is a scatter, which a CPU runs one chain at a time.
    return jnp.where(jnp.arange(len(array)) == index, value, array)
