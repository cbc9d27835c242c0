"""The report of a `segments` fit whose likelihood has no intensity, in terms of its parameters."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from cpjax.data import Counts
from cpjax.data.base import Data, Points
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at
from cpjax.models.segments import headline, readings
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
    segment_at,
    segment_table,
    show_direction,
)
from cpjax.numerics.statistics import quantiles, spread_out
from cpjax.partition import SegmentLikelihood
from cpjax.partition.likelihoods.logistic import BINOMIAL
from cpjax.partition.likelihoods.measurements import NORMAL, STUDENT_T
from cpjax.partition.likelihoods.trends import TrendTarget
from cpjax.partition.target import PartitionTarget
from cpjax.predictive.subsample import Draws, Subsample, subsample, thinned
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.bunching import with_bunching
from cpjax.report.changes import change_time_panel, count_panel
from cpjax.report.distributions import histogram, with_band
from cpjax.report.events import curve_times, time_label
from cpjax.report.text import show_estimate, show_median
from cpjax.settings import Settings

# A figure shows at most this many observations. More would overlap, and enlarge the stored fit.
_MAX_POINTS = 5000
# With fewer observations than this, the report warns that the prior dominates.
_FEW_OBSERVATIONS = 5
# Beyond these numbers of scalar parameters, a summary and a figure leave some out.
_MAX_LISTED, _MAX_PARAMETER_PANELS, _MAX_SHARED_PANELS = 4, 6, 2
_MISFIT = "the likelihood may not suit the data: it can mimic outliers or a drift only by changes"


def make_report(data: Data, settings: Settings, target: PartitionTarget, draws: Draws) -> Report:
    """Build the report of a fit under any segment likelihood, from its parameters' draws."""
    likelihood, count = target.likelihood, CountPosterior.of(settings, target, draws)
    stored, is_trend = thinned(draws), isinstance(target, TrendTarget)
    labels, own = _entries(data, likelihood, target.segment_names, stored, 3)
    shared, common = _entries(data, likelihood, target.shared_priors, stored, 2)
    if is_trend and isinstance(settings.get("bound"), float):
        for words in (labels, shared):
            words |= {x: f"{words[x]} of the log" for x in words.keys() & {"sd", "slope"}}
    draws = {name: stored[name] for name in ("num_changes", "change_times")} | own

    def at_change(params: Subsample, times: Floats) -> Subsample:
        """Take a level that may have a slope at the change, and not at its segment's middle."""
        if not is_trend or likelihood.level is None:
            return params
        return {**params, likelihood.level: readings.level_at(data, settings, params, times)}

    def sizes(before: Subsample, after: Subsample, times: Floats) -> Results:
        return _sizes(labels, at_change(before, times), at_change(after, times))

    results = _given_count(data, draws, list(labels), count.likeliest, sizes)
    results["shared"] = {name: quantiles(x) for name, x in common.items()}
    changes = located_changes(data, draws, sizes, partial(_size_lines, labels, is_trend))

    rows = [["segment", *labels.values()]] + [
        [str(number), *(show_estimate(segment[name]) for name in labels)]
        for number, segment in enumerate(results["segments"], 1)
    ]
    answer = segment_table(rows, changes.results["changes"])
    answer += [
        f"All segments share the {words}: {show_estimate(results['shared'][name])}."
        for name, words in shared.items()
    ]
    where = change_time_panel(data, draws["change_times"], likelihood.boundaries(data, settings))
    panels = _parameter_panels(data, settings, target, labels, subsample(draws))
    if len(shared) <= _MAX_SHARED_PANELS:
        panels += [histogram(f"Shared {words}", words, common[n]) for n, words in shared.items()]
    rest = Report(
        answer=answer,
        assumptions=_assumptions(settings, target),
        results=results,
        warnings=_warnings(data, settings, target, count),
        panels=[*panels, where, count_panel(count.p_changes, count.p_prior)],
    )
    opening = _headline(data, settings, target, stored, count.report())
    return _with_own_parts(opening + changes + rest, data, settings, stored)


def _headline(
    data: Data, settings: Settings, target: PartitionTarget, draws: Draws, count: Report
) -> Report:
    likelihood, level = target.likelihood, None
    if (name := likelihood.level) is not None and draws[name].ndim == 3:
        at = partial(readings.level_at, data, settings)
        noun = _entries(data, likelihood, [name], draws, 3)[0][name]
        level = headline.Level(at, noun, is_ratio=isinstance(data, Counts))
    trend = "slope" if isinstance(target, TrendTarget) and "slope" in draws else None
    return headline.make_report(data, settings, draws, level, trend, count)


def _entries(
    data: Data, likelihood: SegmentLikelihood, names: Iterable[str], draws: Draws, axes: int
) -> tuple[dict[str, str], dict[str, Any]]:
    """Split parameters into scalars, named as in ``mean[0]``, and return their words and draws.

    The draws of a scalar have this many `axes`.
    """
    labels, entries = {}, {}
    for name in names:
        words, indices = (
            likelihood.labels.get(name, name),
            list(np.ndindex(draws[name].shape[axes:])),
        )
        words = words(data) if callable(words) else words
        suffixes = [str(list(index)) if index else "" for index in indices]
        words = [words + each for each in suffixes] if isinstance(words, str) else list(words)  # pyright: ignore
        if len(words) != len(indices):
            # The draws are too costly to lose over a label.
            words = [name + each for each in suffixes]
        for index, suffix, own in zip(indices, suffixes, words, strict=True):
            labels[name + suffix], entries[name + suffix] = str(own), draws[name][(..., *index)]
    return labels, entries


def _parameter_panels(
    data: Data,
    settings: Settings,
    target: PartitionTarget,
    labels: Mapping[str, str],
    chosen: Subsample,
) -> list[Panel]:
    """Plot the first few parameters, with the observations under their level or on their own."""
    points, panels, level = data.points(), [], target.likelihood.level
    times = np.append(data.start, curve_times(data))
    curves = segment_at(data, chosen, np.tile(times, (len(chosen["change_times"]), 1)), "left")
    if isinstance(target, TrendTarget) and points and level:
        # The level's own curve shows its slope.
        curves = {**curves, level: readings.level_at(data, settings, curves, times)}
        labels = {name: words for name, words in labels.items() if name != "slope"}
        if settings["cycles"]:
            effects = -effects_at(data, settings, points.times)
            values = readings.shifted(data, settings, points.values, effects)
            points = Points(points.times, values, f"{points.label}, less the cycle")
    columns = [] if points is None else list(points.values.reshape(len(points.times), -1).T)
    levels = [name for name in labels if name.partition("[")[0] == level]
    observed = dict(zip(levels, columns, strict=True)) if len(levels) == len(columns) else {}
    if points and not observed and len(columns) == 1:
        layers = [_observed(points._replace(values=columns[0]))]
        panels.append(
            Panel("Observations", time_label(data), points.label, layers, from_zero=False)
        )
    for name, words in list(labels.items())[:_MAX_PARAMETER_PANELS]:
        own = points._replace(values=observed[name]) if points and name in observed else None
        panels.append(_parameter_panel(data, times, curves[name], words, own))
    return panels


def _given_count(
    data: Data, draws: Draws, names: list[str], count: int, sizes: Callable[..., Results]
) -> Results:
    """Summarise the change times, their sizes and the segments, in draws with `count` changes."""
    has_count = draws["num_changes"] == count
    times = draws["change_times"][has_count][:, :count]
    edges = np.pad(times, ((0, 0), (1, 1)), constant_values=(data.start, data.end))
    kept = [
        {name: draws[name][..., j][has_count] for name in names} | {"middle": middle}
        for j, middle in enumerate((edges[:, :-1] + edges[:, 1:]).T / 2)
    ]
    pairs = zip(itertools.pairwise(kept), times.T, strict=True)
    return change_time_results(data, draws, count) | {
        "change_sizes": [sizes(*pair, time) for pair, time in pairs],
        "segments": [{name: quantiles(each[name]) for name in names} for each in kept],
    }


def _sizes(names: Iterable[str], before: Subsample, after: Subsample) -> Results:
    """Summarise each parameter's value before and after a change, and the difference."""
    return {
        name: {
            "before": quantiles(before[name]),
            "after": quantiles(after[name]),
            "difference": quantiles(after[name] - before[name]),
            "p_increase": p_greater(after[name], before[name]),
        }
        for name in names
    }


def _size_lines(labels: Mapping[str, str], is_terse: bool, sizes: Results) -> list[str]:
    """A line for each parameter, or if that would be long, for each that clearly moved."""
    lines, is_long = [], is_terse or len(sizes) > _MAX_LISTED
    listed = {name: x for name, x in sizes.items() if not is_long or is_clear(x["p_increase"])}
    for name, size in listed.items():
        before, after = (show_median(size[side]) for side in ("before", "after"))
        lines.append(
            f"the {labels[name]} {show_direction(size['p_increase'])} from {before} to {after}, a "
            f"change of {show_estimate(size['difference'])}."
        )
    if (others := len(sizes) - len(listed)) and not (is_terse and listed):
        lines.append(f"{others} of the {len(sizes)} parameters moved in no clear direction.")
    return lines


def _observed(points: Points) -> Layer:
    shown = spread_out(len(points.times), _MAX_POINTS)
    label = "observed" if len(shown) == len(points.times) else f"{len(shown):,} of those observed"
    return Layer("dots", points.times[shown].tolist(), points.values[shown].tolist(), label=label)


def _parameter_panel(
    data: Data, times: Floats, curves: Floats, words: str, points: Points | None
) -> Panel:
    """Plot one parameter over time, averaged over the number of changes.

    If the parameter is the level of the data, the observations are drawn behind it.
    """
    layers = with_band(times, curves)
    if points:
        layers.insert(0, _observed(points))
    title, y_label = words[:1].upper() + words[1:], points.label if points else words
    return Panel(title, time_label(data), y_label, layers, from_zero=False)


def _assumptions(settings: Settings, target: PartitionTarget) -> list[str]:
    likelihood = target.likelihood
    formula = f"; {likelihood.formula}" if likelihood.formula else ""
    priors = [f"{name} ~ {prior}" for name, prior in (target.priors | target.shared_priors).items()]
    others = [
        f" {name} = {settings[name]}."
        for name in likelihood.settings
        if not name.endswith("_prior") and not isinstance(settings[name], dict | None)
    ]
    return [
        f"Likelihood: {likelihood.name}{formula}.{''.join(others)}",
        prior_line(settings, priors),
        probe_line(target),
    ]


def brief(
    data: Data, settings: Settings, target: PartitionTarget, count: CountPosterior, draws: Draws
) -> Report:
    """The headline and the warnings of `make_report`, without the cost of its curves and tables."""
    report = _headline(data, settings, target, thinned(draws), Report([]))
    report += Report([], warnings=_warnings(data, settings, target, count))
    return _with_own_parts(report, data, settings, draws)


def _with_own_parts(report: Report, data: Data, settings: Settings, draws: Draws) -> Report:
    """Add the likelihood's own report, and for pass rates the test for bunching."""
    report += own_report(data, settings, draws)
    if settings["likelihood"] is BINOMIAL and not settings["prior_only"]:
        assert isinstance(data, Counts)
        return with_bunching(report, data, settings)
    return report


def _warnings(
    data: Data, settings: Settings, target: PartitionTarget, count: CountPosterior
) -> list[str]:
    if settings["prior_only"]:
        return ["prior_only is set, so this is the prior: the observations were not used."]
    found = count.cap_warning(_MISFIT)
    if target.series.size < _FEW_OBSERVATIONS:
        found.append("With so few observations, the answer comes mostly from the prior.")
    if settings["likelihood"] in (NORMAL, STUDENT_T) and getattr(data, "covariates", None):
        found.append("This likelihood does not use the covariates. likelihood=regression does.")
    return found
