"""The nodes at which the shared parameters are tabulated, and the proposal for those parameters.

Given the shared parameters, the posterior factorises over the segments. But they trade off against
the number of changes, since many changes can mimic noise. So the engine keeps a table at each of a
few *nodes* on a line. Each table gives

    p(shared, data) = p(shared) * sum over all partitions of p(partition, data | shared)

at its node, and these values shape the proposal along the line. The first nodes span the prior, and
each round closes in on the peak.

With several shared coordinates, the line follows the one that the partition most affects. That is
first judged from a few likely partitions. They would miss a minor mode, so the tables at some
*probes* on the other axes can overrule them. Across the line, the proposal follows the density
given one typical partition at each node.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.laplace import newton
from cpjax.approximations.tabulated import NUM_NODES, OFFSETS, Axes, Tabulated, tabulate
from cpjax.numerics.arrays import materialize, take_row
from cpjax.numerics.linalg import cholesky, invert_lower
from cpjax.numerics.random import subkey

# Uncertainty about the partition widens an axis by at most this factor at first. The tables at the
# nodes then correct it.
_MAX_WIDENING = 3.0
# At most this many axes are probed, besides the line.
_MAX_PROBED = 3

PROBE_NODES = np.array([1, NUM_NODES - 2])
"""The two nodes of an axis at which it is probed, three standard deviations from the centre."""


class SharedProposal(NamedTuple):
    """The proposal for d shared coordinates, as distances along some axes.

    Attributes
    ----------
    axes, inverse, log_volume
        The axes, of which the first is the line, and the inverse and log determinant of their
        matrix.
    along
        The proposal for the distance along the line.
    across
        For each node, the proposal for the other distances. It is None if there are none.
    """

    axes: Axes
    inverse: Array
    log_volume: Array
    along: Tabulated
    across: Tabulated | None

    @classmethod
    def of(cls, axes: Axes, log_values: Array, across: Tabulated | None) -> "SharedProposal":
        """Make the proposal from the log marginal posterior at the nodes."""
        root = axes.root
        along = Tabulated.of(_standard(1), jnp.broadcast_to(log_values, (1, NUM_NODES)))
        factor = cholesky(root @ root.T) if len(root) else root
        inverse = root.T @ invert_lower(factor).T @ invert_lower(factor)
        return cls(axes, inverse, jnp.sum(jnp.log(jnp.diag(factor))), along, across)

    def _across_at(self, along: Array) -> Tabulated:
        return jax.tree.map(lambda x: take_row(x, _nearest(along)), self.across)

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        """Draw the shared coordinates, and return them with their log density."""
        if not len(self.inverse):
            return jnp.zeros(0), jnp.zeros(())
        z, logdensity = self.along.draw(subkey(rng_key, 0))
        if self.across is not None:
            others, of_others = self._across_at(z[0]).draw(subkey(rng_key, 1))
            z, logdensity = jnp.append(z, others), logdensity + of_others
        point = materialize(self.axes.centre + jnp.sum(self.axes.root * z, axis=1))
        return point, logdensity - self.log_volume

    def logdensity(self, point: Array) -> Array:
        """Evaluate the normalised log density of some shared coordinates."""
        if not len(point):
            return jnp.zeros(())
        z = jnp.sum(self.inverse * (point - self.axes.centre), axis=1)
        of_others = 0.0 if self.across is None else self._across_at(z[0]).logdensity(z[1:])
        return self.along.logdensity(z[:1]) + of_others - self.log_volume

    def node_at(self, point: Array) -> Array | int:
        """Return the index of the node that is nearest to some shared coordinates."""
        return _nearest(jnp.sum(self.inverse[0] * (point - self.axes.centre))) if len(point) else 0


def _standard(size: int) -> Axes:
    return Axes(jnp.zeros(size), jnp.eye(size))


def _nearest(along: Array) -> Array:
    """Return the index of the node that is nearest to a distance along the line."""
    is_past = (jnp.where(along > x, jnp.int32(1), 0) for x in (OFFSETS[1:] + OFFSETS[:-1]) / 2)
    return materialize(sum(is_past, jnp.int32(0)))


def moved_along(axes: Axes, log_values: Array) -> Axes:
    """Move and scale the line, to suit the log marginal posterior at its nodes."""
    line = Axes(axes.centre, axes.root[:, :1]).corrected(log_values[None])
    return Axes(line.centre, axes.root.at[:, :1].set(line.root))


def integrate_across(
    logdensity_fn: Callable[[Array], Array], axes: Axes, node: Array
) -> tuple[Array, Tabulated]:
    """Return a density's log integral across a node, less its log value there, and a proposal."""
    size = len(node) - 1
    log_integral, proposal = tabulate(
        lambda z: logdensity_fn(node + axes.root[:, 1:] @ z), _standard(size)
    )
    return log_integral - logdensity_fn(node), proposal


def nodes_on(axes: Axes) -> Array:
    """Return the nodes as rows. With no shared parameters there is one, empty, row."""
    return axes.nodes()[0] if len(axes.centre) else jnp.zeros((1, 0))


def probes_off(axes: Axes) -> Array:
    """Return the probes as rows, with a pair for each of the first few axes after the line."""
    probes = axes.nodes()[1 : _MAX_PROBED + 1, PROBE_NODES]
    return probes.reshape(2 * len(probes), len(axes.centre))


def fit_axes(
    logdensity_fn: Callable[[Array, Array], Array], count: int, start: Array, scales: Array
) -> Axes:
    """Fit axes to the posterior, the first along the coordinate that the partition most affects.

    `logdensity_fn(number, point)` is the log density of the shared coordinates, given one of
    `count` partitions that were drawn at `start`. By Louis's (1982) identity, their marginal
    precision is the conditional one less the covariance of the gradient over those partitions.
    """
    centre, root = newton(partial(logdensity_fn, jnp.int32(0)), start, scales)
    covariance = root @ root.T
    gradients = lax.map(
        lambda number: jax.jacfwd(partial(logdensity_fn, number))(centre),
        jnp.arange(count, dtype=jnp.int32),
    )
    missing = jnp.var(jnp.nan_to_num(gradients) @ covariance, axis=0) / jnp.diag(covariance)
    order = jnp.argsort(-missing)
    # A triangular root keeps each axis near one coordinate, whose prior may make it very skewed.
    root = cholesky(covariance[order][:, order])[jnp.argsort(order)]
    widening = lax.rsqrt(jnp.maximum(1 - jnp.max(missing), _MAX_WIDENING**-2))
    return Axes(centre, root * jnp.where(np.arange(len(start)) == 0, widening, 1.0))
