"""Whole draws for two constant hazards: the change from a table, and the rates given it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from cpjax.kernels import Kernel, accept
from cpjax.kernels.base import Info
from cpjax.kernels.hastings import WeightedState
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.models.hazard.target import HazardTarget, Position
from cpjax.numerics.arrays import count_at_most, select, take
from cpjax.numerics.elementary import with_quick_logs
from cpjax.numerics.random import log_gamma_envelope, try_log_gamma, uniform

_EVEN_CELLS, _MOST_AGES = 47, 464
_FLOOR = 0.02  # of the mass is spread over all cells, lest one that a midpoint misjudges be a trap


class ChangeTable(NamedTuple):
    """Cells for the change. The last stands for no change, and spans the whole range."""

    edges: Array
    lows: Array
    widths: Array
    cdf: Array
    log_densities: Array


def _collapsed(target: HazardTarget, time: Array, has_change: Array) -> tuple[Array, Array, Array]:
    """The density without the rates or its gamma functions, and the rates' Gamma conditionals."""
    position = {"change_times": time[None], "has_change": has_change, "log_shapes": jnp.zeros(0)}
    shapes, log_totals = target.rate_posterior(target.stages(position))
    terms = shapes * log_totals
    return target.log_prior_apart_from_rates(position) - terms[0] - terms[1], shapes, log_totals


def make_table(target: HazardTarget) -> ChangeTable | None:
    """The posterior of the change if the rates had no order, or None for any other form."""
    if target.form.families != (CONSTANT, CONSTANT):
        return None
    ages = target.risk.times
    count = min(len(target.risk.times) - 1, _MOST_AGES)
    chosen = ages[jnp.arange(count) * jnp.isfinite(ages).sum() // count]
    even = jnp.linspace(target.low, target.high, _EVEN_CELLS + 1)
    edges = jnp.sort(jnp.clip(jnp.append(even, chosen), target.low, target.high))
    lows = jnp.append(edges[:-1], target.low)
    widths = jnp.append(jnp.diff(edges), target.high - target.low)
    has_change = jnp.arange(len(lows)) < len(lows) - 1
    logs, shapes, _ = jax.vmap(_collapsed, (None, 0, 0))(target, lows + widths / 2, has_change)
    logs += gammaln(shapes).sum(axis=1) + jnp.log(widths)
    is_possible = logs > -jnp.inf
    mass = (1 - _FLOOR) * jax.nn.softmax(logs) + _FLOOR * is_possible / is_possible.sum()
    return ChangeTable(edges, lows, widths, jnp.cumsum(mass), jnp.log(mass / widths))


def table_move(target: HazardTarget, table: ChangeTable) -> Kernel:
    """An independence sampler. Rates get one try each, and must come out in order."""
    last = len(table.lows) - 1

    def weigh(time: Array, cell: Array) -> tuple[Array, Array, Array]:
        value, shapes, log_totals = _collapsed(target, time, cell < last)
        envelopes = log_gamma_envelope(shapes)
        value += envelopes[0] + envelopes[1] - take(table.log_densities, cell)
        return value, shapes, log_totals

    def init(position: Position, rng_key: Array | None = None) -> WeightedState:
        time = position["change_times"][0]
        cell = jnp.where(position["has_change"], count_at_most(table.edges, time) - 1, last)
        return WeightedState(position, weigh(time, cell)[0])

    @with_quick_logs
    def step(rng_key: Array, state: WeightedState) -> tuple[WeightedState, Info]:
        numbers = uniform(rng_key, jnp.arange(7))
        cell = count_at_most(table.cdf, numbers[0])
        time = take(table.lows, cell) + numbers[1] * take(table.widths, cell)
        log_weight, shapes, log_totals = weigh(time, cell)
        drawn, succeeded = try_log_gamma(numbers[2:4], numbers[4:6], shapes)
        log_rates = drawn - log_totals
        is_possible = succeeded[0] & succeeded[1] & target.is_in_order(log_rates)
        log_ratio = jnp.where(is_possible, log_weight - state.log_weight, -jnp.inf)
        is_accepted, info = accept(numbers[6], log_ratio)
        moved = {"change_times": time[None], "has_change": cell < last, "log_rates": log_rates}
        proposal = WeightedState(state.position | moved, log_weight)
        return select(is_accepted, proposal, state), {"table": info}

    return Kernel(init, step)
