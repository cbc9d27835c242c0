"""Propose the count, every change time and every parameter at once, from a table."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, accept
from cpjax.kernels.hastings import WeightedState
from cpjax.kernels.partition.state import Partition
from cpjax.kernels.partition.table import PartitionTable
from cpjax.numerics.arrays import PyTree, count_at_most, materialize, select, take
from cpjax.numerics.ragged import ragged_loop
from cpjax.numerics.random import subkey, uniforms


class SegmentProposal(NamedTuple):
    """How a model proposes the parameters of a segment whose ends have been drawn.

    A log weight is the segment's exact factor in the posterior over the density of its proposed
    parameters, and minus infinity unless the segment runs forwards.

    Attributes
    ----------
    locate
        ``time -> cut``: a time with whatever the model needs to know of it, such as its place
        among the data. Neighbouring segments share a cut.
    draw
        ``(uniforms, start cut, stop cut, sites) -> (params, log weight)``.
    weigh
        ``(params, start cut, stop cut, sites) -> log weight``, elementwise.
    """

    locate: Callable[[Array], PyTree]
    draw: Callable[[list[Array], PyTree, PyTree, tuple[Array, Array]], tuple[PyTree, Array]]
    weigh: Callable[[PyTree, PyTree, PyTree, tuple[Array, Array]], Array]
    num_uniforms: int


def sites_of(table: PartitionTable, boundaries: Array) -> tuple[Array, Array]:
    """The start and stop sites of the segments between consecutive `boundaries`."""
    following = count_at_most(table.edges, boundaries)
    starts = jnp.where(boundaries > 0, following, 0)
    stops = jnp.where(boundaries < table.edges[-1], following - 1, len(table.edges) - 1)
    return starts[..., :-1], stops[..., 1:]


def whole_partition(
    table: PartitionTable, segment: SegmentProposal, name: str = "partition"
) -> Kernel:
    """An independence sampler that the table makes efficient and the acceptance step exact.

    The count and the cells come from the table, and each change is uniform within its cell. The
    factors of the count then cancel, so a partition's weight is a product over its segments.
    """
    end_site = len(table.edges) - 1

    def init(position: Partition[Any], rng_key: Array | None = None) -> WeightedState:
        sites = sites_of(table, position.boundaries)
        cuts = segment.locate(position.boundaries)
        starts, stops = (
            jax.tree.map(itemgetter(part), cuts) for part in (slice(-1), slice(1, None))
        )
        tabulated = take(table.log_segment, *sites)
        each = segment.weigh(position.params, starts, stops, sites) - tabulated
        return WeightedState(position, jnp.sum(each, where=position.is_segment))

    def propose(rng_key: Array, for_count: Array, like: Partition[Any]) -> WeightedState:
        num_changes = jnp.sum(table.count_cdf[:-1] <= for_count, dtype=jnp.int32)

        def add_segment(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            start, start_site, boundaries, params, log_weight = carry
            for_site, for_time, *others = uniforms(subkey(rng_key, index), 2 + segment.num_uniforms)
            to_come = jnp.maximum(num_changes - index, 0)
            site = count_at_most(table.stop_cdf, for_site, to_come, start_site)
            next_site = jnp.minimum(site + 1, end_site)
            low = take(table.edges, site)
            time = materialize(low + for_time * (take(table.edges, next_site) - low))
            stop = segment.locate(time)

            drawn, log_ratio = segment.draw(others, start, stop, (start_site, site))
            is_segment = index <= num_changes
            tabulated = take(table.log_segment, start_site, site)
            # Rounding in a distribution function could pick a site that has no mass.
            is_valid = ((site == end_site) == (to_come == 0)) & (tabulated > -jnp.inf)
            log_weight += jnp.where(
                is_segment, jnp.where(is_valid, log_ratio - tabulated, -jnp.inf), 0.0
            )
            params = jax.tree.map(
                lambda old, new: _put(old, index, materialize(new)), params, drawn
            )
            return stop, next_site, _put(boundaries, index + 1, time), params, log_weight

        boundaries = jnp.where(jnp.arange(len(like.boundaries)) > 0, table.edges[-1], 0.0)
        blank = jax.tree.map(jnp.zeros_like, like.params)
        first = jnp.int32(0)
        zero = jnp.zeros(())
        *_, boundaries, params, log_weight = ragged_loop(
            num_changes + 1, add_segment, (origin, first, boundaries, blank, zero)
        )
        partition = Partition(num_changes.astype(int), boundaries, params)
        return WeightedState(partition.with_params(params), log_weight)

    def step(rng_key: Array, state: WeightedState) -> tuple[WeightedState, Info]:
        for_count, for_accept = uniforms(rng_key, 2)
        proposal = propose(rng_key, for_count, state.position)
        is_accepted, info = accept(for_accept, proposal.log_weight - state.log_weight)
        return select(is_accepted, proposal, state), {name: info}

    origin = segment.locate(jnp.zeros(()))
    return Kernel(init, step)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
