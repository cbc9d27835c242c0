"""Kremer's birth and death of faults, with their number summed out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from cpjax.data.times import Floats
from cpjax.likelihoods import hidden_faults
from cpjax.likelihoods.hidden_faults import Faults, family_growth
from cpjax.models.growth.target import GrowthPredictive, GrowthTarget, Position, Values
from cpjax.numerics.random import log_gamma, subkey, uniforms
from cpjax.predictive.failures import Interval, draw_index
from cpjax.predictive.subsample import Draws, Subsample


def _outcomes(values: Values) -> list[Any]:
    """The chances that a fix removes its fault, changes nothing, or adds another."""
    fails = 1 - values["fix_probability"]
    return [1 - fails, fails * (1 - values["add_share"]), fails * values["add_share"]]


class KremerTarget(GrowthTarget):
    """There is a `birth_rate` if births are unseen, and otherwise a `fix_probability`.

    The first number of faults is Poisson, with the mean `mean_faults` unless that is a parameter.
    """

    mean_faults: Array | float

    max_failures = 400  # because the filter takes quadratic time
    evidence_draws = 16_384
    derived = ()

    def filter(self, values: Values) -> tuple[Faults, Array, Array]:
        """As `filter_faults`, for parameters on the clock."""
        gaps = self.gaps
        pool = values.get("expected_faults", self.mean_faults)
        if "birth_rate" in values:
            dynamics = hidden_faults.unseen_births(gaps, values["birth_rate"], values["rate"])
        else:
            dynamics = hidden_faults.steps_at_failures(
                gaps, values["rate"], jnp.stack(_outcomes(values))
            )
        none = jnp.zeros(2 * len(gaps.lengths)).at[0].set(1.0)
        return hidden_faults.filter_faults(Faults(jnp.asarray(pool, float), none), dynamics, gaps)

    def log_likelihood(self, position: Position) -> Array:
        _, integrals, intensities = self.filter(self.values(position))
        total = jnp.sum(jnp.log(intensities), where=self.gaps.is_failure) - jnp.sum(integrals)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)  # every weight has underflowed

    def log_level(self, position: Position) -> Array:
        return -jnp.log(self.gaps.end)

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        values = self.values(position)
        death = values["rate"]

        def next_failure(faults: Array, number: Array) -> tuple[Array, Array]:
            key = subkey(rng_key, number)
            for_gap, for_step = uniforms(key, 2)
            integral = -jnp.log(for_gap) / faults
            if (birth := values.get("birth_rate")) is None:
                length = integral / death
                growth = jnp.sum(jnp.cumsum(jnp.stack(_outcomes(values)))[:2] < for_step) - 1
            else:
                length = jnp.log1p(jnp.expm1(integral) * (1 + birth / death)) / (birth + death)
                ratio = family_growth(birth, death, length)
                mean = jnp.exp(log_gamma(subkey(key, 0), faults + 1)) * ratio / (1 - ratio)
                growth = jax.random.poisson(subkey(key, 1), mean) - 1
            return jnp.where(faults > 0, faults + growth, 0.0), length

        mean = values.get("expected_faults", self.mean_faults)
        first = jax.random.poisson(subkey(rng_key, -1), mean).astype(float)
        gaps, fits = self.gaps.until_end(lax.scan(next_failure, first, self.gaps.fixes)[1])
        return self.replace(gaps=gaps), fits

    def observe(self, position: Position) -> dict[str, Array]:
        return self.observe_parameters(position)

    def _filter_draws(self, chosen: Subsample) -> Any:
        scale = float(self.time_scale)
        values = {n: chosen[n] * (scale if n.endswith("rate") else 1.0) for n in self.priors}
        return jax.tree.map(np.asarray, _filter_each(self, values))

    def first_rate(self, draws: Draws) -> Floats:
        return draws["rate"] * draws.get("expected_faults", float(self.mean_faults))

    def past_integrals(self, chosen: Subsample, lengths: Floats) -> Floats:
        return np.maximum(self._filter_draws(chosen)[1][:, : len(lengths)], 0.0)

    def predictive(self, chosen: Subsample) -> GrowthPredictive:
        pool, others = self._filter_draws(chosen)[0]
        generator = np.random.default_rng(1)
        faults = generator.poisson(pool) + draw_index(generator, others)
        if "birth_rate" in chosen:
            duration = float(self.gaps.end * self.time_scale)
            ratio = np.asarray(
                family_growth(*map(jnp.asarray, (chosen["birth_rate"], chosen["rate"], duration)))
            )
            faults += generator.poisson(generator.gamma(faults) * ratio / (1 - ratio))
        return _KremerPredictive(faults.astype(float), chosen)


@jax.jit
def _filter_each(target: KremerTarget, values: Values) -> tuple[Faults, Array, Array]:
    return lax.map(target.filter, values, batch_size=20)


@dataclass(frozen=True)
class _KremerPredictive(GrowthPredictive):
    chosen: Subsample

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        faults, death = np.asarray(self.faults_left)[:, None], self.chosen["rate"][:, None]
        total = death + self.chosen.get("birth_rate", np.zeros(1))[:, None]
        ratio = (death / total - 1) * np.expm1(-total * waits)
        return faults * death / (1 - ratio), faults * (total * waits + np.log1p(-ratio))

    def intervals(self, generator: Generator) -> Iterator[Interval]:
        faults = np.asarray(self.faults_left)
        death = self.chosen["rate"]
        birth = self.chosen.get("birth_rate")
        while True:
            if birth is None:
                yield Interval.until_failure(generator, faults * death)
                growth = draw_index(generator, np.column_stack(_outcomes(self.chosen))) - 1
            else:
                is_death = generator.random(len(faults)) * (birth + death) < death
                length = Interval.until_failure(generator, faults * (birth + death)).length
                yield Interval(faults * death, length, is_death)
                growth = 1 - 2 * is_death
            faults = np.where(faults > 0, faults + growth, 0.0)
