"""The fast sampler: whole partitions from a table, corrected exactly, and a few local moves."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.kernels import transport
from cpjax.kernels.base import Kernel, KernelBuilder, Tuning, WarmupWindow, stateless
from cpjax.kernels.compose import interleave, repeat, sequence
from cpjax.kernels.partition.grid import GridPlan
from cpjax.kernels.partition.table import PartitionTable, build_table
from cpjax.kernels.partition.whole import SegmentProposal, whole_partition
from cpjax.likelihoods.point_process import Cut, SegmentTerms
from cpjax.models.segments.evidence import tabulate
from cpjax.models.segments.local import local_moves
from cpjax.models.segments.target import Params, SegmentsTarget
from cpjax.numerics.elementary import with_quick_logs
from cpjax.numerics.random import log_gamma_envelope, try_log_gamma

_LOCAL_MOVES_PER_TURN = 8
_RAREST_LOCAL_TURN = 2048
_MOST_SWEEPS = 16

Sites = tuple[Array, Array]


def plan_for(target: SegmentsTarget) -> GridPlan:
    """The grid for padded data. A short series gets an edge at every event.

    Each plan has one cell fewer than a multiple of 16, so that its pairs divide into even batches.
    """
    capacity = len(target.events.times)
    if capacity <= 65 and target.intensity.has_shape:  # only the checks, with thousands of tables
        return GridPlan(even=4, on_jumps=7, rounds=1, per_round=4)
    if capacity <= 65:  # those, or a few lifetimes
        return GridPlan(even=8, on_jumps=31, rounds=1, per_round=8)
    if target.at_risk is not None:  # in a fleet, each pair costs far more
        return GridPlan(even=32, on_jumps=63, rounds=1 if capacity <= 257 else 3, per_round=32)
    if capacity <= 257:
        return GridPlan(even=96, on_jumps=255, rounds=1, per_round=64)
    if capacity <= 4096:
        return GridPlan(even=64, on_jumps=63, rounds=4, per_round=64)
    rounds = 6 if capacity <= 65536 else 8
    return GridPlan(even=64, on_jumps=63, rounds=rounds, per_round=384 // rounds)


def make_table(target: SegmentsTarget, plan: GridPlan | None = None) -> PartitionTable:
    """The table that whole partitions are drawn from."""
    weights = jnp.asarray(target.prior.log_count_weights)
    times = target.events.times
    plan = plan or plan_for(target)
    if target.at_risk is not None:
        target = target.replace(at_risk=target.at_risk.coarse())
    return build_table(partial(tabulate, target), weights, times, target.end, plan)


def make_rough_table(target: SegmentsTarget) -> PartitionTable:
    """A table for a run of a few thousand steps, which a fine one would outlast."""
    is_short = 65 < len(target.events.times) <= 257
    return make_table(target, GridPlan(24, 47, rounds=1, per_round=24) if is_short else None)


def partition_move(target: SegmentsTarget, table: PartitionTable) -> Kernel:
    """The whole-partition move, with shapes from the table and rates from their conditional.

    A rejection loop for M would run as long as its unluckiest chain, so M gets one try, and a
    failure rejects the move. The chance of success is known, and is part of the proposal density:
    it turns the gamma function of the collapsed density into the sampler's envelope.
    """
    family, events = target.intensity, target.events

    def log_weight(start: Cut, stop: Cut, log_shape: Array, terms: SegmentTerms) -> Array:
        value = target.log_collapsed_kernel(log_shape, terms)
        value += log_gamma_envelope(target.rate_posterior(terms)[0])
        value += target.log_span_prior(start.time, stop.time)
        return jnp.where(stop.time > start.time, value, -jnp.inf)

    @with_quick_logs
    def draw(uniforms: list[Array], start: Cut, stop: Cut, sites: Sites) -> tuple[Params, Array]:
        for_shape, for_normal, for_accept = uniforms
        log_shape, log_proposal = jnp.zeros(()), 0.0
        if family.has_shape:
            log_shape, log_proposal = transport.draw(for_shape, table.extras, *sites)
        terms = target.terms_between(start, stop, log_shape)
        gamma_shape, log_total = target.rate_posterior(terms)
        log_gamma, succeeded = try_log_gamma(for_normal, for_accept, gamma_shape)
        weight = log_weight(start, stop, log_shape, terms) - log_proposal
        params = target.params(log_gamma - log_total, log_shape)
        return params, jnp.where(succeeded, weight, -jnp.inf)

    def weigh(params: Params, start: Cut, stop: Cut, sites: Sites) -> Array:
        log_shape = params.log_shape_or_zero
        weight = log_weight(start, stop, log_shape, target.terms_between(start, stop, log_shape))
        return weight - (
            transport.logdensity(log_shape, table.extras, *sites) if family.has_shape else 0.0
        )

    return whole_partition(table, SegmentProposal(events.cut_at, draw, weigh, num_uniforms=3))


def _build(target: SegmentsTarget, table: PartitionTable, tuning: Tuning) -> Kernel:
    redraw_rates = stateless(lambda key, position: (target.redraw_rates(key, position), {}))
    local = sequence(repeat(local_moves(target, table), _LOCAL_MOVES_PER_TURN), redraw_rates)
    sweep = interleave(partition_move(target, table), local, tuning["local_every"])
    return repeat(sweep, tuning["sweeps"])


def _adapt(_tuning: Tuning, window: WarmupWindow) -> Tuning:
    """The worse the table does, the more work goes into a step, and the more of it is local."""
    acceptance = window.acceptance("partition")
    local_every = max(round(_RAREST_LOCAL_TURN * acceptance**16), 1)
    stuck = float(np.mean(window.moves["partition"].accepted == 0))
    if window.number < window.total and stuck > 0:  # such chains may be yet to leave their start
        local_every = min(local_every, math.ceil(0.01 / stuck))
    sweeps = round(min(max(1.2 / max(acceptance, 1e-3), 1), _MOST_SWEEPS))
    return {"local_every": local_every, "sweeps": sweeps}


tuned = KernelBuilder(
    _build,
    prepare=make_table,
    prepare_roughly=make_rough_table,
    tuning={"local_every": 1, "sweeps": 1},
    adapt=_adapt,
    warmup=400,
)
