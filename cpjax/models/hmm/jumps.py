"""Reversible jumps in the number of states: split and merge, and birth and death.

Each map is written for padded arrays. It treats padding as a pair of zeros with no noise, which
adds nothing to the Jacobian or to the proposal density.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels import Index, Jump, Kernel, Normal, reversible_jump
from cpjax.kernels.distributions import Distribution
from cpjax.models.hmm.target import HiddenMarkovTarget, States
from cpjax.priors import GammaPrior

_ROW_SD, _COLUMN_SD = 1.2, 1.6


@dataclass(frozen=True)
class _Padded:
    """A distribution for the first `count` of `size` entries. The rest are 0."""

    each: Distribution
    count: Array

    def sample(self, rng_key: Array) -> Array:
        drawn = self.each.sample(rng_key)
        return jnp.where(jnp.arange(len(drawn)) < self.count, drawn, 0.0)

    def logdensity(self, value: Array) -> Array:
        return jnp.where(jnp.arange(len(value)) < self.count, self.each.logdensity(value), 0.0)


@dataclass(frozen=True)
class _FromPrior:
    prior: GammaPrior
    shape: tuple[int, ...] = ()

    def sample(self, rng_key: Array) -> Array:
        return self.prior.sample(rng_key, self.shape)

    def logdensity(self, value: Array) -> Array:
        return self.prior.logdensity(value)


def _insert(array: Array, index: Array, entry: Array) -> Array:
    """One more entry along the first axis, at `index`."""
    slots = jnp.arange(len(array) + 1)
    return array[jnp.minimum(slots - (slots > index), len(array) - 1)].at[index].set(entry)


def _delete(array: Array, index: Array) -> Array:
    slots = jnp.arange(len(array) - 1)
    return array[slots + (slots >= index)]


def _pad(count: Array, log_rates: Array, log_weights: Array) -> States:
    return States(count, jnp.pad(log_rates, (0, 1)), jnp.pad(log_weights, (0, 1)))


def _split(states: States, noise: Any) -> tuple[States, Array]:
    """The two new states move on much as the old one did, and share what led to it."""
    index, log_gap, for_row, for_column = noise
    count, rates, weights = states.number + 1, states.log_rates[:-1], states.log_weights[:-1, :-1]

    def in_two(array: Array, first: Array, second: Array) -> Array:
        return _insert(array.at[index].set(second), index, first)

    rates = in_two(rates, rates[index] + jnp.exp(log_gap) / 2, rates[index] - jnp.exp(log_gap) / 2)
    columns = in_two(weights, weights[index] + for_row / 2, weights[index] - for_row / 2).T
    is_live = jnp.arange(len(for_column)) < count
    shares = [jnp.where(is_live, jax.nn.log_sigmoid(v), v / 2) for v in (for_column, -for_column)]
    return States(count, rates, in_two(columns, *(columns[index] + s for s in shares)).T), index


def _merge(states: States, index: Array) -> tuple[States, Any]:
    def in_one(array: Array, merged: Array) -> Array:
        return _delete(array, index + 1).at[index].set(merged)

    high, low = states.log_rates[index], states.log_rates[index + 1]
    left, right = states.log_weights[:, index], states.log_weights[:, index + 1]
    shared = jnp.where(states.is_live, jnp.logaddexp(left, right), (left + right) / 2)
    rows = in_one(states.log_weights.T, shared).T
    merged = _pad(
        states.number - 1,
        in_one(states.log_rates, (high + low) / 2),
        in_one(rows, (rows[index] + rows[index + 1]) / 2),
    )
    return merged, (index, jnp.log(high - low), rows[index] - rows[index + 1], left - right)


def _of_one(states: States, noise: Any) -> Any:
    index, weights = noise[0], states.log_weights[:-1, :-1]
    return states.log_rates[index], weights[index], _delete(weights[:, index], index)


def _of_two(states: States, index: Array) -> Any:
    pair, weights = index + jnp.arange(2), states.log_weights
    return states.log_rates[pair], weights[pair], _delete(_delete(weights[:, pair], index), index)


def _birth(states: States, newborn: Any) -> tuple[States, Array]:
    log_rate, row, column = newborn
    index = jnp.sum(states.is_live[:-1] & (states.log_rates[:-1] > log_rate))
    weights = _insert(_insert(states.log_weights[:-1, :-1].T, index, column).T, index, row)
    log_rates = _insert(states.log_rates[:-1], index, log_rate)
    return States(states.number + 1, log_rates, weights), index


def _of_dying(states: States, index: Array) -> Any:
    weights = states.log_weights
    return states.log_rates[index], weights[index], _delete(weights[:, index], index)


def _death(states: States, index: Array) -> tuple[States, Any]:
    weights = _delete(_delete(states.log_weights, index).T, index).T
    smaller = _pad(states.number - 1, _delete(states.log_rates, index), weights)
    return smaller, _of_dying(states, index)


def jumps(target: HiddenMarkovTarget) -> tuple[Kernel, Kernel]:
    """A split or a merge of neighbouring states, and the birth of one from the prior or a death."""
    size = target.size

    def split_noise(states: States) -> Any:
        return (
            Index(states.number),
            Normal(-0.3, 0.9),
            _Padded(Normal(jnp.zeros(size - 1), _ROW_SD), states.number),
            _Padded(Normal(jnp.zeros(size), _COLUMN_SD), states.number + 1),
        )

    def newborn(states: States) -> Any:
        return (
            _FromPrior(target.rate_prior),
            _Padded(_FromPrior(target.weight_prior, (size,)), states.number + 1),
            _Padded(_FromPrior(target.weight_prior, (size - 1,)), states.number),
        )

    def up(states: States) -> Array:
        return jnp.where(states.number < size, 1.0, 0.0)

    def down(states: States) -> Array:
        return jnp.where(states.number > 1, 1.0, 0.0)

    split = Jump("split", split_noise, _split, _of_one, chance=up)
    merge = Jump("merge", lambda states: Index(states.number - 1), _merge, _of_two, chance=down)
    birth = Jump("birth", newborn, _birth, lambda *_: (), chance=up)
    death = Jump("death", lambda states: Index(states.number), _death, _of_dying, chance=down)
    return (
        reversible_jump(target.logdensity, split, merge),
        reversible_jump(target.logdensity, birth, death),
    )
