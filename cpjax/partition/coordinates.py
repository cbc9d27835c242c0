"""Parameters as unconstrained coordinates, and roughly where each one's prior lies.

A coordinate is a parameter mapped to the real line by its prior: the log of a positive parameter,
or the logit of a probability. A parameter may be an array, and then has a coordinate for each
entry.
"""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.numerics.random import subkey
from cpjax.priors import Prior, SpikeAndSlab

Coordinates = dict[str, Array]
"""The unconstrained coordinates of some parameters, by name."""

# A prior's quartiles only start a search, so a rough estimate from this many draws will do.
_PRIOR_DRAWS = 256
# The interquartile range of a standard normal distribution.
_NORMAL_IQR = 1.349
# The half-width of quadrature's search, in the prior's standard deviations. Data can pull a
# parameter far from its prior, but a wider range spreads the same search points more thinly.
HALF_WIDTH = 60.0


@cache
def _shape(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    prior = structure.unflatten([jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes])
    with jax.enable_x64(True):
        return jax.eval_shape(lambda own: own.sample(jax.random.key(0)), prior).shape


def shape_of(prior: Prior) -> tuple[int, ...]:
    """Return the shape of the parameter that has this prior."""
    leaves, structure = jax.tree.flatten(prior)
    return _shape(structure, tuple(map(np.shape, leaves)))


def size_of(priors: Mapping[str, Prior]) -> int:
    """Count the coordinates of the parameters that have these priors."""
    return sum(math.prod(shape_of(prior)) for prior in priors.values())


def has_spike(priors: Mapping[str, Prior]) -> bool:
    """Return whether a coordinate may be exactly 0. It is then the last in `as_vector`."""
    return any(isinstance(prior, SpikeAndSlab) for prior in priors.values())


def _in_order(priors: Mapping[str, Prior]) -> list[str]:
    return sorted(priors, key=lambda name: (isinstance(priors[name], SpikeAndSlab), name))


def as_vector(coordinates: Mapping[str, Array], priors: Mapping[str, Prior]) -> Array:
    """Join the coordinates of the parameters that have these `priors` into a vector."""
    parts = [jnp.ravel(coordinates[name]) for name in _in_order(priors)]
    return jnp.concatenate(parts, dtype=float) if parts else jnp.zeros(0)


def by_name(vector: Array, priors: Mapping[str, Prior]) -> Coordinates:
    """Split a vector among the parameters that have these `priors`, which undoes `as_vector`."""
    coordinates, first = {}, 0
    for name in _in_order(priors):
        shape = shape_of(priors[name])
        coordinates[name] = vector[first : first + math.prod(shape)].reshape(shape)
        first += math.prod(shape)
    return coordinates


def sample_priors(priors: Mapping[str, Prior], rng_key: Array) -> Coordinates:
    """Draw each parameter's coordinates from its prior, independently."""
    return {name: priors[name].sample(subkey(rng_key, i)) for i, name in enumerate(sorted(priors))}


class Axis(NamedTuple):
    """The range of some coordinates that can hold posterior mass.

    Attributes
    ----------
    centre, scale
        A typical value of each coordinate under its prior, and roughly its standard deviation.
    below, above
        How far the range extends on each side of the centre, in units of the scale.
    """

    centre: Any
    scale: Any
    below: Any
    above: Any

    @classmethod
    def of(cls, priors: Mapping[str, Prior]) -> "Axis":
        """Return the range of all the coordinates of these priors, as vectors like `as_vector`.

        A prior may give its own as the attribute `axis`. Otherwise it comes from the quartiles.
        """

        def of_prior(prior: Prior) -> Axis:
            if isinstance(prior, SpikeAndSlab):
                # Searches start from the centre and are for the slab, so it must miss the spike.
                own = of_prior(prior.slab)
                return own._replace(centre=own.centre + 1e-6 * own.scale)
            if (own := getattr(prior, "axis", None)) is not None:
                return own
            keys = jax.vmap(partial(subkey, jax.random.key(0)))(jnp.arange(_PRIOR_DRAWS))
            low, centre, high = jnp.sort(jax.vmap(prior.sample)(keys), axis=0)[
                _PRIOR_DRAWS // 4 :: _PRIOR_DRAWS // 4
            ]
            reach = jnp.full(centre.shape, HALF_WIDTH)
            return cls(centre, (high - low) / _NORMAL_IQR, reach, reach)

        each = {name: of_prior(prior) for name, prior in priors.items()}
        return cls(*(as_vector({n: x[i] for n, x in each.items()}, priors) for i in range(4)))

    def points(self, count: int) -> Array:
        """Return a row of `count` sorted points for each coordinate, densest near its centre."""
        spaced = jnp.linspace(-jnp.arcsinh(self.below), jnp.arcsinh(self.above), count)
        return (self.centre + self.scale * jnp.sinh(spaced)).T
