"""The report of the two-stage model: covariate effects, early defects and the change point."""

from functools import partial

import jax
import numpy as np
from jax import Array
from scipy.special import expit

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.models.two_stage.covariates import standardise
from cpjax.models.two_stage.readings import READINGS
from cpjax.models.two_stage.regression import (
    extrapolation_warnings,
    misfit_by_group,
    reference_of,
    regression_panels,
    show_both_intervals,
)
from cpjax.models.two_stage.target import TwoStageTarget, parameter_names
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
    lifetime_warnings,
)
from cpjax.report.misfit import unless_misfit
from cpjax.report.text import show_prior, show_probability
from cpjax.settings import Settings

_REMEDY = "Try another reading, or fit the model segments to each group of like units."
# Fewer early failures than this say little about the early defects, so the report warns.
_MIN_EARLY_FAILURES = 5
# Counting them costs a pass over the data for each draw, so it uses one in this many of the draws.
_EARLY_FAILURE_THINNING = 10
# Curves are computed for this many draws at once. More would vectorise better, but use more memory.
_BATCH_SIZE = 20
# The published prior is in fixed units. It suits a greatest age of about 200 and covariates near 0,
# so the report warns outside these loose bounds, where the prior would outweigh the data.
_MIN_PUBLISHED_AGE, _MAX_PUBLISHED_AGE = 20, 1000
_MAX_COVARIATE_MEAN = 3


@jax.jit
def _parts(
    target: TwoStageTarget, positions: Array, ages: Array, covariates: Array
) -> tuple[Array, ...]:
    """Evaluate `TwoStageTarget.parts` for each position, at `ages` in the data's unit."""
    rescaled = ages / target.time_scale
    return jax.lax.map(
        lambda at: target.parts(at, rescaled, covariates), positions, batch_size=_BATCH_SIZE
    )


@jax.jit
def _early_failures(target: TwoStageTarget, positions: Array) -> Array:
    """Return the posterior mean number of the observed failures that early defects caused."""
    rows = target.rows

    def one(position: Array) -> Array:
        early, late, _ = target.parts(position, rows.times, rows.covariates)
        return (rows.units * rows.failed * jax.nn.sigmoid(early - late)).sum()

    return jax.lax.map(one, positions).mean()


def _positions(target: TwoStageTarget, draws: Subsample) -> Floats:
    """Convert stored draws, which are in the data's units, back to positions in rescaled time."""
    factors = {"early_rate": float(target.time_scale), "delay_scale": 1 / float(target.time_scale)}
    logs = [np.log(draws[n] * factors.get(n, 1.0)) for n in parameter_names(target.reading)]
    return np.column_stack([*logs, draws["coefficient"] * np.asarray(target.spreads)])


def hazards_of(target: TwoStageTarget, chosen: Subsample, covariates: Floats) -> Hazards:
    """Return ``ages -> (hazard, cumulative hazard)``, with a row for each draw in `chosen`.

    The `covariates` are on the scale of `standardise`: one row for all ages, or a row for each.
    """
    positions = _positions(target, chosen)

    def hazards(ages: Floats) -> tuple[Floats, Floats]:
        early, late, cumulative = map(np.asarray, _parts(target, positions, ages, covariates))
        return np.exp(np.logaddexp(early, late)) / float(target.time_scale), cumulative

    return hazards


def make_report(
    data: Lifetimes, settings: Settings, target: TwoStageTarget, draws: Draws
) -> Report:
    """Report the covariates' effects, the early defects, the change point and the burn-in."""
    subsampled, covariates = subsample(draws), standardise(data, settings)
    positions = _positions(target, subsampled)
    ages = curve_ages(data)
    hazards = hazards_of(target, subsampled, covariates.reference)
    at, where = reference_of(data, settings)
    early, late, _ = map(np.asarray, _parts(target, positions, ages, covariates.reference))
    lag = with_band(ages, expit(late - early))
    has_change = draws["has_change"] == 1
    times = draws["change_time"][has_change]
    num_early = float(_early_failures(target, positions[::_EARLY_FAILURE_THINNING]))

    panels: list[Panel] = [
        *regression_panels(data, settings, covariates, partial(hazards_of, target, subsampled)),
        age_panel(data, f"Lag{where}", "fraction of the hazard from new defects", lag),
        change_age_panel(
            data, "The change point", np.where(has_change, draws["change_time"], np.nan)[..., None]
        ),
    ]

    warnings = lifetime_warnings(data) + inspection_warning(data)
    if num_early < _MIN_EARLY_FAILURES:
        warnings.append(
            f"Only about {num_early:.1f} of the failures look early, so the change point comes "
            "mostly from the prior."
        )
    warnings += extrapolation_warnings(data, settings) + _prior_warning(data, settings)
    lines, burn_in = burn_in_report(data, settings, hazards, where)
    results = {
        "at": at,
        "p_no_crossing": 1 - len(times) / draws["has_change"].size,
        "early_failures": num_early,
        "lag": {"ages": lag[0].x, "q2.5": lag[0].y, "q50": lag[1].y, "q97.5": lag[0].upper},
    }
    answer = _headline(data, settings, draws, times, where) + lines
    report = Report(answer, _assumptions(settings), results | burn_in, warnings, panels)
    report += misfit_by_group(data, covariates, partial(hazards_of, target), subsampled, _REMEDY)
    return unless_misfit(report, settings, _REMEDY)


def _prior_warning(data: Lifetimes, settings: Settings) -> list[str]:
    """Return a warning if the published prior is used on data whose scale it does not suit."""
    warnings = []
    is_uncentred = not settings["standardise"] and any(
        abs(x.mean()) > _MAX_COVARIATE_MEAN for x in data.covariates.values()
    )
    if settings["prior"] == "published" and (
        is_uncentred
        or not _MIN_PUBLISHED_AGE < data.end / settings["time_scale"] < _MAX_PUBLISHED_AGE
    ):
        warnings.append(
            "The published prior suits ages up to about 200 and covariates near 0, and will "
            "distort this fit. Use the default prior, or set time_scale and standardise."
        )
    return warnings


def _headline(
    data: Lifetimes, settings: Settings, draws: Draws, times: Floats, where: str
) -> list[str]:
    """Return the report's opening lines. `times` are the change points of draws that have one."""
    lines = ["Medians, with 95% intervals:"]
    for number, name in enumerate(data.covariates):
        effect = show_both_intervals(draws["coefficient"][..., number])
        lines.append(f"  Log hazard of new defects, per unit of {name}: {effect}.")
    lines.append(f"  Early defects per unit: {show_both_intervals(draws['early_mean'])}.")
    p_crossing = len(times) / draws["has_change"].size
    lines.append(
        f"New defects come to make up {settings['lag_level']:.0%} of the hazard{where}, by age "
        f"{data.end:g} with probability {show_probability(p_crossing)}."
    )
    return [*lines, f"  If so, at age {show_both_intervals(times)}."] if len(times) else lines


def _assumptions(settings: Settings) -> list[str]:
    """Return the lines that state the survival function, the prior and the time scale."""
    reading = settings["reading"]
    priors = [show_prior(settings, name) for name in parameter_names(reading)]
    per = "standard deviation" if settings["standardise"] else "unit"
    return [
        "Survival: exp(-early_mean (1 - exp(-early_rate t)) - exp(x'b) G(t)), a reconstruction of "
        f"lost equations. G ({reading}): {READINGS[reading].formula}.",
        f"Prior ({settings['prior']}): {'; '.join(priors)}; each b ~ N(0, "
        f"{settings['coefficient_sd']:g}^2) per {per} of its covariate.",
        f"Rescaled time: t = age / {settings['time_scale']:g}. arrival_rate is stated in it.",
    ]
