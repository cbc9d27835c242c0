"""What the figure of a segments fit shows."""

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.models import event_report, lifetime_report
from cpjax.models.event_report import Curves
from cpjax.models.future import Hazards
from cpjax.models.report import Layer, Panel

_NUM_BINS = 120


def panels(
    data: Events | Fleet | Counts,
    curves: Curves,
    change_times: Floats,
    p_changes: Floats,
    p_prior: Floats,
) -> list[Panel]:
    """The count, the intensity, where the changes lie, and their number."""
    time = event_report.time_label(data)
    return [
        *event_report.panels(data, curves),
        Panel(
            "Where the changes lie",
            time,
            "probability of a change in the bin",
            [_places(data, change_times)],
        ),
        Panel("Number of changes", "changes", "probability", _numbers(p_changes, p_prior), "count"),
    ]


def lifetime_panels(
    data: Lifetimes, hazards: Hazards, change_times: Floats, p_changes: Floats, p_prior: Floats
) -> list[Panel]:
    """Survival, the hazard, where the changes lie, and their number."""
    times = change_times[np.isfinite(change_times)]
    num_draws = change_times[..., 0].size
    return [
        *lifetime_report.panels(data, hazards),
        lifetime_report.places(data, "Where the changes lie", times, num_draws),
        Panel("Number of changes", "changes", "probability", _numbers(p_changes, p_prior), "count"),
    ]


def _places(data: Data, change_times: Floats) -> Layer:
    times = change_times.reshape(-1, change_times.shape[-1])
    draw, slot = np.nonzero(np.isfinite(times))
    bins = np.minimum(
        (times[draw, slot] - data.start) / data.duration * _NUM_BINS, _NUM_BINS - 1
    ).astype(int)
    # Two changes of one draw in one bin count once, which keeps this a probability.
    is_first = np.diff(draw * _NUM_BINS + bins, prepend=-1) != 0
    share = np.bincount(bins[is_first], minlength=_NUM_BINS) / len(times)
    edges = np.linspace(data.start, data.end, _NUM_BINS + 1)
    return Layer.binned("area", edges, share)


def _numbers(p_changes: Floats, p_prior: Floats) -> list[Layer]:
    size = int(np.flatnonzero(np.maximum(p_changes, p_prior) >= 0.002)[-1]) + 2
    counts = [float(count) for count in range(len(p_changes[:size]))]
    return [
        Layer("bars", counts, p_changes[:size].tolist(), label="posterior"),
        Layer("points", counts, p_prior[:size].tolist(), label="prior"),
    ]
