"""Each possible segment's evidence: M integrated out exactly, and beta by quadrature."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from cpjax.kernels import transport
from cpjax.kernels.partition.table import Sites, map_pairs, sites
from cpjax.likelihoods.point_process import Cut, SegmentTerms, to_shape
from cpjax.models.segments.target import SegmentsTarget
from cpjax.numerics.arrays import take

_COARSE_NODES = 20
_SUMS_PER_NODE = 16

SumOverEvents = Callable[[Array, Array, Array], Array]
"""``(start site, stop site, log shapes) -> sums of log g`` over the events between the sites."""


def tabulate(
    target: SegmentsTarget, edges: Array, num_nodes: int = 32
) -> tuple[Array, Array | None]:
    """For each pair of sites, the segment's log evidence and the quantiles of its log shape.

    The evidence includes the segment's factor in the prior of the change times.
    """
    starts, stops = sites(edges)
    first, last = (target.events.count_until(ends.time) for ends in (starts, stops))
    log_lengths = jnp.log(_mean_spare_length(target, starts, stops))
    if not target.intensity.has_shape:

        def closed_form(i: Array, j: Array) -> Array:
            start = Cut(take(starts.time, i), take(first, i))
            stop = Cut(*map(jnp.maximum, (take(stops.time, j), take(last, j)), start))
            return target.log_collapsed(
                jnp.zeros(()), target.terms_between(start, stop, jnp.zeros(()))
            )

        return map_pairs(closed_form, edges) + log_lengths, None

    shape_axis = _ShapeAxis(target)
    sum_over_events = _event_sums(target, shape_axis, first, last, _SUMS_PER_NODE * num_nodes)
    coarse = shape_axis.points(_COARSE_NODES)

    def one_pair(i: Array, j: Array) -> tuple[Array, Array]:
        start = take(starts.time, i)
        stop = jnp.maximum(take(stops.time, j), start)
        count = jnp.maximum(take(last, j) - take(first, i), 0).astype(float)

        def logdensity(log_shape: Array) -> Array:
            log_exposure = target.intensity.log_increment(start, stop, to_shape(log_shape))
            sums = jnp.where(count > 0, sum_over_events(i, j, log_shape), 0.0)
            return target.log_collapsed_kernel(log_shape, SegmentTerms(count, sums, log_exposure))

        log_gamma = gammaln(target.prior.rate.shape + target.likelihood_weight * count)
        nodes = transport.place_nodes(logdensity, coarse, num_nodes)
        # Another segment between these sites may hold no event, and has the prior's tail.
        quantiles = transport.quantiles(nodes, left_slope=target.prior.shape.shape)
        return nodes.log_integral() + log_gamma, quantiles

    log_evidence, quantiles = map_pairs(one_pair, edges)
    return log_evidence + log_lengths, quantiles


def _mean_spare_length(target: SegmentsTarget, starts: Sites, stops: Sites) -> Array:
    """The mean of max(length - min_length, 0) over each pair of sites.

    The length is taken as triangular. That is exact for equal cells, and positive whenever the
    pair holds any allowed segment.
    """
    spare = stops.time[None, :] - starts.time[:, None] - target.prior.min_length
    reach = (stops.width[None, :] + starts.width[:, None]) / 2
    overlap = jnp.maximum(reach - jnp.abs(spare), 0.0)
    mean = jnp.maximum(spare, 0.0) + overlap * (overlap / jnp.where(reach > 0, reach, 1.0)) ** 2 / 6
    # Rounding must not let a segment run backwards.
    return jnp.triu(mean, -1)


class _ShapeAxis:
    """The range of log beta that can hold mass, with points crowded near the prior's bulk."""

    def __init__(self, target: SegmentsTarget) -> None:
        shape, rate, _ = target.prior.shape
        # The data can pull beta out of its prior: up by the number of events, and down to the
        # reciprocal of the window.
        upper = shape + 8 * jnp.sqrt(shape) + 30 + target.events.num_events
        below = 22 / shape + 8 / jnp.sqrt(shape) + 10 + jnp.abs(jnp.log(target.end))
        self.centre = jnp.log(shape / rate)
        self.first = -jnp.arcsinh(below + jnp.maximum(self.centre, 0.0))
        self.last = jnp.arcsinh(jnp.log(upper / shape))

    def points(self, count: int) -> Array:
        return self.centre + jnp.sinh(jnp.linspace(self.first, self.last, count))

    def place(self, log_shape: Array, count: int) -> Array:
        """The inverse of `points`, as a fractional index."""
        share = (jnp.arcsinh(log_shape - self.centre) - self.first) / (self.last - self.first)
        return share * (count - 1)


def _event_sums(
    target: SegmentsTarget, axis: _ShapeAxis, first: Array, last: Array, count: int
) -> SumOverEvents:
    """Constant-time sums of log g: exact given a statistic, and otherwise interpolated in beta."""
    intensity, events = target.intensity, target.events
    if (from_statistic := intensity.log_intensity_sum) is not None:

        def exact(i: Array, j: Array, log_shape: Array) -> Array:
            low, high = take(first, i), take(last, j)
            total = take(events.totals, high) - take(events.totals, low)
            return from_statistic((high - low).astype(float), total, to_shape(log_shape))

        return exact

    # Start site i follows stop site i - 1, so one running sum serves both.
    times, is_event = events.finite_times()
    before_site = jnp.searchsorted(last, jnp.arange(len(times)), side="right")

    def running_sum(log_shape: Array) -> Array:
        each = jnp.where(is_event, intensity.log_intensity(times, to_shape(log_shape)), 0.0)
        between = jax.ops.segment_sum(each, before_site, len(last), indices_are_sorted=True)
        return jnp.cumulative_sum(between, include_initial=True)

    sums = lax.map(running_sum, axis.points(count)).T

    def interpolated(i: Array, j: Array, log_shape: Array) -> Array:
        place = axis.place(log_shape, count)
        node = jnp.clip(place, 1, count - 3).astype(jnp.int32)
        a, b, c, d = (take(sums, j + 1, node + n) - take(sums, i, node + n) for n in range(-1, 3))
        x = place - node  # Lagrange's cubic through four nodes
        outer = x * (x - 1) * (d * (x + 1) - a * (x - 2)) / 6
        return outer + (x + 1) * (x - 2) * (b * (x - 1) - c * x) / 2

    return interpolated
