"""Whether there is a change, how many there are, and where they lie."""

import numpy as np

from cpjax.data.base import Data
from cpjax.data.times import Floats
from cpjax.report.base import Layer, Panel
from cpjax.report.events import time_label
from cpjax.report.text import show_probability

_NUM_BINS = 120
_MAX_COUNTS_LISTED = 8


_VERDICTS = (
    (0.99, "Yes"),
    (0.9, "Very likely"),
    (0.7, "Probably"),
    (0.3, "The data cannot tell"),
    (0.1, "Probably not"),
    (0.0, "Very unlikely"),
)


def change_line(p_change: float, prior_p_change: float) -> str:
    """Whether there is a change."""
    verdict = next(words for threshold, words in _VERDICTS if p_change >= threshold)
    return (
        f"Is there a change?  {verdict}: probability {show_probability(p_change)} "
        f"(prior {prior_p_change:.2f})."
    )


def count_lines(p_changes: Floats, prior_p_change: float) -> list[str]:
    """Whether there is a change, and how many."""
    likely = np.flatnonzero(p_changes >= min(0.01, p_changes.max()))
    odds = ", ".join(f"P({count}) = {show_probability(p_changes[count])}" for count in likely)
    if len(likely) > _MAX_COUNTS_LISTED:
        odds = "95% interval {} to {}".format(
            *np.searchsorted(np.cumsum(p_changes), [0.025, 0.975])
        )
    return [
        change_line(max(1 - p_changes[0], 0.0), prior_p_change),
        f"How many?           Most likely {np.argmax(p_changes)}. {odds}.".replace("= >", "> "),
    ]


def change_time_panel(data: Data, change_times: Floats, boundaries: Floats | None) -> Panel:
    """Where the changes lie, from draws of their times that are padded with NaN.

    `boundaries` are the only times at which they can lie, if there are such.
    """
    times = change_times.reshape(-1, change_times.shape[-1])
    draw, slot = np.nonzero(np.isfinite(times))
    if boundaries is not None and len(boundaries) <= 2 * _NUM_BINS:
        # Bins would hold uneven numbers of so few boundaries.
        nearest = np.searchsorted((boundaries[:-1] + boundaries[1:]) / 2, times[draw, slot])
        probability = np.bincount(nearest, minlength=len(boundaries)) / len(times)
        layer, place = Layer("stems", boundaries.tolist(), probability.tolist()), "there"
    else:
        fractions = (times[draw, slot] - data.start) / data.duration
        bins = np.minimum(fractions * _NUM_BINS, _NUM_BINS - 1).astype(int)
        # Two changes of one draw in one bin count once, which keeps this a probability.
        is_first = np.diff(draw * _NUM_BINS + bins, prepend=-1) != 0
        probability = np.bincount(bins[is_first], minlength=_NUM_BINS) / len(times)
        edges = np.linspace(data.start, data.end, _NUM_BINS + 1)
        layer, place = Layer.binned("area", edges, probability), "in the bin"
    label = f"probability of a change {place}"
    return Panel("Where the changes lie", time_label(data), label, [layer])


def count_panel(p_changes: Floats, p_prior: Floats) -> Panel:
    """The posterior and the prior of the number of changes."""
    size = int(np.flatnonzero(np.maximum(p_changes, p_prior) >= 0.002)[-1]) + 2
    counts = [float(count) for count in range(len(p_changes[:size]))]
    layers = [
        Layer("bars", counts, p_changes[:size].tolist(), label="posterior"),
        Layer("points", counts, p_prior[:size].tolist(), label="prior"),
    ]
    return Panel("Number of changes", "changes", "probability", layers, "count")
