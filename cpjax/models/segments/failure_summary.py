"""What a fit says about an intensity or a hazard: by how much it changed, and its curves."""

import numpy as np
from numpy.typing import NDArray

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.models.segments import crow_amsaa
from cpjax.models.segments.curves import curves, levels, trajectories
from cpjax.models.segments.summary import (
    CountPosterior,
    Results,
    change_time_results,
    prior_line,
    probe_line,
    segment_table,
    show_direction,
    show_when,
)
from cpjax.models.segments.target import SegmentsTarget
from cpjax.numerics.statistics import quantiles
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.predictive.subsample import Draws, subsample, thinned
from cpjax.report.base import Report
from cpjax.report.changes import change_time_panel, count_panel
from cpjax.report.events import clock_line, event_panels, few_events_warning, rate_unit
from cpjax.report.lifetimes import (
    burn_in_report,
    change_age_panel,
    covariate_warning,
    lifetime_panels,
    lifetime_warnings,
)
from cpjax.report.text import show_interval, show_number, show_prior
from cpjax.settings import Settings

_CLUSTERING = "the failures may be clustered, which a Poisson process can only mimic by changes"


def make_report(data: Data, settings: Settings, target: SegmentsTarget, draws: Draws) -> Report:
    """Summarise the draws."""
    count = CountPosterior.of(settings, target, draws)
    draws = thinned(draws)
    given = {k: _given_count(data, settings, draws, k) for k in {count.likeliest, count.described}}
    results = count.results | given[count.likeliest]
    answer = count.lines() + _change_lines(data, given[count.described])
    answer += _segment_lines(data, results["segments"])
    if settings.get("resolution"):
        answer.insert(0, f"Times are taken as rounded (resolution={settings['resolution']:g}).")
    change_times = draws["change_times"]
    if isinstance(data, Lifetimes):
        hazards = trajectories(data, settings, subsample(draws))
        lines, burn_in = burn_in_report(data, settings, hazards)
        answer, results = answer + lines, results | burn_in
        ages, num_draws = change_times[np.isfinite(change_times)], change_times[..., 0].size
        where = change_age_panel(data, "Where the changes lie", ages, num_draws)
        panels = [*lifetime_panels(data, hazards), where]
    else:
        assert isinstance(data, Events | Fleet | Counts)
        if count.likeliest == 0 and (classical := crow_amsaa.estimate(data)):
            answer = answer + crow_amsaa.lines(classical)
            results = results | {"crow_amsaa": classical}
        panels = event_panels(data, curves(data, settings, draws))
        boundaries = target.likelihood.boundaries(data, settings)
        panels.append(change_time_panel(data, change_times, boundaries))
    return Report(
        answer=answer,
        assumptions=_assumptions(data, settings, target),
        results=results,
        warnings=_warnings(data, settings, count),
        panels=[*panels, count_panel(count.p_changes, count.p_prior)],
    )


def _exp_quantiles(logs: NDArray[np.floating]) -> dict[str, float]:
    with np.errstate(over="ignore"):
        return quantiles(np.exp(logs))


def _given_count(data: Data, settings: Settings, draws: Draws, count: int) -> Results:
    """Where the changes lie and what they do, among the draws with `count` of them."""
    has_count = draws["num_changes"] == count
    before, after, mean = levels(data, settings, draws, count)
    results = change_time_results(data, draws, count)
    results["change_sizes"] = [
        {
            "intensity_before": _exp_quantiles(left),
            "intensity_after": _exp_quantiles(right),
            "ratio": _exp_quantiles(right - left),
            "p_increase": float(np.mean(right > left)),
        }
        for left, right in zip(before.T, after.T, strict=True)
    ]
    results["segments"] = [
        {"mean_intensity": _exp_quantiles(mean[:, j])}
        | {
            name: _exp_quantiles(draws[f"log_{name}"][..., j][has_count])
            for name in (("rate", "shape") if settings["intensity"].has_shape else ())
        }
        for j in range(count + 1)
    ]
    return results


def _change_lines(data: Data, results: Results) -> list[str]:
    scale, unit = rate_unit(data)
    noun, lines = "hazard" if isinstance(data, Lifetimes) else "intensity", []
    pairs = zip(results["change_times"], results["change_sizes"], strict=True)
    for number, (time, size) in enumerate(pairs, 1):
        before, after = (scale * size[f"intensity_{side}"]["q50"] for side in ("before", "after"))
        lines += [
            f"  {number}. {show_when(data, time)} the {noun} {show_direction(size['p_increase'])}",
            f"     from {show_number(before)} to {show_number(after)} {unit}, "
            f"a factor of {show_interval(size['ratio'])}.",
        ]
    return lines


def _segment_lines(data: Data, segments: list[Results]) -> list[str]:
    scale, unit = rate_unit(data)
    rescaled = [name for name in segments[0] if name != "mean_intensity"]
    rows = [["segment", f"failures {unit}", *(f"{name} (prior's clock)" for name in rescaled)]]
    for number, segment in enumerate(segments, 1):
        coefficients = (show_interval(segment[name]) for name in rescaled)
        rows.append([str(number), show_interval(segment["mean_intensity"], scale), *coefficients])
    return segment_table(rows)


def _assumptions(data: Data, settings: Settings, target: SegmentsTarget) -> list[str]:
    family, notes = settings["intensity"], []
    if isinstance(data, Fleet):
        notes.append("Times are ages, and intensities are those of one system.")
    if periods := grouping.periods(data, settings):
        notes.append(
            f"Failures are counted in {len(periods[1]):,} periods; changes fall between those."
        )
    parameters = ("rate", "shape") if family.has_shape else ("rate",)
    return [
        *notes,
        f"Intensity: {family.formula} in each segment ({family.name}).",
        prior_line(settings, [show_prior(settings, name) for name in parameters]),
        clock_line(data, settings["time_scale"]),
        probe_line(target),
    ]


def _warnings(data: Data, settings: Settings, count: CountPosterior) -> list[str]:
    if settings["prior_only"]:
        return ["prior_only is set, so this is the prior: the failures were not used."]
    warnings = count.cap_warning(_CLUSTERING)
    if isinstance(data, Lifetimes):
        return warnings + lifetime_warnings(data) + covariate_warning(data)
    warnings += few_events_warning(data)
    if isinstance(data, Counts) and data.trials is not None:
        warnings.append("This likelihood does not use the trials. likelihood=binomial does.")
    if not isinstance(data, Events | Fleet) or settings.get("resolution"):
        return warnings
    max_tied = np.unique(data.times, return_counts=True)[1].max(initial=0)
    if max_tied >= 3 and settings["min_length"] == 0 and np.any(count.p_prior[1:] > 0):
        warnings.append(
            f"Up to {max_tied} failures share one time, which can pass for a very short segment. "
            "Set resolution to the precision of the record, or min_length to more than that."
        )
    return warnings
