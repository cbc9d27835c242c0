"""The settings of the segments model, and how they become a posterior."""

from typing import Any

import numpy as np

from cpjax.data import Events, Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW
from cpjax.likelihoods.point_process import pad_events
from cpjax.likelihoods.risk_set import pad_rows, risk_set
from cpjax.models.base import Draws, Model
from cpjax.models.clock import on_clock, window_on_clock
from cpjax.models.lifetime_report import BURN_IN_CHECKS, burn_in_defaults
from cpjax.models.report import Report
from cpjax.models.segments.findings import make_report
from cpjax.models.segments.prior import EVEN_ODDS_MEAN, make_prior
from cpjax.models.segments.published import published
from cpjax.models.segments.quadrature import Quadrature, integrate
from cpjax.models.segments.steps import StepsTarget
from cpjax.models.segments.target import SegmentsTarget
from cpjax.models.segments.tuned import tuned
from cpjax.models.segments.validation import check_intensity, refuse_improper_ties
from cpjax.models.settings import (
    Settings,
    flag,
    gamma_pair,
    non_negative,
    one_of,
    positive,
    whole_number,
)

MOST_CHANGES = 200  # the table holds a square of cells for each count


def _fields(data: Events | Lifetimes, settings: Settings) -> dict[str, Any]:
    return {
        "intensity": settings["intensity"],
        "prior": make_prior(settings, data.duration),
        "start": data.start,
        "time_scale": settings["time_scale"],
        "likelihood_weight": float(not settings["prior_only"]),
    }


def _steps(data: Lifetimes, settings: Settings, *, merge: bool) -> StepsTarget:
    rows = pad_rows(data, settings["time_scale"], merge=merge)
    events = risk_set(rows, window_on_clock(data.end, settings["time_scale"]))
    return StepsTarget(events=events, rows=rows, **_fields(data, settings))


class Segments(Model):
    """Changes at an unknown number of unknown times. The settings are in docs/segments.md."""

    name = "segments"
    data_kinds = (Events.kind, Lifetimes.kind)
    example = "coal"
    kernels = {"tuned": tuned, "published": published}
    checks = {
        "intensity": check_intensity,
        "count_prior": one_of(*EVEN_ODDS_MEAN),
        "mean_changes": positive,
        "max_changes": whole_number(0, MOST_CHANGES),
        "num_changes": whole_number(0, MOST_CHANGES),
        "min_length": non_negative,
        "rate_prior": gamma_pair,
        "shape_prior": gamma_pair,
        "time_scale": positive,
        "prior_only": flag,
        **BURN_IN_CHECKS,
    }
    monitored = ("num_changes", "log_likelihood", "log_intensity")
    dims = {
        "log_intensity": ("probe",),
        "change_times": ("change",),
        "log_rate": ("segment",),
        "log_shape": ("segment",),
    }

    def defaults(self, data: Events | Lifetimes, prior: str, given: Settings) -> Settings:
        if given.get("num_changes", 0) > given.get("max_changes", MOST_CHANGES):
            raise InputError("num_changes cannot be more than max_changes.")
        is_events = isinstance(data, Events)
        if is_events and (stray := given.keys() & BURN_IN_CHECKS):
            raise InputError(f"{min(stray)} is for lifetimes.")
        if not is_events and given.get("intensity", CONSTANT) is not CONSTANT:
            raise InputError(
                "For lifetimes, the hazard is constant between its steps. Leave out intensity."
            )
        shared = burn_in_defaults(given) | {
            "intensity": POWER_LAW if is_events else CONSTANT,
            "count_prior": "poisson",
            "num_changes": None,
            "min_length": 0.0,
            "prior_only": False,
        }
        if prior == "published":
            vague = {"rate_prior": (0.3, 0.3), "shape_prior": (0.3, 0.3)}
            return shared | vague | {"mean_changes": 3.0, "max_changes": 10, "time_scale": 1.0}
        time_scale = given.get("time_scale", data.duration)
        failures, exposure = (
            (len(data), data.duration) if is_events else (data.num_failures, data.exposure)
        )
        # An early hazard can be far above the mean, where an intensity seldom is.
        mean_rate = max(failures, 1) * time_scale / exposure * (1 if is_events else 10)
        return shared | {
            "mean_changes": None,
            "max_changes": 20,
            "rate_prior": (0.5, 0.5 / mean_rate),
            "shape_prior": (2.0, 2.0),
            "time_scale": time_scale,
        }

    def target(self, data: Events | Lifetimes, settings: Settings) -> SegmentsTarget:
        if isinstance(data, Lifetimes):
            return _steps(data, settings, merge=True)
        target = self.blank(data, settings, None)
        refuse_improper_ties(data, target)
        return target

    def blank(
        self, window: Events | Lifetimes, settings: Settings, capacity: int | None
    ) -> SegmentsTarget:
        if isinstance(window, Lifetimes):
            return _steps(window, settings, merge=False)
        events = pad_events(
            settings["intensity"], *on_clock(window, settings["time_scale"]), capacity
        )
        return SegmentsTarget(events=events, **_fields(window, settings))

    def design(self, given: Settings) -> SegmentsTarget:
        return self.design_for(Events.kind, given)

    def design_for(self, data_kind: str, given: Settings) -> SegmentsTarget:
        # The window is not 1, so that a forgotten factor of its length shows.
        window, rate_prior = Events([], end=2.0), (2.0, 0.4)
        if data_kind == Lifetimes.kind:
            window, rate_prior = (
                Lifetimes([1.0, 2.0] * 8, [0] * 16, entry=[0, 0, 0, 0.8] * 4),
                (2.0, 2.0),
            )
        # A low cap puts mass at both ends of the count, and leaves room for moves that keep it.
        small = {"mean_changes": 2.0, "max_changes": max(3, given.get("num_changes", 0))}
        priors = {"rate_prior": rate_prior, "shape_prior": (4.0, 4.0), "time_scale": 1.0}
        return self.blank(window, self.settings(window, **small | priors | given), 64)

    def idle_moves(self, given: Settings) -> list[str]:
        most = given.get("num_changes", given.get("max_changes"))
        is_fixed = "num_changes" in given or most == 0
        return ["birth", "death"] * is_fixed + ["location", "shift"] * (most == 0)

    def simulated(self, target: SegmentsTarget, truth: Draws) -> tuple[Floats, Draws]:
        if isinstance(target, StepsTarget):
            times = target.rows.failure_times()
        else:
            times = np.asarray(target.events.times)[: int(target.events.num_events)]
        return float(target.time_scale) * times, truth

    def report(
        self, data: Events | Lifetimes, settings: Settings, target: SegmentsTarget, draws: Draws
    ) -> Report:
        return make_report(data, settings, target, draws)

    def quadrature(self, target: SegmentsTarget) -> Quadrature:
        return integrate(target)
