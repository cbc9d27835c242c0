"""What the approximations have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from cpjax.numerics.random import subkey, uniform

LogDensity = Callable[[Any], Array]


class Proposal(Protocol):
    """A distribution on vectors that is quick to draw from and to evaluate."""

    @property
    def centre(self) -> Array:
        """A typical point."""
        ...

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
    def centre(self) -> Array:
        return jnp.zeros(0)

    @property
    def spread(self) -> Array:
        return jnp.zeros(0)

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros(())

    def logdensity(self, point: Array) -> Array:
        return jnp.zeros(())


class Mixture(NamedTuple):
    """The `main` proposal, with a `share` of the draws from a `defensive` one."""

    main: Proposal
    defensive: Proposal
    share: float

    @property
    def centre(self) -> Array:
        return self.main.centre

    @property
    def spread(self) -> Array:
        return self.main.spread

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        key = subkey(rng_key, 0)
        point = jnp.where(
            uniform(rng_key) < self.share, self.defensive.draw(key)[0], self.main.draw(key)[0]
        )
        return point, self.logdensity(point)

    def logdensity(self, point: Array) -> Array:
        return jnp.logaddexp(
            jnp.log1p(-self.share) + self.main.logdensity(point),
            jnp.log(self.share) + self.defensive.logdensity(point),
        )


class Sheared(NamedTuple):
    """The proposal of ``x + shift(x)``, for an x from `inner`.

    The shift must not depend on the coordinates that it moves, so that it keeps volumes.
    """

    inner: Proposal
    shift: Callable[[Array], Array]

    @property
    def centre(self) -> Array:
        return self.inner.centre + self.shift(self.inner.centre)

    @property
    def spread(self) -> Array:
        return self.inner.spread

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        point, logdensity = self.inner.draw(rng_key)
        return point + self.shift(point), logdensity

    def logdensity(self, point: Array) -> Array:
        return self.inner.logdensity(point - self.shift(point))
