"""The `hazard` model: it turns settings into a target, and draws into a report."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels import KernelBuilder
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.likelihoods.risk_set import pad_rows, risk_set
from cpjax.models.base import Model
from cpjax.models.hazard import nonparametric
from cpjax.models.hazard.kernels import published, tuned
from cpjax.models.hazard.settings import SCHEMA
from cpjax.models.hazard.summary import hazards_of, make_report
from cpjax.models.hazard.target import Form, HazardTarget
from cpjax.numerics.arrays import namespace
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.priors import GammaPrior
from cpjax.report.base import Report
from cpjax.settings import (
    Settings,
)


def _form(settings: Settings) -> Form:
    """Return the `Form` of the hazard that the settings describe."""
    baseline = settings["baseline"]
    stages = settings["thresholds"] + 1
    is_ordered = settings["ordered"]
    if baseline in ("constant", "weibull"):
        return Form((CONSTANT if baseline == "constant" else POWER_LAW,) * stages, True, is_ordered)
    if stages > 2:
        raise InputError(
            f"baseline={baseline} has one threshold. Use constant or weibull for more."
        )
    if baseline == "nonparametric":
        return Form((CONSTANT, CONSTANT), False, is_ordered)
    if baseline == "settling":
        return Form((POWER_LAW, CONSTANT), False, is_ordered, max_log_shape=0.0)
    return Form((settings["early_family"], settings["late_family"]), False, is_ordered)


def _is_nonparametric(settings: Settings) -> bool:
    return settings.get("baseline") == "nonparametric"


def _knot_fields(settings: Settings) -> dict[str, Any]:
    """Return the fields that a `NonparametricTarget` adds: its knots and the prior of each fall.

    The knots are evenly spaced in log age, from ``first_knot`` towards the end of ``change_range``.
    """
    first, count = settings["first_knot"], settings["knots"]
    width = math.log(settings["change_range"][1] / first) / max(count, 1)
    shape, rate = settings["fall_prior"]
    knots = first / settings["time_scale"] * np.exp(width * np.arange(count))
    return {"knots": jnp.asarray(knots), "fall_prior": GammaPrior(shape * width, rate)}


class Hazard(Model):
    """Lifetimes whose hazard changes at an unknown age.

    `cpjax.models.hazard` gives the likelihood and the prior, and docs/hazard.md the settings.
    """

    name = "hazard"
    data_kinds = (Lifetimes.kind,)
    example = "insulation"
    kernels = {"tuned": tuned, "published": published}
    schema = SCHEMA

    def builders(self, given: Settings) -> Mapping[str, KernelBuilder]:
        return {"tuned": nonparametric.tuned} if _is_nonparametric(given) else self.kernels

    def monitored_for(self, settings: Settings) -> tuple[str, ...] | None:
        """Leave out the nonparametric falls, most of which are too near 0 to diagnose.

        Their total shows in ``first_rate``, which is monitored.
        """
        own = ("has_change", "change_time", "first_rate", "early_rate", "late_rate")
        return (*own, "log_likelihood") if _is_nonparametric(settings) else None

    def target(self, data: Lifetimes, settings: Settings, *, merge: bool = True) -> HazardTarget:
        """Build the posterior. With `merge`, identical rows of the data become one weighted row."""
        scale, form = settings["time_scale"], _form(settings)
        end = rescaled_end(data.end, scale)
        rows = pad_rows(data, scale, merge=merge)
        early, late = settings["early_prior"], settings["late_prior"]
        xp = namespace(*early, *late)
        priors = xp.linspace(xp.asarray(early), xp.asarray(late), len(form.families))
        make: Callable[..., HazardTarget] = HazardTarget
        if _is_nonparametric(settings):
            make = partial(nonparametric.NonparametricTarget, **_knot_fields(settings))
        return make(
            form=form,
            rows=rows,
            risk=risk_set(rows, end),
            rate_shapes=jnp.asarray(priors[:, 0]),
            rate_rates=jnp.asarray(priors[:, 1]),
            shape_prior=GammaPrior(*settings["shape_prior"]),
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
        return self.blank(window, self.test_settings(window, given), 0)

    def larger_design(self, data_kind: str, given: Settings) -> tuple[HazardTarget, str]:
        window = Lifetimes([1.0, 2.0] * 120, [0] * 240, entry=[0, 0, 0, 0.3] * 60)
        return self.blank(window, self.test_settings(window, given), 0), f"{len(window)} units"

    def idle_moves(self, given: Settings) -> list[str]:
        return ["switch"] if given.get("no_change_probability") == 0 else []

    def conditions(self, draws: Draws) -> dict[str, NDArray[np.bool_]]:
        """Restrict the summary of every parameter to the draws that have a change."""
        names = draws.keys() - {"has_change", "log_likelihood"}
        return {name: np.equal(draws["has_change"], 1) for name in names}

    def report(self, data: Lifetimes, settings: Settings, target: Any, draws: Draws) -> Report:
        return make_report(data, settings, target, draws)

    def hazards(self, data: Lifetimes, settings: Settings, chosen: Subsample) -> Hazards:
        return hazards_of(self.target(data, settings), chosen)
