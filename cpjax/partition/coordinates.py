"""The unconstrained coordinates of some parameters: as a vector, and where they can lie."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.numerics.random import subkey
from cpjax.priors import Prior

Coordinates = dict[str, Array]

_PRIOR_DRAWS = 256
_NORMAL_QUARTILES = 1.349  # their distance apart
_REACH = 60.0  # in the prior's spreads, since data can pull a parameter far from its prior


def as_vector(coordinates: Mapping[str, Array], names: Sequence[str]) -> Array:
    """The named scalars in order. There may be none."""
    return jnp.array([coordinates[name] for name in names], float)


def by_name(vector: Array, names: Sequence[str]) -> dict[str, Array]:
    """The inverse of `as_vector`."""
    return {name: vector[i] for i, name in enumerate(names)}


def sample_priors(priors: Mapping[str, Prior], rng_key: Array) -> dict[str, Array]:
    """An independent coordinate from each prior."""
    return {name: priors[name].sample(subkey(rng_key, i)) for i, name in enumerate(sorted(priors))}


class Axis(NamedTuple):
    """The range of one coordinate that can hold posterior mass.

    Attributes
    ----------
    centre, scale
        The bulk of its prior.
    below, above
        How far the range reaches from the centre, in units of the scale.
    left_slope, right_slope
        The steepest that the log of a proposal's tails may fall.
    """

    centre: Any
    scale: Any
    below: Any
    above: Any
    left_slope: Any
    right_slope: Any

    @classmethod
    def of(cls, prior: Prior) -> "Axis":
        """The prior's own ``axis`` if it has one, and otherwise one from its quartiles."""
        if (own := getattr(prior, "axis", None)) is not None:
            return own
        keys = jax.vmap(partial(subkey, jax.random.key(0)))(jnp.arange(_PRIOR_DRAWS))
        low, centre, high = jnp.quantile(jax.vmap(prior.sample)(keys), jnp.array([0.25, 0.5, 0.75]))
        scale = (high - low) / _NORMAL_QUARTILES
        return cls(centre, scale, _REACH, _REACH, 1 / scale, 1 / scale)

    def points(self, count: int) -> Array:
        """Points over the range, crowded near the centre."""
        spaced = jnp.linspace(-jnp.arcsinh(self.below), jnp.arcsinh(self.above), count)
        return self.centre + self.scale * jnp.sinh(spaced)


def centres_and_scales(axes: Sequence[Axis]) -> tuple[Array, Array]:
    """The bulk of several priors, as two vectors."""
    return jnp.array([axis.centre for axis in axes], float), jnp.array(
        [axis.scale for axis in axes], float
    )
