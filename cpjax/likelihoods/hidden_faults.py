"""An exact filter for a hidden number of faults, each of which fails at the same rate.

Given the failures so far, the number is a Poisson pool of faults that have never been touched,
plus a count with at most two more values for each failure. So no infinite sum is cut short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cpjax.likelihoods.gaps import Gaps
from cpjax.numerics.arrays import materialize


class Faults(NamedTuple):
    """The mean of the Poisson pool, and the probabilities of 0, 1, 2, ... faults besides."""

    pool: Array
    others: Array


class Dynamics(NamedTuple):
    """What happens to one fault in each gap.

    Attributes
    ----------
    log_survival, rate
        The log chance that it causes no failure, and its rate of failure at the end of the gap.
    outcomes
        The chances that a failure leaves 0, 1 or 2 faults in its place.
    """

    log_survival: Array
    rate: Array
    outcomes: Array


def filter_faults(faults: Faults, dynamics: Dynamics, gaps: Gaps) -> tuple[Faults, Array, Array]:
    """The faults at the end, and each gap's integrated and final intensity given those before.

    `faults.others` needs room for two more faults at each failure.
    """
    number = jnp.arange(len(faults.others))

    def update(faults: Faults, gap: tuple[Dynamics, Array]) -> tuple[Faults, tuple[Array, Array]]:
        (log_survival, rate, outcomes), is_failure = gap
        weights = materialize(faults.others * jnp.exp(number * log_survival))
        total, pool = jnp.sum(weights), faults.pool * jnp.exp(log_survival)
        integral = -faults.pool * jnp.expm1(log_survival) - jnp.log(total)
        # The fault that failed came from the pool, or from among the others.
        rest = materialize(pool * weights + jnp.append((number * weights)[1:], 0.0))
        padded, mean = jnp.pad(rest, (2, 0)), jnp.sum(rest)
        after = outcomes[0] * rest + outcomes[1] * padded[1:-1] + outcomes[2] * padded[:-2]
        others = jnp.where(is_failure, after / mean, weights / total)
        return Faults(pool, others), (integral, rate * mean / total)

    faults, (integrals, intensities) = lax.scan(update, faults, (dynamics, gaps.is_failure))
    return faults, integrals, intensities


def steps_at_failures(gaps: Gaps, rate: Array, outcomes: Array) -> Dynamics:
    """Faults come and go only at failures."""
    each = jnp.ones_like(gaps.lengths)
    return Dynamics(-rate * gaps.lengths, rate * each, each[:, None] * outcomes)


def family_growth(birth: Array, death: Array, time: Array) -> Array:
    """A family with no death in this time has one fault, and a geometric number more: its ratio."""
    return -birth / (birth + death) * jnp.expm1(-(birth + death) * time)


def unseen_births(gaps: Gaps, birth: Array, death: Array) -> Dynamics:
    """Each fault breeds unseen, and a failure is a death.

    The filter then counts families that have had no death since time 0. They are alike, and a
    death splits one into a binomial number of such families.
    """
    ratio = family_growth(birth, death, jnp.cumsum(gaps.lengths))
    log_survival = -(birth + death) * gaps.lengths - jnp.diff(jnp.log1p(-ratio), prepend=0.0)
    outcomes = jnp.stack([(1 - ratio) ** 2, 2 * ratio * (1 - ratio), ratio**2], axis=1)
    return Dynamics(log_survival, death / (1 - ratio), outcomes)
