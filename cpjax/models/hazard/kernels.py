"""The samplers of the hazard model.

`published` is the paper's Gibbs sampler. `tuned` is collapsed Metropolis-Hastings: it proposes a
change time or a shape together with new rates from their Gamma conditionals, so the rates cancel
from the acceptance ratio. For two constant hazards it mostly uses the independence sampler in
`table`, and makes these local moves only now and then.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from cpjax.kernels import Kernel, KernelBuilder, accept, gibbs, interleave, repeat, sequence
from cpjax.kernels.base import Info, Tuning, WarmupWindow
from cpjax.models.hazard.conditionals import draw_change_time, redraw_rates, with_latent_times
from cpjax.models.hazard.table import ChangeTable, make_table, table_move
from cpjax.models.hazard.target import HazardTarget, Position, Stages
from cpjax.numerics.arrays import namespace, select, take
from cpjax.numerics.random import log_gamma, subkey, uniforms

# Each move is of one random kind, so a sweep needs enough of them to try every kind a few times.
# More would lower the autocorrelation per step, at a proportional cost.
_MOVES_PER_SWEEP = 24
# The same trade-off sets the table's proposals per step, and the Metropolis moves that the
# published kernel makes in place of its Gibbs updates or in addition to them.
_TABLE_MOVES = 4
_MOVES_WITHOUT_GIBBS, _MOVES_WITH_GIBBS = 4, 2
# A step in a log is uniform on an interval of at most this width. Wider ones would rarely be
# accepted even in a small sample, and much narrower ones would cross a flat posterior slowly.
_MAX_STEP_WIDTH = 4
# A move redraws all the rates with this probability, and otherwise only their common scale. The
# first mixes faster, but fails when the data contradict the order, so both must be frequent.
_P_REDRAW_ALL = 0.7
# A local sweep costs far more than a draw from the table, but frees a chain that the table leaves
# stuck. It comes every _MAX_LOCAL_INTERVAL steps if the table accepts at least one proposal in
# _PROPOSALS_PER_ACCEPTANCE. Below that, the power shortens the interval steeply: by a factor of 64
# when the acceptance rate halves.
_MAX_LOCAL_INTERVAL = 256
_PROPOSALS_PER_ACCEPTANCE, _INTERVAL_POWER = 4, 6

Proposal = Callable[[Array, Position], tuple[Position, Array]]


class StagesState(NamedTuple):
    """A position with its `Stages`, cached because they can cost a pass over the data."""

    position: Position
    stages: Stages

    kept = ()  # pyright: ignore


def collapsed_moves(
    target: HazardTarget, kinds: tuple[str, ...], others: Mapping[str, Proposal] | None = None
) -> Kernel:
    """Build a Metropolis-Hastings kernel that proposes a move together with new rates.

    Each step makes one of these `kinds` of move, chosen uniformly:

        anywhere    draws a change time uniformly from its range
        gap         draws it within a uniformly chosen gap between the ages in the data
        shift       takes a random-walk step in its log
        shape       takes a random-walk step in a log shape, if the model has one
        switch      flips ``has_change``

    `others` adds kinds by name, each ``(rng_key, position) -> (position, log correction)``.

    The rates then come from their conditional, and so are integrated out of the ratio. Either all
    are redrawn, and the move is rejected if they are out of order, or they keep their ratios and
    only their common scale is redrawn. The first is better unless the data contradict the order.
    """
    risk = target.risk
    kinds = tuple(kind for kind in kinds if kind != "shape" or target.form.num_shapes)
    others = others or {}
    kinds += tuple(others)
    num_gaps = jnp.sum(jnp.isfinite(risk.times))
    # Step sizes are log-uniform, down to the precision that n failures can give: about 1 / n for a
    # change time, and 1 / sqrt(n) for a shape.
    log_resolution = jnp.log(risk.num_events + 2)

    def propose(kind: str, rng_key: Array, position: Position) -> tuple[Position, Array]:
        if kind in others:
            return others[kind](rng_key, position)
        for_index, for_place, for_size = uniforms(rng_key, 3)
        if kind == "switch":
            return position | {"has_change": ~position["has_change"]}, jnp.zeros(())
        field = "log_shapes" if kind == "shape" else "change_times"
        index = (for_index * len(position[field])).astype(int)
        old, step = position[field][index], _MAX_STEP_WIDTH * (for_place - 0.5)
        if kind == "shape":
            new = old + step * jnp.exp(-for_size * log_resolution / 2)
            log_correction = jnp.zeros(())
        elif kind == "shift":
            log_correction = step * jnp.exp(-for_size * log_resolution)
            new = old * jnp.exp(log_correction)
        elif kind == "anywhere":
            new = target.low + for_place * (target.high - target.low)
            log_correction = jnp.zeros(())
        else:  # The kind is "gap".
            gaps = jnp.stack([risk.count_until(old), (for_size * num_gaps).astype(jnp.int32)])
            widths = take(risk.times, gaps) - take(risk.starts, gaps)
            new = take(risk.starts, gaps[1]) + for_place * widths[1]
            log_correction = jnp.log(widths[1] / widths[0])
        return position | {field: position[field].at[index].set(new)}, log_correction

    def collapsed(state: StagesState, redraws_all: Array) -> tuple[Array, Array, Array]:
        """Return the log density with the rates, or only their scale, integrated out.

        The other two results are the Gamma shapes and log rates from which to redraw them.
        """
        shapes, log_totals = conditional = target.rate_conditional(state.stages)
        log_ratios = state.position["log_rates"] - state.position["log_rates"][0]
        log_total, shape = logsumexp(log_ratios + log_totals), jnp.sum(shapes)
        of_rates = jnp.where(
            redraws_all,
            jnp.sum(conditional.log_normalizer),
            jnp.sum(shapes * log_ratios) - shape * log_total,
        )
        value = of_rates + target.weigh(state.stages.log_hazard_sum)
        log_prior = target.log_prior_apart_from_rates(state.position)
        value = jnp.where(log_prior > -jnp.inf, value + log_prior, -jnp.inf)
        return value, shapes, jnp.where(redraws_all, log_totals, log_total - log_ratios)

    def init(position: Position, rng_key: Array | None = None) -> StagesState:
        return StagesState(position, target.stages(position))

    def step(rng_key: Array, state: StagesState) -> tuple[StagesState, Info]:
        for_kind, for_rates, for_accept = uniforms(rng_key, 3)
        kind_index = (for_kind * len(kinds)).astype(int)
        redraws_all = for_rates < _P_REDRAW_ALL
        moved, log_correction = propose(kinds[0], subkey(rng_key, 1), state.position)
        for number, kind in enumerate(kinds[1:], 1):
            other = propose(kind, subkey(rng_key, 1), state.position)
            moved, log_correction = select(kind_index == number, other, (moved, log_correction))
        proposal = init(moved)
        after, shapes, log_totals = collapsed(proposal, redraws_all)
        drawn = log_gamma(subkey(rng_key, 0), shapes)
        log_rates = jnp.where(redraws_all, drawn, logsumexp(drawn)) - log_totals
        log_ratio = after - collapsed(state, redraws_all)[0] + log_correction
        is_possible = target.is_in_order(log_rates) & (log_correction > -jnp.inf)
        is_accepted, info = accept(for_accept, jnp.where(is_possible, log_ratio, -jnp.inf))
        proposal = proposal._replace(position=moved | {"log_rates": log_rates})
        infos = {
            kind: info.only_if(
                (kind_index == number) & ((kind != "switch") | (target.p_no_change > 0))
            )
            for number, kind in enumerate(kinds)
        }
        return select(is_accepted, proposal, state), infos

    return Kernel(init, step)


def _published(target: HazardTarget, _prepared: None, _tuning: Tuning) -> Kernel:
    """Build the paper's Gibbs sampler, with collapsed moves for the shape and ``has_change``.

    The paper's own proposal for the shape is almost never accepted. If the stages have different
    baselines, the change time has no exact update, and moves by Metropolis-Hastings too.
    """
    if not target.form.is_common:
        walks = collapsed_moves(target, ("anywhere", "shift", "shape", "switch"))
        return sequence(
            gibbs(partial(redraw_rates, target), "rates"), repeat(walks, _MOVES_WITHOUT_GIBBS)
        )

    def sweep(rng_key: Array, position: Position) -> Position:
        completed = with_latent_times(target, subkey(rng_key, 0), position)
        position = redraw_rates(completed, subkey(rng_key, 1), position)
        for index in range(len(position["change_times"])):
            time = draw_change_time(completed, subkey(rng_key, 2 + index), position, index)
            position = position | {"change_times": position["change_times"].at[index].set(time)}
        return position

    return sequence(
        gibbs(sweep), repeat(collapsed_moves(target, ("shape", "switch")), _MOVES_WITH_GIBBS)
    )


def _tuned(target: HazardTarget, table: ChangeTable | None, tuning: Tuning) -> Kernel:
    """Build the default kernel: sweeps of local moves, between draws from any `table`."""
    moves = collapsed_moves(target, ("anywhere", "gap", "shift", "shape", "switch"))
    local = sequence(repeat(moves, _MOVES_PER_SWEEP), gibbs(partial(redraw_rates, target), "rates"))
    if table is None:
        return local
    return interleave(repeat(table_move(target, table), _TABLE_MOVES), local, tuning["local_every"])


def _adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Set the number of steps between local sweeps from the table's acceptance rate.

    That rate is low if the table is too coarse, or if the data contradict the order of the rates.
    While any chain accepts nothing, the next warm-up window has a local sweep at every step.
    """
    if "table" not in window.moves:
        return tuning
    xp = namespace(window.number)
    is_any_stuck = xp.any(window.moves["table"].accepted == 0) & (window.number < window.total)
    quality = xp.minimum(_PROPOSALS_PER_ACCEPTANCE * window.acceptance("table"), 1)
    interval = xp.maximum(xp.round(_MAX_LOCAL_INTERVAL * quality**_INTERVAL_POWER), 1)
    return {"local_every": xp.where(is_any_stuck, 1, interval).astype(int)}


# Gibbs updates of one parameter at a time mix slowly, so `published` runs longer and thins more.
published = KernelBuilder(_published, chains=16, warmup=2000, thin=10, check_size=(10_000, 1, 32))
tuned = KernelBuilder(
    _tuned,
    prepare=make_table,
    tuning={"local_every": 1},
    adapt=_adapt,
    chains=16,
    warmup=300,
    thin=3,
    check_size=(2000, 4, 12),
)
