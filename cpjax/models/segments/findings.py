"""Is there a change, how many, when, in which direction and by how much."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.data.times import dates_at, show_count
from cpjax.models import lifetime_report
from cpjax.models.base import Draws
from cpjax.models.event_report import clock_line, count_lines, few_events_warning, rate_unit
from cpjax.models.future import choose_draws
from cpjax.models.report import (
    Report,
    quantiles,
    show_interval,
    show_number,
    show_prior,
    show_probability,
    show_table,
)
from cpjax.models.segments import crow_amsaa, grouping
from cpjax.models.segments.curves import curves, levels, trajectories
from cpjax.models.segments.figure import lifetime_panels, panels
from cpjax.models.segments.prior import EVEN_ODDS_MEAN
from cpjax.models.segments.target import PROBES, SegmentsTarget
from cpjax.models.settings import Settings

_PRESSES_ON_CAP = 0.01

Results = dict[str, Any]


def make_report(data: Data, settings: Settings, target: SegmentsTarget, draws: Draws) -> Report:
    """Summarise the draws."""
    counts, fixed = draws["num_changes"], settings["num_changes"]
    size = 1 + (settings["max_changes"] if fixed is None else fixed)
    p_changes = np.bincount(counts.ravel(), minlength=size) / counts.size
    p_prior = np.exp(target.prior.log_p_changes)[:size]
    likeliest = int(np.argmax(p_changes))
    results = {
        "p_change": float(np.mean(counts > 0)),
        "p_changes": p_changes.tolist(),
        "likeliest_count": likeliest,
    } | _given_count(data, settings, draws, likeliest)

    answer = _count_lines(p_changes, p_prior)
    if settings["resolution"]:
        answer.insert(0, f"Times are taken as rounded (resolution={settings['resolution']:g}).")
    if likeliest > 0:
        answer += _change_lines(data, results, "Given")
    elif results["p_change"] >= 0.3:
        runner_up = 1 + int(np.argmax(p_changes[1:]))
        answer += _change_lines(
            data, _given_count(data, settings, draws, runner_up), "If there are"
        )
    answer += _segment_lines(data, results["segments"])
    if isinstance(data, Lifetimes):
        hazards = trajectories(data, settings, choose_draws(draws))
        lines, burn_in = lifetime_report.burn_in(data, settings, hazards)
        answer, results = answer + lines, results | burn_in
        figure = lifetime_panels(data, hazards, draws["change_times"], p_changes, p_prior)
    else:
        assert isinstance(data, Events | Fleet | Counts)
        if likeliest == 0 and (classical := crow_amsaa.estimate(data)):
            answer = answer + crow_amsaa.lines(classical)
            results = results | {"crow_amsaa": classical}
        figure = panels(
            data, curves(data, settings, draws), draws["change_times"], p_changes, p_prior
        )
    return Report(
        answer=answer,
        assumptions=_assumptions(data, settings, p_prior),
        results=results,
        warnings=_warnings(data, settings, p_changes, p_prior),
        panels=figure,
    )


def _exp_quantiles(logs: NDArray[np.floating]) -> dict[str, float]:
    with np.errstate(over="ignore"):
        return quantiles(np.exp(logs))


def _given_count(data: Data, settings: Settings, draws: Draws, count: int) -> Results:
    """Where the changes lie and what they do, among the draws with `count` of them."""
    has_count = draws["num_changes"] == count
    before, after, mean = levels(data, settings, draws, count)
    times = [quantiles(draws["change_times"][..., j][has_count]) for j in range(count)]
    results: Results = {"change_times": times}
    if data.origin is not None:
        results["change_dates"] = [
            {name: str(dates_at(data.origin, time).astype("M8[s]")) for name, time in each.items()}
            for each in times
        ]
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


def _plural(count: int) -> str:
    return show_count(count, "change")


def _count_lines(p_changes: NDArray[np.floating], p_prior: NDArray[np.floating]) -> list[str]:
    likeliest = int(np.argmax(p_changes))
    if np.count_nonzero(p_prior) == 1:
        return [f"Is there a change?  Not tested: the settings fix the count at {likeliest}."]
    return count_lines(p_changes, 1 - p_prior[0])


def _change_lines(data: Data, results: Results, opening: str) -> list[str]:
    count = len(results["change_times"])
    scale, unit = rate_unit(data)
    noun = "hazard" if isinstance(data, Lifetimes) else "intensity"
    opening = opening.replace("are", "is") if count == 1 else opening
    lines = [f"When, and how much? {opening} {_plural(count)}; medians, with 95% intervals:"]
    pairs = zip(results["change_times"], results["change_sizes"], strict=True)
    for number, (time, size) in enumerate(pairs, 1):
        low, middle, high = map(data.show, time.values())
        before, after = (scale * size[f"intensity_{side}"]["q50"] for side in ("before", "after"))
        rises = size["p_increase"] > 0.5
        certainty = show_probability(size["p_increase"] if rises else 1 - size["p_increase"])
        lines += [
            f"  {number}. At {middle} ({low} to {high}) the {noun} "
            f"{'rose' if rises else 'fell'} (probability {certainty})",
            f"     from {show_number(before)} to {show_number(after)} {unit}, "
            f"a factor of {show_interval(size['ratio'])}.",
        ]
    return lines


def _segment_lines(data: Data, segments: list[Results]) -> list[str]:
    scale, unit = rate_unit(data)
    on_clock = [name for name in segments[0] if name != "mean_intensity"]
    rows = [["segment", f"failures {unit}", *(f"{name} (prior's clock)" for name in on_clock)]]
    for number, segment in enumerate(segments, 1):
        coefficients = (show_interval(segment[name]) for name in on_clock)
        rows.append([str(number), show_interval(segment["mean_intensity"], scale), *coefficients])
    return ["", f"Segments, given {_plural(len(segments) - 1)}:", *show_table(rows)]


def _assumptions(data: Data, settings: Settings, p_prior: NDArray[np.floating]) -> list[str]:
    family, mean = settings["intensity"], settings["mean_changes"]
    if settings["num_changes"] is not None:
        count = f"exactly {_plural(settings['num_changes'])}"
    else:
        law = (
            f"{settings['count_prior']}, mean {mean or EVEN_ODDS_MEAN[settings['count_prior']]:.3g}"
        )
        count = f"changes ~ {law}, at most {len(p_prior) - 1}"
    parts = [count] + [
        show_prior(settings, name)
        for name in (("rate", "shape") if family.has_shape else ("rate",))
    ]
    if settings["min_length"] > 0:
        parts.append(f"min_length {settings['min_length']:g}")
    probes = ", ".join(f"{probe:.0%}" for probe in PROBES)
    notes = ["Times are ages, and intensities are those of one system."] * isinstance(data, Fleet)
    if periods := grouping.periods(data, settings):
        notes.append(
            f"Failures are counted in {len(periods[1]):,} periods; changes fall between those."
        )
    return [
        *notes,
        f"Intensity: {family.formula} in each segment ({family.name}).",
        f"Prior ({settings['prior']}): {'; '.join(parts)}.",
        clock_line(data, settings["time_scale"]),
        f"log_intensity[i] is monitored at {probes} of the window.",
    ]


def _warnings(
    data: Data, settings: Settings, p_changes: NDArray[np.floating], p_prior: NDArray[np.floating]
) -> list[str]:
    if settings["prior_only"]:
        return ["prior_only is set, so this is the prior: the failures were not used."]
    warnings = []
    if np.count_nonzero(p_prior) > 1 and p_changes[-1] > _PRESSES_ON_CAP:
        warnings.append(
            f"The posterior presses on max_changes: {_plural(len(p_changes) - 1)}, the most "
            f"allowed, has probability {show_probability(p_changes[-1])}. Raise max_changes. If "
            "that does not end it, the failures may be clustered, which a Poisson process can "
            "only mimic by changes."
        )
    if isinstance(data, Lifetimes):
        return (
            warnings + lifetime_report.data_warnings(data) + lifetime_report.covariate_warning(data)
        )
    warnings += few_events_warning(data)
    if not isinstance(data, Events | Fleet) or settings["resolution"]:
        return warnings
    most_tied = np.unique(data.times, return_counts=True)[1].max(initial=0)
    if most_tied >= 3 and settings["min_length"] == 0 and np.any(p_prior[1:] > 0):
        warnings.append(
            f"Up to {most_tied} failures share one time, which can pass for a very short segment. "
            "Set resolution to the precision of the record, or min_length to more than that."
        )
    return warnings
