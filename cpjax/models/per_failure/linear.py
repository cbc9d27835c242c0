"""The dynamic linear extension on Ruggeri and Soyer's slides."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels import Kernel, gibbs, random_walk, sequence
from cpjax.kernels.chain import Chain, site_walk
from cpjax.models.per_failure.target import (
    Links,
    Position,
    ShapeTarget,
    draw_log_variance,
    log_normal,
)
from cpjax.numerics.random import normal, subkey
from cpjax.priors import BetaPrior, GammaPrior


class LinearTarget(ShapeTarget):
    """``log beta_i = theta_i + epsilon_i``, and ``theta_i ~ N(b theta_(i-1), sigma^2)``.

    The ``path`` is theta and the ``noise`` is epsilon. The slides also multiply theta by a loading.
    That is fixed at 1, since it cannot be told from the scale of theta.
    """

    start_mean: Array | float
    persistence_prior: BetaPrior
    noise_precision_prior: GammaPrior

    def links(self, position: Position) -> Links:
        intercept = jnp.zeros(self.is_live.shape).at[0].set(self.start_mean)
        log_sd = jnp.full_like(intercept, position["log_variance"] / 2)
        return Links(intercept, jax.nn.sigmoid(position["logit_persistence"]), log_sd)

    def log_shape(self, position: Position) -> Array:
        return position["path"] + position["noise"]

    def log_hyperprior(self, position: Position) -> Array:
        log_sd = position["log_noise_variance"] / 2
        return (
            self.persistence_prior.logdensity(position["logit_persistence"])
            + self.noise_precision_prior.logdensity(-2 * log_sd)
            + jnp.sum(log_normal(position["noise"] / jnp.exp(log_sd), log_sd), where=self.is_live)
        )

    def sample_hyperprior(self, rng_key: Array, log_variance: Array) -> Position:
        log_noise_variance = -self.noise_precision_prior.sample(subkey(rng_key, 0))
        return self._hyperparameters(rng_key, log_noise_variance)

    def starting_hyperparameters(self, rng_key: Array, log_variance: Array) -> Position:
        return self._hyperparameters(rng_key, log_variance)

    def _hyperparameters(self, rng_key: Array, log_noise_variance: Array) -> Position:
        return {
            "logit_persistence": self.persistence_prior.sample(subkey(rng_key, 1)),
            "log_noise_variance": log_noise_variance,
            "noise": jnp.exp(log_noise_variance / 2)
            * normal(subkey(rng_key, 2), self.is_live.shape),
        }

    def redraw_noise_variance(self, rng_key: Array, position: Position) -> Position:
        """Draw the variance of epsilon from its conditional distribution."""
        evidence = self.intervals.num_live, jnp.sum(position["noise"] ** 2, where=self.is_live)
        drawn = draw_log_variance(rng_key, self.noise_precision_prior, *evidence)
        return position | {"log_noise_variance": drawn}

    def noise_chain(self, position: Position) -> Chain:
        """The density of the noise, given all else."""
        chain = self.chain(position | {"path": position["noise"], "noise": position["path"]})
        precision = jnp.exp(-position["log_noise_variance"])
        return chain._replace(link=lambda _index, _previous, value: -precision * value**2 / 2)

    def standardise(self, position: Position) -> Position:
        noise = position["noise"] * jnp.exp(-position["log_noise_variance"] / 2)
        return super().standardise(position) | {"noise": jnp.where(self.is_live, noise, 0.0)}

    def restore(self, standard: Position) -> tuple[Position, Array]:
        log_sd = standard["log_noise_variance"] / 2
        noise = jnp.exp(log_sd) * standard["noise"]
        position, log_jacobian = super().restore(standard | {"noise": noise})
        return position, log_jacobian + self.intervals.num_live * log_sd

    def standard_scales(self) -> dict[str, Array | float]:
        own = {"noise": 1.0, "log_noise_variance": 0.7, "logit_persistence": 1.0}
        return super().standard_scales() | own

    def observe(self, position: Position) -> dict[str, Array]:
        return super().observe(position) | {
            "persistence": jax.nn.sigmoid(position["logit_persistence"]),
            "noise": jnp.exp(position["log_noise_variance"]),
            "last_state": position["path"][self.intervals.num_live - 1],
        }


def linear_moves(target: LinearTarget) -> Kernel:
    """One-at-a-time updates of what the extension adds."""

    def step_sizes(position: Position) -> Array:
        return 2.4 / jnp.sqrt(jnp.exp(-position["log_noise_variance"]) + target.information)

    return sequence(
        site_walk("noise", target.noise_chain, step_sizes, "noise"),
        gibbs(target.redraw_noise_variance, "noise variance"),
        random_walk(
            target.log_prior, 1.5, part=lambda at: at["logit_persistence"], name="persistence"
        ),
    )
