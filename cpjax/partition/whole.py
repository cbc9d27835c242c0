"""Propose the count, every change time and every parameter at once, from a table."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Kernel
from cpjax.kernels.hastings import WeightedState, independence
from cpjax.kernels.partition import Partition
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import count_at_most, materialize, take
from cpjax.numerics.elementary import with_quick_logs
from cpjax.numerics.ragged import ragged_loop
from cpjax.numerics.random import subkey, uniform, uniforms
from cpjax.partition.coordinates import as_vector, by_name
from cpjax.partition.evidence import proposal_at
from cpjax.partition.grid import sites_of
from cpjax.partition.likelihood import Conditional
from cpjax.partition.series import Segment
from cpjax.partition.table import PartitionTable
from cpjax.partition.target import Coordinates, PartitionTarget


def whole_partition(target: PartitionTarget, table: PartitionTable) -> Kernel:
    """An independence sampler that the table makes efficient and the acceptance step exact.

    The shared parameters come first, and choose the nearest table. The count and the cells come
    from that, and each change is uniform within its cell. Free parameters come from the table's
    proposals, and conjugate ones from their conditional. The factors of the count cancel, so a
    partition's weight is a product over its segments.

    A conjugate draw gets one try, and a failure rejects the move. The probability of success is
    known, and is part of the proposal density: it turns the marginal into the envelope.
    """
    end_site = len(table.edges) - 1
    shared_proposal = table.shared.proposal(table.shared_prior_scales)
    origin = target.locate(jnp.zeros(()))

    def log_shared_weight(shared: Coordinates, node: Array | int, log_proposal: Array) -> Array:
        # A lone table's evidence is the same in every weight.
        of_table = take(table.log_evidence, node) if shared else 0.0
        return target.log_shared_factor(shared) + of_table - log_proposal

    def log_segment_weight(
        segment: Segment, conditional: Conditional, log_proposal: Array
    ) -> Array:
        """The segment's exact factor in the posterior, over the density of its parameters."""
        of_length = target.changes.log_length_weight(segment.start, segment.stop)
        weight = of_length + conditional.log_envelope - log_proposal  # pyright: ignore
        return jnp.where(of_length > -jnp.inf, weight, -jnp.inf)

    def log_weight(position: Partition[Any]) -> Array:
        vector = as_vector(position.shared, target.shared_names)
        node = table.nearest_node(vector)

        def of_segment(params: Any, segment: Segment, *pair: Array) -> Array:
            free = target.free(params)
            log_proposal = proposal_at(table.proposals, node, *pair).logdensity(free)
            conditional = target.collapse(free, position.shared, segment)
            tabulated = take(table.log_segment, node, *pair)
            return log_segment_weight(segment, conditional, log_proposal) - tabulated

        each = target.map_segments(
            of_segment, position, *sites_of(table.edges, position.boundaries)
        )
        of_shared = log_shared_weight(position.shared, node, shared_proposal.logdensity(vector))
        return of_shared + jnp.sum(each, where=position.is_segment)

    @with_quick_logs
    def draw_segment(
        rng_key: Array, shared: Coordinates, start: Cut, stop: Cut, index: tuple[Any, ...]
    ) -> tuple[Coordinates, Array]:
        free, log_proposal = proposal_at(table.proposals, *index).draw(subkey(rng_key, 0))
        segment = target.series.between(start, stop)
        conditional = target.collapse(free, shared, segment)
        assert conditional.try_sample is not None
        conjugates, succeeded = conditional.try_sample(subkey(rng_key, 1))
        weight = log_segment_weight(segment, conditional, log_proposal)
        return by_name(free, target.free_names) | conjugates, jnp.where(succeeded, weight, -jnp.inf)

    def propose(rng_key: Array) -> WeightedState:
        vector, log_proposal = shared_proposal.draw(subkey(rng_key, target.max_changes + 1))
        shared, node = by_name(vector, target.shared_names), table.nearest_node(vector)
        num_changes = jnp.sum(table.count_cdf[node, :-1] <= uniform(rng_key), dtype=jnp.int32)

        def add_segment(slot: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            start, start_site, boundaries, coordinates, total = carry
            key = subkey(rng_key, slot)
            for_site, for_time = uniforms(key, 2)
            to_come = jnp.maximum(num_changes - slot, 0)
            site = count_at_most(table.stop_cdf, for_site, node, to_come, start_site)
            next_site = jnp.minimum(site + 1, end_site)
            low = take(table.edges, site)
            time = materialize(low + for_time * (take(table.edges, next_site) - low))
            stop = target.locate(time)

            drawn, weight = draw_segment(key, shared, start, stop, (node, start_site, site))
            tabulated = take(table.log_segment, node, start_site, site)
            # Rounding in a distribution function could pick a site that has no mass.
            is_valid = ((site == end_site) == (to_come == 0)) & (tabulated > -jnp.inf)
            weight = jnp.where(is_valid, weight - tabulated, -jnp.inf)
            total += jnp.where(slot <= num_changes, weight, 0.0)
            coordinates = {n: _put(x, slot, materialize(drawn[n])) for n, x in coordinates.items()}
            return stop, next_site, _put(boundaries, slot + 1, time), coordinates, total

        boundaries = jnp.where(jnp.arange(target.max_changes + 2) > 0, table.edges[-1], 0.0)
        blank = {name: jnp.zeros(target.max_changes + 1) for name in target.priors}
        first = (
            origin,
            jnp.int32(0),
            boundaries,
            blank,
            log_shared_weight(shared, node, log_proposal),
        )
        *_, boundaries, coordinates, total = ragged_loop(num_changes + 1, add_segment, first)
        params = target.to_params(coordinates)
        position = Partition(num_changes.astype(int), boundaries, params, shared)
        return WeightedState(position.with_params(params), total)

    return independence(propose, log_weight, "partition")


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
