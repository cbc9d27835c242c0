"""The segments model for lifetimes: a hazard with an unknown number of steps."""

from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from cpjax.likelihoods.point_process import Cut, SegmentTerms
from cpjax.likelihoods.risk_set import Rows, risk_set
from cpjax.models.segments.target import Position, SegmentsTarget
from cpjax.numerics.arrays import materialize


def cumulative_hazard(position: Position, ages: Array) -> Array:
    """At a vector of ages. The last step runs on past the end of the window."""
    starts = position.boundaries[:-1]
    is_last = jnp.arange(len(position.is_segment)) == position.num_changes
    lengths = jnp.where(is_last, jnp.inf, jnp.diff(position.boundaries))
    return jnp.sum(
        jnp.exp(position.params.log_rate) * jnp.clip(ages[:, None] - starts, 0, lengths), axis=1
    )


class StepsTarget(SegmentsTarget):
    """`events` is a `RiskSet`, so a segment's exposure is the time at risk within it."""

    events: Any
    rows: Rows

    def terms_between(self, start: Cut, stop: Cut, log_shape: Array) -> SegmentTerms:
        failures, exposure = (
            jnp.broadcast_to(
                jnp.maximum(later - earlier, 0.0),
                jnp.broadcast_shapes(later.shape, log_shape.shape),
            )
            for earlier, later in zip(*map(self.events.totals_until, (start, stop)), strict=True)
        )
        return SegmentTerms(failures, jnp.zeros_like(failures), materialize(jnp.log(exposure)))

    def log_likelihood(self, position: Position) -> Array:
        return self.log_likelihood_by_segment(position)

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        rows = self.rows.simulate(rng_key, partial(cumulative_hazard, position))
        return self.replace(rows=rows, events=risk_set(rows, self.end)), jnp.array(True)
