"""The Gamma-Poisson update, which every model with a conjugate rate uses.

A rate M with a Gamma(a, b) prior and the likelihood ``M^n exp(-M E)``, raised to the power w, has
the posterior Gamma(a + w n, b + w E). All functions are elementwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from cpjax.numerics.arrays import log_add_exp, temper
from cpjax.numerics.random import log_gamma, log_gamma_envelope, try_log_gamma


class GammaPosterior(NamedTuple):
    """The shape of a Gamma distribution, and the log of its rate."""

    shape: Array
    log_rate: Array

    @property
    def log_rate_factor(self) -> Array:
        """The part of `log_normalizer` that depends on the exposure."""
        return -self.shape * self.log_rate

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of ``M^(shape - 1) exp(-rate M)``."""
        return gammaln(self.shape) + self.log_rate_factor

    @property
    def log_envelope(self) -> Array:
        """`log_normalizer` less the log probability that `try_sample` succeeds."""
        return log_gamma_envelope(self.shape) + self.log_rate_factor

    def sample(self, rng_key: Array) -> Array:
        """The log of a draw."""
        return log_gamma(rng_key, self.shape) - self.log_rate

    def try_sample(self, for_normal: Array, for_accept: Array) -> tuple[Array, Array]:
        """One round of rejection sampling from two uniforms: a log, and whether it is a draw."""
        value, succeeded = try_log_gamma(for_normal, for_accept, self.shape)
        return value - self.log_rate, succeeded


def gamma_poisson(
    shape: ArrayLike,
    rate: ArrayLike,
    count: ArrayLike,
    exposure: ArrayLike,
    weight: ArrayLike = 1.0,
    *,
    is_log: bool = False,
) -> GammaPosterior:
    """The posterior of M under a Gamma(`shape`, `rate`) prior.

    With `is_log`, `exposure` is the log of one that may overflow or underflow.
    """
    if is_log:
        weighted = jnp.where(jnp.greater(weight, 0), jnp.log(weight) + exposure, -jnp.inf)
        log_rate = log_add_exp(weighted, jnp.log(rate))
    else:
        log_rate = jnp.log(temper(exposure, weight) + rate)
    return GammaPosterior(jnp.multiply(weight, count) + shape, log_rate)
