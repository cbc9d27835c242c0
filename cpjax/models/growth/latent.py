"""The growth models in which each fix has a random effect of its own.

The position holds those effects as ``noise`` whose prior is free of the parameters, which spares
the sampler a funnel.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import logit, ndtri
from numpy.random import Generator

from cpjax.data.times import Floats
from cpjax.models.growth.target import GrowthPredictive, GrowthTarget, Position, Values
from cpjax.numerics.random import subkey, uniform_array
from cpjax.predictive.failures import Interval
from cpjax.predictive.subsample import Subsample


class Effect(NamedTuple):
    """What a fix does to the rate.

    Attributes
    ----------
    apply
        ``(xp, parameters, noise) -> (factor, inflow)``, where `xp` is NumPy or `jax.numpy`.
    is_normal, noise_per_fix
        Whether the noise is normal or else logistic, and how many values a fix takes.
    """

    apply: Callable[[Any, Values, Any], tuple[Any, Any]]
    is_normal: bool
    noise_per_fix: int


def _log_normal_factor(xp: Any, values: Values, noise: Any) -> tuple[Any, Any]:
    """`growth` and `spread` are the mean and standard deviation of the theta_i."""
    return xp.exp(-values["growth"] - values["spread"] * noise[0]), 0.0


def _dirichlet_shares(xp: Any, values: Values, noise: Any) -> tuple[Any, Any]:
    """(alpha, beta, 1 - alpha - beta) is Dirichlet(1, 1, c) at each fix.

    c and mu follow from `ratio` and `limit_rate`, so that the mean rate is the constant model's.
    """
    concentration = 2 * values["ratio"] / (1 - values["ratio"])
    # Stick-breaking, in which each Beta(1, c) share is 1 - U^(1 / c).
    log_uniforms = -xp.logaddexp(0.0, -noise)
    not_alpha = xp.exp(log_uniforms[0] / (concentration + 1))
    beta = -not_alpha * xp.expm1(log_uniforms[1] / concentration)
    return not_alpha - beta, 2 * values["limit_rate"] * beta


LOG_NORMAL_FACTOR = Effect(_log_normal_factor, is_normal=True, noise_per_fix=1)
DIRICHLET_SHARES = Effect(_dirichlet_shares, is_normal=False, noise_per_fix=2)


class LatentTarget(GrowthTarget):
    """Each fix multiplies the rate by a factor, and adds an inflow."""

    effect: Effect = dataclasses.field(metadata={"static": True})

    max_failures = 1000  # because NUTS uses a dense matrix over the noise
    evidence_draws = 0

    def rates(self, position: Position) -> Array:
        values = self.values(position)
        effects = jnp.broadcast_arrays(*self.effect.apply(jnp, values, position["noise"]))
        return lax.scan(lambda rate, by: (rate * by[0] + by[1], rate), values["rate"], effects)[1]

    def log_prior(self, position: Position) -> Array:
        distribution = stats.norm if self.effect.is_normal else stats.logistic
        return super().log_prior(position) + jnp.sum(distribution.logpdf(position["noise"]))

    def _noise(self, rng_key: Array) -> Position:
        uniforms = uniform_array(
            subkey(rng_key, 100), (self.effect.noise_per_fix, len(self.gaps.lengths))
        )
        return {"noise": ndtri(uniforms) if self.effect.is_normal else logit(uniforms)}

    def sample_prior(self, rng_key: Array) -> Position:
        return super().sample_prior(rng_key) | self._noise(rng_key)

    def rough_position(self, rng_key: Array) -> Position:
        return super().rough_position(rng_key) | self._noise(rng_key)

    def observe(self, position: Position) -> dict[str, Array]:
        rates = jnp.where(self.gaps.is_live, self.rates(position) / self.time_scale, jnp.nan)
        return super().observe(position) | {"intensity": rates}

    def past_integrals(self, chosen: Subsample, lengths: Floats) -> Floats:
        return chosen["intensity"] * lengths

    def predictive(self, chosen: Subsample) -> GrowthPredictive:
        return _LatentPredictive(None, self.effect, chosen)


@dataclass(frozen=True)
class _LatentPredictive(GrowthPredictive):
    effect: Effect
    chosen: Subsample

    def intervals(self, generator: Generator) -> Iterator[Interval]:
        rates = self.chosen["current_rate"]
        draw = generator.normal if self.effect.is_normal else generator.logistic
        while True:
            yield Interval.until_failure(generator, rates)
            factor, inflow = self.effect.apply(
                np, self.chosen, draw(size=(self.effect.noise_per_fix, len(rates)))
            )
            with np.errstate(over="ignore"):
                rates = np.minimum(rates * factor + inflow, 1e300)
