"""What the approximations have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

LogDensity = Callable[[Any], Array]


class Proposal(Protocol):
    """A distribution on vectors that is quick to draw from and to evaluate."""

    @property
    def spread(self) -> Array:
        """Roughly the standard deviation of each coordinate."""
        ...

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        """A point and its log density."""
        ...

    def logdensity(self, point: Array) -> Array:
        """The normalised log density."""
        ...


class PointMass(NamedTuple):
    """The proposal for a vector with no coordinates."""

    @property
    def spread(self) -> Array:
        return jnp.zeros(0)

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros(())

    def logdensity(self, point: Array) -> Array:
        return jnp.zeros(())
