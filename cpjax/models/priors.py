"""Priors on parameters that positions hold in unconstrained coordinates."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike

from cpjax.numerics.random import log_gamma, normal, subkey, uniforms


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

    def value(self, log_value: Array) -> Array:
        """The parameter itself."""
        return jnp.exp(log_value)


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

    def value(self, logit: Array) -> Array:
        """The parameter itself."""
        return jax.nn.sigmoid(logit)


class NormalPrior(NamedTuple):
    """A normal prior, on the parameter itself."""

    mean: Array | float
    sd: Array | float

    def logdensity(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.mean, self.sd)

    def sample(self, rng_key: Array) -> Array:
        return self.mean + self.sd * normal(rng_key)

    def value(self, value: Array) -> Array:
        return value


class LogNormalPrior(NormalPrior):
    """A normal prior on the parameter's log."""

    def value(self, value: Array) -> Array:
        return jnp.exp(value)


class HalfNormalPrior(NamedTuple):
    """The size of a normal value about 0, held as its log."""

    scale: Array | float

    def logdensity(self, log_value: Array) -> Array:
        return math.log(2) + stats.norm.logpdf(jnp.exp(log_value), 0.0, self.scale) + log_value

    def sample(self, rng_key: Array) -> Array:
        return jnp.log(self.scale * jnp.abs(normal(rng_key)))

    def value(self, log_value: Array) -> Array:
        return jnp.exp(log_value)


class CountPrior(NamedTuple):
    """A Poisson or geometric count, held as the log of the count plus a uniform fraction.

    The fraction changes nothing, and lets moves for real numbers serve.
    """

    mean: Array | float
    is_poisson: Array | bool

    def logdensity(self, log_value: Array) -> Array:
        count, mean = self.value(log_value), self.mean
        geometric = -count * jnp.log1p(1 / mean) - jnp.log1p(mean)
        return log_value + jnp.where(self.is_poisson, stats.poisson.logpmf(count, mean), geometric)

    def sample(self, rng_key: Array) -> Array:
        for_mean, fraction = uniforms(rng_key, 2)
        mean = self.mean * jnp.where(self.is_poisson, 1.0, -jnp.log(for_mean))
        return jnp.log(jax.random.poisson(subkey(rng_key, 0), mean) + fraction)

    def value(self, log_value: Array) -> Array:
        return jnp.floor(jnp.exp(log_value))
