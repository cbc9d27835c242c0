"""The settings of the hazard model, and how they become a posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW
from cpjax.likelihoods.risk_set import pad_rows, risk_set
from cpjax.models.base import Draws, Model
from cpjax.models.clock import window_on_clock
from cpjax.models.future import Chosen, Hazards
from cpjax.models.hazard.findings import hazards_of, make_report
from cpjax.models.hazard.kernels import published, tuned
from cpjax.models.hazard.target import Form, HazardTarget
from cpjax.models.lifetime_report import BURN_IN_CHECKS, burn_in_defaults
from cpjax.models.priors import GammaPrior
from cpjax.models.report import Report
from cpjax.models.segments.validation import check_intensity
from cpjax.models.settings import (
    Settings,
    flag,
    gamma_pair,
    interval,
    one_of,
    positive,
    probability_below_one,
    whole_number,
)

_PUBLISHED_VARIANCE = 1000.0


def _form(settings: Settings) -> Form:
    baseline = settings["baseline"]
    stages = settings["thresholds"] + 1
    is_ordered = settings["ordered"]
    if baseline in ("constant", "weibull"):
        return Form((CONSTANT if baseline == "constant" else POWER_LAW,) * stages, True, is_ordered)
    if stages > 2:
        raise InputError(
            f"baseline={baseline} has one threshold. Use constant or weibull for more."
        )
    if baseline == "settling":
        return Form((POWER_LAW, CONSTANT), False, is_ordered, most_log_shape=0.0)
    return Form((settings["early_family"], settings["late_family"]), False, is_ordered)


class Hazard(Model):
    """An early hazard and a late one. The settings are in docs/hazard.md."""

    name = "hazard"
    data_kinds = (Lifetimes.kind,)
    example = "insulation"
    kernels = {"tuned": tuned, "published": published}
    checks = {
        "baseline": one_of("constant", "weibull", "settling", "general"),
        "early_family": check_intensity,
        "late_family": check_intensity,
        "thresholds": whole_number(1, 4),
        "ordered": flag,
        "early_prior": gamma_pair,
        "late_prior": gamma_pair,
        "shape_prior": gamma_pair,
        "change_range": interval,
        "no_change_probability": probability_below_one,
        "time_scale": positive,
        **BURN_IN_CHECKS,
    }

    def defaults(self, data: Lifetimes, prior: str, given: Settings) -> Settings:
        has_families = bool(given.keys() & {"early_family", "late_family"})
        if has_families and given.get("baseline", "general") != "general":
            raise InputError("early_family and late_family go with baseline=general.")
        if given.get("change_range", (0,))[0] >= data.end:
            raise InputError(f"change_range must begin before the greatest age, {data.end:g}.")
        baseline = given.get("baseline", "general" if has_families else "constant")
        family = CONSTANT if baseline == "general" else None
        shared = burn_in_defaults(given) | {
            "baseline": baseline,
            "early_family": family,
            "late_family": family,
            "thresholds": 1,
            "ordered": True,
        }
        if prior == "published":
            scale = given.get("time_scale", 1.0)
            early, late = (
                (mean**2 / _PUBLISHED_VARIANCE, mean / _PUBLISHED_VARIANCE)
                for mean in (4 * scale / data.end, 4 * scale / data.end / 3)
            )
            first = float(data.times[data.count > 0].min())
            return shared | {
                "early_prior": early,
                "late_prior": late,
                "shape_prior": (0.001, 0.001),
                "change_range": (first if first < data.end else 0.0, data.end),
                "no_change_probability": 0.0,
                "time_scale": scale,
            }
        scale = given.get("time_scale", data.end)
        mean_rate = max(data.num_failures, 1) * scale / data.exposure
        early, late = (5.0, 1.0) if given.get("ordered", True) else (2.0, 2.0)
        return shared | {
            "early_prior": (1.0, 1 / (early * mean_rate)),
            "late_prior": (1.0, 1 / (late * mean_rate)),
            "shape_prior": (2.0, 2.0),
            "change_range": (0.0, data.end),
            "no_change_probability": 0.5,
            "time_scale": scale,
        }

    def target(self, data: Lifetimes, settings: Settings, *, merge: bool = True) -> HazardTarget:
        scale, form = settings["time_scale"], _form(settings)
        end = window_on_clock(data.end, scale)
        rows = pad_rows(data, scale, merge=merge)
        priors = np.linspace(settings["early_prior"], settings["late_prior"], len(form.families))
        return HazardTarget(
            form=form,
            rows=rows,
            risk=risk_set(rows, end),
            rate_shapes=jnp.asarray(priors[:, 0]),
            rate_rates=jnp.asarray(priors[:, 1]),
            shape_prior=GammaPrior.of(*settings["shape_prior"]),
            low=settings["change_range"][0] / scale,
            high=settings["change_range"][1] / scale,
            p_no_change=settings["no_change_probability"],
            time_scale=scale,
        )

    def blank(self, window: Lifetimes, settings: Settings, capacity: int) -> HazardTarget:
        return self.target(window, settings, merge=False)

    def simulated(self, target: HazardTarget, truth: Draws) -> tuple[Floats, Draws]:
        return float(target.time_scale) * target.rows.failure_times(), truth

    def design(self, given: Settings) -> HazardTarget:
        window = Lifetimes([1.0, 2.0] * 6, [0] * 12, entry=[0, 0, 0, 0.3] * 3)
        small = {
            "early_prior": (3.0, 2.0),
            "late_prior": (2.0, 3.0),
            "shape_prior": (6.0, 6.0),
            "change_range": (0.1, 1.8),
            "no_change_probability": 0.2,
            "time_scale": 1.0,
        }
        return self.blank(window, self.settings(window, **small | given), 0)

    def idle_moves(self, given: Settings) -> list[str]:
        return ["switch"] * (given.get("no_change_probability") == 0)

    def conditions(self, draws: Draws) -> dict[str, NDArray[np.bool_]]:
        names = draws.keys() - {"has_change", "log_likelihood"}
        return {name: np.equal(draws["has_change"], 1) for name in names}

    def report(self, data: Lifetimes, settings: Settings, target: Any, draws: Draws) -> Report:
        return make_report(data, settings, target, draws)

    def hazards(self, data: Lifetimes, settings: Settings, chosen: Chosen) -> Hazards:
        return hazards_of(self.target(data, settings), chosen)
