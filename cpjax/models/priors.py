"""Priors on positive parameters, which positions hold as logs."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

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
