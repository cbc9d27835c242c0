"""Sums of a likelihood's `log_density`: exact for a position, and approximate for the table.

The table needs the sum over the segment between every pair of sites, at many values of the free
parameters. With one free parameter x, the cumulative sum F[j](x) over the observations before start
site j is tabulated at some values of x, with its derivative. The sum from start site i to stop site
j is F[j + 1](x) - F[i](x), and cubic Hermite interpolation gives it at any other x. One
observation's log density is smooth on a far wider scale than a segment's posterior, so a few
hundred values serve segments of any length.

With more free parameters, a likelihood may `merge` the observations between neighbouring sites into
one, so that a sum has a term for each cell.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.partition import Partition
from cpjax.numerics.arrays import (
    TERMS_PER_ITERATION,
    batch_max,
    count_at_most,
    materialize,
    sum_by_group,
    sum_over_range,
    take,
)
from cpjax.numerics.quadrature import place_nodes
from cpjax.partition.coordinates import Axis, by_name
from cpjax.partition.series import Observation, run_recursion
from cpjax.partition.target import Coordinates, PartitionTarget

# The sums are tabulated at this many points over the prior's range for each quadrature node, and at
# three quantiles of the posterior given each of up to _MAX_DATA_POINTS single observations. More
# points interpolate better, and each costs a pass over the data.
_PRIOR_POINTS_PER_NODE = 8
_MAX_DATA_POINTS = 128
# The floor on one log density. Without it, one impossible observation would swamp the cumulative
# sums of all that follow. It is low enough to rule out any segment that holds that observation.
_FLOOR = -1e6

Sums = Callable[[Array, Array, Array], Array]
"""`(start site, stop site, free coordinates) -> sum` of the log densities between the sites."""


def sum_log_density(target: PartitionTarget, position: Partition[Any], lasts: Array) -> Array:
    """Return the exact sum of `log_density` over all observations, for one position.

    `lasts` counts the observations up to each segment's stop. Each iteration takes the next few
    observations from one segment. So the positions in a batch need about the same number of
    iterations wherever their changes lie, and any `recursion` runs without storing its history.
    """
    series, recursion = target.series, target.likelihood.recursion
    own, offsets = (
        target.from_params(position.params),
        jnp.arange(TERMS_PER_ITERATION, dtype=jnp.int32),
    )

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, first, history, total = carry
        last = take(lasts, slot)
        values = target.values({name: take(x, slot) for name, x in own.items()} | position.shared)
        values, is_inside = jax.tree.map(materialize, values), first + offsets < last
        rows = jnp.minimum(first + offsets, last)
        histories = jnp.zeros(TERMS_PER_ITERATION)
        if recursion is not None:
            decays, inputs = jax.vmap(recursion, (None, 0))(
                values, jax.vmap(series.observation)(rows)
            )
            steps = jnp.where(is_inside, decays, 1.0), jnp.where(is_inside, inputs, 0.0)
            history, histories = run_recursion(history, *steps)

        def term(row: Array, history: Array) -> Array:
            past = {} if recursion is None else {"history": history}
            return target.log_density(values, series.observation(row) | past)

        total += jnp.sum(jnp.where(is_inside, jax.vmap(term)(rows, histories), 0.0))
        first = jnp.minimum(first + TERMS_PER_ITERATION, last)
        return (
            jnp.where((first == last) & (last < series.size), slot + 1, slot),
            first,
            history,
            total,
        )

    start = (jnp.int32(0), jnp.int32(0), jnp.zeros(()), jnp.zeros(()))
    return lax.while_loop(lambda carry: batch_max(carry[1] < series.size), add, start)[-1]


def merged_sums(target: PartitionTarget, last: Array, shared: Coordinates) -> Sums:
    """Return `Sums` over the groups that the likelihood's `merge` makes, one for each stop site.

    `last` counts the observations up to each stop site.
    """
    series, merge = target.series, target.likelihood.merge
    assert merge is not None
    groups = jnp.searchsorted(last, jnp.arange(len(series.times)), side="right")
    columns = merge(series, groups, len(last) + 1, target.values(shared))
    num_used = jnp.sum(last < series.size, dtype=jnp.int32) + 1

    def term(values: Any, group: Array) -> Array:
        row = {name: take(column, group) for name, column in columns.items()}
        return target.log_density(values, series.constants | row)

    return lambda i, j, free: sum_over_range(
        partial(term, target.segment_values(free, shared)), i, jnp.minimum(j + 1, num_used)
    )


def tabulate_sums(
    target: PartitionTarget, last: Array, shared: Coordinates, axes: Sequence[Axis], num_nodes: int
) -> Sums:
    """Return `Sums` by interpolation for one free parameter, or exactly for none.

    `last` counts the observations up to each stop site.
    """
    series, log_density = target.series, target.likelihood.log_density
    assert log_density is not None
    groups = jnp.searchsorted(last, jnp.arange(len(series.times)), side="right")

    def term(free: Array, observation: Observation) -> Array:
        value = log_density(target.values(by_name(free, target.free_names) | shared), observation)
        return jnp.where(value > _FLOOR, value, _FLOOR)

    def running_sums(free: Array) -> Array:
        """Return the sum before each start site i, which is also that up to stop site i - 1."""
        each = series.map(lambda _, observation: term(free, observation))
        between = sum_by_group(each, groups, len(last))
        return jnp.cumulative_sum(between, include_initial=True)

    if not axes:
        exact = running_sums(jnp.zeros(0))
        return lambda i, j, _: take(exact, j + 1) - take(exact, i)

    def quantiles_given_one(index: Array) -> Array:
        """Return three quantiles of the free coordinate's posterior, given one observation."""

        def logdensity(point: Array) -> Array:
            log_prior = target.log_coordinates_prior(by_name(point[None], target.free_names))
            return log_prior + term(point[None], series.observation(index))

        nodes = place_nodes(jax.vmap(logdensity), axes[0].points(num_nodes), num_nodes)
        mass = jax.nn.softmax(nodes.log_mass)
        found = jnp.interp(jnp.array([0.1, 0.5, 0.9]), jnp.cumsum(mass) - mass / 2, nodes.points)
        return jnp.nan_to_num(found, nan=axes[0].centre)

    # The finest resolution is needed at the values that single observations favour. Points from the
    # prior alone would be too sparse there if the changes are large compared with the noise.
    count = min(len(series.times), _MAX_DATA_POINTS)
    from_data = jax.vmap(quantiles_given_one)(jnp.arange(count) * series.size // count)
    points = jnp.sort(jnp.append(axes[0].points(_PRIOR_POINTS_PER_NODE * num_nodes), from_data))
    sums, slopes = lax.map(lambda x: jax.jvp(running_sums, (x[None],), (jnp.ones(1),)), points)
    sums, slopes = sums.T, jnp.nan_to_num(slopes.T)

    def interpolate(i: Array, j: Array, free: Array) -> Array:
        piece = jnp.maximum(count_at_most(points, free[0]) - 1, 0)
        low = take(points, piece)
        width = take(points, piece + 1) - low
        x = materialize(jnp.clip((free[0] - low) / width, 0.0, 1.0))
        left, right, left_slope, right_slope = (
            take(table, j + 1, piece + n) - take(table, i, piece + n)
            for table in (sums, slopes)
            for n in (0, 1)
        )
        # Fritsch and Carlson's limit on the slopes keeps the cubic monotone. Over a wide interval
        # it could otherwise dip, and hide the peak of the posterior.
        rise = right - left
        limit = jnp.where(left_slope * right_slope > 0, 3 * jnp.abs(rise), jnp.inf)
        first, second = (jnp.clip(width * s, -limit, limit) for s in (left_slope, right_slope))
        return left + x * rise + x * (1 - x) * ((1 - x) * (first - rise) - x * (second - rise))

    return interpolate
