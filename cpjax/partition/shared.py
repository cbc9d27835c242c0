"""Where to tabulate the shared parameters, and a proposal for them.

Given the shared parameters, the posterior factorises over the segments again. So the engine keeps a
table at each of a few nodes: a centre, and four more along each coordinate. The evidence of those
tables is the marginal posterior of the shared parameters, to which the next nodes are fitted.

Four outer nodes along each coordinate span the prior. Without them, a chain that starts in a
distant minor mode would have so large an importance weight that it never left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.base import Mixture, PointMass, Proposal
from cpjax.approximations.student_t import StudentT

_SPACING = 1.2  # in standard deviations
_OFFSETS = _SPACING * np.arange(-2, 3)
_MIN_ZOOM, _MAX_ZOOM = 0.2, 2.0  # a parabola through distant nodes is only a rough guide
_MAX_DROP = 1e12
_MIN_WIDENING = 4.0  # which keeps the outer nodes clear of the inner ones
_WIDE_SHARE = 0.02


class Location(NamedTuple):
    """The centre and the standard deviation of each shared coordinate."""

    centre: Array
    scale: Array

    def nodes(self) -> Array:
        """A row for each node. With no shared parameters there is one, and it is empty."""
        size = len(self.centre)
        steps = np.kron(np.eye(size), np.delete(_OFFSETS, 2)[:, None])
        return self.centre + self.scale * np.pad(steps, ((1, 0), (0, 0)))

    def refit(self, log_posterior: Array) -> "Location":
        """From the log posterior at the `nodes`."""
        values = jnp.fmax(log_posterior - jnp.nanmax(log_posterior), -_MAX_DROP)
        along_axes = jnp.insert(values[1:].reshape(-1, len(_OFFSETS) - 1), 2, values[0], axis=1)
        shift, zoom = jax.vmap(_fit_peak)(along_axes)
        return Location(self.centre + self.scale * shift, self.scale * zoom)

    def widened(self, prior_scale: Array) -> "Location":
        """With the same centre, and at least the spread of the prior."""
        return Location(self.centre, jnp.maximum(prior_scale, _MIN_WIDENING * self.scale))

    def outer_nodes(self, prior_scale: Array) -> Array:
        """The nodes of the `widened` location, but for the centre."""
        return self.widened(prior_scale).nodes()[1:]

    def proposal(self, prior_scale: Array) -> Proposal:
        """A Student t with no correlations, and now and then a `widened` one."""
        if not len(self.centre):
            return PointMass()
        narrow, wide = (
            StudentT.from_precision(each.centre, jnp.diag(each.scale**-2))
            for each in (self, self.widened(prior_scale))
        )
        return Mixture(narrow, wide, _WIDE_SHARE)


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
    return offsets[middle] + step, jnp.clip(spread, _MIN_ZOOM, _MAX_ZOOM)
