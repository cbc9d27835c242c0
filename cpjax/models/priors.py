"""Priors on parameters that positions hold as logs or logits."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.numerics.random import log_gamma


class GammaPrior(NamedTuple):
    """Gamma(shape, rate), with its normalising constant worked out once."""

    shape: Array | float
    rate: Array | float
    log_constant: Array | float

    @classmethod
    def of(cls, shape: float, rate: float) -> Self:
        """The prior with these values."""
        return cls(shape, rate, shape * math.log(rate) - math.lgamma(shape))

    def logdensity(self, log_value: Array) -> Array:
        """The log density of the parameter's log."""
        return self.log_constant + self.shape * log_value - self.rate * jnp.exp(log_value)

    def sample(self, rng_key: Array, size: tuple[int, ...] = ()) -> Array:
        """Logs of draws."""
        return log_gamma(rng_key, jnp.full(size, self.shape)) - jnp.log(self.rate)


class BetaPrior(NamedTuple):
    """Beta(a, b), with its normalising constant worked out once."""

    a: Array | float
    b: Array | float
    log_constant: Array | float

    @classmethod
    def of(cls, a: float, b: float) -> Self:
        """The prior with these values."""
        return cls(a, b, math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))

    def logdensity(self, logit: Array) -> Array:
        """The log density of the parameter's logit."""
        return self.log_constant + self.a * logit - (self.a + self.b) * jax.nn.softplus(logit)

    def sample(self, rng_key: Array, successes: ArrayLike = 0, failures: ArrayLike = 0) -> Array:
        """The logit of a draw, given these trials."""
        logs = log_gamma(rng_key, jnp.array([self.a + successes, self.b + failures]))
        return logs[0] - logs[1]
