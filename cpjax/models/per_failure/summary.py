"""The reports of the per-failure models."""

from typing import Any

import numpy as np

from cpjax.data import Events
from cpjax.models.per_failure.model import interventions, knots
from cpjax.models.per_failure.predictive import along
from cpjax.numerics.statistics import quantiles
from cpjax.predictive.subsample import Draws, subsample_array
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.bunching import unless_bunched
from cpjax.report.changes import count_lines, prior_sensitivity
from cpjax.report.distributions import histogram, with_band
from cpjax.report.events import (
    NUM_TIMES,
    Curves,
    curve_times,
    event_panels,
    few_events_warning,
    rate_unit,
    time_label,
    time_scale_line,
)
from cpjax.report.text import show_interval, show_prior, show_probability, show_table
from cpjax.settings import Settings

# The table of likely change points has at most this many rows, each at least this probable. The
# results and the figure give every failure's probability.
_MAX_LISTED, _MIN_LISTED_PROBABILITY = 5, 0.02
# The early intensity is taken at this fraction of the window, since a power law is 0 or infinite at
# the very start.
_EARLY = 0.1
# Exponents are clipped to this, just short of where float64 overflows.
_MAX_EXPONENT = 700


def hierarchical(data: Events, settings: Settings, draws: Draws) -> Report:
    """Report the typical shape of a `hierarchical` fit, and the scatter of the shapes about it."""
    level = quantiles(np.exp(draws["location"]))
    p_improving = float(np.mean(draws["location"] < 0))
    scatter = quantiles(np.exp(np.minimum(np.sqrt(draws["variance"]), _MAX_EXPONENT)))
    answer = [
        f"Is it improving?    The typical shape is {show_interval(level)}, and is below 1 with "
        f"probability {show_probability(p_improving)}.",
        f"How steady is it?   Shapes scatter about that by a factor of {show_interval(scatter)}.",
    ]
    prior = "log shape ~ N(location, variance); location ~ N({:.3g}, {:.3g})"
    results = {"typical_shape": level, "p_improving": p_improving}
    panel = histogram("Typical shape", "shape", np.exp(draws["location"]))
    return _report(
        data, settings, draws, answer, prior.format(*settings["location_prior"]), results, panel
    )


def dynamic(data: Events, settings: Settings, draws: Draws) -> Report:
    """Report the drift of a `dynamic` fit, or its persistence under the linear model."""
    unit = "failure" if settings["interventions"] is None else "intervention"
    start = f"starting from N({settings['start_mean']:.3g}, variance)"
    if settings["evolution"] == "walk":
        factors = np.exp(np.clip(draws["drift"], -_MAX_EXPONENT, _MAX_EXPONENT))
        results: dict[str, Any] = {"p_shape_falls": float(np.mean(factors < 1))}
        results["shape_factor"] = quantiles(factors)
        answer = [
            f"Does the shape drift? Each {unit} multiplies it by about "
            f"{show_interval(results['shape_factor'])}; probability of a fall "
            f"{show_probability(results['p_shape_falls'])}."
        ]
        prior = (
            f"log shape steps by N(drift, variance), {start}; "
            f"drift ~ N({settings['drift_mean']:.3g}, variance)"
        )
        panel = histogram("Drift", f"factor on the shape at each {unit}", factors)
    else:
        results = {"persistence": quantiles(draws["persistence"])}
        answer = [
            f"Do changes last?    A fraction {show_interval(results['persistence'])} of the state "
            f"outlasts each {unit}."
        ]
        prior = (
            "log shape ~ N(state, noise); state ~ N(persistence * last state, variance), "
            f"{start}; {show_prior(settings, 'persistence', 'Beta')}; "
            f"{show_prior(settings, 'noise', 'InverseGamma')}"
        )
        panel = histogram("Persistence", "fraction that lasts", draws["persistence"])
    return _report(data, settings, draws, answer, prior, results, panel)


def spike_slab(data: Events, settings: Settings, draws: Draws) -> Report:
    """Report whether a `spike-slab` fit finds a change, how many, and at which failures."""
    counts = draws["num_changes"]
    p_at = draws["is_change"].mean(axis=(0, 1))
    p_changes = np.bincount(counts.ravel()) / counts.size
    is_inside = data.times < data.end
    num_candidates = len(np.unique(data.times[is_inside]))
    if (pair := settings["change_prior"]) is None:
        p_none = (1 - settings["change_probability"]) ** num_candidates
        distribution = settings["change_probability"]
    else:
        p_none = np.prod(
            (pair[1] + np.arange(num_candidates)) / (sum(pair) + np.arange(num_candidates))
        )
        distribution = "~ Beta({:.3g}, {:.3g})".format(*pair)
    p_change, p_prior = float(np.mean(counts > 0)), float(1 - p_none)
    sensitivity = prior_sensitivity(p_change, p_prior, counts.size)
    answer = count_lines(p_changes, p_prior) + sensitivity.answer
    likeliest = [
        i
        for i in np.argsort(-p_at, kind="stable")
        if is_inside[i] and p_at[i] >= _MIN_LISTED_PROBABILITY
    ]
    if likeliest:
        rows = [["failure", "at", "probability", "shape after / before"]]
        for i in sorted(likeliest[:_MAX_LISTED]):
            before, after = draws["shape"][..., i : i + 2][draws["is_change"][..., i] == 1].T
            factor = show_interval(quantiles(after / before))
            rows.append(
                [f"{i + 1}", data.show(float(data.times[i])), show_probability(p_at[i]), factor]
            )
        answer += ["Where?              The likeliest failures, counted from 1:", *show_table(rows)]
    ratio = settings["spike_ratio"]
    spike = f"by N(0, {ratio:.3g} variance)" if ratio else "stays as it is"
    prior = (
        f"log shape starts from N({settings['start_mean']:.3g}, variance), and steps by "
        f"N(0, variance) with probability {distribution}, or else {spike}"
    )
    results = {
        **sensitivity.results,
        "p_change": p_change,
        "p_changes": p_changes.tolist(),
        "p_change_at": p_at.tolist(),
    }
    stems = Layer("stems", data.times.tolist(), p_at.tolist())
    label = time_label(data)
    panel = Panel("Which failures are change points", label, "probability", [stems])
    report = _report(data, settings, draws, answer, prior, results, panel)
    return unless_bunched(report, data, settings)


def _report(
    data: Events,
    settings: Settings,
    draws: Draws,
    answer: list[str],
    path_prior: str,
    results: dict[str, Any],
    own_panel: Panel,
) -> Report:
    """Complete a model's report with the intensity, the shapes over time and the assumptions."""
    shapes, cuts = subsample_array(draws["shape"]), knots(data, settings)
    times = curve_times(data)
    rates = subsample_array(draws["rate"])
    curves = Curves(times, *along(data, cuts, settings["time_scale"], rates, shapes, times))
    early, late = (curves.intensity[:, i] for i in (int(_EARLY * NUM_TIMES), -1))
    scale, unit = rate_unit(data)
    p_fall = float(np.mean(late < early))
    trend = [
        f"Intensity, {unit}: {show_interval(quantiles(early), scale)} at {_EARLY:.0%} of the "
        f"window, and {show_interval(quantiles(late), scale)} at its end;",
        f"  it fell with probability {show_probability(p_fall)}. Figures are medians, with 95% "
        "intervals.",
    ]
    where = "each failure" if interventions(data, settings) is None else "each intervention"
    priors = f"{show_prior(settings, 'rate')}; {show_prior(settings, 'variance', 'InverseGamma')}"
    assumptions = [
        f"Intensity: rate * shape * t^(shape - 1), with a new shape after {where}.",
        f"Prior ({settings['prior']}): {priors}; {path_prior}.",
        time_scale_line(data, settings["time_scale"]),
    ]
    if data.duration < settings["time_scale"]:
        assumptions.append(
            "On this time scale a small shape and a large one can give the same intensity, so "
            "judge improvement by the intensity."
        )
    shape_layers = with_band(curves.times, shapes[:, np.searchsorted(cuts, curves.times)])
    shape_panel = Panel("Shape", time_label(data), "shape", shape_layers, log_y=True)
    panels = [*event_panels(data, curves), shape_panel, own_panel]
    if interventions(data, settings) is not None:
        shape_layers.append(Layer("marks", cuts.tolist(), label="interventions"))
    return Report(
        answer=answer + trend,
        assumptions=assumptions,
        results=results | {"final_intensity": quantiles(late), "p_intensity_fell": p_fall},
        warnings=few_events_warning(data),
        panels=panels,
    )
