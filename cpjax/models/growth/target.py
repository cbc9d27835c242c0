"""The growth models whose rates follow from a few parameters.

A position is a dict with an unconstrained coordinate for each parameter. A parameter whose name
ends in "rate" is per unit of time.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from cpjax.data.times import Floats
from cpjax.likelihoods.gaps import Gaps
from cpjax.models.base import Target
from cpjax.models.future import Chosen, StepwiseFuture, Stretch
from cpjax.numerics.random import normal, subkey

Position = dict[str, Array]
Values = Mapping[str, Any]


class GrowthTarget(Target):
    """Gaps, and an independent prior for each parameter, on the clock."""

    gaps: Gaps
    time_scale: Array | float
    priors: dict[str, Any]

    formula: ClassVar[str]

    @staticmethod
    def rule(values: Values, fixes: Any) -> Any:
        """The rate after a number of fixes. Operators alone serve for both JAX and NumPy."""
        raise NotImplementedError

    @staticmethod
    def faults_left(values: Values, fixes: Any) -> Any:
        """The faults that remain after a number of fixes, or None if the model has no faults."""

    def values(self, position: Position) -> dict[str, Array]:
        """The parameters themselves, on the clock."""
        return {name: prior.value(position[name]) for name, prior in self.priors.items()}

    def rates(self, position: Position) -> Array:
        """The rate in each gap."""
        return self.rule(self.values(position), self.gaps.fixes)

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
        to_users_unit = self.gaps.num_failures * jnp.log(self.time_scale)
        return {
            name: value / self.time_scale if name.endswith("rate") else value
            for name, value in self.values(position).items()
        } | {"log_likelihood": self.log_likelihood(position) - to_users_unit}

    def observe(self, position: Position) -> dict[str, Array]:
        now = self.rates(position)[self.gaps.num_failures] / self.time_scale
        return self.observe_parameters(position) | {"current_rate": now}

    def past_integrals(self, chosen: Chosen, lengths: Floats) -> Floats:
        """For stored draws, the integral of the intensity over gaps of these lengths."""
        columns = {name: values[:, None] for name, values in chosen.items()}
        return self.rule(columns, np.arange(len(lengths))) * lengths

    def future(self, chosen: Chosen) -> "GrowthFuture":
        """For stored draws, the failures to come."""
        fixes = int(self.gaps.num_failures)
        return _RuleFuture(self.faults_left(chosen, fixes), self.rule, chosen, fixes)


@dataclasses.dataclass(frozen=True)
class GrowthFuture(StepwiseFuture):
    """A future that knows how many faults remain, if its model has any."""

    faults_left: Floats | None


@dataclasses.dataclass(frozen=True)
class _RuleFuture(GrowthFuture):
    rule: Any
    chosen: Chosen
    fixes: int

    def stretches(self, generator: Generator) -> Iterator[Stretch]:
        for fixes in count(self.fixes):
            yield Stretch.until_failure(generator, self.rule(self.chosen, fixes))


class JelinskiMorandaTarget(GrowthTarget):
    """`faults` and `rate` are N and phi."""

    formula = "rate * (faults - i)"

    @staticmethod
    def faults_left(values: Values, fixes: Any) -> Any:
        return (values["faults"] - values.get("fix_probability", 1) * fixes).clip(0)

    @staticmethod
    def rule(values: Values, fixes: Any) -> Any:
        return values["rate"] * JelinskiMorandaTarget.faults_left(values, fixes)


class GoelOkumotoTarget(JelinskiMorandaTarget):
    """A fix removes a fault with probability p, taken at its mean."""

    formula = "rate * (faults - fix_probability * i)"

    needs_a_fault_each: Array | bool

    def _is_allowed(self, position: Position, gaps: Gaps) -> Array:
        has_enough = self.values(position)["faults"] >= gaps.num_failures
        return has_enough | jnp.logical_not(self.needs_a_fault_each)

    def log_likelihood(self, position: Position) -> Array:
        return jnp.where(
            self._is_allowed(position, self.gaps), super().log_likelihood(position), -jnp.inf
        )

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        target, fits = super().simulate(rng_key, position)
        return target, fits & self._is_allowed(position, target.gaps)


class MorandaTarget(GrowthTarget):
    """`rate` and `ratio` are phi and delta."""

    formula = "rate * ratio^(i + 1)"

    @staticmethod
    def rule(values: Values, fixes: Any) -> Any:
        return values["rate"] * values["ratio"] ** (fixes + 1.0)


class GaudoinTarget(GrowthTarget):
    """With constant alpha and beta, `ratio` is 1 - alpha - beta."""

    formula = "limit_rate + (rate - limit_rate) * ratio^i"

    @staticmethod
    def rule(values: Values, fixes: Any) -> Any:
        kept = values["ratio"] ** (fixes + 0.0)
        return values["rate"] * kept + values["limit_rate"] * (1 - kept)
