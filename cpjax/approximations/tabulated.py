"""A proposal that tabulates a density at a few nodes along each of some whitened axes.

A point is `centre + root @ z`, and the entries of z are independent. Each is a stretched version of
a variable v, whose density is the broken line through the tabulated values. That is a mixture of
triangles, so drawing from it needs no special function. The stretch takes the bounded range of v
to the whole real line, which gives z polynomial tails. Unlike a normal or a Student t, the proposal
follows a skewed density.

The last coordinate may also have a point mass at 0, which is called the spike.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.numerics.arrays import batch_max, log, materialize, select
from cpjax.numerics.linalg import invert_lower
from cpjax.numerics.random import uniform

NUM_NODES = 8
"""The nodes on each axis."""

# The nodes are one apart in v, whose range ends one beyond the outermost.
_REACH = (NUM_NODES + 1) / 2
_PLACES = np.arange(1, NUM_NODES + 1) - _REACH
_STRETCH = (1 - (_PLACES / _REACH) ** 2) ** -0.5

OFFSETS = _PLACES * _STRETCH
"""The values of z at the nodes, from 0.5 to 5.6 on each side."""

# Every node has at least this probability, in case the proposal serves a slightly other density.
_FLOOR = 1e-3
# So have the spike and the rest, at least this one.
_SPIKE_FLOOR = 0.01
# One correction narrows an axis by at most this factor, so that the new nodes still span the gap
# between two old ones, and widens it by at most the other.
_MIN_ZOOM, _MAX_ZOOM = 1 / 6, 3.0
# This many corrections narrow an axis a millionfold.
_MAX_CORRECTIONS = 8
# An axis is corrected unless its mass is spread over effectively more nodes than this.
_FEWEST_NODES = 2.1


class Axes(NamedTuple):
    """A centre of shape (D,), and a matrix whose columns are about a standard deviation long."""

    centre: Array
    root: Array

    def nodes(self) -> Array:
        """Return the points at which to tabulate, with the shape (D, NUM_NODES, D)."""
        return self.centre + self.root.T[:, None, :] * OFFSETS[:, None]

    def at_spike(self, point: Array) -> Array:
        """Move a point along the last axis, until its last coordinate is 0."""
        return (point - self.root[:, -1] * point[-1] / self.root[-1, -1]).at[-1].set(0.0)

    def corrected(self, log_values: Array) -> "Axes":
        """Move and scale each axis to suit the log density at the `nodes`."""
        shift, zoom = jax.vmap(_locate_peak)(log_values)
        return Axes(self.centre + jnp.sum(self.root * shift, axis=1), self.root * zoom)


def log_masses(log_values: Array) -> Array:
    """Turn the log density at the nodes of an axis into the terms of a trapezoid rule in z."""
    return jnp.where(jnp.isfinite(log_values), log_values, -jnp.inf) + 3 * np.log(_STRETCH)


def is_resolved(log_values: Array, fewest: float = _FEWEST_NODES) -> Array:
    """Whether each axis has its mass well inside the outer nodes, and over the `fewest` of them.

    The effective number of nodes is about 3.4 if an axis fits, and at most 2 if it is far too wide.
    """
    masses = jax.nn.softmax(log_masses(log_values), axis=-1)
    is_spike = jnp.sum(masses**2, axis=-1) > 1 / fewest
    return ~jnp.any(is_spike | (masses[..., 0] + masses[..., -1] > 1 / 4))


def _locate_peak(log_values: Array) -> tuple[Array, Array]:
    """Estimate the centre and standard deviation of a density in z, from its logs at the nodes."""
    offsets, masses = jnp.asarray(OFFSETS), jax.nn.softmax(log_masses(log_values))
    mean = jnp.sum(masses * offsets)
    spread = jnp.sqrt(jnp.sum(masses * (offsets - mean) ** 2))

    # The moments say little if one or two nodes have all the mass. A parabola then does better.
    best = jnp.argmax(masses)
    around = jnp.clip(best, 1, NUM_NODES - 2) + np.arange(-1, 2)
    z, drops = offsets[around], jnp.fmax(log_values[around] - log_values[best], -1e30)
    slopes, middles = jnp.diff(drops) / jnp.diff(z), (z[1:] + z[:-1]) / 2
    curvature = jnp.maximum(-jnp.diff(slopes)[0] / jnp.diff(middles)[0], _MAX_ZOOM**-2)
    is_outside, is_spike = around[1] != best, spread < 0.6
    mode = jnp.where(is_outside, offsets[best], middles[0] + slopes[0] / curvature)
    spread = jnp.where(is_spike, lax.rsqrt(curvature), spread)
    zoom = jnp.clip(jnp.where(is_outside, _MAX_ZOOM, spread), _MIN_ZOOM, _MAX_ZOOM)
    return jnp.nan_to_num(jnp.where(is_spike, mode, mean)), jnp.nan_to_num(zoom, nan=1.0)


class Tabulated(NamedTuple):
    """The proposal, on vectors of length D.

    Attributes
    ----------
    centre, root
        The fields of its `Axes`. `root` is upper triangular.
    masses
        Shape (D, NUM_NODES): in proportion to the probability of each node's triangle. A table
        holds thousands of proposals, so these are in single precision.
    p_spike
        The probability that the last coordinate is exactly 0, or None if it never is.
    """

    centre: Array
    root: Array
    masses: Array
    p_spike: Array | None = None

    @classmethod
    def of(cls, axes: Axes, log_values: Array) -> Self:
        """Make the proposal from the log density at the `nodes` of some axes."""
        # The triangles smooth the density, which this power roughly undoes.
        masses = jnp.nan_to_num(jax.nn.softmax(1.15 * log_masses(log_values), axis=-1))
        return cls(*axes, (masses + _FLOOR).astype(jnp.float32))

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        """Draw a point, and return it with its log density."""
        size = len(self.centre)
        for_node, first, second = (uniform(rng_key, n * size + np.arange(size)) for n in range(3))
        *below, total = accumulate(self._columns())
        node = sum(jnp.where(each < for_node * total, 1.0, 0.0) for each in below)
        v = materialize(node + _PLACES[0] + first - second)
        z = v * lax.rsqrt(1 - (v / _REACH) ** 2)
        point = self.centre + jnp.sum(self.root * z, axis=1)
        if self.p_spike is not None:
            is_spike = uniform(rng_key, 3 * size) < self.p_spike
            point = jnp.where(is_spike, Axes(self.centre, self.root).at_spike(point), point)
        return (point := materialize(point)), self._logdensity(v, point)

    def logdensity(self, point: Array) -> Array:
        """Evaluate the normalised log density at one point."""
        z = jnp.sum(invert_lower(self.root.T).T * (point - self.centre), axis=1)
        return self._logdensity(z * lax.rsqrt(1 + (z / _REACH) ** 2), point)

    def _columns(self) -> list[Array]:
        """Return each node's masses apart, since XLA would not vectorise so short an axis."""
        return [self.masses[:, node].astype(float) for node in range(NUM_NODES)]

    def _logdensity(self, v: Array, point: Array) -> Array:
        columns = self._columns()
        pairs = zip(columns, _PLACES, strict=True)
        height = sum(mass * jnp.maximum(1 - jnp.abs(v - place), 0.0) for mass, place in pairs)
        room = jnp.maximum(1 - (v / _REACH) ** 2, 0.0)
        each = height / sum(columns) * room * jnp.sqrt(room) / jnp.diag(self.root)
        if self.p_spike is not None:
            last = jnp.where(point[-1] == 0, self.p_spike, (1 - self.p_spike) * each[-1])
            each = each.at[-1].set(last)
        return jnp.sum(log(each))


def tabulate(
    logdensity_fn: Callable[[Array], Array], axes: Axes, *, has_spike: bool = False
) -> tuple[Array, Tabulated]:
    """Return a density's log integral and a proposal for it, as if it factorised along the axes.

    The axes should be nearly right, as those from Newton's method are for a smooth density. They
    are corrected if the nodes miss the peak, as they may at a kink or a step.
    """
    size = len(axes.centre)

    def evaluate(carry: tuple[Array, Axes, Array]) -> tuple[Array, Axes, Array]:
        number, axes, log_values = carry
        is_kept = is_resolved(log_values)
        axes = jax.tree.map(materialize, select(is_kept, axes, axes.corrected(log_values)))
        return number + 1, axes, jax.vmap(jax.vmap(logdensity_fn))(axes.nodes())

    def is_needed(carry: tuple[Array, Axes, Array]) -> Array:
        number, _, log_values = carry
        return (number == 0) | (number <= _MAX_CORRECTIONS) & batch_max(~is_resolved(log_values))

    # The loop starts from the values that the axes predict, so the density is compiled only once.
    first = (jnp.asarray(0), axes, jnp.tile(-(OFFSETS**2) / 2, (size, 1)))
    _, axes, log_values = lax.while_loop(is_needed, evaluate, first)
    by_axis = logsumexp(log_masses(log_values), axis=1) + jnp.log(jnp.diag(axes.root))
    proposal = Tabulated.of(axes, log_values)
    if has_spike:
        log_spike = jnp.fmax(logdensity_fn(axes.at_spike(axes.centre)), -jnp.inf)
        by_axis = by_axis.at[-1].set(jnp.logaddexp(by_axis[-1], log_spike))
        p_spike = jnp.nan_to_num(jnp.exp(log_spike - by_axis[-1]))
        proposal = proposal._replace(p_spike=jnp.clip(p_spike, _SPIKE_FLOOR, 1 - _SPIKE_FLOOR))
    log_integral = jnp.sum(by_axis)
    if size > 1:
        log_integral -= (size - 1) * logdensity_fn(axes.centre)
    return log_integral, proposal
