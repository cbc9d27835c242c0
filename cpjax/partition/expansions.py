"""Polynomials that give a long segment's sum of `log_density` without visiting its observations.

The posterior of a long segment is narrow, and over so small a region each observation's log density
is a polynomial in the free and shared coordinates, to within rounding. The cumulative sums of the
coefficients are then sufficient statistics. They are fitted for each segment of one typical
partition, over a ball around its mode, and for its own observations and its two neighbours'.

A polynomial is used only if it matches the direct sums at points that it was not fitted to, and
only inside its ball. All else is summed directly: the ends of a segment, a short segment, a
far-flung proposal, and any density with a kink.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.tabulated import Axes
from cpjax.data.times import Floats
from cpjax.numerics.arrays import count_at_most, take, take_row
from cpjax.numerics.linalg import invert_lower
from cpjax.partition.coordinates import by_name, size_of
from cpjax.partition.series import Observation
from cpjax.partition.target import PartitionTarget

TOLERANCE = 1e-6
"""The most by which a polynomial may miss the sum that it stands for, at a test point."""

# The degree for each number of coordinates. With more, the terms would cost more than they save.
_DEGREES = {1: 12, 2: 9, 3: 7, 4: 6}
# The ball's radius in standard deviations. A larger one serves more proposals, but fits less often.
_RADIUS = 6.0
# The coefficients are summed in blocks of this many observations, which divides every padded
# length.
_BLOCK = 16
# A series of up to this padded length is quicker to sum directly.
_SHORT = 2048
# The points at which a polynomial is tested.
_TRIALS = 16
# Segment j's sums are in row j % 3, so those in a row just meet when they take in their neighbours.
_ROWS = 3


def is_worthwhile(target: PartitionTarget) -> bool:
    """Return whether a target has long enough sums, of few enough coordinates."""
    size, length = size_of(target.free_priors | target.shared_priors), len(target.series.times)
    is_long = length > _SHORT and length % _BLOCK == 0
    return target.likelihood.log_density is not None and is_long and size in _DEGREES


@cache
def _design(size: int) -> tuple[Any, Floats, Floats]:
    """Return the powers of each term, and points in the unit ball with their least-squares weights.

    The last `_TRIALS` points have no weights.
    """
    every = itertools.product(range(_DEGREES[size] + 1), repeat=size)
    powers = np.array([each for each in every if sum(each) <= _DEGREES[size]])
    # The points crowd towards the surface, as Chebyshev's do towards the ends of an interval.
    points = np.random.RandomState(0).normal(size=(2 * len(powers) + _TRIALS, size + 1))
    points = (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :size]
    return powers, points, np.linalg.pinv(np.prod(points[:-_TRIALS, None] ** powers, axis=-1))


def _terms(point: Any) -> Array:
    powers = _design(len(point))[0]
    table = jnp.stack([point**power for power in range(powers.max() + 1)])
    return jnp.prod(table[powers, np.arange(len(point))], axis=1)


class Expansions(NamedTuple):
    """The polynomials around each of the K + 1 segments of a typical partition.

    Attributes
    ----------
    times, blocks
        Shape (K + 2,): the segments' ends, in time and in blocks of observations.
    centres, inverses
        Each segment's centre before any `shift`, and the matrix that takes its ball to the unit
        one.
    sums, misses
        With axes (row, block): the cumulative sums of the coefficients, and of the errors at each
        of the points of the test.
    """

    times: Array
    blocks: Array
    centres: Array
    inverses: Array
    sums: Array
    misses: Array

    @classmethod
    def of(
        cls, target: PartitionTarget, boundaries: Array, free: Axes, shared: Axes, inverse: Array
    ) -> Self:
        """Fit around the segments between `boundaries`, whose `free` axes are stacked.

        `inverse` is that of the `shared` axes' matrix.
        """
        cuts, size = target.locate(boundaries), free.centre.shape[1]
        num_blocks, slots = len(target.series.times) // _BLOCK, len(boundaries) - 1
        blocks = jnp.where(cuts.time < target.end, cuts.num_before // _BLOCK, num_blocks)
        _, points, weights = _design(size + len(shared.centre))
        own = jnp.searchsorted(blocks, jnp.arange(num_blocks), side="right") - 1

        def fit_row(row: Array) -> tuple[Array, ...]:
            # Each block goes to the nearest segment that has its sums in this row.
            nearest = own + (row - own + 1) % _ROWS - 1
            segments = jnp.clip(nearest, 0, slots - 1)

            def block_sums(point: Array) -> Array:
                given = shared.centre + _RADIUS * shared.root @ point[size:]
                given = by_name(given, target.shared_priors)
                each = free.centre + _RADIUS * free.root @ point[:size]
                each += jax.vmap(target.shift)(each, cuts.time[:-1], cuts.time[1:])
                values = jax.vmap(target.segment_values, (0, None))(each, given)

                def term(index: Array, observation: Observation) -> Array:
                    slot = take(segments, index // _BLOCK)
                    at = {name: take_row(x, slot) for name, x in values.items()}
                    return target.log_density(at, observation)

                return target.with_history(given).series.map(term).reshape(-1, _BLOCK).sum(axis=1)

            found = lax.map(block_sums, jnp.asarray(points))
            coefficients = weights @ (found[:-_TRIALS] - found[0])
            coefficients = jnp.vstack([coefficients[0] + found[0], coefficients[1:]])
            misses = jax.vmap(_terms)(points[-_TRIALS:]) @ coefficients - found[-_TRIALS:]
            # A polynomial that fails may be huge, and must not spoil the sums of those after it.
            is_used = jnp.all(jnp.abs(misses) < TOLERANCE, axis=0) & (nearest == segments)
            kept = jnp.where(is_used, coefficients, 0.0).T, jnp.where(is_used, misses, 1.0).T
            return tuple(jnp.cumulative_sum(x, axis=0, include_initial=True) for x in kept)

        sums, misses = lax.map(fit_row, jnp.arange(_ROWS))
        inverses = jax.vmap(
            lambda root: jax.scipy.linalg.block_diag(invert_lower(root.T).T, inverse)
        )
        centres = jnp.column_stack([free.centre, jnp.tile(shared.centre, (slots, 1))])
        return cls(cuts.time, blocks, centres, inverses(free.root) / _RADIUS, sums, misses)

    def middle_sum(
        self, target: PartitionTarget, free: Array, shared: Array, first: Array, last: Array
    ) -> tuple[Array, ...]:
        """Sum as many as possible of the observations from `first` to `last` - 1.

        Returns the sum, and the bounds of those that it covers, which may both be `last`.
        """
        slot = count_at_most(self.blocks, (first + last) // (2 * _BLOCK)) - 1
        ends = take(self.times, slot), take(self.times, slot + 1)
        offset = jnp.append(free - target.shift(free, *ends), shared) - take_row(self.centres, slot)
        point = jnp.sum(take_row(self.inverses, slot) * offset, axis=1)
        low = jnp.maximum(-(-first // _BLOCK), take(self.blocks, jnp.maximum(slot - 1, 0)))
        high = take(self.blocks, jnp.minimum(slot + 2, len(self.blocks) - 1))
        high = jnp.minimum(last // _BLOCK, high)
        sums, misses = (
            take_row(x, slot % _ROWS, high) - take_row(x, slot % _ROWS, jnp.minimum(low, high))
            for x in (self.sums, self.misses)
        )
        is_used = (high > low) & (jnp.sum(point**2) < 1) & jnp.all(jnp.abs(misses) < TOLERANCE)
        total = jnp.where(is_used, jnp.sum(sums * _terms(point)), 0.0)
        return total, *(jnp.where(is_used, _BLOCK * block, last) for block in (low, high))
