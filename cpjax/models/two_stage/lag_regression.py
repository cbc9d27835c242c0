"""The `lag-regression` model: its settings, its sampler and its report."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.approximations.importance import Evidence, importance_evidence
from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels import Kernel, metropolis, sequence
from cpjax.kernels.preconditioned import student_t_sampler
from cpjax.likelihoods.rescaling import log_unit_jacobian, rescaled_end
from cpjax.likelihoods.risk_set import pad_rows
from cpjax.models.common import BURN_IN, TIME_SCALE, mean_rate
from cpjax.models.two_stage import settings as two_stage
from cpjax.models.two_stage.covariates import standardise
from cpjax.models.two_stage.lag_target import LagTarget, Position
from cpjax.models.two_stage.lags import LAGS, check_lag
from cpjax.models.two_stage.regression import (
    RegressionModel,
    extrapolation_warnings,
    misfit_by_group,
    reference_of,
    regression_panels,
    show_both_intervals,
)
from cpjax.numerics.random import normal, subkey, uniform
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.priors import GammaPrior
from cpjax.report.base import Report
from cpjax.report.distributions import histogram, with_band
from cpjax.report.lifetimes import (
    age_panel,
    burn_in_report,
    curve_ages,
    inspection_warning,
    lifetime_warnings,
)
from cpjax.report.misfit import unless_misfit
from cpjax.report.text import show_prior
from cpjax.settings import Condition, Setting, Settings, gamma_pair

# Each importance draw for the evidence costs a likelihood, and four times as many halve the error.
_EVIDENCE_DRAWS = 131_072
# Steps in the log lag time have a standard deviation that is log-uniform from this to 1. A lower
# value would resolve narrower peaks, but spend more proposals on steps that hardly move.
_MIN_STEP = 0.01
# The report warns if the lag time is beyond the greatest age with more than this probability. A
# much lower value would warn about the tail of the prior in most fits.
_MAX_P_UNFINISHED = 0.1
# Curves are computed for this many draws at once. More would vectorise better, but use more memory.
_BATCH_SIZE = 20
_REMEDY = "Try another lag or the model two-stage, or fit segments to each group of like units."
_HAS_LAG = Condition(
    lambda context: context["lag"] is not LAGS["immediate"], "lag=immediate has no lag time."
)

SCHEMA = {
    "lag": Setting(
        check_lag, "How the covariates' effect sets in, or a function", default=LAGS["linear"]
    ),
    "lag_time_prior": Setting(
        gamma_pair,
        "The Gamma prior of the lag time s",
        default=lambda context: (1.0, 4 * context["time_scale"] / context.data.end),
        test=(3.0, 4.0),
        only_with=[_HAS_LAG],
    ),
    "rate_prior": Setting(
        gamma_pair,
        "The Gamma prior of the baseline's rate M",
        default=lambda context: (0.5, 0.05 / mean_rate(context)),
        test=(4.0, 6.0),
    ),
    "shape_prior": Setting(
        gamma_pair, "The Gamma prior of its Weibull shape", default=(1.5, 0.75), test=(8.0, 6.0)
    ),
    # The paper's priors are lost, so prior="published" gives the default ones.
    **{
        name: replace(two_stage.SCHEMA[name], published=...)
        for name in ("coefficient_sd", "standardise", "at")
    },
    "time_scale": replace(TIME_SCALE, published=...),
    **BURN_IN,
}


def _lag_time_move(target: LagTarget) -> Kernel:
    """Build a Metropolis-Hastings move for the lag time, or no move if the model has none.

    Half the proposals come from the prior, and half are steps of a random scale. The posterior can
    jump or bend at every failure age, which the fitted Student t does not capture.
    """
    if (prior := target.priors.get("log_lag_time")) is None:
        return sequence()

    def propose(rng_key: Array, position: Position) -> tuple[Position, Array]:
        old, for_kind = position["log_lag_time"], 2 * uniform(rng_key)
        stepped = old + normal(subkey(rng_key, 1)) * _MIN_STEP**for_kind
        new = jnp.where(for_kind < 1, stepped, prior.sample(subkey(rng_key, 0)))
        log_correction = jnp.where(for_kind < 1, 0.0, prior.logdensity(old) - prior.logdensity(new))
        return position | {"log_lag_time": new}, log_correction

    return metropolis(target.logdensity, propose, "lag time")


tuned = student_t_sampler(
    _lag_time_move, sweeps=4, fit_size=(512, 20), thin=3, check_size=(600, 8, 6)
)


@jax.jit
def _curves(target: LagTarget, positions: Position, ages: Array, covariates: Array) -> Any:
    """Return each position's log hazard, per unit of rescaled time, and its cumulative hazard.

    The `ages` are in the data's unit.
    """
    rescaled = ages / target.time_scale
    return jax.lax.map(
        lambda at: target.hazards(at, rescaled, covariates), positions, batch_size=_BATCH_SIZE
    )


class LagRegression(RegressionModel):
    """Proportional hazards whose covariates act only after a lag.

    `cpjax.models.two_stage.lag_target` gives the likelihood and the prior, and docs/two-stage.md
    the settings.
    """

    name = "lag-regression"
    kernels = {"tuned": tuned}
    schema = SCHEMA

    def target(self, data: Lifetimes, settings: Settings, *, merge: bool = True) -> LagTarget:
        if not data.covariates:
            raise InputError(
                f"{self.name} needs a covariate for its lag to act on (--covariate). Without one, "
                "use the model hazard or segments."
            )
        scale, covariates = settings["time_scale"], standardise(data, settings)
        rescaled_end(data.end, scale)  # This raises an error if the time scale is extreme.
        pairs = {f"log_{name}": settings[f"{name}_prior"] for name in ("rate", "shape", "lag_time")}
        return LagTarget(
            lag=settings["lag"],
            rows=pad_rows(data, scale, covariates.rows, merge=merge),
            priors={name: GammaPrior(*pair) for name, pair in pairs.items() if pair},
            coefficient_sd=settings["coefficient_sd"],
            spreads=jnp.asarray(covariates.spreads),
            time_scale=scale,
        )

    def hazards_at(self, target: LagTarget, chosen: Subsample, covariates: Floats) -> Hazards:
        scale = float(target.time_scale)
        positions = {name: np.log(chosen[name.removeprefix("log_")]) for name in target.priors}
        positions["coefficients"] = chosen["coefficient"] * np.asarray(target.spreads)
        if "log_lag_time" in positions:
            positions["log_lag_time"] -= np.log(scale)

        def hazards(ages: Floats) -> tuple[Floats, Floats]:
            log_hazard, cumulative = map(np.asarray, _curves(target, positions, ages, covariates))
            return np.exp(log_hazard) / scale, cumulative

        return hazards

    def evidence(self, data: Lifetimes, settings: Settings) -> Evidence:
        log_jacobian = float(log_unit_jacobian(data.num_failures, settings["time_scale"]))
        return importance_evidence(self.target(data, settings), log_jacobian, _EVIDENCE_DRAWS)

    def report(self, data: Lifetimes, settings: Settings, target: Any, draws: Draws) -> Report:
        subsampled, covariates = subsample(draws), standardise(data, settings)
        hazards_at, (at, where) = partial(self.hazards_at, target), reference_of(data, settings)
        effects = (show_both_intervals(x.ravel()) for x in np.moveaxis(draws["coefficient"], -1, 0))
        answer = ["Medians, with 95% intervals:"] + [
            f"  Full effect on the log hazard, per unit of {name}: {effect}."
            for name, effect in zip(data.covariates, effects, strict=True)
        ]
        warnings = lifetime_warnings(data) + inspection_warning(data)
        report = Report(
            answer=answer,
            assumptions=_assumptions(settings),
            results={"at": at},
            warnings=warnings + extrapolation_warnings(data, settings),
            panels=regression_panels(data, settings, covariates, partial(hazards_at, subsampled)),
        )
        if "lag_time" in draws:
            report += _lag_report(data, settings, draws["lag_time"].ravel(), subsampled["lag_time"])
        hazards = hazards_at(subsampled, covariates.reference)
        lines, burn_in = burn_in_report(data, settings, hazards, where)
        misfit = misfit_by_group(data, covariates, hazards_at, subsampled, _REMEDY)
        return unless_misfit(report + Report(lines, results=burn_in) + misfit, settings, _REMEDY)


def _lag_report(data: Lifetimes, settings: Settings, times: Floats, subsampled: Floats) -> Report:
    """Report the lag time from all its draws, `times`, and plot the lag from the `subsampled`."""
    ages = curve_ages(data)
    band, median = with_band(ages, np.asarray(settings["lag"].function(ages / subsampled[:, None])))
    warnings = []
    if (p_unfinished := np.mean(times > data.end)) > _MAX_P_UNFINISHED:
        warnings.append(
            f"With probability {p_unfinished:.2f}, the lag time is beyond the greatest age. The "
            "full effect is then not observed, and follows from the lag's form and its prior."
        )
    return Report(
        answer=[f"  Lag time: {show_both_intervals(times)}."],
        results={"lag": {"ages": band.x, "q2.5": band.y, "q50": median.y, "q97.5": band.upper}},
        warnings=warnings,
        panels=[
            age_panel(data, "Lag", "fraction of the covariates' effect", [band, median]),
            histogram("Lag time", "age", times),
        ],
    )


def _assumptions(settings: Settings) -> list[str]:
    """Return the lines that state the hazard, the prior and the time scale."""
    names = [name for name in ("rate", "shape", "lag_time") if settings[f"{name}_prior"]]
    per = "standard deviation" if settings["standardise"] else "unit"
    centre = "their means" if settings["standardise"] else "0"
    return [
        "Hazard: rate * shape * t^(shape - 1) exp(lag(t) x'b), a reconstruction of a lost "
        f"equation, with the covariates x measured from {centre}. The lag "
        f"({settings['lag'].name}) is {settings['lag'].formula}.",
        f"Prior ({settings['prior']}): {'; '.join(show_prior(settings, n) for n in names)}; each "
        f"b ~ N(0, {settings['coefficient_sd']:g}^2) per {per} of its covariate.",
        f"Rescaled time: t = age / {settings['time_scale']:g}. The rate is stated in it.",
    ]
