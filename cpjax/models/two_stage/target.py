"""The posterior of the two-stage model.

    S(t | x) = exp(-eta (1 - exp(-rho t)) - exp(x'b) G(t))

A position is one vector: the logs of the positive parameters, and then the coefficients b. eta is
``early_mean``, the defects that a unit starts with, and rho is ``early_rate``, how fast they show.
"""

import dataclasses
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.likelihoods.rescaling import log_unit_jacobian
from cpjax.likelihoods.risk_set import Rows
from cpjax.models.two_stage.readings import READINGS
from cpjax.numerics.random import log_gamma, normal, subkey
from cpjax.target import Target

_LOG_SHARES = np.linspace(np.log(1e-7), 0.0, 48)  # of the horizon, where a crossing is looked for


def parameter_names(reading: str) -> tuple[str, ...]:
    """The positive parameters, in the order of a position."""
    return ("early_mean", "early_rate", *READINGS[reading].parameters)


class TwoStageTarget(Target):
    """Lifetimes and prior on the clock ``t / time_scale``, with covariates centred and scaled.

    Attributes
    ----------
    prior_shapes, prior_rates
        The Gamma prior of each positive parameter.
    spreads
        What each covariate was divided by.
    reference
        The covariates at which the change point is reported, centred and scaled.
    lag_logit
        The change point is where the logit of the lag first rises through this.
    """

    reading: str = dataclasses.field(metadata={"static": True})
    rows: Rows
    prior_shapes: Array
    prior_rates: Array
    coefficient_sd: Array | float
    spreads: Array
    reference: Array
    lag_logit: Array | float
    horizon: Array | float
    time_scale: Array | float

    def unpack(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The logs of the positive parameters by name, and the coefficients."""
        names = parameter_names(self.reading)
        return {name: position[i] for i, name in enumerate(names)}, position[len(names) :]

    def parts(self, position: Array, ages: Array, covariates: Array) -> tuple[Array, Array, Array]:
        """The log hazards from early defects and from new ones, and the cumulative hazard."""
        logs, coefficients = self.unpack(position)
        safe = jnp.where(ages > 0, ages, 1.0)
        effect = jnp.sum(covariates * coefficients, axis=-1)
        log_g, log_slope = READINGS[self.reading].curves(logs, jnp.log(safe))
        decay = jnp.exp(logs["early_rate"]) * safe
        cumulative = jnp.exp(effect + log_g) - jnp.exp(logs["early_mean"]) * jnp.expm1(-decay)
        early = logs["early_mean"] + logs["early_rate"] - decay
        return early, effect + log_slope, jnp.where(ages > 0, cumulative, 0.0)

    def _cumulative(self, position: Array, ages: Array) -> Array:
        return self.parts(position, ages, self.rows.covariates)[2]

    def log_likelihood(self, position: Array) -> Array:
        rows = self.rows
        early, late, cumulative = self.parts(position, rows.times, rows.covariates)
        each = jnp.where(rows.failed, jnp.logaddexp(early, late), 0.0) - cumulative
        survived = 0.0 if rows.entry is None else self._cumulative(position, rows.entry)
        return jnp.sum(rows.units * (each + survived), where=rows.units > 0)

    def log_prior(self, position: Array) -> Array:
        logs, coefficients = jnp.split(position, [len(self.prior_shapes)])
        of_logs = jnp.sum(self.prior_shapes * logs - self.prior_rates * jnp.exp(logs))
        return of_logs - jnp.sum((coefficients / self.coefficient_sd) ** 2) / 2

    def sample_prior(self, rng_key: Array) -> Array:
        logs = log_gamma(subkey(rng_key, 0), self.prior_shapes) - jnp.log(self.prior_rates)
        return jnp.append(
            logs, self.coefficient_sd * normal(subkey(rng_key, 1), self.spreads.shape)
        )

    def simulate(self, rng_key: Array, position: Array) -> tuple[Self, Array]:
        rows = self.rows.simulate(rng_key, partial(self._cumulative, position))
        return self.replace(rows=rows), jnp.array(True)

    def change_point(self, position: Array) -> tuple[Array, Array]:
        """The first age at which the lag rises through its level, and whether it does so in time.

        A lag that starts above the level and never dips below it gives the age 0.
        """

        def is_above(log_share: Array) -> Array:
            early, late, _ = self.parts(position, self.horizon * jnp.exp(log_share), self.reference)
            return late - early >= self.lag_logit

        above = is_above(jnp.asarray(_LOG_SHARES))
        rises = above[1:] & ~above[:-1]

        def halve(_: Array, bracket: Array) -> Array:
            middle = jnp.mean(bracket)
            return jnp.where(is_above(middle), bracket.at[1].set(middle), bracket.at[0].set(middle))

        bracket = lax.fori_loop(
            0, 20, halve, lax.dynamic_slice(_LOG_SHARES, [jnp.argmax(rises)], [2])
        )
        share = jnp.where(rises.any(), jnp.exp(jnp.mean(bracket)), jnp.where(above.all(), 0.0, 1.0))
        return self.horizon * share, rises.any() | above.all()

    def observe(self, position: Array) -> dict[str, Array]:
        logs, coefficients = self.unpack(position)
        age, has_change = self.change_point(position)
        observed = {name: jnp.exp(value) for name, value in logs.items()}
        observed["early_rate"] /= self.time_scale
        if "delay_scale" in observed:
            observed["delay_scale"] *= self.time_scale
        failures = jnp.sum(self.rows.units * self.rows.failed)
        return observed | {
            "coefficient": coefficients / self.spreads,
            "change_time": age * self.time_scale,
            "has_change": has_change.astype(int),
            "log_likelihood": self.log_likelihood(position)
            + log_unit_jacobian(failures, self.time_scale),
        }
