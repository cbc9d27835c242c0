"""The parts of a report on whether there is a change, how many there are, and where they lie."""

import numpy as np

from cpjax.data.base import Data
from cpjax.data.times import Floats
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.distributions import probability_in_bins
from cpjax.report.events import time_label
from cpjax.report.text import show_headline, show_number, show_probability

# More bins would place a change more finely in the figure, but make each bar noisier.
_NUM_BINS = 120
# The summary lists the numbers of changes that have at least this probability. If there are too
# many of them for a line, it gives an interval instead.
_MIN_PROBABILITY_LISTED, _MAX_COUNTS_LISTED = 0.01, 8
# The panel of the number of changes ends where its bars would be too low to see.
_MIN_PROBABILITY_DRAWN = 0.002
# The prior probabilities of a change for which the summary also gives the posterior one.
_OTHER_PRIORS = {"sceptical": 0.1, "even": 0.5, "eager": 0.9}
# An event seen in none of n independent draws has a probability below 3 / n, with 95% confidence.
_RULE_OF_THREE = 3

IS_THERE_A_CHANGE, IS_IT_STEADY = "Is there a change?", "Is it steady?"

_VERDICTS = (
    (0.99, "Yes"),
    (0.9, "Very likely"),
    (0.7, "Probably"),
    (0.3, "The data cannot tell"),
    (0.1, "Probably not"),
    (0.0, "Very unlikely"),
)


def change_line(p_change: float, prior_p_change: float) -> str:
    """The headline on whether there is a change, with its posterior and prior probabilities."""
    verdict = next(words for threshold, words in _VERDICTS if p_change >= threshold)
    return (
        f"{IS_THERE_A_CHANGE}  {verdict}: probability {show_probability(p_change)} "
        f"(prior {prior_p_change:.2f})."
    )


def count_lines(p_changes: Floats, prior_p_change: float) -> list[str]:
    """The headlines on whether there is a change and how many, from ``p_changes[k]`` = P(k)."""
    likely = np.flatnonzero(p_changes >= min(_MIN_PROBABILITY_LISTED, p_changes.max()))
    odds = ", ".join(f"P({count}) = {show_probability(p_changes[count])}" for count in likely)
    if len(likely) > _MAX_COUNTS_LISTED:
        odds = "95% interval {} to {}".format(
            *np.searchsorted(np.cumsum(p_changes), [0.025, 0.975])
        )
    return [
        change_line(max(1 - p_changes[0], 0.0), prior_p_change),
        f"How many?           Most likely {np.argmax(p_changes)}. {odds}.".replace("= >", "> "),
    ]


def prior_sensitivity(p_change: float, prior_p_change: float, num_draws: int) -> Report:
    """Report the posterior probability of a change under other prior probabilities of one.

    Given that there is a change, each of those priors keeps the fit's own prior on how many. So the
    Bayes factor is the same for all, and no new fit is needed. If almost all of the `num_draws`
    draws agree, the results are only bounds.
    """
    if not 0 < prior_p_change < 1:
        return Report([])
    min_probability = min(_RULE_OF_THREE / num_draws, 0.5)
    clipped = min(max(p_change, min_probability), 1 - min_probability)
    bound = "" if clipped == p_change else "over " if p_change > clipped else "under "
    factor = clipped / (1 - clipped) * (1 - prior_p_change) / prior_p_change
    posteriors = {name: factor * p / (factor * p + 1 - p) for name, p in _OTHER_PRIORS.items()}
    shown = {name: show_probability(posterior) for name, posterior in posteriors.items()}
    listed = ", ".join(
        f"{'' if text[0] in '<>' else bound}{text} if {name} ({_OTHER_PRIORS[name]})"
        for name, text in shown.items()
    )
    text = f"{listed}. The Bayes factor is {bound}{show_number(float(f'{factor:.2g}'))}."
    results = posteriors | {"bayes_factor": factor, "is_bound": bool(bound)}
    return Report(show_headline("With other priors?", text), results={"prior_sensitivity": results})


def change_time_panel(data: Data, change_times: Floats, boundaries: Floats | None) -> Panel:
    """A panel of the probability of a change over time, from draws of the times padded with NaN.

    `boundaries` are the only times at which a change can lie, or None if it can lie anywhere.
    """
    if boundaries is not None and len(boundaries) <= 2 * _NUM_BINS:
        # Bins would hold uneven numbers of so few boundaries.
        edges = np.concatenate([[-np.inf], (boundaries[:-1] + boundaries[1:]) / 2, [np.inf]])
        probability = probability_in_bins(change_times, edges)
        layer, place = Layer("stems", boundaries.tolist(), probability.tolist()), "there"
    else:
        edges = np.linspace(data.start, data.end, _NUM_BINS + 1)
        probability = probability_in_bins(change_times, edges)
        layer, place = Layer.binned("area", edges, probability), "in the bin"
    label = f"probability of a change {place}"
    return Panel("Where the changes lie", time_label(data), label, [layer])


def count_panel(p_changes: Floats, p_prior: Floats) -> Panel:
    """A panel of the posterior and prior probabilities of each number of changes."""
    size = int(np.flatnonzero(np.maximum(p_changes, p_prior) >= _MIN_PROBABILITY_DRAWN)[-1]) + 2
    counts = [float(count) for count in range(len(p_changes[:size]))]
    layers = [
        Layer("bars", counts, p_changes[:size].tolist(), label="posterior"),
        Layer("points", counts, p_prior[:size].tolist(), label="prior"),
    ]
    return Panel("Number of changes", "changes", "probability", layers, "count")
