"""The independence sampler that proposes the count, all change times and all parameters at once.

It draws the shared parameters, and then a path over the whole window from the table at the nearest
node. The proposal is accepted with probability min(1, w(new) / w(old)), where the importance weight
w is the exact posterior density over the proposal density.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cpjax.kernels.base import Kernel
from cpjax.kernels.independent import independence
from cpjax.kernels.partition import Partition
from cpjax.numerics.random import subkey
from cpjax.partition.coordinates import as_vector, by_name
from cpjax.partition.paths import Segments, as_position, draw_path, weigh_path
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget


def _weigh(
    target: PartitionTarget,
    position: Partition[Any],
    segments: Segments,
    count: Array,
    log_proposal: Array,
) -> tuple[Array, dict[str, Array]]:
    """Return the log weight and log likelihood, given the shared parameters' `log_proposal`."""
    correction = target.correction_term(position)
    log_weight = jnp.sum(segments.log_weights) + target.changes.log_count_weight(count)
    rest = target.log_shared_factor(position.shared) - log_proposal + target.weigh(correction)
    log_likelihood = jnp.sum(segments.log_likelihoods) + correction
    log_likelihood += target.shared_term(position.shared) + target.log_unit_jacobian
    is_possible = log_weight != -jnp.inf
    return jnp.where(is_possible, log_weight + rest, -jnp.inf), {
        "log_likelihood": jnp.where(is_possible, log_likelihood, jnp.nan)
    }


def propose(
    target: PartitionTarget, table: Table, rng_key: Array
) -> tuple[Partition[Any], Array, dict[str, Array]]:
    """Draw a position, and return it with its log importance weight and its log likelihood."""
    point, log_proposal = table.shared.draw(subkey(rng_key, 0))
    shared = by_name(point, target.shared_priors)
    segments, count = draw_path(target, table, subkey(rng_key, 1), shared)
    position = as_position(target, segments, count, shared)
    return position, *_weigh(target, position, segments, count, log_proposal)


def whole_partition(target: PartitionTarget, table: Table) -> Kernel:
    """Build the independence Metropolis-Hastings kernel that proposes from `table`."""

    def log_weight_fn(position: Partition[Any]) -> tuple[Array, dict[str, Array]]:
        log_proposal = table.shared.logdensity(as_vector(position.shared, target.shared_priors))
        segments = weigh_path(target, table, position)
        return _weigh(target, position, segments, position.num_changes, log_proposal)

    return independence(lambda key: propose(target, table, key), log_weight_fn, "partition")
