"""The joint density of the data and the number of changes, by the midpoint rule on a given grid.

This is the table's recursion, with every segment's evidence found accurately and not quickly. Free
parameters are integrated by the trapezoid rule after a sinh transform. The nodes are held fixed
under differentiation, and every loop has a static length, so `jax.grad` reaches the prior. With one
free coordinate, the sums of any `log_density` are interpolated.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import batch_max, take
from cpjax.numerics.quadrature import log_integral
from cpjax.partition.coordinates import by_name, has_spike
from cpjax.partition.evidence import BLOCK, log_length_weights
from cpjax.partition.recursion import NEVER, Layers, backward
from cpjax.partition.sums import Cubics
from cpjax.partition.target import PartitionTarget

MODES = 512
"""How many modes of probable segments to interpolate at, where resolution matters most."""

# The search for a free coordinate's mode starts from this many points over the prior's range.
_COARSE_NODES = 20


def log_joint(
    target: PartitionTarget,
    edges: Array,
    log_corrections: ArrayLike,
    node: Array,
    modes: Array,
    num_nodes: int,
    band: int,
) -> Array:
    """Return log p(data, k, shared = `node`) for each number of changes k, in the data's unit.

    Parameters
    ----------
    edges
        The times between the cells. The first is repeated, and the last is repeated as padding.
    log_corrections
        The log of a factor on each cell's width.
    modes
        Rows of free coordinates at which probable segments have their modes.
    num_nodes, band
        The nodes for each free coordinate, and the most cells that a segment may span.
    """
    shared, axis, size = by_name(node, target.shared_priors), target.free_axis, len(edges) - 1
    target, widths = target.with_history(shared), jnp.diff(edges)
    end = jnp.sum(edges[:-1] < edges[-1], dtype=jnp.int32) + (edges[0] == edges[-1])
    middles = jnp.where(jnp.arange(size) < end, edges[:-1] + widths / 2, target.end)
    sites = target.locate(middles.at[0].set(0.0))
    low, high = target.changes.inner_times(edges[:-1], edges[1:])
    spreads, sums = jnp.maximum(high - low, 0.0) / 2, None
    if target.likelihood.log_density is not None and len(axis.centre) < 2:
        sums = Cubics.of(target, shared, sites.num_before, modes)

    def entry(first: Array, span: Array) -> Array:
        # Padding is given the whole window, where the likelihood and its derivatives are finite.
        is_used = (first + span <= end) & (span > 0)
        ends = jnp.where(is_used, first, 0), jnp.where(is_used, first + span, end)
        segment = target.series.between(*(Cut(*(take(x, i) for x in sites)) for i in ends))

        def logdensity(free: Array) -> Array:
            total = None if sums is None else jnp.where(segment.size > 0, sums(*ends, free), 0.0)
            return target.collapse(free, shared, segment, total).log_marginal

        coarse = list(axis.points(_COARSE_NODES))
        value = log_integral(logdensity, coarse, num_nodes)
        if has_spike(target.free_priors):
            level = log_integral(lambda x: logdensity(jnp.append(x, 0.0)), coarse[:-1], num_nodes)
            value = jnp.logaddexp(value, level)
        first, last = jnp.minimum(first, end), jnp.minimum(first + span, end)
        times = take(sites.time, first), take(sites.time, last)
        # A segment within one cell is taken to be empty, and so has an evidence of 1.
        value = jnp.where(is_used, value, jnp.where(span == 0, 0.0, NEVER))
        value += log_length_weights(target, *times, take(spreads, first) + take(spreads, last))
        return jnp.where(value > NEVER, value, NEVER)

    @jax.checkpoint  # pyright: ignore
    def block(corner: Array) -> Array:
        rows, spans = (corner[i] + np.indices((BLOCK, BLOCK), np.int32)[i].ravel() for i in (0, 1))
        empty = partial(jnp.full, BLOCK**2, NEVER)
        return lax.cond(
            jnp.sum(corner) <= batch_max(end), lambda: jax.vmap(entry)(rows, spans), empty
        )

    shape = (size // BLOCK, band // BLOCK)
    blocks = lax.map(block, BLOCK * np.indices(shape, np.int32).reshape(2, -1).T)
    log_entries = blocks.reshape(*shape, BLOCK, BLOCK).swapaxes(1, 2).reshape(size, band)
    log_widths = jnp.log(widths) + log_corrections

    # Only the last layer may end, so the chain that starts in layer l has K - l changes.
    depth = target.max_changes + 1
    layers = Layers.counting(jnp.full(depth, NEVER).at[-1].set(0.0))
    by_count = backward(log_entries, log_widths, layers, end, size).leaving[0, ::-1]
    rest = target.log_shared_factor(shared) + target.weigh(target.log_unit_jacobian)
    return (
        jnp.where(by_count > NEVER / 2, by_count, -jnp.inf)
        + target.changes.log_count_weights
        + rest
    )
