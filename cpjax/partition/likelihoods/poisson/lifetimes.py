"""The Poisson likelihood for lifetimes."""

import jax.numpy as jnp
from jax import Array

from cpjax.data.lifetimes import Lifetimes
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.likelihoods.point_process import Cut, SegmentTerms
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.likelihoods.risk_set import Rows, pad_rows, risk_set
from cpjax.numerics.arrays import materialize
from cpjax.partition.likelihood import Values
from cpjax.partition.likelihoods.poisson.base import poisson_likelihood
from cpjax.partition.series import Segment, Series
from cpjax.settings import Settings


def _at_ages(rows: Rows, end: Array | float) -> Series:
    """The series whose observations are the ages at which units enter or leave."""
    risk = risk_set(rows, end)
    return Series(risk.times, risk.end, {}, {"rows": rows, "risk": risk})


def _encode_lifetimes(data: Lifetimes, settings: Settings, capacity: int | None) -> Series:
    """Rows that are to be simulated again, as those with a `capacity` are, must stay apart."""
    scale = settings["time_scale"]
    return _at_ages(pad_rows(data, scale, merge=capacity is None), rescaled_end(data.end, scale))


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
    boundaries=lambda _data, _settings: None,
    simulate_series=_simulate_lifetimes,
    num_timed=lambda series: series.constants["risk"].num_events,
)
"""A hazard with steps over age. A segment's exposure is the time that units spent at risk in it."""
