"""The growth models in which each fix has a random effect of its own.

The position holds those effects as ``noise`` whose prior is free of the parameters, which spares
the sampler a funnel.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import logit, ndtri
from numpy.random import Generator

from cpjax.data.times import Floats
from cpjax.models.future import Chosen, Stretch
from cpjax.models.growth.target import GrowthFuture, GrowthTarget, Position, Values
from cpjax.numerics.random import subkey, uniform_array


class LatentTarget(GrowthTarget):
    """Each fix multiplies the rate by a factor, and adds an inflow."""

    is_normal: ClassVar[bool]  # or else the noise is logistic
    noise_per_fix: ClassVar[int]

    @staticmethod
    @abstractmethod
    def effect(xp: Any, values: Values, noise: Any) -> tuple[Any, Any]:
        """The factor and the inflow, by the functions of `xp`: NumPy or `jax.numpy`."""

    def rates(self, position: Position) -> Array:
        values = self.values(position)
        effects = jnp.broadcast_arrays(*self.effect(jnp, values, position["noise"]))
        return lax.scan(lambda rate, by: (rate * by[0] + by[1], rate), values["rate"], effects)[1]

    def log_prior(self, position: Position) -> Array:
        law = stats.norm if self.is_normal else stats.logistic
        return super().log_prior(position) + jnp.sum(law.logpdf(position["noise"]))

    def _noise(self, rng_key: Array) -> Position:
        uniforms = uniform_array(subkey(rng_key, 100), (self.noise_per_fix, len(self.gaps.lengths)))
        return {"noise": ndtri(uniforms) if self.is_normal else logit(uniforms)}

    def sample_prior(self, rng_key: Array) -> Position:
        return super().sample_prior(rng_key) | self._noise(rng_key)

    def rough_position(self, rng_key: Array) -> Position:
        return super().rough_position(rng_key) | self._noise(rng_key)

    def observe(self, position: Position) -> dict[str, Array]:
        rates = jnp.where(self.gaps.is_live, self.rates(position) / self.time_scale, jnp.nan)
        return super().observe(position) | {"intensity": rates}

    def past_integrals(self, chosen: Chosen, lengths: Floats) -> Floats:
        return chosen["intensity"] * lengths

    def future(self, chosen: Chosen) -> GrowthFuture:
        return _LatentFuture(None, type(self), chosen)


@dataclass(frozen=True)
class _LatentFuture(GrowthFuture):
    law: type[LatentTarget]
    chosen: Chosen

    def stretches(self, generator: Generator) -> Iterator[Stretch]:
        rates = self.chosen["current_rate"]
        draw = generator.normal if self.law.is_normal else generator.logistic
        while True:
            yield Stretch.until_failure(generator, rates)
            factor, inflow = self.law.effect(
                np, self.chosen, draw(size=(self.law.noise_per_fix, len(rates)))
            )
            with np.errstate(over="ignore"):
                rates = np.minimum(rates * factor + inflow, 1e300)


class GaudoinLavergneSolerTarget(LatentTarget):
    """`growth` and `spread` are the mean and standard deviation of the theta_i."""

    formula = "the one before, times exp(-theta), with theta ~ N(growth, spread^2)"
    is_normal = True
    noise_per_fix = 1

    @staticmethod
    def effect(xp: Any, values: Values, noise: Any) -> tuple[Any, Any]:
        return xp.exp(-values["growth"] - values["spread"] * noise[0]), 0.0


class VaryingGaudoinTarget(LatentTarget):
    """(alpha, beta, 1 - alpha - beta) is Dirichlet(1, 1, c) at each fix.

    c and mu follow from `ratio` and `limit_rate`, so that the mean rate is the constant model's.
    """

    formula = "(1 - alpha - beta) times the one before, plus 2 beta limit_rate"
    is_normal = False
    noise_per_fix = 2

    @staticmethod
    def effect(xp: Any, values: Values, noise: Any) -> tuple[Any, Any]:
        concentration = 2 * values["ratio"] / (1 - values["ratio"])
        # Stick-breaking, in which each Beta(1, c) share is 1 - U^(1 / c).
        log_uniforms = -xp.logaddexp(0.0, -noise)
        not_alpha = xp.exp(log_uniforms[0] / (concentration + 1))
        beta = -not_alpha * xp.expm1(log_uniforms[1] / concentration)
        return not_alpha - beta, 2 * values["limit_rate"] * beta
