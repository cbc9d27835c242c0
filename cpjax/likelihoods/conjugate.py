"""The Gamma-Poisson update, which every model with a conjugate rate uses.

A rate M with a Gamma(a, b) prior and the likelihood ``M^n exp(-M E)``, raised to the power w, has
the posterior Gamma(a + w n, b + w E). All functions are elementwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from cpjax.numerics.arrays import log, log_add_exp, temper
from cpjax.numerics.random import log_gamma, log_gamma_envelope, try_log_gamma


class GammaPosterior(NamedTuple):
    """A Gamma distribution, given by its shape and the log of its rate."""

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
        """The log area under the rejection envelope of `try_sample`.

        It is `log_normalizer` minus the log probability that a try succeeds.
        """
        return log_gamma_envelope(self.shape) + self.log_rate_factor

    def sample(self, rng_key: Array) -> Array:
        """Draw from the Gamma distribution, and return the log of the draw."""
        return log_gamma(rng_key, self.shape) - self.log_rate

    def try_sample(self, for_normal: Array, for_accept: Array) -> tuple[Array, Array]:
        """Make one try of rejection sampling from two uniforms.

        Returns the log of the candidate, and whether it was accepted as a Gamma draw.
        """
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
    """Update a Gamma(`shape`, `rate`) prior on a Poisson rate by `count` events in an `exposure`.

    `weight` is the power of the likelihood. With `is_log`, `exposure` is given as its log, which
    avoids overflow and underflow.
    """
    if is_log:
        weighted = jnp.where(jnp.greater(weight, 0), log(weight) + exposure, -jnp.inf)
        log_rate = log_add_exp(weighted, log(rate))
    else:
        log_rate = log(temper(exposure, weight) + rate)
    return GammaPosterior(jnp.multiply(weight, count) + shape, log_rate)
