"""The parts of a report that all models of a series of events share."""

import math
from typing import NamedTuple

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.times import Floats
from cpjax.numerics.statistics import spread_out
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.distributions import needs_log_axis, with_band
from cpjax.report.text import show_number
from cpjax.settings import Settings

# The times at which a curve is evaluated. They are enough to look smooth at the width of a panel,
# and each costs work for every draw.
NUM_TIMES = 300

# The limits on the points of the observed count and on the steps of a fitted intensity. More would
# hardly show in a panel, and all are stored with the fit.
_MAX_POINTS = 2000
_MAX_STEPS = 300
# With more failures or periods than this, their marks would merge and hide the curve.
_MAX_RUG_MARKS = 500
# Observed rates are drawn for periods of about this many failures, and at most so many periods. A
# log axis could not show more than the last fraction of them being empty.
_FAILURES_PER_BAR, _MAX_BARS, _MAX_EMPTY = 10, 100, 0.1
# With fewer failures than this, even a constant rate is uncertain by a factor of 3 or more.
_FEW_EVENTS = 5
# The one-sided confidence level of the bound that is reported for a record with no failure.
_CONFIDENCE = 0.9


class Curves(NamedTuple):
    """Draws of the intensity and of the expected count, with axes (draw, time), in user units."""

    times: Floats
    intensity: Floats
    expected_count: Floats


def curve_times(data: Data) -> Floats:
    """Times at which to draw `Curves`: the middles of even cells of the window, and its end."""
    middles = (np.arange(NUM_TIMES) + 0.5) / NUM_TIMES
    return np.append(data.start + data.duration * middles, data.end)


def rate_unit(data: Data) -> tuple[float, str]:
    """Choose a readable unit for intensities: the factor from the data's unit, and its name."""
    if isinstance(data, Counts) and data.has_own_exposure:
        return 1.0, "per unit of exposure"
    if not data.is_dated:
        return 1.0, "per unit time"
    return (365.25, "per year") if data.duration > 3 * 365.25 else (1.0, "per day")


def time_label(data: Data) -> str:
    """The label of a time axis."""
    return "age" if isinstance(data, Fleet) else "time" if data.origin is None else "date"


def time_scale_line(data: Data, time_scale: float) -> str:
    """The line of a summary that defines rescaled time, on which the priors are stated."""
    elapsed = "time" if data.origin is None else "days"
    return f"Rescaled time: t = ({elapsed} since {data.show(data.start)}) / {time_scale:g}."


def few_events_warning(data: Data) -> list[str]:
    """A list with a warning that the prior dominates if there are very few failures, or else []."""
    is_few = data.num_failures < _FEW_EVENTS
    return ["With so few failures, the answer comes mostly from the prior."] if is_few else []


def classical_mtbf(data: Data, confidence: float) -> float:
    """The lower confidence bound on a constant mean time between failures, after no failure.

    It is ``exposure / -log(1 - confidence)``.
    """
    return float(data.exposure / -np.log1p(-confidence))


def no_failure_report(data: Data) -> Report:
    """Report the classical bound on the MTBF if there was no failure, and otherwise nothing."""
    if data.num_failures:
        return Report([])
    bound, unit = classical_mtbf(data, _CONFIDENCE), rate_unit(data)[1]
    measure = " units of exposure" if "exposure" in unit else " days" if data.is_dated else ""
    line = (
        f"With no failure, the classical {_CONFIDENCE:.0%} lower bound on a constant MTBF is "
        f"{show_number(bound)}{measure}."
    )
    return Report(["", line], results={"classical_mtbf_bound": bound})


def event_panels(
    data: Events | Fleet | Counts, curves: Curves, settings: Settings | None = None
) -> list[Panel]:
    """Panels of the cumulative number of failures and of the intensity, each with its 95% band.

    The `curves` leave out any cycles and frailties of the `settings`, so the observed rates are
    adjusted for those.
    """
    time, settings = time_label(data), settings or {}
    scale, unit = rate_unit(data)
    count = [
        *with_band(curves.times, _expected_count(data, curves, settings), "fitted"),
        _observed_count(data, settings),
    ]
    intensity = with_band(curves.times, scale * curves.intensity)
    spans_decades = needs_log_axis(intensity[1].y)
    edges, counts, exposures = _shown_periods(data, settings)
    rates = scale * counts / np.where(exposures > 0, exposures, np.nan)
    is_adjusted = settings.get("cycles") or settings.get("frailties")
    spans_decades &= np.mean(counts == 0) < _MAX_EMPTY
    rates = np.where(spans_decades & (counts == 0), np.nan, rates)
    intensity.append(
        Layer.binned("observed", edges, rates, "observed" + ", adjusted" * bool(is_adjusted))
    )
    if not isinstance(data, Counts) and len(data) <= _MAX_RUG_MARKS:
        intensity.append(Layer("rug", data.times.tolist(), label="failures"))
    each = " per system" if isinstance(data, Fleet) else ""
    return [
        Panel(f"Cumulative failures{each}", time, "failures", count),
        Panel(f"Intensity{each}", time, f"failures {unit}", intensity, log_y=bool(spans_decades)),
    ]


def _shown_periods(data: Events | Fleet | Counts, settings: Settings) -> grouping.Periods:
    """Count the failures in periods that are few enough to draw, and long enough to hold some."""
    size = int(np.clip(data.num_failures / _FAILURES_PER_BAR, 1, _MAX_BARS))
    if (periods := grouping.periods(data, settings)) is None:
        assert not isinstance(data, Counts)
        # Periods with equal numbers of failures can show a short burst.
        ranks = spread_out(len(data) + 1, size + 1)[1:-1]
        return grouping.between(
            data, settings, np.unique([data.start, *data.times[ranks - 1], data.end])
        )
    is_shown_whole = isinstance(data, Counts) and len(periods.counts) <= _MAX_RUG_MARKS
    joined = 1 if is_shown_whole else math.ceil(len(periods.counts) / size)
    firsts = np.arange(0, len(periods.counts), joined)
    sums = (np.add.reduceat(x, firsts) for x in periods[1:])
    return grouping.Periods(np.append(periods.edges[firsts], data.end), *sums)


def compensator_panels(data: Events, integrals: Floats) -> list[Panel]:
    """Make `event_panels` from the integral of the intensity over each gap between failures.

    `integrals` has axes (draw, gap), and its last gap runs to the end of observation. The intensity
    is drawn as its mean over each gap, or over several if there are many.
    """
    stops = np.append(data.times, data.end)
    totals = np.cumsum(integrals, axis=1)
    distinct = np.flatnonzero(np.diff(stops, append=np.inf) > 0)
    shown = distinct[spread_out(len(distinct), _MAX_STEPS)]
    edges = np.append(data.start, stops[shown])
    totals = np.pad(totals[:, shown], ((0, 0), (1, 0)))
    steps = np.repeat(np.diff(totals) / np.diff(edges), 2, axis=1)
    twice = np.repeat(np.arange(len(edges)), 2)[1:-1]
    return event_panels(data, Curves(edges[twice], steps, totals[:, twice]))


def _expected_count(data: Events | Fleet | Counts, curves: Curves, settings: Settings) -> Floats:
    """The expected cumulative count at the data's own exposure, with any cycles.

    `curves` assume an exposure of 1 per unit time, which counts by period need not have.
    """
    if isinstance(data, Fleet) or (periods := grouping.periods(data, settings)) is None:
        return curves.expected_count
    times = np.append(data.start, curves.times)
    exposure = np.interp(times, periods.edges, np.append(0.0, np.cumsum(periods.exposures)))
    steps, lengths = np.diff(curves.expected_count, prepend=0.0), np.diff(times)
    return np.cumsum(steps * np.diff(exposure) / np.where(lengths > 0, lengths, 1.0), axis=1)


def _observed_count(data: Events | Fleet | Counts, settings: Settings) -> Layer:
    """A layer of the observed cumulative count. For a fleet, Nelson's mean cumulative function."""
    if isinstance(data, Counts):
        times, steps = data.edges[1:], data.counts
    elif isinstance(data, Fleet):
        times, (edges, systems) = data.times, grouping.at_risk(data, settings)
        steps = 1 / systems[np.searchsorted(edges, times) - 1]
    else:
        times, steps = data.times, np.ones(len(data))
    shown = spread_out(len(times), _MAX_POINTS)
    totals = [0.0, *np.cumsum(steps)[shown].tolist(), float(steps.sum())]
    return Layer(
        "observed", [data.start, *times[shown].tolist(), data.end], totals, label="observed"
    )
