"""The evidence by importance sampling, with the sampler's own proposals of whole partitions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.approximations.importance import Evidence
from cpjax.kernels.batching import batching_of
from cpjax.numerics.random import subkey
from cpjax.partition.table import PartitionTable, make_table
from cpjax.partition.target import PartitionTarget
from cpjax.partition.whole import whole_partition

_PER_BATCH = 1024
_MIN_BATCHES, _MAX_BATCHES = 16, 256
_WANTED_ERROR = 0.01

_make_table = jax.jit(make_table)


@jax.jit
def _log_weights(target: PartitionTarget, table: PartitionTable, batch: Array) -> Array:
    batching, key = batching_of(whole_partition(target, table)), jax.random.key(1)
    assert batching is not None
    numbers = batch * _PER_BATCH + jnp.arange(_PER_BATCH)
    logs = jax.vmap(lambda number: batching.propose(subkey(key, number))[0].log_weight)(numbers)
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs) + target.weigh(target.log_unit_jacobian)


def importance_evidence(target: PartitionTarget) -> Evidence:
    """The mean weight of the proposals, with its standard error, from as many as that needs."""
    table, logs = _make_table(target), np.empty(0)
    while True:
        done = len(logs) // _PER_BATCH
        more = [_log_weights(target, table, done + i) for i in range(max(done, _MIN_BATCHES))]
        logs = np.concatenate([logs, *more])
        evidence = Evidence.from_log_weights(logs)
        if evidence.error <= _WANTED_ERROR or len(logs) >= _MAX_BATCHES * _PER_BATCH:
            return evidence
