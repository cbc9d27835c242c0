"""The report of a `segments` fit whose likelihood has no intensity, in terms of its parameters."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from cpjax.data import Counts
from cpjax.data.base import Data, Points
from cpjax.data.times import Floats
from cpjax.models.segments.summary import (
    CountPosterior,
    Results,
    change_time_results,
    is_clear,
    located_changes,
    own_report,
    prior_line,
    probe_line,
    segment_table,
    show_direction,
)
from cpjax.numerics.statistics import quantiles, spread_out
from cpjax.partition import SegmentLikelihood
from cpjax.partition.coordinates import shape_of
from cpjax.partition.likelihoods.binomial import BINOMIAL
from cpjax.partition.likelihoods.measurements import NORMAL, STUDENT_T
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
    stored = thinned(draws)
    (labels, own), (shared, common) = (
        _entries(data, likelihood, priors, stored)
        for priors in (target.priors, target.shared_priors)
    )
    draws = {name: stored[name] for name in ("num_changes", "change_times")} | own
    results = _given_count(data, draws, list(labels), count.likeliest)
    results["shared"] = {name: quantiles(x) for name, x in common.items()}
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
    where = change_time_panel(data, draws["change_times"], likelihood.boundaries(data, settings))
    panels = _parameter_panels(data, likelihood.level, labels, subsample(draws))
    if len(shared) <= _MAX_SHARED_PANELS:
        panels += [histogram(f"Shared {words}", words, common[n]) for n, words in shared.items()]
    rest = Report(
        answer=answer,
        assumptions=_assumptions(settings, target),
        results=results,
        warnings=_warnings(data, settings, target, count),
        panels=[*panels, where, count_panel(count.p_changes, count.p_prior)],
    )
    return _with_own_parts(count.report() + changes + rest, data, settings, stored)


def _entries(
    data: Data, likelihood: SegmentLikelihood, priors: Mapping[str, Any], draws: Draws
) -> tuple[dict[str, str], dict[str, Any]]:
    """Split parameters into scalars, named as in ``mean[0]``, and return their words and draws."""
    labels, entries = {}, {}
    for name, prior in priors.items():
        words, indices = likelihood.labels.get(name, name), list(np.ndindex(shape_of(prior)))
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
    data: Data, level: str | None, labels: Mapping[str, str], chosen: Subsample
) -> list[Panel]:
    """Plot the first few parameters, with the observations under their level or on their own."""
    points, panels = data.points(), []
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
        panels.append(_parameter_panel(data, chosen, name, words, own))
    return panels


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
    """A line for each parameter, or if there are many, for each that moved in a clear direction."""
    lines, is_long = [], len(sizes) > _MAX_LISTED
    listed = {name: x for name, x in sizes.items() if not is_long or is_clear(x["p_increase"])}
    for name, size in listed.items():
        before, after = (show_median(size[side]) for side in ("before", "after"))
        lines.append(
            f"the {labels[name]} {show_direction(size['p_increase'])} from {before} to {after}, a "
            f"change of {show_estimate(size['difference'])}."
        )
    if others := len(sizes) - len(listed):
        lines.append(f"{others} of the {len(sizes)} parameters moved in no clear direction.")
    return lines


def _observed(points: Points) -> Layer:
    shown = spread_out(len(points.times), _MAX_POINTS)
    label = "observed" if len(shown) == len(points.times) else f"{len(shown):,} of those observed"
    return Layer("dots", points.times[shown].tolist(), points.values[shown].tolist(), label=label)


def _parameter_panel(
    data: Data, chosen: Subsample, name: str, words: str, points: Points | None
) -> Panel:
    """Plot one parameter over time, averaged over the number of changes.

    If the parameter is the level of the data, the observations are drawn behind it.
    """
    times = np.append(data.start, curve_times(data))
    segment = np.zeros((len(chosen[name]), len(times)), int)
    for change in chosen["change_times"].T:
        segment += change[:, None] < times
    layers = with_band(times, np.take_along_axis(chosen[name], segment, axis=1))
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
    data: Data, settings: Settings, target: PartitionTarget, count: CountPosterior, draws: Draws
) -> list[str]:
    """The warnings of `make_report`, without the cost of its curves and tables."""
    report = Report([], warnings=_warnings(data, settings, target, count))
    return _with_own_parts(report, data, settings, draws).warnings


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
