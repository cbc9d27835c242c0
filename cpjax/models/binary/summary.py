"""The reports of `binary-segmentation` and `trend`, from the tests of their windows."""

from typing import Any

import numpy as np
from scipy.special import softmax

from cpjax.data import Events
from cpjax.data.times import Floats, show_count
from cpjax.models.binary.intrinsic import METHODS, IntrinsicFactors
from cpjax.models.binary.windows import TRENDS, Window, ends_in_tie
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.bunching import unless_bunched
from cpjax.report.events import (
    Curves,
    curve_times,
    event_panels,
    few_events_warning,
    rate_unit,
    time_label,
    time_scale_line,
)
from cpjax.report.text import show_number, show_prior, show_probability, show_table
from cpjax.settings import Settings

# The bins in the figure of the change time, and the quasi-random points behind each curve's band.
# More give a finer figure, at the cost of a larger and slower report.
_NUM_BINS, _NUM_POINTS = 120, 1000
# Exponents are capped here, just short of where float64 overflows.
_MAX_EXPONENT = 709
# The answer is the first word whose bound the Bayes factor exceeds. From even odds, the bounds are
# probabilities of about 0.95, 0.75 and 0.5.
_VERDICTS = ((20, "Yes"), (3, "Probably"), (1, "Perhaps"))


def make_report(
    data: Events,
    settings: Settings,
    windows: list[Window],
    splits: list[bool],
    trained: IntrinsicFactors | None = None,
) -> Report:
    """Build the report from the tested windows, parents first, and whether each was split.

    `trained` holds the intrinsic Bayes factors, if the trend was tested with those.
    """
    tests = [_test(window, is_split) for window, is_split in zip(windows, splits, strict=True)]
    leaves = [window for window, is_split in zip(windows, splits, strict=True) if not is_split]
    leaves.sort(key=lambda window: window.events.start)
    changes = [window.events.start for window in leaves[1:]]
    warnings = few_events_warning(data)
    if "threshold" in settings:
        answer = _change_lines(data, tests, changes) + _trend_table(data, leaves)
        if ends_in_tie(data):
            warnings.append(
                "The window ends on tied failures, which distorts the test for a rise. Set end "
                "(--end) to when observation really stopped, such as the close of that day."
            )
        lowest = np.log(settings["threshold"])
        if any((leaf.log_bayes_factor or -np.inf) > lowest for leaf in leaves):
            warnings.append("The search stopped at max_changes, with more to find. Raise it.")
    else:
        answer = [f"What is the trend?  {_trend(windows[0])}", *_trend_table(data, leaves)]
    report = Report(
        answer=answer,
        assumptions=_assumptions(data, settings),
        results={"tests": tests, "change_times": changes},
        warnings=warnings,
        panels=_panels(data, windows[0], leaves, changes),
    )
    if trained is not None:
        report += _training_report(settings, trained)
    return unless_bunched(report, data, settings)


def _training_report(settings: Settings, factors: IntrinsicFactors) -> Report:
    logs = dict(zip((*TRENDS[1:], "any"), factors.log_factors.tolist(), strict=True))
    better, worse, either = (show_number(np.exp(min(x, _MAX_EXPONENT))) for x in logs.values())
    pairs = f"the {show_count(factors.num_samples, 'pair')}"
    if factors.num_used < factors.num_samples:
        pairs = f"a random {factors.num_used:,} (seed {settings['training_seed']}) of {pairs}"
    return Report(
        answer=[
            "",
            f"Bayes factors against a constant rate: {better} for improving, {worse} for "
            f"deteriorating, {either} for any shape.",
        ],
        assumptions=[
            f"The test uses Jeffreys' priors, with the {settings['bayes_factor']} intrinsic "
            f"correction over {pairs} of failures at different times."
        ],
        results={
            "intrinsic": {
                "log_bayes_factors": logs,
                "error": factors.error,
                "samples_used": factors.num_used,
                "samples": factors.num_samples,
            }
        },
    )


def _test(window: Window, is_split: bool) -> dict[str, Any]:
    """One window's entry in the results under ``tests``."""
    log_factor = window.log_bayes_factor
    return {
        "start": window.events.start,
        "end": window.events.end,
        "failures": len(window.events),
        "bayes_factor": None
        if log_factor is None
        else float(np.exp(min(log_factor, _MAX_EXPONENT))),
        "log_bayes_factor": log_factor,
        "change_time": window.change_time,
        "is_split": is_split,
        **{f"p_{name}": p for name, p in window.p_trends.items()},
        "error": window.error,
    }


def _trend(window: Window) -> str:
    name = max(TRENDS, key=window.p_trends.__getitem__)
    return f"Most likely {name}: probability {show_probability(window.p_trends[name])}."


def _change_lines(data: Events, tests: list[dict[str, Any]], changes: list[float]) -> list[str]:
    if tests[0]["bayes_factor"] is None:
        return ["Is there a change?  Not tested: there are fewer failures than min_failures."]
    factor = tests[0]["bayes_factor"]
    word = next((word for bound, word in _VERDICTS if factor > bound), "No sign of one")
    lines = [f"Is there a change?  {word}: the Bayes factor is {show_number(factor)}."]
    if changes:
        lines.append(
            f"How many, and when? {len(changes)}, at {', '.join(map(data.show, changes))}."
        )
    rows = [["from", "to", "failures", "Bayes factor", "split at"]] + [
        [
            data.show(test["start"]),
            data.show(test["end"]),
            str(test["failures"]),
            "not tested" if test["bayes_factor"] is None else show_number(test["bayes_factor"]),
            data.show(test["change_time"]) if test["is_split"] else "",
        ]
        for test in tests
    ]
    return [*lines, "", "Tests for a change:", *show_table(rows)]


def _trend_table(data: Events, leaves: list[Window]) -> list[str]:
    scale, unit = rate_unit(data)
    rows = [["from", "to", f"failures {unit}", *(f"P({name})" for name in TRENDS)]] + [
        [
            data.show(leaf.events.start),
            data.show(leaf.events.end),
            show_number(scale * len(leaf.events) / leaf.events.duration),
            *map(show_probability, leaf.p_trends.values()),
        ]
        for leaf in leaves
    ]
    return ["", "Trend in each segment:", *show_table(rows)]


def _assumptions(data: Events, settings: Settings) -> list[str]:
    prior = show_prior(settings, "rate")
    use = " of the figure's curves" if settings.get("bayes_factor") in METHODS else ""
    lines = [
        "Intensity: rate * shape * t^(shape - 1). A change alters the shape, and keeps the rate.",
        f"Prior{use} ({settings['prior']}): {prior}; intrinsic priors on shapes; trends even.",
        time_scale_line(data, settings["time_scale"]),
    ]
    if "threshold" in settings:
        rescaling = ", and scales it to its own length" if settings["rescale"] else ""
        lines.append(
            f"A window splits at its mean change time if its Bayes factor is above "
            f"{settings['threshold']:g}. Each side restarts time at 0{rescaling}."
        )
    return lines


def _panels(data: Events, whole: Window, leaves: list[Window], changes: list[float]) -> list[Panel]:
    time = time_label(data)
    panels = event_panels(data, _curves(data, leaves))
    if changes:
        panels[0].layers.append(Layer("marks", changes, label="changes"))
    if whole.change is None:
        return panels
    edges = np.linspace(0, 1, _NUM_BINS + 1)
    below = np.interp(edges, whole.change.edges, np.append(0, np.cumsum(whole.change.mass)))
    mass = np.diff(np.append(below[:-1], 1.0))
    places = Layer.binned("area", data.start + data.duration * edges, mass)
    bounds = [data.start, *changes, data.end]
    worse, better = (
        [leaf.p_trends[name] for leaf in leaves] for name in ("deteriorating", "improving")
    )
    trends = [
        Layer.binned("area", bounds, worse, "deteriorating"),
        Layer.binned("observed", bounds, better, "improving"),
    ]
    return [
        *panels,
        Panel("If there is one change, where", time, "probability in the bin", [places]),
        Panel("Trend in each segment", time, "probability", trends),
    ]


def _curves(data: Events, leaves: list[Window]) -> Curves:
    """The posterior of the intensity and its integral, with each segment fitted on its own.

    Quasi-random points take the place of draws: evenly spaced quantiles of the shape, each paired
    with a quantile of the rate given that shape.
    """
    from scipy.stats import gamma  # slow to import

    times = curve_times(data)
    intensity, expected = np.zeros((2, _NUM_POINTS, len(times)))
    levels = (np.arange(_NUM_POINTS) + 0.5) / _NUM_POINTS
    for number, leaf in enumerate(leaves, 1):
        series, mass = leaf.series, softmax(leaf.shapes.log_mass)
        shape = np.exp(np.interp(levels, np.cumsum(mass) - mass / 2, leaf.shapes.points))[:, None]
        # An irrational step spreads these evenly over (0, 1), and differently in each segment.
        rate_levels = (0.5 + np.arange(_NUM_POINTS) * np.sqrt(number**2 + 1)) % 1
        log_rate = np.log(
            gamma.ppf(rate_levels, series.prior_shape + series.num_events).clip(1e-300)
        )[:, None]
        log_rate -= np.logaddexp(np.log(series.prior_rate), shape * series.log_end)
        is_begun, is_inside = times > leaf.events.start, times <= leaf.events.end
        elapsed: Floats = np.minimum(times[is_begun], leaf.events.end) - leaf.events.start
        so_far = np.exp(log_rate + shape * np.log(elapsed / leaf.time_scale))
        expected[:, is_begun] += so_far
        intensity[:, is_begun & is_inside] = (shape * so_far / elapsed)[:, is_inside[is_begun]]
    return Curves(times, intensity, expected)
