"""Each possible segment's evidence: M integrated out exactly, and beta by quadrature."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from cpjax.kernels import transport
from cpjax.kernels.partition.table import map_pairs, sites
from cpjax.likelihoods.point_process import Cut, SegmentTerms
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
    log_lengths = jnp.log(target.mean_spare_length(edges))

    def cuts(i: Array, j: Array) -> tuple[Cut, Cut]:
        start = Cut(take(starts.time, i), take(first, i))
        return start, Cut(*map(jnp.maximum, (take(stops.time, j), take(last, j)), start))

    axis, has_shape = _ShapeAxis(target), target.intensity.has_shape
    sums = None if target.has_statistic else _tabulated_sums(target, axis, last, num_nodes)

    def terms(i: Array, j: Array, log_shape: Array) -> SegmentTerms:
        start, stop = cuts(i, j)
        if sums is None:
            return target.terms_between(start, stop, log_shape)
        count = target.count_between(start, stop)
        total = jnp.where(count > 0, sums(i, j, log_shape), 0.0)
        return SegmentTerms(count, total, target.log_exposure(start, stop, log_shape))

    def closed_form(i: Array, j: Array) -> Array:
        return target.log_collapsed(jnp.zeros(()), terms(i, j, jnp.zeros(())))

    if not has_shape:
        return map_pairs(closed_form, edges) + log_lengths, None
    coarse = axis.points(_COARSE_NODES)

    def one_pair(i: Array, j: Array) -> tuple[Array, Array]:
        def logdensity(log_shape: Array) -> Array:
            return target.log_collapsed_kernel(log_shape, terms(i, j, log_shape))

        count = target.count_between(*cuts(i, j))
        log_gamma = gammaln(target.prior.rate.shape + target.likelihood_weight * count)
        nodes = transport.place_nodes(logdensity, coarse, num_nodes)
        # Another segment between these sites may hold no event, and has the prior's tail.
        quantiles = transport.quantiles(nodes, left_slope=target.prior.shape.shape)
        return nodes.log_integral() + log_gamma, quantiles

    log_evidence, quantiles = map_pairs(one_pair, edges)
    return log_evidence + log_lengths, quantiles


def _running_sum(target: SegmentsTarget, last: Array, log_shape: Array) -> Array:
    """The sum of log g up to each site. It serves both kinds: start i follows stop i - 1."""
    each = target.log_item_terms(log_shape)
    before_site = jnp.searchsorted(last, jnp.arange(len(each)), side="right")
    between = jax.ops.segment_sum(each, before_site, len(last), indices_are_sorted=True)
    return jnp.cumulative_sum(between, include_initial=True)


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


def _tabulated_sums(
    target: SegmentsTarget, axis: _ShapeAxis, last: Array, num_nodes: int
) -> SumOverEvents:
    """Constant-time sums of log g for a family with no statistic, interpolated in beta."""
    if not target.intensity.has_shape:
        exact = _running_sum(target, last, jnp.zeros(()))
        return lambda i, j, _: take(exact, j + 1) - take(exact, i)
    count = _SUMS_PER_NODE * num_nodes
    sums = lax.map(partial(_running_sum, target, last), axis.points(count)).T

    def interpolated(i: Array, j: Array, log_shape: Array) -> Array:
        place = axis.place(log_shape, count)
        node = jnp.clip(place, 1, count - 3).astype(jnp.int32)
        a, b, c, d = (take(sums, j + 1, node + n) - take(sums, i, node + n) for n in range(-1, 3))
        x = place - node  # Lagrange's cubic through four nodes
        outer = x * (x - 1) * (d * (x + 1) - a * (x - 2)) / 6
        return outer + (x + 1) * (x - 2) * (b * (x - 1) - c * x) / 2

    return interpolated
