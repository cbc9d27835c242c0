"""The report of the hazard model: whether and when the hazard changes, and the burn-in."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cpjax.data import Lifetimes
from cpjax.data.nonparametric import rising_z_score
from cpjax.data.times import Floats
from cpjax.models.hazard.target import HazardTarget, Position
from cpjax.numerics.statistics import hpd, quantiles
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.base import Report
from cpjax.report.changes import change_line, prior_sensitivity
from cpjax.report.distributions import histogram
from cpjax.report.events import no_failure_report
from cpjax.report.lifetimes import (
    burn_in_report,
    change_age_panel,
    covariate_warning,
    inspection_warning,
    lifetime_panels,
    lifetime_warnings,
)
from cpjax.report.misfit import misfit_report, unless_misfit
from cpjax.report.text import show_number, show_prior, show_table
from cpjax.settings import Settings

# The report warns of a rising hazard above this z score of Laplace's trend test. A constant hazard
# exceeds it in under 1% of samples, and a higher value would miss more real wear-out.
_RISING_Z_SCORE = 2.5
# A stage with no failures gains a factor of about 1 / shape from its rate's Gamma prior. The report
# warns below this shape, where that factor starts to compete with the data.
_MIN_SAFE_PRIOR_SHAPE = 0.5
_REMEDY = "Fit the model segments, whose hazard may rise or fall, smoothly or by steps."
_FORMULAS = {
    "constant": "early_rate before the change, and late_rate after it",
    "weibull": "rate * shape * t^(shape - 1), with rates in rescaled time",
    "settling": "early_rate * (t / change)^(early_shape - 1) until the change, then late_rate",
    "nonparametric": "first_rate, falling in steps to early_rate at the change, then late_rate",
    "general": "each family is scaled to equal its rate at the change",
}


@jax.jit
def _hazards(target: HazardTarget, positions: Position, ages: Array) -> tuple[Array, Array]:
    """Return each position's hazard and cumulative hazard at `ages`, in the data's unit."""
    hazard, cumulative = jax.vmap(target.hazards, (0, None))(positions, ages / target.time_scale)
    return hazard / target.time_scale, cumulative


def hazards_of(target: HazardTarget, draws: Subsample) -> Hazards:
    """Return the function ``ages -> (hazard, cumulative hazard)``, with a row for each draw."""
    positions = _positions(target, draws)
    return lambda ages: jax.tree.map(np.asarray, _hazards(target, positions, ages))


def _positions(target: HazardTarget, draws: Subsample) -> dict[str, Any]:
    """Convert stored draws, which are in the data's unit, back to positions in rescaled time."""

    def columns(*names: str) -> Floats:
        stored = [draws[name] for name in names if name in draws]
        return np.column_stack([np.empty((len(draws["has_change"]), 0)), *stored])

    scale = float(target.time_scale)
    # Weibull rates are stored in rescaled time, and so need no conversion.
    rates = columns("early_rate", "middle_rate", "late_rate") * (1.0 if "shape" in draws else scale)
    with np.errstate(divide="ignore"):
        return {
            "log_rates": np.log(rates),
            "log_shapes": np.log(columns("shape", "early_shape", "late_shape")),
            "change_times": columns("change_time") / scale,
            "has_change": draws["has_change"] == 1,
        } | ({"log_falls": np.log(draws["fall"])} if "fall" in draws else {})


def make_report(data: Lifetimes, settings: Settings, target: HazardTarget, draws: Draws) -> Report:
    """Report the probability of a change, its age and size, the burn-in and any misfit."""
    hazards = hazards_of(target, subsample(draws))
    has_change = draws["has_change"] == 1
    times = draws["change_time"].reshape(*has_change.shape, -1)[has_change]
    # A change after the greatest age counts as none, unless knots let the hazard fall before it.
    latest = np.inf if settings["knots"] and settings["first_knot"] < data.end else data.end
    p_change = float(np.sum(times[:, 0] < latest) / has_change.size)
    low, high = settings["change_range"]
    p_later = np.clip((high - latest) / (high - low), 0, 1) ** settings["thresholds"]
    prior = (1 - settings["no_change_probability"]) * (1 - p_later)
    answer = [change_line(p_change, prior)]
    if prior == 1:
        answer = [
            "Is there a change?  Not tested: the prior assumes one (no_change_probability=0)."
        ]
    if settings["ordered"]:
        answer.append(
            "                    Only a fall is looked for. Set ordered=false to allow a rise."
        )
    if high > latest:
        answer.append(
            f"                    A change after age {data.end:g} counts as none here only."
        )
    sensitivity = prior_sensitivity(p_change, prior, has_change.size)
    answer += sensitivity.answer
    results: dict[str, Any] = {"p_change": p_change, "p_no_change": 1 - p_change}
    results |= sensitivity.results
    panels = lifetime_panels(data, hazards)
    if len(times):
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(draws["late_rate"] / draws["early_rate"], nan=1.0)[has_change]
        results["hazard_ratio"] = quantiles(ratios)
        answer += _change_lines(
            times, ratios, {name: values[has_change] for name, values in draws.items()}
        )
        panels += [
            change_age_panel(data, "Age at the change, given one", times),
            histogram("Size of the change, given one", "late rate / early rate", ratios),
        ]
    lines, burn_in = burn_in_report(data, settings, hazards)
    report = Report(
        answer=answer + lines,
        assumptions=_assumptions(settings, target),
        results=results | burn_in,
        warnings=_warnings(data, settings, times),
        panels=panels,
    )
    report += no_failure_report(data) + misfit_report([(data, hazards)], _REMEDY)
    return unless_misfit(report, settings, _REMEDY)


def _change_lines(times: Floats, ratios: Floats, draws: Draws) -> list[str]:
    """Return the lines of a table of the change times and rates, from the draws with a change."""
    named = {"change at age": times[:, 0]} | {
        f"then at age ({i + 1})": times[:, i] for i in range(1, times.shape[1])
    }
    unit_note = " (rescaled time)" if "shape" in draws else ""
    middle_rates = {
        f"middle_rate[{i}]": x for i, x in enumerate(draws.get("middle_rate", times[:, :0]).T)
    }
    early_rates = {name: draws[name] for name in ("first_rate", "early_rate") if name in draws}
    rates = early_rates | middle_rates | {"late_rate": draws["late_rate"]}
    named |= {name + unit_note: values for name, values in rates.items()} | {"late / early": ratios}
    rows = [["", "median", "95% equal-tailed", "95% HPD"]]
    for name, values in named.items():
        low, middle, high = map(show_number, quantiles(values).values())
        rows.append(
            [name, middle, f"{low} to {high}", " to ".join(map(show_number, hpd(values).values()))]
        )
    return ["When, and how much? Given a change:", *show_table(rows)]


def _assumptions(settings: Settings, target: HazardTarget) -> list[str]:
    """Return the lines that state the form of the hazard, the prior and the time scale."""
    names = ["early", "late", *(["shape"] if target.form.num_shapes else [])]
    parts = [show_prior(settings, name) for name in names]
    if settings["baseline"] == "settling":
        parts.append("shape cut at 1")
    if settings["baseline"] == "nonparametric":
        parts.append(
            f"{show_prior(settings, 'fall')} in the log hazard for each factor of e in age, over "
            f"{settings['knots']} knots from age {settings['first_knot']:.6g}"
        )
    if settings["thresholds"] > 1:
        parts.append(f"{settings['thresholds']} changes, with rates in between")
    if settings["ordered"]:
        parts.append("rates cut to fall")
    parts.append("change uniform on ages {:.6g} to {:.6g}".format(*settings["change_range"]))
    families = " then ".join(dict.fromkeys(family.name for family in target.form.families))
    families = "nonparametric" if settings["baseline"] == "nonparametric" else families
    return [
        f"Hazard: {_FORMULAS[settings['baseline']]} ({families}).",
        f"Prior ({settings['prior']}): {'; '.join(parts)}.",
        f"Rescaled time: t = age / {settings['time_scale']:g}.",
        "Parameters are summarised given a change. Curves and reliabilities allow for none.",
    ]


def _warnings(data: Lifetimes, settings: Settings, times: Floats) -> list[str]:
    """Return warnings about the data, a rising hazard, and priors that favour an empty stage."""
    warnings = lifetime_warnings(data) + inspection_warning(data)
    failed_at = data.failure_ages
    low, high = settings["change_range"]
    can_be_empty = not failed_at.size or low < failed_at.min() or high > failed_at.max()
    can_be_empty |= settings["thresholds"] > 1 or settings["no_change_probability"] > 0
    cannot_rise = settings["ordered"] and settings["baseline"] not in ("weibull", "general")
    if cannot_rise and rising_z_score(data) > _RISING_Z_SCORE:
        warnings.append(
            "The hazard in these data rises with age, which this model rules out, so do not use "
            "its reliabilities. Set ordered=false or baseline=weibull, or fit segments."
        )
    prior_shape = min(settings["early_prior"][0], settings["late_prior"][0])
    if prior_shape < _MIN_SAFE_PRIOR_SHAPE and can_be_empty:
        warnings.append(
            "A rate's prior has a shape far below 1, which hugely favours a stage with no failures "
            "and a hazard of 0. Use the default prior, or shapes of 1 or more."
        )
    return warnings + covariate_warning(data)
