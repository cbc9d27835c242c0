"""The evidence of every segment on a grid, and a proposal for its free parameters.

Conjugate parameters are integrated out in closed form. One free parameter is integrated by
quadrature, whose quantiles become its proposal. More get Laplace's method and a Student t.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.approximations.base import LogDensity, PointMass, Proposal, Sheared
from cpjax.approximations.laplace import laplace_student_t
from cpjax.approximations.tabulated import TabulatedQuantiles, tabulate_quantiles
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import PyTree, take, take_row
from cpjax.numerics.quadrature import place_nodes
from cpjax.partition.coordinates import Axis, as_vector, by_name, centres_and_scales
from cpjax.partition.grid import Grid, map_pairs, pair_index
from cpjax.partition.sums import merged_sums, tabulate_sums
from cpjax.partition.target import Coordinates, PartitionTarget

COARSE_NODES = 20
TABLE_NODES = 32

_PAIRS_PER_TURN = 64


def map_segment_densities(
    function: Callable[[LogDensity, Array], PyTree],
    target: PartitionTarget,
    grid: Grid,
    shared: Coordinates,
    axes: Sequence[Axis],
    num_nodes: int,
    *,
    is_exact: bool = True,
) -> PyTree:
    """`function` of each pair of sites' log density in its free parameters, by `pair_index`.

    It is also given the times of the two sites. Unless it `is_exact`, the density has the envelope
    of the conjugate parameters in place of their marginal, as the weight of a proposal does, and
    observations may be merged.
    """
    target = target.with_history(shared)
    starts, stops = (target.locate(each.time) for each in grid.sites())
    sums = None
    if target.likelihood.log_density is not None and len(axes) < 2:
        sums = tabulate_sums(target, stops.num_before, shared, axes, num_nodes)
    elif target.likelihood.merge is not None and not is_exact:
        sums = merged_sums(target, stops.num_before, shared)

    def one_pair(i: Array, j: Array) -> PyTree:
        start = Cut(*(take(x, i) for x in starts))
        stop = Cut(*(jnp.maximum(take(x, j), first) for x, first in zip(stops, start, strict=True)))
        segment = target.series.between(start, stop)

        def logdensity(free: Array) -> Array:
            total = sums and jnp.where(segment.size > 0, sums(i, j, free), 0.0)
            conditional = target.collapse(free, shared, segment, total)
            return conditional.log_marginal if is_exact else conditional.log_envelope  # pyright: ignore

        return function(logdensity, jnp.stack([start.time, stop.time]))

    return map_pairs(one_pair, grid, _PAIRS_PER_TURN if axes else 4 * _PAIRS_PER_TURN)


def segment_factors(
    target: PartitionTarget, grid: Grid, log_widths: Array, log_evidence: Array
) -> Array:
    """The square `log_segment` of the recursion, from each pair's evidence. A NaN has no mass."""
    sites = jnp.arange(len(grid.edges))
    log_segment = (
        take(log_evidence, pair_index(sites[:, None], sites, len(grid.points)))
        + jnp.log(target.changes.mean_length_weight(grid))
        + jnp.append(log_widths, 0.0)
    )
    return jnp.where(jnp.isnan(log_segment), -jnp.inf, log_segment)


def _shift(target: PartitionTarget, ends: Array, free: Array) -> Array:
    """The likelihood's `shift` for a segment with these ends, as a vector."""
    names, function = target.free_names, target.likelihood.shift
    amounts = {} if function is None else function(by_name(free, names), ends[0], ends[1])
    return as_vector(dict.fromkeys(names, jnp.zeros(())) | dict(amounts), names)


def approximate(
    target: PartitionTarget, axes: Sequence[Axis], logdensity_fn: LogDensity, ends: Array
) -> tuple[Array, PyTree]:
    """One segment's log evidence, and the arrays from which `proposal_at` makes its proposal."""
    if not axes:
        return logdensity_fn(jnp.zeros(0)), None
    if len(axes) > 1:
        log_evidence, fit = laplace_student_t(
            lambda free: logdensity_fn(free + _shift(target, ends, free)), *centres_and_scales(axes)
        )
        return log_evidence, (fit, ends)
    (axis,) = axes
    at_points = jax.vmap(lambda point: logdensity_fn(point[None]))
    nodes = place_nodes(at_points, axis.points(COARSE_NODES), TABLE_NODES)
    # Another segment between these sites may hold no observation, and then has the prior's tails.
    return nodes.log_integral(), tabulate_quantiles(nodes, axis.left_slope, axis.right_slope)


def proposal_at(target: PartitionTarget, arrays: PyTree, *index: ArrayLike) -> Proposal:
    """The proposal at an index into the stacked results of `approximate`."""
    if arrays is None:
        return PointMass()
    if isinstance(arrays, tuple):
        fit, ends = jax.tree.map(lambda x: take_row(x, *index), arrays)
        return Sheared(fit, partial(_shift, target, ends))
    return TabulatedQuantiles(arrays, index)
