"""Where to tabulate the shared parameters, and a proposal for them.

Given the shared parameters, the posterior factorises over the segments again. So the engine keeps a
table at each of a few nodes: a centre and four more along each coordinate, or for two coordinates a
square of 25, which also shows how they trade off. The evidence of those tables
is the marginal posterior of the shared parameters, to which the next nodes are fitted.

Four outer nodes along each coordinate span the prior. Without them, a chain that starts in a
distant minor mode would have so large an importance weight that it never left.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.approximations.base import Mixture, PointMass, Proposal
from cpjax.approximations.student_t import StudentT
from cpjax.numerics.linalg import cholesky, invert_lower

_SPACING = 1.2  # in standard deviations
_OFFSETS = _SPACING * np.arange(-2, 3)
_LATTICE = np.array(list(itertools.product(_OFFSETS, repeat=2)))
_MIN_ZOOM, _MAX_ZOOM = 0.2, 2.0  # a parabola through distant nodes is only a rough guide
_MAX_DROP = 1e12
_MIN_WIDENING = 4.0  # which keeps the outer nodes clear of the inner ones
_WIDE_SHARE = 0.02


class Location(NamedTuple):
    """The centre and the standard deviation of each shared coordinate, and their correlations."""

    centre: Array
    scale: Array
    correlation: Array

    def nodes(self) -> Array:
        """A row for each node. With no shared parameters there is one, and it is empty."""
        size = len(self.centre)
        steps = _LATTICE if size == 2 else np.pad(_along_axes(size), ((1, 0), (0, 0)))
        return self.centre + self.scale * steps

    def refit(self, log_posterior: Array) -> "Location":
        """From the log posterior at the `nodes`."""
        values = jnp.fmax(log_posterior - jnp.nanmax(log_posterior), -_MAX_DROP)
        correlation = self.correlation
        if len(self.centre) == 2:
            square = values.reshape(len(_OFFSETS), -1)
            along_axes = jnp.stack([logsumexp(square, axis=1), logsumexp(square, axis=0)])
            correlation = _lattice_correlation(values)
        else:
            along_axes = jnp.insert(values[1:].reshape(-1, len(_OFFSETS) - 1), 2, values[0], axis=1)
        shift, zoom = jax.vmap(_fit_peak)(along_axes)
        return Location(self.centre + self.scale * shift, self.scale * zoom, correlation)

    def widened(self, prior_scale: Array) -> "Location":
        """With the same centre, and at least the spread of the prior."""
        scale = jnp.maximum(prior_scale, _MIN_WIDENING * self.scale)
        return Location(self.centre, scale, jnp.eye(len(scale)))

    def outer_nodes(self, prior_scale: Array) -> Array:
        """Four nodes along each coordinate of the `widened` location."""
        return self.centre + self.widened(prior_scale).scale * _along_axes(len(self.centre))

    def proposal(self, prior_scale: Array) -> Proposal:
        """A Student t, and now and then a `widened` one."""
        if not len(self.centre):
            return PointMass()
        narrow, wide = (each._student_t() for each in (self, self.widened(prior_scale)))
        return Mixture(narrow, wide, _WIDE_SHARE)

    def _student_t(self) -> StudentT:
        inverse = invert_lower(cholesky(self.correlation)) / self.scale
        return StudentT.from_precision(self.centre, inverse.T @ inverse)


def _along_axes(size: int) -> np.ndarray:
    return np.kron(np.eye(size), np.delete(_OFFSETS, 2)[:, None])


def _lattice_correlation(values: Array) -> Array:
    """That of two coordinates, shrunk by the width of a node, from the log density at each."""
    weights = jax.nn.softmax(values)
    deviations = _LATTICE - weights @ _LATTICE
    scatter = jnp.matmul(weights * deviations.T, deviations) + _SPACING**2 / 12 * jnp.eye(2)
    return scatter / jnp.sqrt(jnp.outer(jnp.diag(scatter), jnp.diag(scatter)))


def _fit_peak(values: Array) -> tuple[Array, Array]:
    """The mode and the spread of a log density that is known at the `_OFFSETS`."""
    offsets = jnp.asarray(_OFFSETS)
    middle = jnp.clip(jnp.argmax(values), 1, len(values) - 2)
    left, top, right = values[middle + jnp.arange(-1, 2)]
    curvature = jnp.maximum((2 * top - left - right) / _SPACING**2, _MAX_ZOOM**-2)
    step = jnp.clip((right - left) / (2 * _SPACING * curvature), -3 * _SPACING, 3 * _SPACING)
    # The fit must also span a second mode, and stay wide while the mode lies beyond the nodes.
    weights = jax.nn.softmax(values)
    scatter = jnp.sqrt(weights @ (offsets - weights @ offsets) ** 2)
    overshoot = (jnp.abs(step) - _SPACING) / 2
    spread = jnp.max(jnp.array([lax.rsqrt(curvature), scatter, overshoot]))
    # Once the nodes resolve the density, its mean shows any skew, which its mode does not.
    mode = offsets[middle] + step
    is_resolved = (scatter > _SPACING / 2) & (jnp.abs(mode) < _SPACING)
    return jnp.where(is_resolved, weights @ offsets, mode), jnp.clip(spread, _MIN_ZOOM, _MAX_ZOOM)
