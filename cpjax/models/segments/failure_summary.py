"""The report of a `segments` fit of an intensity or a hazard: the changes' sizes, and curves."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.models.segments import crow_amsaa, headline
from cpjax.models.segments.cautions import with_cautions
from cpjax.models.segments.curves import curves, level_and_slope, levels, trajectories
from cpjax.models.segments.processes import POISSON
from cpjax.models.segments.summary import (
    CountPosterior,
    Results,
    change_time_results,
    is_clear,
    located_changes,
    own_report,
    p_greater,
    prior_line,
    probe_line,
    segment_table,
    show_direction,
)
from cpjax.models.segments.target import RateTarget
from cpjax.numerics.statistics import quantiles
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.predictive.subsample import Draws, Subsample, subsample, thinned
from cpjax.report.base import Report
from cpjax.report.changes import change_time_panel, count_panel
from cpjax.report.events import event_panels, no_failure_report, rate_unit, time_scale_line
from cpjax.report.lifetimes import burn_in_report, change_age_panel, lifetime_panels
from cpjax.report.text import show_interval, show_number, show_prior, show_probability
from cpjax.settings import Settings


def make_report(data: Data, settings: Settings, target: RateTarget, draws: Draws) -> Report:
    """Build the report of a fit whose likelihood has an intensity of failures."""
    count = CountPosterior.of(settings, target, draws)
    draws = thinned(draws)
    changes = located_changes(
        data, draws, partial(_located_size, data, settings), partial(_size_lines, data)
    )
    results = _given_count(data, settings, draws, count.likeliest)
    results["shared"] = {name: quantiles(draws[name]) for name in target.shared_priors}
    table = segment_table(_segment_rows(data, results["segments"]), changes.results["changes"])
    report = _headline(data, settings, draws, count.report()) + changes
    report += Report(table, _assumptions(data, settings, target), results)
    if isinstance(data, Lifetimes):
        report += _lifetime_report(data, settings, draws)
    else:
        assert isinstance(data, Events | Fleet | Counts)
        report += _event_report(data, settings, target, draws, count)
    report += Report([], panels=[count_panel(count.p_changes, count.p_prior)])
    return _with_warnings(report, data, settings, count, draws)


def brief(
    data: Data, settings: Settings, _target: RateTarget, count: CountPosterior, draws: Draws
) -> Report:
    """The headline and the warnings of `make_report`, without the cost of its curves and tables."""
    draws = thinned(draws)
    return _with_warnings(
        _headline(data, settings, draws, Report([])), data, settings, count, draws
    )


def _headline(data: Data, settings: Settings, draws: Draws, count: Report) -> Report:
    def at(params: Subsample, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(level_and_slope(data, settings, params, times)[0])

    scale, unit = rate_unit(data)
    level = headline.Level(
        at, "hazard" if isinstance(data, Lifetimes) else "intensity", unit, scale
    )
    trend = "log_shape" if settings["intensity"].has_shape else None
    return headline.make_report(data, settings, draws, level, trend, count)


def _with_warnings(
    report: Report, data: Data, settings: Settings, count: CountPosterior, draws: Draws
) -> Report:
    """Add to a report every part that can hold a warning."""
    report += no_failure_report(data) + own_report(data, settings, draws)
    return with_cautions(report, data, settings, count, draws)


def _lifetime_report(data: Lifetimes, settings: Settings, draws: Draws) -> Report:
    hazards = trajectories(data, settings, subsample(draws))
    lines, results = burn_in_report(data, settings, hazards)
    where = change_age_panel(data, "Where the changes lie", draws["change_times"])
    return Report(lines, results=results, panels=[*lifetime_panels(data, hazards), where])


def _event_report(
    data: Events | Fleet | Counts,
    settings: Settings,
    target: RateTarget,
    draws: Draws,
    count: CountPosterior,
) -> Report:
    """The figures for a repairable system, with the Crow-AMSAA fit if no change is likeliest."""
    boundaries = target.likelihood.boundaries(data, settings)
    panels = event_panels(data, curves(data, settings, draws), settings)
    panels.append(change_time_panel(data, draws["change_times"], boundaries))
    is_classical = settings["likelihood"] is POISSON and (
        not isinstance(data, Counts) or data.is_whole_time
    )
    if is_classical and count.likeliest == 0 and (found := crow_amsaa.estimate(data)):
        return Report(crow_amsaa.lines(found), results={"crow_amsaa": found}, panels=panels)
    return Report([], panels=panels)


def _exp_quantiles(logs: NDArray[np.floating]) -> dict[str, float]:
    with np.errstate(over="ignore"):
        return quantiles(np.exp(logs))


def _size(before: Floats, after: Floats) -> Results:
    """Summarise the size of a change, from draws of the log intensity on its two sides."""
    return {
        "intensity_before": _exp_quantiles(before),
        "intensity_after": _exp_quantiles(after),
        "ratio": _exp_quantiles(after - before),
        "p_increase": float(np.mean(after > before)),
    }


def _located_size(
    data: Data, settings: Settings, before: Subsample, after: Subsample, times: Floats
) -> Results:
    """Summarise a change's size, and class it as one of level, of trend only, or as unclear."""
    (left, left_slope), (right, right_slope) = (
        level_and_slope(data, settings, side, times) for side in (before, after)
    )
    size = _size(left, right)
    size["kind"] = "level" if is_clear(size["p_increase"]) else "unclear"
    if settings["intensity"].has_shape:
        size["p_trend_up"] = p_greater(right_slope, left_slope)
        size["shape_before"] = _exp_quantiles(before["log_shape"])
        size["shape_after"] = _exp_quantiles(after["log_shape"])
        if size["kind"] == "unclear" and is_clear(size["p_trend_up"]):
            size["kind"] = "trend"
    return size


def _size_lines(data: Data, size: Results) -> list[str]:
    scale, unit = rate_unit(data)
    noun = "hazard" if isinstance(data, Lifetimes) else "intensity"
    before, after = (
        show_number(scale * size[f"intensity_{side}"]["q50"]) for side in ("before", "after")
    )
    factor = f"a factor of {show_interval(size['ratio'])}"
    if size["kind"] != "trend":
        direction = show_direction(size["p_increase"])
        return [f"the {noun} {direction} from {before} to {after} {unit},", f"{factor}."]
    p_up = size["p_trend_up"]
    shapes = (show_number(size[f"shape_{side}"]["q50"]) for side in ("before", "after"))
    return [
        f"the trend turned {'up' if p_up > 0.5 else 'down'} (probability "
        f"{show_probability(max(p_up, 1 - p_up))}), from a shape of {' to '.join(shapes)}.",
        f"The level, about {before} {unit}, shows no clear step: {factor}.",
    ]


def _given_count(data: Data, settings: Settings, draws: Draws, count: int) -> Results:
    """Summarise the change times, their sizes and the segments, in draws with `count` changes."""
    has_count = draws["num_changes"] == count
    before, after, mean = levels(data, settings, draws, count)
    results = change_time_results(data, draws, count)
    results["change_sizes"] = [_size(*pair) for pair in zip(before.T, after.T, strict=True)]
    results["segments"] = [
        {"mean_intensity": _exp_quantiles(mean[:, j])}
        | {
            name: _exp_quantiles(draws[f"log_{name}"][..., j][has_count])
            for name in (("rate", "shape") if settings["intensity"].has_shape else ())
        }
        for j in range(count + 1)
    ]
    return results


def _segment_rows(data: Data, segments: list[Results]) -> list[list[str]]:
    scale, unit = rate_unit(data)
    rescaled = [name for name in segments[0] if name != "mean_intensity"]
    rows = [["segment", f"failures {unit}", *(f"{name} (rescaled time)" for name in rescaled)]]
    for number, segment in enumerate(segments, 1):
        coefficients = (show_interval(segment[name]) for name in rescaled)
        rows.append([str(number), show_interval(segment["mean_intensity"], scale), *coefficients])
    return rows


def _assumptions(data: Data, settings: Settings, target: RateTarget) -> list[str]:
    family, notes = settings["intensity"], []
    if isinstance(data, Fleet):
        notes.append("Times are ages, and intensities are those of one system.")
    if (edges := grouping.period_edges(data, settings)) is not None:
        length = f" (resolution={settings['resolution']:g})" if settings["resolution"] else ""
        notes.append(
            f"Failures are counted in {len(edges) - 1:,} periods{length}. Changes fall between."
        )
        if isinstance(data, Lifetimes) and not settings["inspections"]:
            notes.append("A unit is taken to have failed halfway through the period that found it.")
    parameters = ("rate", "shape") if family.has_shape else ("rate",)
    priors = [show_prior(settings, name) for name in parameters]
    if settings.get("p_trend") not in (None, 1):
        priors[-1] += f" with probability {settings['p_trend']:g}, or else 1"
    priors += [f"{name} ~ {prior}" for name, prior in target.shared_priors.items()]
    return [
        *notes,
        f"Intensity: {family.formula} in each segment ({family.name}).",
        prior_line(settings, priors),
        time_scale_line(data, settings["time_scale"]),
        probe_line(target),
    ]
