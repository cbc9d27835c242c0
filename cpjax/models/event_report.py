"""The parts of a report that all models of a series of events share."""

from typing import NamedTuple

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.times import Floats
from cpjax.models.report import QUANTILES, Layer, Panel, show_probability, spread_out

NUM_TIMES = 300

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


def curve_times(data: Data) -> Floats:
    """Times at which to draw `Curves`: the middles of even cells of the window, and its end."""
    middles = (np.arange(NUM_TIMES) + 0.5) / NUM_TIMES
    return np.append(data.start + data.duration * middles, data.end)


def rate_unit(data: Data) -> tuple[float, str]:
    """The factor from an intensity in the data's unit to one that reads well, and its name."""
    if not data.is_dated:
        return 1.0, "per unit time"
    return (365.25, "per year") if data.duration > 3 * 365.25 else (1.0, "per day")


def time_label(data: Data) -> str:
    """The label of a time axis."""
    return "age" if isinstance(data, Fleet) else "time" if data.origin is None else "date"


def clock_line(data: Data, time_scale: float) -> str:
    """How the prior's clock follows from the data's."""
    elapsed = "time" if data.origin is None else "days"
    return f"Clock: t = ({elapsed} since {data.show(data.start)}) / {time_scale:g}."


def few_events_warning(data: Data) -> list[str]:
    """A warning, if the data can say little."""
    is_few = data.num_failures < _FEW_EVENTS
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


def panels(data: Events | Fleet | Counts, curves: Curves) -> list[Panel]:
    """The cumulative count and the intensity, each with its band."""
    time = time_label(data)
    scale, unit = rate_unit(data)
    count = [*with_band(curves.times, curves.expected_count, "fitted"), _observed_count(data)]
    intensity = with_band(curves.times, scale * curves.intensity)
    spans_decades = max(intensity[1].y) > 30 * min(intensity[1].y) > 0
    if isinstance(data, Counts):
        if len(data.counts) <= _MOST_RUG_MARKS:
            rates = scale * data.counts / np.diff(data.edges)
            steps = Layer.binned("observed", data.edges, rates, "observed")
            intensity, spans_decades = [*intensity, steps], False
    elif len(data) <= _MOST_RUG_MARKS:
        intensity.append(Layer("rug", data.times.tolist(), label="failures"))
    each = " per system" * isinstance(data, Fleet)
    return [
        Panel(f"Cumulative failures{each}", time, "failures", count),
        Panel(f"Intensity{each}", time, f"failures {unit}", intensity, log_y=spans_decades),
    ]


def compensator_panels(data: Events, integrals: Floats) -> list[Panel]:
    """`panels`, from each draw's integral of the intensity over each gap."""
    stops = np.append(data.times, data.end)
    totals = np.cumsum(integrals, axis=1)
    distinct = np.flatnonzero(np.diff(stops, append=np.inf) > 0)
    shown = distinct[spread_out(len(distinct), _MOST_STEPS)]
    edges = np.append(data.start, stops[shown])
    totals = np.pad(totals[:, shown], ((0, 0), (1, 0)))
    steps = np.repeat(np.diff(totals) / np.diff(edges), 2, axis=1)
    twice = np.repeat(np.arange(len(edges)), 2)[1:-1]
    return panels(data, Curves(edges[twice], steps, totals[:, twice]))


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
    layer = Layer.binned("area", edges, counts / np.size(draws) / np.diff(edges))
    return Panel(title, x_label, "posterior density", [layer], "number")


def _observed_count(data: Events | Fleet | Counts) -> Layer:
    """For a fleet, this is Nelson's mean cumulative function."""
    if isinstance(data, Counts):
        times, steps = data.edges[1:], data.counts
    else:
        times = data.times
        steps = 1 / data.at_risk(times) if isinstance(data, Fleet) else np.ones(len(times))
    shown = spread_out(len(times), _MOST_POINTS)
    totals = [0.0, *np.cumsum(steps)[shown].tolist(), float(steps.sum())]
    return Layer(
        "observed", [data.start, *times[shown].tolist(), data.end], totals, label="observed"
    )
