"""The Poisson likelihood for lifetimes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data.lifetimes import Lifetimes
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.likelihoods.point_process import Cut, SegmentTerms
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.likelihoods.risk_set import Rows, pad_rows, risk_set
from cpjax.numerics.arrays import materialize
from cpjax.partition.likelihood import Values
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.poisson.base import poisson_likelihood
from cpjax.partition.series import Segment, Series
from cpjax.settings import Settings


def _at_ages(rows: Rows, end: Array | float) -> Series:
    """The series whose observations are the ages at which units enter or leave."""
    risk = risk_set(rows, end)
    return Series(risk.times, risk.end, {}, {"rows": rows, "risk": risk})


def as_fitted(data: Lifetimes, settings: Settings) -> Lifetimes:
    """Under a `resolution`, a failure stands halfway from its period's start to its discovery."""
    if (edges := grouping.period_edges(data, settings)) is None:
        return data
    last_seen = np.maximum(edges[grouping.period_of(data.times, edges)], data.entry)
    times = np.where(data.event, (last_seen + data.times) / 2, data.times)
    return Lifetimes(times, data.event, count=data.count, entry=data.entry)


def _encode_lifetimes(data: Lifetimes, settings: Settings, capacity: int | None) -> Series:
    """Rows that are to be simulated again, as those with a `capacity` are, must stay apart."""
    scale = settings["time_scale"]
    rows = pad_rows(as_fitted(data, settings), scale, merge=capacity is None)
    return _at_ages(rows, rescaled_end(data.end, scale))


def _lifetime_terms(_: Array, segment: Segment) -> SegmentTerms:
    ends = Cut(segment.start, segment.first), Cut(segment.stop, segment.last)
    earlier, later = map(segment.constants["risk"].totals_until, ends)
    failures, exposure = (jnp.maximum(b - a, 0.0) for a, b in zip(earlier, later, strict=True))
    return SegmentTerms(failures, jnp.zeros_like(failures), materialize(jnp.log(exposure)))


def _simulate_lifetimes(
    rng_key: Array, series: Series, boundaries: Array, params: Values
) -> tuple[Series, Array]:
    def cumulative_hazard(ages: Array) -> Array:
        spent = jnp.clip(ages[:, None] - boundaries[:-1], 0, jnp.diff(boundaries))
        return jnp.sum(jnp.exp(params["log_rate"]) * spent, axis=1)

    rows = series.constants["rows"].simulate(rng_key, cumulative_hazard)
    return _at_ages(rows, series.end), jnp.array(True)


LIFETIMES = poisson_likelihood(
    CONSTANT,
    _lifetime_terms,
    encode=_encode_lifetimes,
    decode=lambda series, time_scale: time_scale * series.constants["rows"].failure_times(),
    boundaries=grouping.period_edges,
    simulate_series=_simulate_lifetimes,
    num_timed=lambda series: series.constants["risk"].num_events,
)
"""A hazard with steps over age. A segment's exposure is the time that units spent at risk in it."""
