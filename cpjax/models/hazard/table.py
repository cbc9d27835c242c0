"""Whole draws for two constant hazards: the change from a table, and the rates given it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels import Kernel
from cpjax.kernels.independent import WeightedState, independence
from cpjax.likelihoods.conjugate import GammaPosterior
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.models.hazard.target import HazardTarget, Position
from cpjax.numerics.arrays import count_at_most, take
from cpjax.numerics.random import uniform

_EVEN_CELLS, _MAX_AGES = 47, 464
_FLOOR = 0.02  # of the mass is spread over all cells, lest one that a midpoint misjudges be a trap


class ChangeTable(NamedTuple):
    """Cells for the change. The last stands for no change, and spans the whole range."""

    edges: Array
    lows: Array
    widths: Array
    cdf: Array
    log_densities: Array


def _collapsed(
    target: HazardTarget, time: Array, has_change: Array
) -> tuple[Array, GammaPosterior]:
    """The log prior of a change at `time`, and the conditional distribution of the two rates."""
    position = {"change_times": time[None], "has_change": has_change, "log_shapes": jnp.zeros(0)}
    rates = target.rate_conditional(target.stages(position))
    return target.log_prior_apart_from_rates(position), rates


def make_table(target: HazardTarget) -> ChangeTable | None:
    """The posterior of the change if the rates had no order, or None for any other form."""
    if target.form.families != (CONSTANT, CONSTANT):
        return None
    ages = target.risk.times
    count = min(len(target.risk.times) - 1, _MAX_AGES)
    chosen = ages[jnp.arange(count) * jnp.isfinite(ages).sum() // count]
    even = jnp.linspace(target.low, target.high, _EVEN_CELLS + 1)
    edges = jnp.sort(jnp.clip(jnp.append(even, chosen), target.low, target.high))
    lows = jnp.append(edges[:-1], target.low)
    widths = jnp.append(jnp.diff(edges), target.high - target.low)
    has_change = jnp.arange(len(lows)) < len(lows) - 1
    logs, rates = jax.vmap(_collapsed, (None, 0, 0))(target, lows + widths / 2, has_change)
    logs += rates.log_normalizer.sum(axis=1) + jnp.log(widths)
    is_possible = logs > -jnp.inf
    mass = (1 - _FLOOR) * jax.nn.softmax(logs) + _FLOOR * is_possible / is_possible.sum()
    return ChangeTable(edges, lows, widths, jnp.cumsum(mass), jnp.log(mass / widths))


def table_move(target: HazardTarget, table: ChangeTable) -> Kernel:
    """An independence sampler. Rates get one try each, and must come out in order."""
    last = len(table.lows) - 1

    def weigh(time: Array, cell: Array) -> tuple[Array, GammaPosterior]:
        log_prior, rates = _collapsed(target, time, cell < last)
        early, late = rates.log_envelope
        return log_prior + early + late - take(table.log_densities, cell), rates

    def log_weight(position: Position) -> Array:
        time = position["change_times"][0]
        cell = jnp.where(position["has_change"], count_at_most(table.edges, time) - 1, last)
        return weigh(time, cell)[0]

    def propose(rng_key: Array) -> WeightedState:
        numbers = uniform(rng_key, jnp.arange(6))
        cell = count_at_most(table.cdf, numbers[0])
        time = take(table.lows, cell) + numbers[1] * take(table.widths, cell)
        weight, rates = weigh(time, cell)
        log_rates, succeeded = rates.try_sample(numbers[2:4], numbers[4:6])
        is_possible = succeeded[0] & succeeded[1] & target.is_in_order(log_rates)
        position = {
            "change_times": time[None],
            "has_change": cell < last,
            "log_rates": log_rates,
            "log_shapes": jnp.zeros(0),
        }
        return WeightedState(position, jnp.where(is_possible, weight, -jnp.inf))

    return independence(propose, log_weight, "table")
