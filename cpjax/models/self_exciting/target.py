"""The posterior of the self-exciting process.

    intensity(t) = M beta (t^(beta - 1) + sum over t_j < t of Z_j rho^j (t - t_j)^(beta - 1))

A position is a dict with ``log_rate`` (log M), ``log_shape`` (log beta), ``added_bug`` (the Z_j),
``logit_bug`` (one p, or one for each fix) and, if there is decay, ``logit_decay`` (rho).
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.likelihoods.conjugate import GammaPosterior, gamma_poisson
from cpjax.likelihoods.gaps import Gaps
from cpjax.likelihoods.rescaling import log_unit_jacobian
from cpjax.numerics.arrays import batch_max, materialize
from cpjax.numerics.random import normal, subkey, uniform_array
from cpjax.priors import BetaPrior, GammaPrior
from cpjax.target import Target

Position = dict[str, Array]


class Lags(NamedTuple):
    """The times since each fix, as logs. NaN marks a fix that does not come strictly before.

    Attributes
    ----------
    at_failures
        Entry [j, i] is the time from fix j to failure i, over the time of that failure.
    at_end
        The time from each fix to the end of the window.
    log_sum
        The sum of the log times of the failures.
    """

    at_failures: Array
    at_end: Array
    log_sum: Array


@jax.jit
def lags_of(gaps: Gaps) -> Lags:
    """The lags are sums of gaps, which keeps a tiny one that a difference of times would lose."""
    between = jnp.cumsum(jnp.where(gaps.fixes > gaps.fixes[:, None], gaps.lengths, 0.0), axis=1)
    times, at_end = jnp.cumsum(gaps.lengths), between[:, -1]
    return Lags(
        jnp.where((between > 0) & gaps.is_failure, jnp.log(between / times), jnp.nan),
        jnp.where(at_end > 0, jnp.log(at_end), jnp.nan),
        jnp.sum(jnp.log(times), where=gaps.is_failure),
    )


def _powers(log_weights: Array, log_lags: Array, exponent: Array) -> Array:
    # Masking before the power keeps gradients finite at ties.
    is_later = ~jnp.isnan(log_lags)
    return jnp.where(
        is_later, jnp.exp(log_weights + exponent * jnp.where(is_later, log_lags, 0.0)), 0.0
    )


class SelfExcitingTarget(Target):
    """Failures and prior on the clock."""

    gaps: Gaps
    lags: Lags
    time_scale: Array | float
    rate_prior: GammaPrior
    shape_prior: GammaPrior
    bug_prior: BetaPrior
    decay_prior: BetaPrior | None
    is_shared: bool = dataclasses.field(metadata={"static": True})

    def log_weights(self, position: Position) -> Array:
        """log rho^j for each fix, from j = 1."""
        log_decay = jax.nn.log_sigmoid(position["logit_decay"]) if self.decay_prior else 0.0
        return log_decay * (self.gaps.fixes + 1.0)

    def excitation(self, position: Position, fix: Array | slice) -> Array:
        """What a bug from a fix would add at each failure, relative to the first term."""
        exponent = jnp.exp(position["log_shape"]) - 1
        return _powers(self.log_weights(position)[fix, None], self.lags.at_failures[fix], exponent)

    def extra_exposure(self, position: Position) -> Array:
        """What a bug from each fix would add to the expected count, at a rate of 1."""
        return _powers(self.log_weights(position), self.lags.at_end, jnp.exp(position["log_shape"]))

    def exposure(self, position: Position) -> Array:
        """B, the expected count at a rate of 1."""
        first = self.gaps.end ** jnp.exp(position["log_shape"])
        return first + jnp.sum(self.extra_exposure(position), where=position["added_bug"])

    def relative_intensity(self, position: Position) -> Array:
        """At each failure, over its first term. The cost follows the number of bugs."""
        has_bug = position["added_bug"] & self.gaps.is_failure
        ranks = jnp.cumsum(has_bug)

        def add(bug: Array, total: Array) -> Array:
            fix = materialize(jnp.sum(ranks <= bug))
            return total + jnp.where(bug < ranks[-1], self.excitation(position, fix), 0.0)

        return lax.fori_loop(0, batch_max(ranks[-1]), add, jnp.ones(len(has_bug)))

    def _at_failures(self, log_shape: Array, relative: Array) -> Array:
        """The sum of the log intensity at the failures, at a rate of 1."""
        first = self.gaps.num_failures * log_shape + jnp.expm1(log_shape) * self.lags.log_sum
        return first + jnp.sum(jnp.log(relative))

    def log_likelihood(self, position: Position) -> Array:
        """Over all pairs, since a loop over the bugs alone would have no gradient."""
        relative = 1 + position["added_bug"] @ self.excitation(position, slice(None))
        return self._log_likelihood(position, relative)

    def _log_likelihood(self, position: Position, relative: Array) -> Array:
        log_rate = position["log_rate"]
        at_failures = self._at_failures(position["log_shape"], relative)
        return (
            self.gaps.num_failures * log_rate
            + at_failures
            - jnp.exp(log_rate) * self.exposure(position)
        )

    def rate_conditional(self, exposure: Array) -> GammaPosterior:
        """The distribution of M given all else."""
        count = self.gaps.num_failures
        return gamma_poisson(*self.rate_prior[:2], count, exposure, self.likelihood_weight)

    def collapsed_logdensity(self, position: Position) -> Array:
        """`logdensity` with M integrated out, up to a constant."""
        at_failures = self._at_failures(position["log_shape"], self.relative_intensity(position))
        of_rate = self.rate_conditional(self.exposure(position))
        log_prior = self.log_prior(position | {"log_rate": jnp.zeros(())})
        return log_prior + self.weigh(at_failures) + of_rate.log_rate_factor

    def redraw_rate(self, rng_key: Array, position: Position) -> Position:
        """Draw M from its conditional distribution."""
        of_rate = self.rate_conditional(self.exposure(position))
        return position | {"log_rate": of_rate.sample(rng_key)}

    def redraw_chances(self, rng_key: Array, position: Position) -> Position:
        """Draw p from its conditional distribution."""
        is_fix, has_bug = self.gaps.is_failure, position["added_bug"]
        trials = [has_bug & is_fix, ~has_bug & is_fix]
        counts = [jnp.sum(each) if self.is_shared else each for each in trials]
        return position | {"logit_bug": self.bug_prior.sample(rng_key, *counts)}

    def log_bug_prior(self, position: Position) -> Array:
        """The log prior of the Z_j, given p."""
        logits = jnp.where(position["added_bug"], position["logit_bug"], -position["logit_bug"])
        return jnp.sum(jax.nn.log_sigmoid(logits), where=self.gaps.is_failure)

    def log_prior(self, position: Position) -> Array:
        of_chances = self.bug_prior.logdensity(position["logit_bug"])
        return (
            self.rate_prior.logdensity(position["log_rate"])
            + self.shape_prior.logdensity(position["log_shape"])
            + (of_chances if self.is_shared else jnp.sum(of_chances, where=self.gaps.is_failure))
            + self.log_bug_prior(position)
            + (self.decay_prior.logdensity(position["logit_decay"]) if self.decay_prior else 0.0)
        )

    def sample_prior(self, rng_key: Array) -> Position:
        size = self.gaps.lengths.shape
        no_trials = jnp.zeros(() if self.is_shared else size)
        logits = self.bug_prior.sample(subkey(rng_key, 0), no_trials, no_trials)
        return {
            "log_rate": self.rate_prior.sample(subkey(rng_key, 1)),
            "log_shape": self.shape_prior.sample(subkey(rng_key, 2)),
            "logit_bug": logits,
            "added_bug": uniform_array(subkey(rng_key, 3), size) < jax.nn.sigmoid(logits),
        } | (
            {"logit_decay": self.decay_prior.sample(subkey(rng_key, 4))} if self.decay_prior else {}
        )

    def initial_position(self, rng_key: Array) -> Position:
        """A shape near 1, since a vague prior's own draws overflow."""
        position = self.sample_prior(rng_key) | {"log_shape": normal(subkey(rng_key, 5)) / 2}
        return self.redraw_rate(subkey(rng_key, 6), position)

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        """The first term and each bug race to cause the next failure."""
        index, shape = self.gaps.fixes, jnp.exp(position["log_shape"])
        weights = jnp.append(1.0, position["added_bug"] * jnp.exp(self.log_weights(position)))[:-1]
        rates = jnp.exp(position["log_rate"]) * weights

        def next_failure(ages: Array, number: Array) -> tuple[Array, Array]:
            integrals = -jnp.log(uniform_array(subkey(rng_key, number), ages.shape)) / rates
            waits = jnp.where(
                ages > 0,
                ages * jnp.expm1(jnp.log1p(integrals / ages**shape) / shape),
                integrals ** (1 / shape),
            )
            wait = jnp.min(waits, where=index <= number, initial=2 * self.gaps.end)
            return jnp.where(index <= number, ages + wait, 0.0), wait

        gaps, fits = self.gaps.until_end(lax.scan(next_failure, jnp.zeros(len(index)), index)[1])
        return self.replace(gaps=gaps, lags=lags_of(gaps)), fits

    def observe(self, position: Position) -> dict[str, Array]:
        is_fix = self.gaps.is_failure
        chances = jax.nn.sigmoid(position["logit_bug"])
        log_jacobian = log_unit_jacobian(self.gaps.num_failures, self.time_scale)
        return (
            {
                "log_likelihood": self._log_likelihood(position, self.relative_intensity(position))
                + log_jacobian,
                "rate": jnp.exp(position["log_rate"]),
                "shape": jnp.exp(position["log_shape"]),
                "num_added": jnp.sum(position["added_bug"] & is_fix),
                "added_bug": jnp.where(is_fix, position["added_bug"], jnp.nan),
            }
            | ({"bug_probability": chances} if self.is_shared else {})
            | ({"decay": jax.nn.sigmoid(position["logit_decay"])} if self.decay_prior else {})
        )
