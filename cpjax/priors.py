"""Priors on parameters that positions hold in unconstrained coordinates.

A positive parameter is held as its log, and a probability as its logit. A prior's `logdensity`
and `sample` work on that coordinate, and its `value` turns the coordinate into the parameter.
"""

import math
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike

from cpjax.numerics.random import log_gamma, normal, subkey, uniforms

__all__ = [
    "BetaPrior",
    "GammaPrior",
    "HalfNormalPrior",
    "LogNormalPrior",
    "LogUniformPrior",
    "NormalPrior",
    "Prior",
    "ScalePrior",
]


class Prior(Protocol):
    """The prior of one real parameter. Any pytree with these three methods will do."""

    def logdensity(self, coordinate: Array, /) -> Array:
        """The normalised log density of the coordinate, elementwise."""
        ...

    def sample(self, rng_key: Array, /) -> Array:
        """One coordinate drawn from the prior."""
        ...

    def value(self, coordinate: Array, /) -> Array:
        """The parameter itself, elementwise."""
        ...


class _Gamma(NamedTuple):
    shape: Array | float
    rate: Array | float
    log_constant: Array | float


class GammaPrior(_Gamma):
    """Gamma(shape, rate), on a parameter that is held as its log.

    The normalising constant is worked out once, unless it is given.
    """

    __slots__ = ()

    def __new__(cls, shape: Any, rate: Any, log_constant: Any = ...) -> Self:
        if log_constant is ...:
            log_constant = shape * math.log(rate) - math.lgamma(shape)
        return super().__new__(cls, shape, rate, log_constant)

    @classmethod
    def of(cls, shape: float, rate: float) -> Self:
        """The same as ``GammaPrior(shape, rate)``."""
        return cls(shape, rate)

    def __str__(self) -> str:
        return f"Gamma({self.shape:.3g}, {self.rate:.3g})"

    def logdensity(self, log_value: Array) -> Array:
        """The log density of the parameter's log."""
        return self.log_constant + self.shape * log_value - self.rate * jnp.exp(log_value)

    def sample(self, rng_key: Array, size: tuple[int, ...] = ()) -> Array:
        """Logs of draws."""
        return log_gamma(rng_key, jnp.full(size, self.shape)) - jnp.log(self.rate)

    def value(self, log_value: Array) -> Array:
        """The parameter itself."""
        return jnp.exp(log_value)


class _Beta(NamedTuple):
    a: Array | float
    b: Array | float
    log_constant: Array | float


class BetaPrior(_Beta):
    """Beta(a, b), on a probability that is held as its logit.

    The normalising constant is worked out once, unless it is given.
    """

    __slots__ = ()

    def __new__(cls, a: Any, b: Any, log_constant: Any = ...) -> Self:
        if log_constant is ...:
            log_constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return super().__new__(cls, a, b, log_constant)

    @classmethod
    def of(cls, a: float, b: float) -> Self:
        """The same as ``BetaPrior(a, b)``."""
        return cls(a, b)

    def __str__(self) -> str:
        return f"Beta({self.a:.3g}, {self.b:.3g})"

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

    def __str__(self) -> str:
        return f"Normal({self.mean:.6g}, sd {self.sd:.3g})"

    def logdensity(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.mean, self.sd)

    def sample(self, rng_key: Array) -> Array:
        return self.mean + self.sd * normal(rng_key)

    def value(self, value: Array) -> Array:
        return value


class LogNormalPrior(NormalPrior):
    """A normal prior on the parameter's log."""

    def __str__(self) -> str:
        return f"LogNormal({self.mean:.3g}, sd {self.sd:.3g})"

    def value(self, value: Array) -> Array:
        return jnp.exp(value)


class LogUniformPrior(NamedTuple):
    """A log that is uniform between two bounds, held as the logit of its place between them."""

    low: Array | float
    high: Array | float

    def __str__(self) -> str:
        return f"LogUniform({self.low:.3g}, {self.high:.3g})"

    def logdensity(self, logit: Array) -> Array:
        return stats.logistic.logpdf(logit)

    def sample(self, rng_key: Array) -> Array:
        return jax.scipy.special.logit(uniforms(rng_key, 1)[0])

    def value(self, logit: Array) -> Array:
        return self.low * jnp.exp(jax.nn.sigmoid(logit) * jnp.log(self.high / self.low))


class HalfNormalPrior(NamedTuple):
    """The size of a normal value about 0, held as its log."""

    scale: Array | float

    def __str__(self) -> str:
        return f"HalfNormal({self.scale:.3g})"

    def logdensity(self, log_value: Array) -> Array:
        return math.log(2) + stats.norm.logpdf(jnp.exp(log_value), 0.0, self.scale) + log_value

    def sample(self, rng_key: Array) -> Array:
        return jnp.log(self.scale * jnp.abs(normal(rng_key)))

    def value(self, log_value: Array) -> Array:
        return jnp.exp(log_value)


class ScalePrior(NamedTuple):
    """The prior of a scale sigma, held as its log, whose `precision` 1 / sigma^2 is Gamma."""

    precision: GammaPrior

    def __str__(self) -> str:
        return f"the root of an Inverse{self.precision}"

    def logdensity(self, log_value: Array) -> Array:
        return math.log(2) + self.precision.logdensity(-2 * log_value)

    def sample(self, rng_key: Array) -> Array:
        return -self.precision.sample(rng_key) / 2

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
