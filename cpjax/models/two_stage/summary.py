"""What the covariates do, and when new defects overtake early ones."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import expit

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.models.two_stage.covariates import standardise
from cpjax.models.two_stage.readings import READINGS
from cpjax.models.two_stage.target import TwoStageTarget, parameter_names
from cpjax.numerics.statistics import hpd, quantiles
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.base import Panel, Report
from cpjax.report.distributions import with_band
from cpjax.report.lifetimes import (
    age_panel,
    burn_in_report,
    change_age_panel,
    curve_ages,
    inspection_warning,
    lifetime_panels,
    lifetime_warnings,
    survival_layers,
)
from cpjax.report.misfit import misfit_report
from cpjax.report.text import show_interval, show_number, show_prior, show_probability
from cpjax.settings import Settings

_MAX_GROUPS = 6
_MAX_TESTED_GROUPS = 16
_REMEDY = "Try another reading, or fit the model segments to each group of like units."
_FEW_EARLY_FAILURES = 5


@jax.jit
def _parts(
    target: TwoStageTarget, positions: Array, ages: Array, covariates: Array
) -> tuple[Array, ...]:
    clock = ages / target.time_scale
    return jax.lax.map(lambda at: target.parts(at, clock, covariates), positions, batch_size=20)


@jax.jit
def _early_failures(target: TwoStageTarget, positions: Array) -> Array:
    """How many of the failures the early defects account for."""
    rows = target.rows

    def one(position: Array) -> Array:
        early, late, _ = target.parts(position, rows.times, rows.covariates)
        return (rows.units * rows.failed * jax.nn.sigmoid(early - late)).sum()

    return jax.lax.map(one, positions).mean()


def _positions(target: TwoStageTarget, chosen: Subsample) -> Floats:
    """Draws, back on the clock."""
    factors = {"early_rate": float(target.time_scale), "delay_scale": 1 / float(target.time_scale)}
    logs = [np.log(chosen[n] * factors.get(n, 1.0)) for n in parameter_names(target.reading)]
    return np.column_stack([*logs, chosen["coefficient"] * np.asarray(target.spreads)])


def hazards_of(target: TwoStageTarget, chosen: Subsample, covariates: Floats) -> Hazards:
    """The curves of some draws, at scaled covariates: one row of them, or one for each age."""
    positions = _positions(target, chosen)

    def hazards(ages: Floats) -> tuple[Floats, Floats]:
        early, late, cumulative = map(np.asarray, _parts(target, positions, ages, covariates))
        return np.exp(np.logaddexp(early, late)) / float(target.time_scale), cumulative

    return hazards


def make_report(
    data: Lifetimes, settings: Settings, target: TwoStageTarget, draws: Draws
) -> Report:
    """Summarise the draws."""
    chosen, covariates = subsample(draws), standardise(data, settings)
    positions = _positions(target, chosen)
    ages = curve_ages(data)
    hazards = hazards_of(target, chosen, covariates.reference)
    at = dict(zip(data.covariates, settings["at"], strict=True))
    where = "".join(f", at {name} = {value:.4g}" for name, value in at.items())
    early, late, _ = map(np.asarray, _parts(target, positions, ages, covariates.reference))
    lag = with_band(ages, expit(late - early))
    has_change = draws["has_change"] == 1
    times = draws["change_time"][has_change]
    num_early = float(_early_failures(target, positions[::10]))

    survival, hazard = lifetime_panels(data, hazards, where)
    groups, owner = np.unique(covariates.rows, axis=0, return_inverse=True)
    if 1 < len(groups) <= _MAX_GROUPS:
        each = [
            survival_layers(data, hazards_of(target, chosen, x), owner.ravel() == i)
            for i, x in enumerate(groups)
        ]
        layers = [replace(layer, label="") for own in each for layer in own]
        survival = replace(
            survival, title="Survival by covariate level, over Kaplan-Meier", layers=layers
        )
    elif at:
        survival = replace(survival, title=f"Survival{where}, and of all units")
    panels: list[Panel] = [
        survival,
        hazard,
        age_panel(data, f"Lag{where}", "share of the hazard from new defects", lag),
        change_age_panel(
            data, "The change point", np.where(has_change, draws["change_time"], np.nan)[..., None]
        ),
    ]

    warnings = lifetime_warnings(data) + inspection_warning(data)
    if num_early < _FEW_EARLY_FAILURES:
        warnings.append(
            f"Only about {num_early:.1f} of the failures look early, so the change point comes "
            "mostly from the prior."
        )
    warnings += _range_warnings(data, settings)
    lines, burn_in = burn_in_report(data, settings, hazards, where)
    results = {
        "at": at,
        "p_no_crossing": 1 - len(times) / draws["has_change"].size,
        "early_failures": num_early,
        "lag": {"ages": lag[0].x, "q2.5": lag[0].y, "q50": lag[1].y, "q97.5": lag[0].upper},
    }
    answer = _answer(data, settings, draws, times, where) + lines
    report = Report(answer, _assumptions(settings), results | burn_in, warnings, panels)
    if len(groups) > _MAX_TESTED_GROUPS:
        return report
    fewer = {name: x[::10] for name, x in chosen.items()}
    parts = [
        (_rows(data, owner.ravel() == i), hazards_of(target, fewer, x))
        for i, x in enumerate(groups)
        if np.any((data.count * (data.times - data.entry))[owner.ravel() == i] > 0)
    ]
    return report + misfit_report(parts, _REMEDY)


def _rows(data: Lifetimes, rows: NDArray[np.bool_]) -> Lifetimes:
    return Lifetimes(
        data.times[rows], data.event[rows], count=data.count[rows], entry=data.entry[rows]
    )


def _range_warnings(data: Lifetimes, settings: Settings) -> list[str]:
    warnings = [
        f"{name} = {value:g} is outside the data's {x.min():g} to {x.max():g}: an extrapolation."
        for (name, x), value in zip(data.covariates.items(), settings["at"], strict=True)
        if not x.min() <= value <= x.max()
    ]
    is_uncentred = not settings["standardise"] and any(
        abs(x.mean()) > 3 for x in data.covariates.values()
    )
    if settings["prior"] == "published" and (
        is_uncentred or not 20 < data.end / settings["time_scale"] < 1000
    ):
        warnings.append(
            "The published prior suits ages up to about 200 and covariates near 0, and will "
            "distort this fit. Use the default prior, or set time_scale and standardise."
        )
    return warnings


def _both_intervals(values: Floats) -> str:
    low, high = map(show_number, hpd(values).values())
    return f"{show_interval(quantiles(values))}; HPD {low} to {high}"


def _answer(
    data: Lifetimes, settings: Settings, draws: Draws, times: Floats, where: str
) -> list[str]:
    lines = ["Medians, with 95% intervals:"]
    for number, name in enumerate(data.covariates):
        effect = _both_intervals(draws["coefficient"][..., number])
        lines.append(f"  Log hazard of new defects, per unit of {name}: {effect}.")
    lines.append(f"  Early defects per unit: {_both_intervals(draws['early_mean'])}.")
    p_crossing = len(times) / draws["has_change"].size
    lines.append(
        f"New defects come to make up {settings['lag_level']:.0%} of the hazard{where}, by age "
        f"{data.end:g} with probability {show_probability(p_crossing)}."
    )
    return [*lines, f"  If so, at age {_both_intervals(times)}."] if len(times) else lines


def _assumptions(settings: Settings) -> list[str]:
    reading = settings["reading"]
    priors = [show_prior(settings, name) for name in parameter_names(reading)]
    per = "standard deviation" if settings["standardise"] else "unit"
    return [
        "Survival: exp(-early_mean (1 - exp(-early_rate t)) - exp(x'b) G(t)), a reconstruction of "
        f"lost equations. G ({reading}): {READINGS[reading].formula}.",
        f"Prior ({settings['prior']}): {'; '.join(priors)}; each b ~ N(0, "
        f"{settings['coefficient_sd']:g}^2) per {per} of its covariate.",
        f"Clock: t = age / {settings['time_scale']:g}. arrival_rate stays on it.",
    ]
