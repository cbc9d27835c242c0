"""The evidence of the segments between sites, each with a proposal for its free parameters.

Given the shared parameters, a segment's evidence, or marginal likelihood, is

    integral of p(free) p(conjugate) L(free, conjugate, shared) d(conjugate) d(free)

The conjugate parameters are integrated out in closed form. For the free ones, Newton's method finds
the mode and the curvature, and the density is then tabulated along each axis.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.laplace import newton
from cpjax.approximations.tabulated import NUM_NODES, Tabulated, tabulate
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import batch_max, log, take
from cpjax.partition.coordinates import Coordinates, has_spike
from cpjax.partition.recursion import NEVER
from cpjax.partition.series import Segment
from cpjax.partition.sums import Sums
from cpjax.partition.target import PartitionTarget

BLOCK = 16
"""The table is filled in square blocks of this side. It divides the table's length and its band."""

# A segment's length weight is averaged over its ends' cells, at these fractions of the way to the
# longest or shortest length. The weights are roughly those of a sum of two uniform variables.
_SPREADS, _SPREAD_WEIGHTS = (-0.99, -0.5, 0.0, 0.5, 0.99), np.array([1, 4, 6, 4, 1]) / 16


def _fit_segment(
    target: PartitionTarget,
    shared: Coordinates,
    segment: Segment,
    sum_at: Callable[[Array], Array],
    start: Array,
) -> tuple[Array, Tabulated | None]:
    """Return a segment's log evidence and its proposal, or None if it has no free parameters.

    `sum_at` gives the sum of any `log_density` at some free coordinates, and the search begins at
    the coordinates `start`. Both they and the proposal are before any `shift`. The evidence has the
    `log_envelope` of the conjugate parameters, as a proposal's importance weight does.
    """

    def logdensity(point: Array) -> Array:
        free = point + target.shift(point, segment.start, segment.stop)
        return jnp.asarray(target.collapse(free, shared, segment, sum_at(free)).log_envelope)

    if not len(start):
        return logdensity(start), None
    axes = newton(logdensity, start, target.free_axis.scale)
    return tabulate(logdensity, axes, has_spike=has_spike(target.free_priors))


def log_length_weights(target: PartitionTarget, start: Array, stop: Array, spread: Array) -> Array:
    """Return the log of the mean length weight, if the length is uncertain by up to `spread`.

    Under a minimum length, the mean is positive if the two cells hold any segment that is allowed.
    """
    logs = [target.changes.log_length_weight(start + each * spread, stop) for each in _SPREADS]
    highest = lax.stop_gradient(reduce(jnp.maximum, logs, jnp.asarray(NEVER)))
    pairs = zip(_SPREAD_WEIGHTS, logs, strict=True)
    mean = sum(weight * jnp.exp(each - highest) for weight, each in pairs)
    return highest + log(jnp.maximum(mean, np.finfo(float).tiny))


def tabulate_band(
    target: PartitionTarget,
    shared: Coordinates,
    sites: Cut,
    spreads: Array,
    end: Array,
    band: int,
    sums: Sums,
) -> tuple[Array, Tabulated | None]:
    """Fit the segment from each site i to each site i + d, for d below `band` and up to the `end`.

    Returns the log of its evidence times its length weight, and its proposal, as arrays over (i,
    d). `spreads` holds how far a change in each cell may be from the site. A segment within one
    cell is taken to be empty.
    """
    size, axis = len(spreads), target.free_axis

    def fit_entry(first: Array, span: Array, start: Array) -> tuple[Array, Any]:
        first, last = jnp.minimum(first, end), jnp.minimum(first + span, end)
        segment = target.series.between(*(Cut(*(take(x, i) for x in sites)) for i in (first, last)))
        sum_at, start = sums(first, last, segment, start)
        value, proposal = _fit_segment(target, shared, segment, sum_at, start)
        spread = take(spreads, first) + take(spreads, last)
        value += log_length_weights(target, segment.start, segment.stop, spread)
        return jnp.where(
            jnp.isfinite(value) & (first + span <= end), jnp.maximum(value, NEVER), NEVER
        ), proposal

    def fill_block(rows: Array, column: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        table, starts = carry
        spans = BLOCK * column + np.arange(BLOCK, dtype=np.int32)
        flat = jnp.repeat(rows, BLOCK), jnp.tile(spans, BLOCK), jnp.repeat(starts, BLOCK, axis=0)
        block = jax.vmap(fit_entry)(*flat)
        block = jax.tree.map(lambda x: x.reshape(BLOCK, BLOCK, *x.shape[1:]), block)

        def write(whole: Array, part: Array) -> Array:
            corner = (rows[0], spans[0], *[jnp.int32(0)] * (whole.ndim - 2))
            return lax.dynamic_update_slice(whole, part, corner)

        # Each row's longest segment so far tells the next block where to begin its search.
        if block[1] is not None:
            starts = jnp.where(block[0][:, -1:] > NEVER, block[1].centre[:, -1], axis.centre)
        return jax.tree.map(write, table, block), starts

    def fill_rows(number: Array, table: Any) -> Any:
        rows = BLOCK * number + np.arange(BLOCK, dtype=np.int32)
        count = jnp.minimum(batch_max(end) - rows[0], band - 1) // BLOCK + 1
        first = (table, jnp.tile(axis.centre, (BLOCK, 1)))
        return lax.fori_loop(jnp.int32(0), count, partial(fill_block, rows), first)[0]

    shape, proposals = (size, band, len(axis.centre)), None
    if shape[-1]:
        masses = jnp.zeros((*shape, NUM_NODES), jnp.float32)
        p_spike = jnp.zeros((size, band)) if has_spike(target.free_priors) else None
        proposals = Tabulated(jnp.zeros(shape), jnp.zeros((*shape, shape[-1])), masses, p_spike)
    empty = (jnp.full((size, band), NEVER), proposals)
    return lax.fori_loop(jnp.int32(0), (batch_max(end) - 1) // BLOCK + 1, fill_rows, empty)
