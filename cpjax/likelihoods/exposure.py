"""Exposure that varies with time: the systems of a fleet, or the drive-days of each month.

Failures then have the intensity r(t) M g(t, beta), where r is a step function, and a segment needs
the integral of r g. Summing that over thousands of steps would be slow. But the mean of r up to a
fixed time, weighted by g, is a bounded and very smooth function of log beta. So it is tabulated
once, and interpolated to about 13 digits.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.data.times import Floats
from cpjax.likelihoods.intensities import CONSTANT, Intensity
from cpjax.numerics.arrays import count_at_most, log, materialize, take
from cpjax.numerics.interpolation import STENCIL, lagrange_weights
from cpjax.numerics.padding import doubling_lengths, padded_length

# Up to this many pieces are summed directly, which is about as quick as interpolating.
_FEW_PIECES = 12
# The means are tabulated at up to this many edges, which are called knots.
_MAX_KNOTS = 3072
_LENGTHS = (3, 6, _FEW_PIECES, 96, 384, *doubling_lengths(1536, finer_above=2**40, per_doubling=1))
# The log shapes of the table are `_SCALE * sinh(node / _NODES_PER_UNIT)`. They are 1/16 apart near
# 0, and reach 40 on each side, beyond which the means no longer change.
_SCALE, _NODES_PER_UNIT, _REACH = 4.0, 64, 192
_NODES = np.arange(-_REACH - STENCIL, _REACH + STENCIL + 1)
# A user's family is summed directly if its means have differences of the order `STENCIL` that are
# above this fraction of the greatest exposure. The error would be a thousandth of that.
_MAX_ROUGHNESS = 1e-6
# A segment that was never observed gets this exposure, so that its log stays finite.
_MIN_EXPOSURE = 1e-200


class Exposure(NamedTuple):
    """The exposure per unit of time, as a step function. Its padding has zero length.

    Attributes
    ----------
    edges, systems
        The value is ``systems[i]`` over the piece ``(edges[i], edges[i + 1]]``.
    totals
        Its integral up to each edge.
    means
        Its weighted mean up to each knot, at each shape of the table. None means that the pieces
        are summed directly.
    """

    edges: Array
    systems: Array
    totals: Array
    means: Array | None = None

    @classmethod
    def of(cls, intensity: Intensity, edges: Floats, systems: Floats) -> Self:
        """Build the function from its pieces, for use with one family of intensities."""
        is_step = np.append(True, np.diff(systems) != 0)
        edges, systems = edges[np.append(is_step, True)], systems[is_step]
        padding = (0, padded_length(len(systems), _LENGTHS) - len(systems))
        edges, systems = np.pad(edges, padding, "edge"), np.pad(systems * 1.0, padding)
        totals, means = np.append(0.0, np.cumsum(systems * np.diff(edges))), None
        if intensity is not CONSTANT and len(systems) > _FEW_PIECES:
            means = np.asarray(_weighted_means(intensity, edges, systems))
            usual = np.diff(means[:, np.abs(_NODES) < _NODES_PER_UNIT], STENCIL)
            means = means if np.abs(usual).max() <= _MAX_ROUGHNESS * systems.max() else None
        return cls(*jax.tree.map(jnp.asarray, (edges, systems, totals, means)))

    def _piece(self, time: Array) -> Array:
        return jnp.maximum(count_at_most(self.edges, time) - 1, 0)

    def at(self, time: Array) -> Array:
        """The exposure per unit of time just after a time."""
        return take(self.systems, self._piece(time))

    def until(self, time: Array) -> Array:
        """The exposure up to a time."""
        piece = self._piece(time)
        into = time - take(self.edges, piece)
        return take(self.totals, piece) + into * take(self.systems, piece)

    def log_exposure(self, intensity: Intensity, start: Array, stop: Array, shape: Array) -> Array:
        """The log of the expected number of failures in (start, stop], at a rate of 1."""
        if intensity is CONSTANT:
            return log(jnp.maximum(self.until(stop) - self.until(start), _MIN_EXPOSURE))
        edges, systems = self.edges, self.systems
        if self.means is not None:
            edges, systems = self._merged(intensity, start, stop, shape)
        whole, edges = intensity.log_increment(start, stop, shape), jnp.clip(edges, start, stop)
        is_inside = edges[1:] > edges[:-1]
        low, high = jnp.where(is_inside, edges[:-1], start), jnp.where(is_inside, edges[1:], stop)
        fractions = jnp.exp(intensity.log_increment(low, high, shape) - whole)
        mean = jnp.sum(jnp.where(is_inside, systems * fractions, 0.0))
        return jnp.where(jnp.isfinite(whole), whole + log(jnp.maximum(mean, _MIN_EXPOSURE)), whole)

    def _merged(
        self, intensity: Intensity, start: Array, stop: Array, shape: Array
    ) -> tuple[Array, Array]:
        """The pieces around a segment, with all those between its outermost knots merged."""
        assert self.means is not None
        stride, means = len(self.systems) // (len(self.means) - 1), self.means
        first = self._piece(start) // stride + 1
        last = jnp.maximum(self._piece(stop) // stride, first)
        place = _NODES_PER_UNIT * jnp.arcsinh(log(shape) / _SCALE)
        node, weights = lagrange_weights(materialize(jnp.clip(place, -_REACH, _REACH) - _NODES[0]))
        earlier, later = (
            sum(weight * take(means, knot, node + i) for i, weight in enumerate(weights))
            for knot in (first, last)
        )
        low, high = (take(self.edges, knot * stride) for knot in (first, last))
        before = intensity.log_increment(self.edges[0], low, shape)
        between = intensity.log_increment(low, jnp.where(high > low, high, 2 * low), shape)
        mean = later + (later - earlier) * jnp.exp(jnp.minimum(before - between, -np.log(1e-16)))
        steps = np.arange(stride + 1, dtype=np.int32)
        ends = jnp.append((first - 1) * stride + steps, last * stride + steps)
        systems = take(self.systems, jnp.minimum(ends[:-1], len(self.systems) - 1))
        systems = jnp.where(np.arange(len(systems)) == stride, jnp.maximum(mean, 0.0), systems)
        return take(self.edges, jnp.minimum(ends, len(self.systems))), systems


@partial(jax.jit, static_argnums=0)
def _weighted_means(intensity: Intensity, edges: Array, systems: Array) -> Array:
    """Tabulate `Exposure.means`, as running means in which each piece has its share of g."""
    shapes = np.exp(_SCALE * np.sinh(_NODES / _NODES_PER_UNIT))

    def add_piece(means: Array, piece: Array) -> tuple[Array, None]:
        low, high, value = piece
        own, whole = (
            intensity.log_increment(x, high, jnp.asarray(shapes)) for x in (low, edges[0])
        )
        shares = jnp.where(high > low, jnp.fmin(jnp.exp(own - whole), 1.0), 0.0)
        return means + shares * (value - means), None

    def add_knot(means: Array, pieces: Array) -> tuple[Array, Array]:
        means = lax.scan(add_piece, means, pieces)[0]
        return means, means

    pieces = jnp.column_stack([edges[:-1], edges[1:], systems])
    zeros, knots = jnp.zeros(len(shapes)), min(len(systems), _MAX_KNOTS)
    return jnp.vstack([zeros, lax.scan(add_knot, zeros, pieces.reshape(knots, -1, 3))[1]])
