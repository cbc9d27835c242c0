"""The report of the hidden Markov model: the states, their number, and the state of each gap."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.likelihoods import markov
from cpjax.likelihoods.gaps import Gaps
from cpjax.likelihoods.markov import HiddenChain
from cpjax.models.hmm.drift import DRIFTS, MAX_LOG_FACTOR, drifted
from cpjax.models.hmm.predictive import stationary, transitions_after
from cpjax.models.hmm.target import HiddenMarkovTarget, first_state
from cpjax.models.software import gap_lengths
from cpjax.numerics.statistics import quantiles, spread_out
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.events import rate_unit
from cpjax.report.text import show_interval, show_prior, show_probability, show_table, wrap
from cpjax.settings import Settings

# The forward-backward pass takes this many draws at once. More would use more memory.
_PER_BATCH = 50
# The state probabilities average over _BATCH_BUDGET / (padded gaps) batches, which bounds the time
# for a long series. The two limits keep the Monte Carlo error tolerable, and avoid needless work.
_BATCH_BUDGET, _MIN_BATCHES, _MAX_SMOOTHED = 1_000_000, 4, 16_000
# The report warns if max_states has more than this probability, since the limit then shapes the
# result. A much lower value would warn whenever the data are indifferent to spare states.
_MAX_P_AT_LIMIT = 0.25
# More gaps than this would only overlap in a plot.
_MAX_POINTS = 1500
# With more than _MAX_UNAVERAGED gaps, the state switches too often for a legible curve, so the
# plots average over about _NUM_RUNS runs of consecutive gaps.
_MAX_UNAVERAGED, _NUM_RUNS = 200, 50
# A plotted mean gap is capped at this many observation windows, as a state's rate may be 0.
_MAX_MEAN_GAP = 100


@partial(jax.jit, static_argnums=0)
def _forward_backward(
    initial: str, gaps: Gaps, rates: Array, transitions: Array, drifts: dict[str, Array]
) -> tuple[Array, Array]:
    """Run the forward-backward algorithm for a batch of draws, in which NaN marks unused states.

    Return the state probabilities given the earlier gaps, with shape (draws, gaps, states), and
    those given all the gaps, summed over the draws.
    """

    def one(rates: Array, transitions: Array, drifts: dict[str, Array]) -> tuple[Array, Array]:
        transitions = jnp.nan_to_num(transitions)
        first = first_state(initial, transitions, ~jnp.isnan(rates))
        chain = HiddenChain(first, transitions, jnp.log(jnp.nan_to_num(rates, nan=1.0)))
        chain = drifted(chain, drifts, gaps.fixes)
        predicted = jnp.sum(markov.forward(chain, gaps)[0][..., None] * chain.transitions, axis=1)
        return jnp.vstack([first, predicted[:-1]]), markov.smooth(chain, gaps)[0]

    predicted, smoothed = jax.vmap(one)(rates, transitions, drifts)
    return predicted, jnp.sum(smoothed, axis=0)


def _batches(target: Any, draws: Subsample) -> Iterator[tuple[Array, Array]]:
    """Yield the results of `_forward_backward` for successive batches of the stored `draws`."""
    for first in range(0, len(draws["rate"]), _PER_BATCH):
        batch = {name: x[first : first + _PER_BATCH] for name, x in draws.items()}
        drifts = {name: batch[name] for name in DRIFTS["both"] if name in batch}
        rates = batch["rate"] * float(target.time_scale)
        yield _forward_backward(target.initial, target.gaps, rates, batch["transition"], drifts)


def predicted_states(target: Any, chosen: Subsample) -> Floats:
    """Return the state probabilities given the earlier gaps, with shape (draws, gaps, states)."""
    return np.concatenate([np.asarray(predicted) for predicted, _ in _batches(target, chosen)])


def make_report(
    data: Events, settings: Settings, target: HiddenMarkovTarget, draws: Draws
) -> Report:
    """Report the states' rates and transitions, and the state probabilities of each gap.

    If the number of states is unknown, these are conditional on its most probable value.
    """
    size, answer, results, extra = target.size, [], {}, []
    drifts = DRIFTS[settings["drift"]]
    kept = {name: draws[name] for name in ("rate", "transition", *drifts)}
    if not target.is_fixed:
        counts = draws["num_states"]
        p_counts = np.bincount(counts.ravel(), minlength=size + 1)[1:] / counts.size
        size = 1 + int(np.argmax(p_counts))
        kept = {name: values[counts == size][None] for name, values in kept.items()}
        results = {"p_num_states": p_counts.tolist(), "likeliest_states": size}
        odds = (f"P({k}) = {show_probability(p)}" for k, p in enumerate(p_counts, 1))
        answer = [f"How many states? Most likely {size}. {', '.join(odds)}.".replace("= <", "< ")]
        bars = Layer("bars", list(range(1, len(p_counts) + 1)), p_counts.tolist())
        extra = [Panel("Number of states", "states", "probability", [bars], "count")]

    batches = int(
        np.clip(
            _BATCH_BUDGET // len(target.gaps.lengths), _MIN_BATCHES, _MAX_SMOOTHED // _PER_BATCH
        )
    )
    subsampled = subsample(kept, batches * _PER_BATCH)
    total = np.sum([np.asarray(part) for _, part in _batches(target, subsampled)], axis=0)
    p_state = total[: len(data) + 1, :size] / len(subsampled["rate"])
    rates = [quantiles(kept["rate"][..., i]) for i in range(size)]
    transitions = np.mean(kept["transition"][..., :size, :size], axis=(0, 1))

    scale, unit = rate_unit(data)
    rows = [
        ["state", f"failures {unit}", "stays after a fix", "fraction of gaps", "probability now"]
    ]
    for i in range(size):
        probabilities = (transitions[i, i], p_state[: max(len(data), 1), i].mean(), p_state[-1, i])
        rows.append([str(i), show_interval(rates[i], scale), *map(show_probability, probabilities)])
    when = " before any fix" if drifts else ""
    rates_by_gap = np.array([rate["q50"] for rate in rates]) * np.exp(
        np.median(kept.get("rate_drift", 0.0)) * np.arange(len(data))[:, None]
    )
    states = f"from 1 to {target.size} states" if not target.is_fixed else f"{size} states"
    report = Report(
        answer=[*answer, f"States{when}, from the highest rate to the lowest:", *show_table(rows)],
        assumptions=[
            f"Gaps are exponential at the rate of a hidden state; {target.structure} transitions; "
            f"first state {target.initial}.",
            f"Prior ({settings['prior']}): {states}; each {show_prior(settings, 'rate')}, sorted; "
            f"rows ~ Dirichlet({settings['transition_prior']:.3g}).",
        ],
        results=results
        | {
            "rates": rates,
            "transitions": transitions.tolist(),
            "p_state": p_state[:-1].tolist(),
            "p_state_now": p_state[-1].tolist(),
        },
        warnings=cap_warning(target, draws),
        panels=[*panels(data, rates_by_gap, p_state[:-1]), *extra],
    )
    report += sum((_drift_report(len(data), settings, n, kept[n]) for n in drifts), Report([]))
    return report + _stationary_report(len(data), kept, size) if size > 1 else report


def cap_warning(target: HiddenMarkovTarget, draws: Draws) -> list[str]:
    """Warn if an unknown number of states presses on its limit."""
    if target.is_fixed or (p := np.mean(draws["num_states"] == target.size)) <= _MAX_P_AT_LIMIT:
        return []
    return [
        f"The most states allowed, {target.size}, have probability {p:.2f}. Spare states cost "
        "little, so the result depends on max_states and rate_prior."
    ]


def _drift_report(fixes: int, settings: Settings, name: str, draws: Floats) -> Report:
    """Report the factor by which the drift `name` has changed the rates or odds over the series."""
    factor = quantiles(np.exp(np.clip(fixes * draws, -MAX_LOG_FACTOR, MAX_LOG_FACTOR)))
    subject = "every rate" if name == "rate_drift" else "the odds of a move to the next worse state"
    p_improving = float(np.mean(draws < 0))
    return Report(
        answer=[
            f"Over the whole series, {subject} changed by a factor of",
            f"  {show_interval(factor)}. The drift is an improvement with probability "
            f"{show_probability(p_improving)}.",
        ],
        assumptions=[f"Prior of the log factor for each fix: {show_prior(settings, name, 'N')}."],
        results={name: {"factor": factor, "p_improving": p_improving}},
    )


def _stationary_report(fixes: int, draws: Draws, size: int) -> Report:
    """Report the stationary distribution of the transition matrix as it is after the last fix."""
    fractions = stationary(transitions_after(fixes, draws))[..., :size]
    each = [{"mean": float(x.mean())} | quantiles(x) for x in np.moveaxis(fractions, -1, 0)]
    listed = (f"{show_interval(quantiles(fractions[..., i]))} in state {i}" for i in range(size))
    held = ", with the transitions held as they are now," if "transition_drift" in draws else ""
    line = wrap(f"In the long run{held} the fraction of gaps is {', '.join(listed)}.")
    return Report([line], results={"stationary": each})


def panels(data: Events, rates: Floats, p_state: Floats) -> list[Panel]:
    """Return two panels: the gaps with their likeliest state's mean, and the state probabilities.

    `p_state` has shape (failures, states). `rates` has an entry for each state, or a row of them
    for each gap. For a long series, the curves are averaged over runs of gaps.
    """
    shown = spread_out(len(data), _MAX_POINTS)
    lengths = gap_lengths(data)[shown]
    is_seen = lengths > 0
    zeros = f" ({np.sum(~is_seen)} zero gaps are not shown)" if np.any(~is_seen) else ""
    with np.errstate(divide="ignore"):
        log_means = np.log(np.minimum(1 / rates, _MAX_MEAN_GAP * data.duration))
    log_means = np.broadcast_to(log_means, p_state.shape)[range(len(p_state)), p_state.argmax(1)]
    run = 1 if len(data) <= _MAX_UNAVERAGED else math.ceil(len(data) / _NUM_RUNS)

    def averaged(values: Floats) -> Floats:
        return np.array([values[i : i + run].mean() for i in range(0, len(values), run)])

    numbers = averaged(np.arange(1.0, len(data) + 1)).tolist()
    over = f", over each {run}" if run > 1 else ""
    gaps = [
        Layer(
            "points" if run == 1 else "dots",
            (shown + 1.0)[is_seen].tolist(),
            lengths[is_seen].tolist(),
            label=f"observed{zeros}",
        ),
        Layer(
            "line",
            numbers,
            np.exp(averaged(log_means)).tolist(),
            label=f"mean in the likeliest state{over}",
        ),
    ]
    states = [
        Layer("series", numbers, averaged(column).tolist(), label=f"state {i}")
        for i, column in enumerate(p_state.T)
    ]
    title = "State of each gap" if run == 1 else f"Fraction of each {run} gaps in each state"
    return [
        Panel("Gaps between failures", "failure", "gap", gaps, "count", log_y=bool(is_seen.any())),
        Panel(title, "failure", "probability", states, "count"),
    ]
