"""What the figure of a segments fit shows."""

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Events
from cpjax.models.report import QUANTILES, Layer, Panel
from cpjax.models.segments.curves import Curves

Floats = NDArray[np.float64]

_MOST_POINTS = 2000
_MOST_RUG_MARKS = 500
_NUM_BINS = 120


def rate_unit(events: Events) -> tuple[float, str]:
    """The factor from an intensity in the data's unit to one that reads well, and its name."""
    if events.origin is None:
        return 1.0, "per unit time"
    return (365.25, "per year") if events.duration > 3 * 365.25 else (1.0, "per day")


def panels(
    events: Events, curves: Curves, change_times: Floats, p_changes: Floats, p_prior: Floats
) -> list[Panel]:
    """The count, the intensity, where the changes lie, and their number."""
    time = "time" if events.origin is None else "date"
    scale, unit = rate_unit(events)
    count = [*_with_band(curves.times, curves.expected_count, "fitted"), _observed_count(events)]
    intensity = _with_band(curves.times, scale * curves.intensity, "median")
    spans_decades = max(intensity[1].y) > 30 * min(intensity[1].y) > 0
    if len(events) <= _MOST_RUG_MARKS:
        intensity.append(Layer("rug", events.times.tolist(), label="failures"))
    return [
        Panel("Cumulative failures", time, "failures", count),
        Panel("Intensity", time, f"failures {unit}", intensity, log_y=spans_decades),
        Panel(
            "Where the changes lie",
            time,
            "probability of a change in the bin",
            [_places(events, change_times)],
        ),
        Panel("Number of changes", "changes", "probability", _numbers(p_changes, p_prior), "count"),
    ]


def _with_band(times: Floats, draws: Floats, label: str) -> list[Layer]:
    low, middle, high = np.quantile(
        draws, list(QUANTILES.values()), axis=0, method="inverted_cdf"
    ).tolist()
    x = times.tolist()
    return [Layer("band", x, low, high, "95% interval"), Layer("line", x, middle, label=label)]


def _observed_count(events: Events) -> Layer:
    total = len(events)
    shown = np.linspace(1, total, min(total, _MOST_POINTS)).round().astype(int)
    times = [events.start, *events.times[shown - 1].tolist(), events.end]
    return Layer("observed", times, [0, *shown.tolist(), total], label="observed")


def _places(events: Events, change_times: Floats) -> Layer:
    times = change_times.reshape(-1, change_times.shape[-1])
    draw, slot = np.nonzero(np.isfinite(times))
    bins = np.minimum(
        (times[draw, slot] - events.start) / events.duration * _NUM_BINS, _NUM_BINS - 1
    ).astype(int)
    # Two changes of one draw in one bin count once, which keeps this a probability.
    is_first = np.diff(draw * _NUM_BINS + bins, prepend=-1) != 0
    share = np.bincount(bins[is_first], minlength=_NUM_BINS) / len(times)
    edges = np.linspace(events.start, events.end, _NUM_BINS + 1)
    return Layer("area", edges.tolist(), [*share.tolist(), float(share[-1])])


def _numbers(p_changes: Floats, p_prior: Floats) -> list[Layer]:
    size = int(np.flatnonzero(np.maximum(p_changes, p_prior) >= 0.002)[-1]) + 2
    counts = [float(count) for count in range(len(p_changes[:size]))]
    return [
        Layer("bars", counts, p_changes[:size].tolist(), label="posterior"),
        Layer("points", counts, p_prior[:size].tolist(), label="prior"),
    ]
