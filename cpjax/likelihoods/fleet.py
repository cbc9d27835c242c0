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
from cpjax.numerics.padding import doubling_lengths, padded_length

# The number of pieces in the approximation from which proposals are built. More pieces would make
# better proposals, but every entry of a proposal table sums over them.
COARSE_PIECES = 24

# A segment in which no system was observed gets this mean number, so that its log stays finite.
_MIN_SYSTEMS = 1e-200
# Padding to 3, 6, 12, ... lets fleets share compiled programs, and meets COARSE_PIECES exactly.
_LENGTHS = doubling_lengths(3, finer_above=2**40, per_doubling=1)


class AtRisk(NamedTuple):
    """The number of systems under observation, as a step function of age.

    ``systems[i]`` are observed over ``(edges[i], edges[i + 1]]``. Padding has zero length.
    """

    edges: Array
    systems: Array

    def at(self, times: Array) -> Array:
        """The number of systems under observation just after each of these times."""
        return take(self.systems, count_at_most(self.edges, times) - 1)

    def log_exposure(self, intensity: Intensity, start: Array, stop: Array, shape: Array) -> Array:
        """The log of the fleet's expected number of failures in (start, stop], at a rate of 1."""
        whole = intensity.log_increment(start, stop, shape)
        start, stop, shape = (jnp.asarray(x)[..., None] for x in (start, stop, shape))
        low, high = (jnp.clip(edges, start, stop) for edges in (self.edges[:-1], self.edges[1:]))
        is_inside = high > low
        ends = jnp.where(is_inside, low, start), jnp.where(is_inside, high, stop)
        fractions = jnp.exp(intensity.log_increment(*ends, shape) - whole[..., None])
        mean = jnp.sum(jnp.where(is_inside, self.systems * fractions, 0.0), axis=-1)
        return jnp.where(
            jnp.isfinite(whole), whole + jnp.log(jnp.maximum(mean, _MIN_SYSTEMS)), whole
        )

    def coarse(self) -> "AtRisk":
        """Merge pieces, for a cheaper approximation that is only used to build proposals.

        Each merged piece keeps its true total time under observation.
        """
        if len(self.systems) <= COARSE_PIECES:
            return self
        lengths = jnp.diff(self.edges)
        kept = jnp.arange(COARSE_PIECES + 1) * jnp.sum(lengths > 0) // COARSE_PIECES
        totals = jnp.cumulative_sum(self.systems * lengths, include_initial=True)
        means = jnp.diff(totals[kept]) / jnp.diff(self.edges[kept])
        return AtRisk(self.edges[kept], jnp.nan_to_num(means))


def pad_at_risk(starts: NDArray[np.floating], ends: NDArray[np.floating]) -> AtRisk:
    """Build a padded `AtRisk` from each system's window of observation, in rescaled time."""
    edges = np.unique(np.append(starts, ends))
    systems = np.subtract(*(np.searchsorted(np.sort(x), edges[1:]) for x in (starts, ends)))
    padding = (0, padded_length(len(systems), _LENGTHS) - len(systems))
    return AtRisk(
        jnp.asarray(np.pad(edges, padding, "edge")), jnp.asarray(np.pad(systems * 1.0, padding))
    )
