"""The parts of a report that all models of a series of events share."""

from typing import NamedTuple

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.times import Floats
from cpjax.models.report import QUANTILES, Layer, Panel, show_probability

_MOST_POINTS = 2000
_MOST_STEPS = 300
_MOST_RUG_MARKS = 500
_MOST_COUNTS_LISTED = 8
_FEW_EVENTS = 5
_VERDICTS = (
    (0.99, "Yes"),
    (0.9, "Very likely"),
    (0.7, "Probably"),
    (0.3, "The data cannot tell"),
    (0.1, "Probably not"),
    (0.0, "Very unlikely"),
)


class Curves(NamedTuple):
    """A row per draw and a column per time, in the user's units."""

    times: Floats
    intensity: Floats
    expected_count: Floats


def rate_unit(events: Data) -> tuple[float, str]:
    """The factor from an intensity in the data's unit to one that reads well, and its name."""
    if not events.is_dated:
        return 1.0, "per unit time"
    return (365.25, "per year") if events.duration > 3 * 365.25 else (1.0, "per day")


def time_label(events: Data) -> str:
    """The label of a time axis."""
    return "age" if isinstance(events, Fleet) else "time" if events.origin is None else "date"


def clock_line(events: Data, time_scale: float) -> str:
    """How the prior's clock follows from the data's."""
    elapsed = "time" if events.origin is None else "days"
    return f"Clock: t = ({elapsed} since {events.show(events.start)}) / {time_scale:g}."


def few_events_warning(events: Data) -> list[str]:
    """A warning, if the data can say little."""
    is_few = events.num_failures < _FEW_EVENTS
    return ["With so few failures, the answer comes mostly from the prior."] * is_few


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
    if len(likely) > _MOST_COUNTS_LISTED:
        odds = "95% interval {} to {}".format(
            *np.searchsorted(np.cumsum(p_changes), [0.025, 0.975])
        )
    return [
        change_line(max(1 - p_changes[0], 0.0), prior_p_change),
        f"How many?           Most likely {np.argmax(p_changes)}. {odds}.".replace("= >", "> "),
    ]


def panels(events: Events | Fleet | Counts, curves: Curves) -> list[Panel]:
    """The cumulative count and the intensity, each with its band."""
    time, (scale, unit) = time_label(events), rate_unit(events)
    count = [*with_band(curves.times, curves.expected_count, "fitted"), _observed_count(events)]
    intensity = with_band(curves.times, scale * curves.intensity)
    spans_decades = max(intensity[1].y) > 30 * min(intensity[1].y) > 0
    if isinstance(events, Counts):
        if len(events.counts) <= _MOST_RUG_MARKS:
            rates = (scale * events.counts / np.diff(events.edges)).tolist()
            steps = Layer("observed", events.edges.tolist(), [*rates, rates[-1]], label="observed")
            intensity, spans_decades = [*intensity, steps], False
    elif len(events) <= _MOST_RUG_MARKS:
        intensity.append(Layer("rug", events.times.tolist(), label="failures"))
    each = " per system" * isinstance(events, Fleet)
    return [
        Panel(f"Cumulative failures{each}", time, "failures", count),
        Panel(f"Intensity{each}", time, f"failures {unit}", intensity, log_y=spans_decades),
    ]


def compensator_panels(events: Events, integrals: Floats) -> list[Panel]:
    """`panels`, from each draw's integral of the intensity over each gap."""
    stops, totals = np.append(events.times, events.end), np.cumsum(integrals, axis=1)
    distinct = np.flatnonzero(np.diff(stops, append=np.inf) > 0)
    shown = distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_STEPS).astype(int))]
    edges, totals = (
        np.append(events.start, stops[shown]),
        np.pad(totals[:, shown], ((0, 0), (1, 0))),
    )
    steps = np.repeat(np.diff(totals) / np.diff(edges), 2, axis=1)
    twice = np.repeat(np.arange(len(edges)), 2)[1:-1]
    return panels(events, Curves(edges[twice], steps, totals[:, twice]))


def with_band(times: Floats, draws: Floats, label: str = "median") -> list[Layer]:
    """The median of each column of draws, over its 95% interval."""
    levels = list(QUANTILES.values())
    low, middle, high = np.quantile(draws, levels, axis=0, method="inverted_cdf").tolist()
    x = times.tolist()
    return [Layer("band", x, low, high, "95% interval"), Layer("line", x, middle, label=label)]


def histogram(title: str, x_label: str, draws: Floats) -> Panel:
    """The posterior density of one quantity, without its far tails."""
    low, high = np.quantile(draws, [0.002, 0.998], method="inverted_cdf")
    counts, edges = np.histogram(draws, 60, (low, max(high, low + 1e-9 * abs(low), 1e-100)))
    density = (counts / np.size(draws) / np.diff(edges)).tolist()
    layer = Layer("area", edges.tolist(), [*density, density[-1]])
    return Panel(title, x_label, "posterior density", [layer], "number")


def _observed_count(events: Events | Fleet | Counts) -> Layer:
    """For a fleet, this is Nelson's mean cumulative function."""
    if isinstance(events, Counts):
        times, steps = events.edges[1:], events.counts
    else:
        times = events.times
        steps = 1 / events.at_risk(times) if isinstance(events, Fleet) else np.ones(len(times))
    shown = np.linspace(0, len(times) - 1, min(len(times), _MOST_POINTS)).round().astype(int)
    totals = [0.0, *np.cumsum(steps)[shown].tolist(), float(steps.sum())]
    return Layer(
        "observed", [events.start, *times[shown].tolist(), events.end], totals, label="observed"
    )
