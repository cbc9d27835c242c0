"""The report of a `segments` fit whose likelihood has no intensity, in terms of its parameters."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from cpjax.data import Counts
from cpjax.data.base import Data, Points
from cpjax.data.times import Floats
from cpjax.models.segments.summary import (
    CountPosterior,
    Results,
    change_time_results,
    located_changes,
    prior_line,
    probe_line,
    segment_table,
    show_direction,
)
from cpjax.numerics.statistics import quantiles, spread_out
from cpjax.partition.likelihoods.binomial import BINOMIAL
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
_MISFIT = "the likelihood may not suit the data: it can mimic outliers or a drift only by changes"


def make_report(data: Data, settings: Settings, target: PartitionTarget, draws: Draws) -> Report:
    """Build the report of a fit under any segment likelihood, from its parameters' draws."""
    likelihood, count = target.likelihood, CountPosterior.of(settings, target, draws)
    draws = thinned(draws)
    labels = {name: likelihood.labels.get(name, name) for name in target.priors}
    shared = {name: likelihood.labels.get(name, name) for name in target.shared_priors}
    results = _given_count(data, draws, list(labels), count.likeliest)
    results["shared"] = {name: quantiles(draws[name]) for name in shared}
    changes = located_changes(data, draws, partial(_sizes, labels), partial(_size_lines, labels))

    rows = [["segment", *labels.values()]] + [
        [str(number), *(show_estimate(segment[name]) for name in labels)]
        for number, segment in enumerate(results["segments"], 1)
    ]
    answer = segment_table(rows, changes.results["changes"])
    answer += [
        f"All segments share the {words}: {show_estimate(results['shared'][name])}."
        for name, words in shared.items()
    ]
    chosen = subsample(draws)
    panels = [
        _parameter_panel(data, chosen, name, words, name == likelihood.level)
        for name, words in labels.items()
    ]
    if likelihood.level is None and (points := data.points()):
        layers = [_observed(points)]
        panels.insert(
            0, Panel("Observations", time_label(data), points.label, layers, from_zero=False)
        )
    panels += [histogram(f"Shared {words}", words, draws[name]) for name, words in shared.items()]
    where = change_time_panel(data, draws["change_times"], likelihood.boundaries(data, settings))
    rest = Report(
        answer=answer,
        assumptions=_assumptions(settings, target),
        results=results,
        warnings=warnings(data, settings, target, count, draws),
        panels=[*panels, where, count_panel(count.p_changes, count.p_prior)],
    )
    report = count.report() + changes + rest
    if likelihood is BINOMIAL and isinstance(data, Counts) and not settings["prior_only"]:
        return with_bunching(report, data, settings)
    return report


def _given_count(data: Data, draws: Draws, names: list[str], count: int) -> Results:
    """Summarise the change times, their sizes and the segments, in draws with `count` changes."""
    has_count = draws["num_changes"] == count
    kept = [{name: draws[name][..., j][has_count] for name in names} for j in range(count + 1)]
    return change_time_results(data, draws, count) | {
        "change_sizes": [_sizes(names, *pair) for pair in itertools.pairwise(kept)],
        "segments": [{name: quantiles(x) for name, x in each.items()} for each in kept],
    }


def _sizes(names: Iterable[str], before: Subsample, after: Subsample, *_: Floats) -> Results:
    """Summarise each parameter's value before and after a change, and the difference."""
    return {
        name: {
            "before": quantiles(before[name]),
            "after": quantiles(after[name]),
            "difference": quantiles(after[name] - before[name]),
            "p_increase": float(np.mean(after[name] > before[name])),
        }
        for name in names
    }


def _size_lines(labels: Mapping[str, str], sizes: Results) -> list[str]:
    lines = []
    for name, size in sizes.items():
        before, after = (show_median(size[side]) for side in ("before", "after"))
        lines.append(
            f"the {labels[name]} {show_direction(size['p_increase'])} from {before} to {after}, a "
            f"change of {show_estimate(size['difference'])}."
        )
    return lines


def _observed(points: Points) -> Layer:
    shown = spread_out(len(points.times), _MAX_POINTS)
    label = "observed" if len(shown) == len(points.times) else f"{len(shown):,} of those observed"
    return Layer("dots", points.times[shown].tolist(), points.values[shown].tolist(), label=label)


def _parameter_panel(data: Data, chosen: Subsample, name: str, words: str, is_level: bool) -> Panel:
    """Plot one parameter over time, averaged over the number of changes.

    If the parameter is the level of the data, the observations are drawn behind it.
    """
    times = np.append(data.start, curve_times(data))
    segment = np.zeros((len(chosen[name]), len(times)), int)
    for change in chosen["change_times"].T:
        segment += change[:, None] < times
    layers = with_band(times, np.take_along_axis(chosen[name], segment, axis=1))
    points = data.points() if is_level else None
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
        if not name.endswith("_prior")
    ]
    return [
        f"Likelihood: {likelihood.name}{formula}.{''.join(others)}",
        prior_line(settings, priors),
        probe_line(target),
    ]


def warnings(
    _data: Data, settings: Settings, target: PartitionTarget, count: CountPosterior, _draws: Draws
) -> list[str]:
    """The warnings of `make_report`."""
    if settings["prior_only"]:
        return ["prior_only is set, so this is the prior: the observations were not used."]
    found = count.cap_warning(_MISFIT)
    if target.series.size < _FEW_OBSERVATIONS:
        found.append("With so few observations, the answer comes mostly from the prior.")
    return found
