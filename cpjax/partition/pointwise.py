"""The pointwise log likelihood of stored draws, for cross-validation.

If changes fall only at given boundaries, the interval between two neighbouring boundaries lies in
one segment in every draw. Its term is the `log_likelihood` of that interval taken as a segment,
plus the `log_density` and `log_shared_density` of its observations.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.numerics.arrays import sum_by_group
from cpjax.partition.changes import BoundaryPrior
from cpjax.partition.series import Observation, Segment
from cpjax.partition.target import PartitionTarget

# How many draws are vectorised at once. Each needs work arrays as long as the series, so taking
# them all together could exhaust the memory.
_DRAWS_AT_A_TIME = 64


def pointwise_log_likelihood(target: PartitionTarget, draws: Mapping[str, Any]) -> Floats:
    """Return the log likelihood with a row for each draw, and a column for each interval.

    An interval is one period of counts, or the measurements at one time. One in which nothing was
    observed has no column.
    """
    changes, likelihood = target.changes, target.likelihood
    if not isinstance(changes, BoundaryPrior):
        raise InputError(
            "Exact failure times have no pointwise log likelihood, since each gap depends on the "
            "one before. Count them by period with the setting resolution, or use cpjax.compare."
        )
    is_split = likelihood.log_shared_likelihood is None or likelihood.log_shared_density
    if likelihood.log_correction or likelihood.recursion or not is_split:
        raise InputError(
            f"The likelihood {likelihood.name!r} has a term that belongs to no one observation, so "
            "it has no pointwise log likelihood."
        )
    edges = np.unique(changes.edges)
    stored = {name: draws[name] for name in ("change_times", *target.priors, *target.shared_priors)}
    terms = np.asarray(_terms(target, edges, stored))
    return terms[:, terms.any(axis=0)]


@jax.jit
def _terms(target: PartitionTarget, edges: Array, stored: dict[str, Array]) -> Array:
    """Return the log likelihood of each interval between `edges`, for each stored draw."""
    series, likelihood, middles = target.series, target.likelihood, (edges[:-1] + edges[1:]) / 2
    segments = jax.vmap(series.between)(*target.ends(edges))
    intervals = jnp.searchsorted(edges, series.times) - 1

    def of_draw(draw: dict[str, Array]) -> Array:
        changes = jnp.nan_to_num(
            (draw["change_times"] - target.start) / target.time_scale, nan=jnp.inf
        )
        shared = {name: draw[name] for name in target.shared_priors}

        def values_at(time: Array) -> dict[str, Array]:
            return {name: draw[name][jnp.sum(changes < time)] for name in target.priors} | shared

        def of_segment(middle: Array, segment: Segment) -> Array:
            return target.segment_term(values_at(middle), segment)

        def of_observation(index: Array, observation: Observation) -> Array:
            term = jnp.zeros(())
            if likelihood.log_density is not None:
                term += target.log_density(values_at(middles[intervals[index]]), observation)
            if likelihood.log_shared_density is not None:
                term += likelihood.log_shared_density(shared, observation)
            return term

        summed = sum_by_group(series.map(of_observation), intervals, len(middles))
        return jax.vmap(of_segment)(middles, segments) + summed

    return jax.lax.map(of_draw, stored, batch_size=_DRAWS_AT_A_TIME)
