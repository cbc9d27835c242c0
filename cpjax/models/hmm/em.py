"""Maximum likelihood by EM from many starts, and the number of states by BIC."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.data import Events
from cpjax.data.times import show_count
from cpjax.errors import InputError
from cpjax.likelihoods import markov
from cpjax.likelihoods.gaps import Gaps, pad_gaps
from cpjax.likelihoods.markov import HiddenChain
from cpjax.likelihoods.rescaling import log_unit_jacobian, rescaled_times
from cpjax.models.base import DirectModel
from cpjax.models.common import TIME_SCALE, num_failures
from cpjax.models.hmm.model import MAX_STATES
from cpjax.models.hmm.summary import panels
from cpjax.models.hmm.target import STRUCTURES, allowed_moves
from cpjax.numerics.arrays import select
from cpjax.numerics.compiler import Compiler
from cpjax.report.base import Report
from cpjax.report.events import few_events_warning, rate_unit
from cpjax.report.text import show_number, show_table
from cpjax.settings import Condition, Setting, Settings, one_of, whole_number

_MAX_ITERATIONS = 2000
_MIN_GAIN = 1e-9  # per failure
_SAME_MAXIMUM = 1e-3
_COLLAPSED = 50.0  # a rate times the least gap above 0, past which a state holds only zeros
_MAX_VALUES = 50_000_000

Candidate = dict[str, Any]


def _climb(gaps: Gaps, starts: HiddenChain) -> tuple[HiddenChain, Array, Array, Array]:
    """Baum-Welch from each start: its end, log likelihood, whether it settled or collapsed."""
    least = jnp.min(gaps.lengths, where=gaps.lengths > 0, initial=jnp.inf)

    @jax.vmap
    def update(chain: HiddenChain, previous: Array) -> tuple[HiddenChain, Array, Array, Array]:
        _, (failures, exposure, moves), value = markov.smooth(chain, gaps)
        # A state that nothing reaches keeps its values.
        is_used = failures > 1e-200
        log_rates = jnp.where(is_used, jnp.log(failures / exposure), chain.log_rates)
        transitions = jnp.where(is_used[:, None], moves / failures[:, None], chain.transitions)
        has_collapsed = jnp.any(is_used & (jnp.exp(log_rates) * least > _COLLAPSED))
        has_settled = value - previous < _MIN_GAIN * gaps.num_failures
        moved = HiddenChain(chain.first, transitions, log_rates)
        return select(has_collapsed, chain, moved), value, has_settled, has_collapsed

    def is_running(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < _MAX_ITERATIONS) & ~jnp.all(carry[3] | carry[4])

    no = jnp.zeros(len(starts.first), bool)
    first = (0, starts, jnp.full(no.shape, -jnp.inf), no, no)
    return lax.while_loop(is_running, lambda c: (c[0] + 1, *update(c[1], c[2])), first)[1:]


def _starts(data_rate: float, allowed: Any, size: int, count: int) -> HiddenChain:
    """Random chains that begin in state 0, padded to `size`. Half have their rates in order."""
    generator, states = np.random.default_rng(0), len(allowed)
    log_rates = math.log(data_rate) + 1.5 * generator.standard_normal((count, states))
    log_rates[::2] = -np.sort(-log_rates[::2])
    staying = 10 ** generator.uniform(0, 1.5, (count, 1, 1)) * np.eye(states)
    weights = allowed * (generator.standard_exponential((count, states, states)) + staying)
    spare = (0, size - states)
    return HiddenChain(
        jnp.asarray(np.tile(np.arange(size) == 0, (count, 1)).astype(float)),
        jnp.asarray(np.pad(weights / weights.sum(axis=2, keepdims=True), ((0, 0), spare, spare))),
        jnp.asarray(np.pad(log_rates, ((0, 0), spare))),
    )


class HiddenMarkovEM(DirectModel):
    """Durand and Gaudoin's choice among hidden Markov models. See docs/hmm.md."""

    name = "hmm-em"
    method = "em"
    example = "ntds"
    schema = {
        "states": Setting(whole_number(1, MAX_STATES), "Fixes the number of states"),
        "max_states": Setting(
            whole_number(1, MAX_STATES),
            "The most states to try",
            default=3,
            only_with=[
                Condition(
                    lambda context: "states" not in context.given,
                    "Give states or max_states, not both.",
                )
            ],
        ),
        "transitions": Setting(one_of(*STRUCTURES), "Fixes which moves between states are allowed"),
        "starts": Setting(
            whole_number(1, 10_000),
            "The random starts of each candidate",
            default=lambda context: int(np.clip(30_000 // num_failures(context), 8, 200)),
        ),
        "time_scale": replace(TIME_SCALE, published=...),
    }

    def solve(
        self, data: Events, settings: Settings, compiler: Compiler
    ) -> tuple[Report, bool, str]:
        if not len(data):
            raise InputError("Maximum likelihood needs at least one failure.")
        size, scale = settings["states"] or settings["max_states"], settings["time_scale"]
        if settings["starts"] * size * len(data) > _MAX_VALUES:
            raise InputError(
                f"starts x states x failures is limited to {_MAX_VALUES:,}. Lower starts."
            )
        gaps, candidates, chains = pad_gaps(*rescaled_times(data, scale)), [], []
        for states in [size] if settings["states"] else range(1, size + 1):
            # With few states, some structures allow the same moves.
            distinct = STRUCTURES[: min(states, len(STRUCTURES))]
            for structure in [settings["transitions"]] if settings["transitions"] else distinct:
                allowed = allowed_moves(structure, states)
                starts = _starts(len(data) / float(gaps.end), allowed, size, settings["starts"])
                ends = jax.tree.map(np.asarray, compiler(_climb, (), gaps, starts)(gaps, starts))
                candidate, chain = _best(data, scale, allowed, *ends)
                candidates.append({"states": states, "transitions": structure} | candidate)
                chains.append(chain)

        best = min(range(len(chains)), key=lambda i: candidates[i]["bic"])
        if math.isinf(candidates[best]["bic"]):
            raise InputError(
                "Every start collapsed onto the zero gaps, where the likelihood is unbounded. Use "
                "fewer states or more starts, or the model hmm, whose prior prevents this."
            )
        p_state = np.asarray(compiler(markov.smooth, (), chains[best], gaps)(chains[best], gaps)[0])
        report = _report(data, candidates, candidates[best], p_state)
        repeats = candidates[best]["starts_at_best"]
        if candidates[best]["settled"] and repeats > 1:
            return report, True, f"Converged: {repeats} starts reached the chosen maximum."
        return (
            report,
            False,
            (
                "Not converged: the chosen maximum was reached once, or EM was still climbing. "
                "Raise starts, or lower max_states."
            ),
        )


def _best(
    data: Events, scale: float, allowed: Any, ends: Any, values: Any, settled: Any, collapsed: Any
) -> tuple[Candidate, HiddenChain]:
    log_jacobian = float(log_unit_jacobian(len(data), scale))
    values = np.where(collapsed | np.isnan(values), -np.inf, values + log_jacobian)
    best, states = int(np.argmax(values)), len(allowed)
    chain = jax.tree.map(lambda leaf: leaf[best], ends)
    parameters = int(allowed.sum())
    rates = np.exp(chain.log_rates[:states]) / scale
    return {
        "log_likelihood": float(values[best]),
        "parameters": parameters,
        "bic": float(-2 * values[best] + parameters * math.log(len(data))),
        "rates": rates.tolist(),
        "transition_matrix": chain.transitions[:states, :states].tolist(),
        "is_ordered": bool(np.all(np.diff(rates) <= 0)),
        "settled": bool(settled[best]),
        "starts_at_best": int(np.sum(values > values[best] - _SAME_MAXIMUM)),
        "starts_collapsed": int(np.sum(collapsed)),
    }, chain


def _report(data: Events, candidates: list[Candidate], best: Candidate, p_state: Any) -> Report:
    scale, unit = rate_unit(data)
    rows = [
        [
            "states",
            "transitions",
            "log likelihood",
            "BIC",
            "at best",
            "collapsed",
            f"failures {unit}",
        ]
    ]
    for each in candidates:
        rates = ", ".join(show_number(scale * rate) for rate in each["rates"])
        rows.append(
            [
                *(str(each[name]) for name in ("states", "transitions")),
                *(f"{each[name]:.2f}" for name in ("log_likelihood", "bic")),
                *(str(each[name]) for name in ("starts_at_best", "starts_collapsed")),
                rates + (" (out of order)" if not each["is_ordered"] else "")
                if each["starts_at_best"]
                else "-",
            ]
        )
    warnings = few_events_warning(data)
    if collapsed := sum(each["starts_collapsed"] for each in candidates):
        warnings.append(
            f"{collapsed} starts collapsed onto zero gaps, where the likelihood is unbounded, and "
            "were discarded."
        )
    if not best["is_ordered"]:
        warnings.append("The chosen rates are out of order: the first state is not the worst.")
    p_state = p_state[: len(data), : best["states"]]
    return Report(
        answer=[
            f"BIC chooses {show_count(best['states'], 'state')}, with "
            f"{best['transitions']} transitions.",
            *show_table(rows),
        ],
        assumptions=["Maximum likelihood, with the first gap in state 0. There is no prior."],
        results={"best": best, "candidates": candidates, "p_state": p_state.tolist()},
        warnings=warnings,
        panels=panels(data, np.array(best["rates"]), p_state),
    )
