"""The segments model for counts by period, with changes at the periods' boundaries.

A position still holds each change as a real time, and it acts at the nearest boundary. So every
move for exact times serves here too. The prior weighs a boundary by the times that are nearest to
it, and a segment by its length, which tends to the prior for exact times as the periods shrink.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from cpjax.data.times import Floats
from cpjax.kernels.partition.table import sites
from cpjax.likelihoods.fleet import AtRisk
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.likelihoods.point_process import (
    Cut,
    PaddedEvents,
    Piecewise,
    SegmentTerms,
    capacity_for,
    sum_over_range,
    to_shape,
)
from cpjax.models.segments.prior import Prior
from cpjax.models.segments.target import Position, SegmentsTarget
from cpjax.numerics.arrays import materialize, take
from cpjax.numerics.random import uniform

_ROUNDING = 1e-12  # of the window; a segment of exactly min_length is too short


class Periods(NamedTuple):
    """The periods on the clock, padded with ones of no length.

    Attributes
    ----------
    busy, busy_before
        The periods that have failures, and how many of them come before each edge.
    constants
        Up to each edge, the sum of the terms that no parameter affects.
    statistics
        Up to each edge, the family's statistic summed over failures at the middles of periods.
    ways
        ``ways[r, i]`` is in proportion to the prior weight of a change at edge i, times that of all
        the ways on to the end with r more changes.
    """

    edges: Array
    counts: Array
    busy: Array
    busy_before: Array
    constants: Array
    statistics: Array | None
    ways: Array


def _count_ways(edges: Floats, min_length: float, max_changes: int) -> tuple[Floats, Floats]:
    """`Periods.ways`, and the log of the total weight for each number of changes."""
    widths = np.pad((edges[2:] - edges[:-2]) / 2, 1)
    reachable = np.searchsorted(edges, edges + min_length + _ROUNDING * edges[-1], "right")
    ahead = np.where(reachable < len(edges), edges[-1] - edges - min_length, 0.0)
    log_scale = 0.0
    ways, log_totals = [], []
    for _ in range(max_changes + 1):
        with np.errstate(divide="ignore"):
            log_totals.append(log_scale + np.log(ahead[0]))
        scale = np.max(widths * ahead) or 1.0
        ways.append(widths * ahead / scale)
        mass, moment = (
            np.append(np.cumsum(x[::-1])[::-1], 0) for x in (ways[-1], ways[-1] * edges)
        )
        ahead = np.maximum(moment[reachable] - (edges + min_length) * mass[reachable], 0.0)
        log_scale += np.log(scale)
    return np.array(ways), np.array(log_totals)


def most_changes(edges: Floats, min_length: float, cap: int) -> int:
    """The most that these periods have room for, or -1 if one segment is already too short."""
    return int(np.sum(np.isfinite(_count_ways(edges, min_length, cap)[1]))) - 1


def counts_target(
    edges: Floats, counts: Floats, prior: Prior, capacity: int | None, rounded: bool, **fields: Any
) -> "CountsTarget":
    """From the edges on the clock. `fields` are the rest of a `SegmentsTarget`'s.

    Times that are `rounded` stand at the middles of their periods, where the family allows. A
    segment then costs the same however many periods it has. For a constant, that changes nothing.
    """
    family = fields["intensity"]
    statistic = family.statistic if rounded or family is CONSTANT else None
    size = capacity or capacity_for(len(counts))
    ways, log_totals = _count_ways(edges, float(prior.min_length), len(prior.log_p_changes) - 1)
    is_allowed = np.isfinite(prior.log_p_changes)
    weights = np.where(
        is_allowed, prior.log_p_changes - np.where(is_allowed, log_totals, 0), -np.inf
    )
    spare = (0, size - len(counts))
    padded = np.pad(edges, spare, "edge")
    middles = np.pad((edges[:-1] + edges[1:]) / 2, spare, constant_values=np.inf)
    events, periods = _index(
        statistic,
        middles,
        padded,
        np.pad(counts, spare),
        np.pad(ways, ((0, 0), spare)),
        fields["at_risk"],
    )
    prior = prior._replace(log_count_weights=weights)
    return CountsTarget(events=events, periods=periods, prior=prior, **fields)


def _systems(at_risk: AtRisk | None, edges: Array) -> Array | float:
    """The mean number under observation in each period."""
    if at_risk is None:
        return 1.0
    totals = jnp.cumulative_sum(at_risk.systems * jnp.diff(at_risk.edges), include_initial=True)
    return jnp.nan_to_num(jnp.diff(jnp.interp(edges, at_risk.edges, totals)) / jnp.diff(edges))


@partial(jax.jit, static_argnums=0)
def _index(
    statistic: Callable[[Array], Array] | None,
    middles: Array,
    edges: Array,
    counts: Array,
    ways: Array,
    at_risk: AtRisk | None,
) -> tuple[PaddedEvents, Periods]:
    """The middles stand for events, so that a count of those before a time is its nearest edge."""

    def running(values: Array) -> Array:
        return jnp.cumulative_sum(values, include_initial=True)

    is_busy = counts > 0
    constants = jnp.where(is_busy, counts * jnp.log(_systems(at_risk, edges)), 0.0)
    statistics = None
    if statistic is not None:
        constants += jnp.where(is_busy, counts * jnp.log(jnp.diff(edges)), 0.0)
        statistics = running(jnp.where(is_busy, counts * statistic(middles), 0.0))
    periods = Periods(
        edges,
        counts,
        jnp.nonzero(is_busy, size=len(counts))[0].astype(jnp.int32),
        running(is_busy).astype(jnp.int32),
        running(constants - gammaln(counts + 1)),
        statistics,
        ways,
    )
    return PaddedEvents(middles, running(counts), jnp.sum(counts), edges[-1]), periods


class CountsTarget(SegmentsTarget):
    """`events` holds the middles of the periods, and the failures up to each edge."""

    periods: Periods

    @property
    def log_unit_jacobian(self) -> Array:
        return jnp.zeros(())

    @property
    def has_statistic(self) -> bool:
        return self.periods.statistics is not None

    def _edge(self, time: Array) -> Array:
        return take(self.periods.edges, self.events.count_until(time))

    def process(self, position: Position) -> Piecewise:
        return super().process(position)._replace(boundaries=self._edge(position.boundaries))

    def log_span_prior(self, start: Array, stop: Array) -> Array:
        spare = self._edge(stop) - self._edge(start) - self.prior.min_length
        return jnp.log(jnp.where(spare > _ROUNDING * self.end, spare, 0.0))

    def log_prior_parts(self, position: Position) -> dict[str, Array]:
        return {}

    def count_between(self, start: Cut, stop: Cut) -> Array:
        totals = self.events.totals
        return take(totals, stop.num_before) - take(totals, start.num_before)

    def log_exposure(self, start: Cut, stop: Cut, log_shape: Array) -> Array:
        # The prior rules out a segment of no periods. Its own times keep its terms finite.
        has_periods = stop.num_before > start.num_before
        start, stop = (
            cut._replace(time=jnp.where(has_periods, take(self.periods.edges, cut[1]), cut.time))
            for cut in (start, stop)
        )
        return super().log_exposure(start, stop, log_shape)

    def _log_terms(self, period: Array, shape: Array) -> Array:
        low = take(self.periods.edges, period)
        high = take(self.periods.edges, period + 1)
        count = take(self.periods.counts, period)
        return jnp.where(count > 0, count * self.intensity.log_increment(low, high, shape), 0.0)

    def log_item_terms(self, log_shape: Array) -> Array:
        each = self._log_terms(jnp.arange(len(self.periods.counts)), to_shape(log_shape))
        return each + jnp.diff(self.periods.constants)

    def terms_between(self, start: Cut, stop: Cut, log_shape: Array) -> SegmentTerms:
        periods, ends = self.periods, (start.num_before, stop.num_before)
        total = take(periods.constants, ends[1]) - take(periods.constants, ends[0])
        if periods.statistics is not None and (from_statistic := self.intensity.log_intensity_sum):
            statistic = take(periods.statistics, ends[1]) - take(periods.statistics, ends[0])
            total += from_statistic(self.count_between(start, stop), statistic, to_shape(log_shape))
        else:
            total += sum_over_range(
                lambda index, shape: self._log_terms(take(periods.busy, index), shape),
                take(periods.busy_before, ends[0]),
                take(periods.busy_before, ends[1]),
                to_shape(log_shape),
            )
        log_exposure = self.log_exposure(start, stop, log_shape)
        return SegmentTerms(
            self.count_between(start, stop), materialize(total), materialize(log_exposure)
        )

    def log_likelihood(self, position: Position) -> Array:
        return self.log_likelihood_by_segment(position)

    def mean_spare_length(self, edges: Array) -> Array:
        """Exact for cells that act at one boundary. Wider ones are taken as for exact times."""
        starts, stops = sites(edges)
        exact = jnp.exp(self.log_span_prior(starts.time[:, None], stops.time[None, :]))
        before = self.events.count_until(edges[:-1])
        inside = jnp.searchsorted(self.events.times, edges[1:]) - before
        is_wide = jnp.append(False, inside > 0)[:, None] | jnp.append(inside > 0, False)
        return jnp.where(is_wide, super().mean_spare_length(edges), exact)

    def sample_changes(self, rng_key: Array, num_changes: Array) -> Array:
        edges, middles = self.periods.edges, self.events.times

        def next_change(last: Array, slot: Array) -> tuple[Array, Array]:
            spare = edges - last - self.prior.min_length
            spare = jnp.where(spare > _ROUNDING * self.end, spare, 0.0)
            cdf = jnp.cumsum(spare * self.periods.ways[num_changes - slot - 1])
            edge = jnp.sum(cdf < uniform(rng_key, 2 * slot + 1) * cdf[-1])
            low, high = middles[edge - 1], middles[edge]
            return edges[edge], low + uniform(rng_key, 2 * slot + 2) * (high - low)

        return lax.scan(next_change, jnp.zeros(()), jnp.arange(self.max_changes + 1))[1]

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        process, edges = self.process(position), self.periods.edges
        own = jnp.sum(process.boundaries[1:-1] < edges[1:, None], axis=1)
        log_means = self.intensity.log_increment(
            edges[:-1], edges[1:], to_shape(process.log_shape[own])
        )
        means = jnp.exp(process.log_rate[own] + log_means) * _systems(self.at_risk, edges)
        counts = jax.random.poisson(rng_key, jnp.where(jnp.diff(edges) > 0, means, 0.0))
        statistic = self.intensity.statistic if self.has_statistic else None
        events, periods = _index(
            statistic, self.events.times, edges, 1.0 * counts, self.periods.ways, self.at_risk
        )
        return self.replace(events=events, periods=periods), jnp.sum(means) < 1e9
