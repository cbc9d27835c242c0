"""What the posteriors of the growth models share.

A position is a dict with an unconstrained coordinate for each parameter. A parameter whose name
ends in "rate" is per unit of time.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from cpjax.data.times import Floats
from cpjax.likelihoods.gaps import Gaps
from cpjax.likelihoods.rescaling import log_unit_jacobian
from cpjax.numerics.random import normal, subkey
from cpjax.predictive.failures import StepwisePredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.target import Target

Position = dict[str, Array]
Values = Mapping[str, Any]


class GrowthTarget(Target):
    """Gaps, and an independent prior for each parameter, on the rescaled time.

    Attributes
    ----------
    formula
        How a summary writes the rate after i fixes.
    max_failures
        The longest series that this kind of posterior takes.
    evidence_draws
        The importance draws for its evidence, or 0 if it has too many dimensions for that.
    derived
        The monitored quantities that follow from the parameters.
    """

    gaps: Gaps
    time_scale: Array | float
    priors: dict[str, Any]
    formula: str = dataclasses.field(metadata={"static": True})

    max_failures: ClassVar[int]
    evidence_draws: ClassVar[int]
    derived: ClassVar[tuple[str, ...]] = ("current_rate",)

    def values(self, position: Position) -> dict[str, Array]:
        """The parameters themselves, on the clock."""
        return {name: prior.value(position[name]) for name, prior in self.priors.items()}

    def rates(self, position: Position) -> Array:
        """The rate in each gap, for a model in which the position determines it."""
        raise NotImplementedError

    def log_prior(self, position: Position) -> Array:
        return sum((p.logdensity(position[name]) for name, p in self.priors.items()), jnp.zeros(()))

    def log_likelihood(self, position: Position) -> Array:
        return self.gaps.log_likelihood(self.rates(position))

    def sample_prior(self, rng_key: Array) -> Position:
        return {
            name: self.priors[name].sample(subkey(rng_key, i))
            for i, name in enumerate(sorted(self.priors))
        }

    def rough_position(self, rng_key: Array) -> Position:
        """Values that any series could have, but for the level of the rates."""
        failures, noise = self.gaps.num_failures + 1.0, normal(rng_key, (5,))
        rough = {
            "rate": noise[0] / 2,
            "faults": jnp.log(failures) + jnp.abs(noise[1]),
            "expected_faults": jnp.log(failures) + jnp.abs(noise[1]),
            "ratio": jnp.log(failures) - 1 + noise[1],
            "growth": 2 * noise[1] / failures,
            "fix_probability": 1 + noise[2],
            "limit_rate": noise[2] - 2,
            "birth_rate": noise[2] - 2,
            "spread": (noise[2] - jnp.log(failures)) / 2 - 1,
            "add_share": noise[3],
        }
        return {name: rough[name] for name in self.priors}

    def initial_position(self, rng_key: Array) -> Position:
        position = self.rough_position(subkey(rng_key, 0))
        level = self.log_level(position) + normal(subkey(rng_key, 1)) / 2
        return {name: value + level * name.endswith("rate") for name, value in position.items()}

    def log_level(self, position: Position) -> Array:
        """The log of the factor by which the rates fall short of the failures."""
        return jnp.log((self.gaps.num_failures + 1) / (self.rates(position) @ self.gaps.lengths))

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        gaps, fits = self.gaps.simulate(rng_key, self.rates(position))
        return self.replace(gaps=gaps), fits

    def observe_parameters(self, position: Position) -> dict[str, Array]:
        """The parameters and the log likelihood, in the user's units."""
        log_jacobian = log_unit_jacobian(self.gaps.num_failures, self.time_scale)
        return {
            name: value / self.time_scale if name.endswith("rate") else value
            for name, value in self.values(position).items()
        } | {"log_likelihood": self.log_likelihood(position) + log_jacobian}

    def observe(self, position: Position) -> dict[str, Array]:
        now = self.rates(position)[self.gaps.num_failures] / self.time_scale
        return self.observe_parameters(position) | {"current_rate": now}

    def first_rate(self, draws: Draws) -> Floats:
        """For stored draws, the rate before any fix."""
        return draws["rate"]

    def faults_left(self, draws: Draws) -> Floats | None:
        """For stored draws, the faults that remain, if the draws determine them."""
        return None

    @abstractmethod
    def past_integrals(self, chosen: Subsample, lengths: Floats) -> Floats:
        """For stored draws, the integral of the intensity over gaps of these lengths."""

    @abstractmethod
    def predictive(self, chosen: Subsample) -> "GrowthPredictive":
        """For stored draws, the failures to come."""


@dataclasses.dataclass(frozen=True)
class GrowthPredictive(StepwisePredictive):
    """A posterior predictive that knows how many faults remain, if its model has any."""

    faults_left: Floats | None
