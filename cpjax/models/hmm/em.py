"""The `hmm-em` model: maximum likelihood by EM (Baum-Welch), and model choice by BIC.

This is Durand and Gaudoin's approach. Each candidate is a number of states with a structure of
transitions, and is fitted from many random starts. For n failures, the chosen one minimises
``-2 log L + q log n``, where q is the number of allowed transitions: the free transition
probabilities and the rates together.
"""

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

# All starts iterate until the slowest converges, so this bounds the time spent on a flat ridge.
_MAX_ITERATIONS = 2000
# A start has converged when an iteration gains less log likelihood than this per failure. EM creeps
# towards a maximum, so a much larger value would stop it short.
_MIN_GAIN = 1e-9
# Starts within this log likelihood of the best count as having reached the same maximum. It must
# exceed what convergence leaves undone, and stay below the difference between distinct maxima.
_SAME_MAXIMUM = 1e-3
# A state has collapsed if its rate times the shortest positive gap exceeds this. It then explains
# only gaps of length 0, and its rate would grow without bound.
_COLLAPSE_THRESHOLD = 50.0
# This limit on starts x states x failures keeps each array of state probabilities to about 400 MB.
_MAX_VALUES = 50_000_000
# A state with fewer expected failures than this is not updated, which avoids dividing 0 by 0.
_MIN_EXPECTED_FAILURES = 1e-200
# The starting log rates have this standard deviation about the log of the observed rate. Much less
# would lead every start to the same maximum, and much more would leave states unused.
_START_SD = 1.5
# The weight added to the diagonal of a starting matrix is log-uniform from 1 to 10 to this power,
# so that the starts range from frequent switching to long stays.
_MAX_LOG10_DIAGONAL = 1.5
# By default, starts x failures is about _START_BUDGET, which evens out the running time. A long
# series still needs several starts to confirm its maximum, and a short one gains little from more.
_START_BUDGET, _MIN_STARTS, _MAX_STARTS = 30_000, 8, 200

Candidate = dict[str, Any]


def _baum_welch(gaps: Gaps, starts: HiddenChain) -> tuple[HiddenChain, Array, Array, Array]:
    """Run Baum-Welch from a batch of starts, until each has converged or collapsed.

    For each start, return the fitted Markov chain, its log likelihood, whether it converged, and
    whether a state collapsed onto the gaps of length 0.
    """
    min_gap = jnp.min(gaps.lengths, where=gaps.lengths > 0, initial=jnp.inf)

    @jax.vmap
    def update(chain: HiddenChain, previous: Array) -> tuple[HiddenChain, Array, Array, Array]:
        _, (failures, exposure, moves), value = markov.smooth(chain, gaps)
        # A state that nothing reaches keeps its values.
        is_used = failures > _MIN_EXPECTED_FAILURES
        log_rates = jnp.where(is_used, jnp.log(failures / exposure), chain.log_rates)
        transitions = jnp.where(is_used[:, None], moves / failures[:, None], chain.transitions)
        has_collapsed = jnp.any(is_used & (jnp.exp(log_rates) * min_gap > _COLLAPSE_THRESHOLD))
        has_converged = value - previous < _MIN_GAIN * gaps.num_failures
        moved = HiddenChain(chain.first, transitions, log_rates)
        return select(has_collapsed, chain, moved), value, has_converged, has_collapsed

    def is_running(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < _MAX_ITERATIONS) & ~jnp.all(carry[3] | carry[4])

    all_false = jnp.zeros(len(starts.first), bool)
    first = (0, starts, jnp.full(all_false.shape, -jnp.inf), all_false, all_false)
    return lax.while_loop(is_running, lambda c: (c[0] + 1, *update(c[1], c[2])), first)[1:]


def _starts(data_rate: float, allowed: Any, size: int, count: int) -> HiddenChain:
    """Draw `count` random Markov chains from which to start EM, padded to `size` states.

    Each begins in state 0, and has only the `allowed` transitions. Half have their rates in order.
    """
    generator, states = np.random.default_rng(0), len(allowed)
    log_rates = math.log(data_rate) + _START_SD * generator.standard_normal((count, states))
    log_rates[::2] = -np.sort(-log_rates[::2])
    diagonal = 10 ** generator.uniform(0, _MAX_LOG10_DIAGONAL, (count, 1, 1)) * np.eye(states)
    weights = allowed * (generator.standard_exponential((count, states, states)) + diagonal)
    padding = (0, size - states)
    return HiddenChain(
        jnp.asarray(np.tile(np.arange(size) == 0, (count, 1)).astype(float)),
        jnp.asarray(
            np.pad(weights / weights.sum(axis=2, keepdims=True), ((0, 0), padding, padding))
        ),
        jnp.asarray(np.pad(log_rates, ((0, 0), padding))),
    )


class HiddenMarkovEM(DirectModel):
    """Hidden Markov models fitted by maximum likelihood, and compared by BIC.

    `cpjax.models.hmm` gives the likelihood, and docs/hmm.md the settings.
    """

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
            default=lambda context: int(
                np.clip(_START_BUDGET // num_failures(context), _MIN_STARTS, _MAX_STARTS)
            ),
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
                ends = jax.tree.map(
                    np.asarray, compiler(_baum_welch, (), gaps, starts)(gaps, starts)
                )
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
    data: Events, scale: float, allowed: Any, ends: Any, values: Any, converged: Any, collapsed: Any
) -> tuple[Candidate, HiddenChain]:
    """Return the results and the Markov chain of the best start that did not collapse.

    The last four arguments are the results of `_baum_welch`.
    """
    log_jacobian = float(log_unit_jacobian(len(data), scale))
    values = np.where(collapsed | np.isnan(values), -np.inf, values + log_jacobian)
    best, states = int(np.argmax(values)), len(allowed)
    chain = jax.tree.map(lambda leaf: leaf[best], ends)
    if allowed.all():
        chain = _sort_later_states(chain, states)
    parameters = int(allowed.sum())
    rates = np.exp(chain.log_rates[:states]) / scale
    return {
        "log_likelihood": float(values[best]),
        "parameters": parameters,
        "bic": float(-2 * values[best] + parameters * math.log(len(data))),
        "rates": rates.tolist(),
        "transition_matrix": chain.transitions[:states, :states].tolist(),
        "is_ordered": bool(np.all(np.diff(rates) <= 0)),
        "settled": bool(converged[best]),
        "starts_at_best": int(np.sum(values > values[best] - _SAME_MAXIMUM)),
        "starts_collapsed": int(np.sum(collapsed)),
    }, chain


def _sort_later_states(chain: HiddenChain, states: int) -> HiddenChain:
    """Relabel states 1 to ``states - 1`` by decreasing rate, leaving state 0 and the padding.

    When every transition is allowed, these states are exchangeable. Each labelling then has the
    same likelihood, and rounding alone would decide which one the best start has.
    """
    order = np.arange(len(chain.log_rates))
    order[1:states] = 1 + np.argsort(-chain.log_rates[1:states])
    return HiddenChain(chain.first, chain.transitions[np.ix_(order, order)], chain.log_rates[order])


def _report(data: Events, candidates: list[Candidate], best: Candidate, p_state: Any) -> Report:
    """Report a table of the candidates, and the state probabilities `p_state` under the `best`."""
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
