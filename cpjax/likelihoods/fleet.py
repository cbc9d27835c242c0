"""A fleet as the number of systems under observation at each age.

The pooled failures are a Poisson process whose intensity is one system's times that number.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from cpjax.likelihoods.intensities import Intensity
from cpjax.numerics.arrays import count_at_most, take

COARSE_PIECES = 24


class AtRisk(NamedTuple):
    """``systems[i]`` are observed over ``(edges[i], edges[i + 1]]``. Padding has no length."""

    edges: Array
    systems: Array

    def at(self, times: Array) -> Array:
        """The number observed just after each time."""
        return take(self.systems, count_at_most(self.edges, times) - 1)

    def log_exposure(self, intensity: Intensity, start: Array, stop: Array, shape: Array) -> Array:
        """The log of the integral of g over (start, stop], summed over the systems."""
        whole = intensity.log_increment(start, stop, shape)
        start, stop, shape = (jnp.asarray(x)[..., None] for x in (start, stop, shape))
        low, high = (jnp.clip(edges, start, stop) for edges in (self.edges[:-1], self.edges[1:]))
        is_inside = high > low
        ends = jnp.where(is_inside, low, start), jnp.where(is_inside, high, stop)
        shares = jnp.exp(intensity.log_increment(*ends, shape) - whole[..., None])
        mean = jnp.sum(jnp.where(is_inside, self.systems * shares, 0.0), axis=-1)
        # Ages at which nothing was observed get a sliver, so that logs of exposure stay finite.
        return jnp.where(jnp.isfinite(whole), whole + jnp.log(jnp.maximum(mean, 1e-200)), whole)

    def coarse(self) -> "AtRisk":
        """Fewer pieces with the same time under observation, for a table that is only a guide."""
        if len(self.systems) <= COARSE_PIECES:
            return self
        lengths = jnp.diff(self.edges)
        kept = jnp.arange(COARSE_PIECES + 1) * jnp.sum(lengths > 0) // COARSE_PIECES
        totals = jnp.cumulative_sum(self.systems * lengths, include_initial=True)
        means = jnp.diff(totals[kept]) / jnp.diff(self.edges[kept])
        return AtRisk(self.edges[kept], jnp.nan_to_num(means))


def pad_at_risk(starts: NDArray[np.floating], ends: NDArray[np.floating]) -> AtRisk:
    """From each system's window on the clock."""
    edges = np.unique(np.append(starts, ends))
    systems = np.subtract(*(np.searchsorted(np.sort(x), edges[1:]) for x in (starts, ends)))
    size = 3
    while size < len(systems):
        size *= 2
    padding = (0, size - len(systems))
    return AtRisk(
        jnp.asarray(np.pad(edges, padding, "edge")), jnp.asarray(np.pad(systems * 1.0, padding))
    )
