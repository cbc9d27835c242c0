"""An approximate posterior on a grid, from which whole partitions are drawn."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.numerics.arrays import PyTree, map_first, map_stacked, materialize
from cpjax.partition.coordinates import Axis, by_name, centres_and_scales
from cpjax.partition.evidence import (
    TABLE_NODES,
    approximate,
    map_segment_densities,
    with_length_prior,
)
from cpjax.partition.grid import GridConfig, first_edges, need_for_cells, split_cells
from cpjax.partition.recursion import backward_messages, changes_per_cell, stop_cdfs
from cpjax.partition.shared import Location
from cpjax.partition.target import PartitionTarget

_TEST_SIZE = 65  # the checks' problems are no longer, and each of thousands has its own table
_SHORT, _MEDIUM, _LONG = 257, 4096, 65_536
_SHARED_ROUNDS = 2  # the fewest that bring the nodes from the prior's scale to the posterior's


class PartitionTable(NamedTuple):
    """The tables at each node of the shared parameters, along a leading axis.

    Attributes
    ----------
    log_segment, proposals
        For each pair of sites, the segment's factor in the posterior and its free parameters'
        proposal.
    log_evidence, count_cdf, stop_cdf
        The sum over all partitions, and the distribution functions of the count and of each stop.
    nodes, shared
        The shared coordinates of each table, and the location that was fitted to their evidence.
    prior_scales, shared_prior_scales
        The spread of the prior of each free parameter, and of each shared one.
    """

    edges: Array
    log_segment: Array
    proposals: PyTree
    log_evidence: Array
    count_cdf: Array
    stop_cdf: Array
    nodes: Array
    shared: Location
    prior_scales: Array
    shared_prior_scales: Array

    def nearest_node(self, shared: Array) -> Array | int:
        """The node whose table serves this vector of shared coordinates."""
        if not len(shared):
            return 0
        distances = (self.nodes - shared) / self.shared.scale
        return materialize(jnp.argmin(jnp.sum(distances**2, axis=1)).astype(jnp.int32))


def is_costly(target: PartitionTarget) -> bool:
    """Whether a pair of sites costs far more than a closed form or one quadrature."""
    has_approximation = target.likelihood.approximate is not None
    return has_approximation or len(target.free_names) > 1 or bool(target.shared_names)


def grid_config(target: PartitionTarget, *, is_rough: bool = False) -> GridConfig:
    """The size of the grid. A short series gets an edge at every knot, unless it may be rough.

    Each has one cell fewer than a multiple of 16, so that its pairs divide into even batches.
    """
    config = _cells_for(target, is_rough)
    if target.shared_names and config.rounds < _SHARED_ROUNDS:
        per_round = config.rounds * config.per_round // _SHARED_ROUNDS
        return config._replace(rounds=_SHARED_ROUNDS, per_round=per_round)
    return config


def _cells_for(target: PartitionTarget, is_rough: bool) -> GridConfig:
    size = len(target.changes.knots(target.series.times))
    if is_rough and _TEST_SIZE < size <= _SHORT:
        return GridConfig(even=24, on_knots=47, rounds=1, per_round=24)
    if size <= _SHORT and not target.changes.is_continuous:
        return GridConfig(even=1, on_knots=size - 2, rounds=0, per_round=0)
    if size <= _TEST_SIZE:
        return GridConfig(4, 7, 1, 4) if target.free_names else GridConfig(8, 31, 1, 8)
    if is_costly(target) and target.changes.is_continuous:
        return GridConfig(even=32, on_knots=63, rounds=1 if size <= _SHORT else 3, per_round=32)
    if size <= _SHORT:
        return GridConfig(even=96, on_knots=255, rounds=1, per_round=64)
    rounds = 4 if size <= _MEDIUM else 6 if size <= _LONG else 8
    if is_costly(target):
        return GridConfig(even=1, on_knots=62, rounds=rounds, per_round=192 // rounds)
    return GridConfig(even=64, on_knots=63, rounds=rounds, per_round=min(384 // rounds, 64))


def make_table(target: PartitionTarget, config: GridConfig | None = None) -> PartitionTable:
    """Tabulate on a coarse grid, then in each round split the cells that matter and do it again.

    Each round also moves the nodes of any shared parameters towards their posterior.
    """
    config, changes = config or grid_config(target), target.changes
    knots = jnp.asarray(changes.knots(target.series.times))
    if target.likelihood.approximate is not None:
        target = target.replace(series=target.likelihood.approximate(target.series))
    axes = [Axis.of(target.priors[name]) for name in target.free_names]

    def tabulate(edges: Array, node: Array) -> tuple[Any, ...]:
        shared = by_name(node, target.shared_names)
        log_evidence, proposals = map_segment_densities(
            partial(approximate, axes), target, edges, shared, axes, TABLE_NODES
        )
        log_segment = with_length_prior(target, edges, log_evidence)
        messages = backward_messages(edges, log_segment, target.max_changes)
        log_joint = changes.log_count_weights + messages[:, 0]
        log_posterior = logsumexp(log_joint) + target.log_shared_factor(shared)
        return log_posterior, (log_segment, proposals, messages, log_joint)

    @jax.jit
    def refine(is_last: Array, edges: Array, location: Location) -> tuple[Any, ...]:
        inner = location.nodes()
        nodes = jnp.concatenate([inner, location.outer_nodes(prior.scale)])
        # The outer nodes guide neither the grid nor the location, so they wait for the last round.
        count = jnp.where(is_last, len(nodes), len(inner))
        log_posterior, tables = map_first(partial(tabulate, edges), nodes, count)
        log_posterior = log_posterior[: len(inner)]
        best = jnp.nanargmax(log_posterior) if target.shared_names else 0
        log_segment, messages, log_joint = (tables[i][best] for i in (0, 2, 3))
        mass = changes_per_cell(edges, log_segment, messages, jax.nn.softmax(log_joint))
        finer = split_cells(edges, need_for_cells(edges, mass), knots, config.per_round)
        return finer, location.refit(log_posterior), edges, nodes, tables

    shared_axes = [Axis.of(target.shared_priors[name]) for name in target.shared_names]
    prior = Location(*centres_and_scales(shared_axes))
    first = first_edges(config, knots, target.end), prior
    # Starting from blanks puts one copy of `tabulate` in the program, not two.
    blanks = jax.tree.map(jnp.zeros_like, refine.eval_shape(jnp.asarray(True), *first))
    _, fitted, edges, nodes, (log_segment, proposals, messages, log_joint) = lax.fori_loop(
        0,
        config.rounds + 1,
        lambda number, carry: refine(jnp.asarray(number == config.rounds, bool), *carry[:2]),
        (*first, *blanks[2:]),
    )
    return PartitionTable(
        edges=edges,
        log_segment=log_segment,
        proposals=proposals,
        log_evidence=logsumexp(log_joint, axis=1),
        count_cdf=jnp.cumsum(jax.nn.softmax(log_joint, axis=1), axis=1),
        stop_cdf=map_stacked(lax.map, lambda own: stop_cdfs(edges, *own), (log_segment, messages)),
        nodes=nodes,
        shared=fitted,
        prior_scales=centres_and_scales(axes)[1],
        shared_prior_scales=prior.scale,
    )


def make_rough_table(target: PartitionTarget) -> PartitionTable:
    """A table for a run of a few thousand steps, which a fine one would outlast."""
    return make_table(target, grid_config(target, is_rough=True))
