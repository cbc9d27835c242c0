"""The settings of the segments model, and how they become a posterior."""

import numpy as np

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import POWER_LAW
from cpjax.likelihoods.point_process import pad_events
from cpjax.models.base import Draws, Model
from cpjax.models.clock import on_clock
from cpjax.models.report import Report
from cpjax.models.segments.findings import make_report
from cpjax.models.segments.prior import EVEN_ODDS_MEAN, make_prior
from cpjax.models.segments.published import published
from cpjax.models.segments.quadrature import Quadrature, integrate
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


class Segments(Model):
    """Changes at an unknown number of unknown times. The settings are in docs/segments.md."""

    name = "segments"
    data_kinds = (Events.kind,)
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
    }
    monitored = ("num_changes", "log_likelihood", "log_intensity")
    dims = {
        "log_intensity": ("probe",),
        "change_times": ("change",),
        "log_rate": ("segment",),
        "log_shape": ("segment",),
    }

    def defaults(self, data: Events, prior: str, given: Settings) -> Settings:
        if given.get("num_changes", 0) > given.get("max_changes", MOST_CHANGES):
            raise InputError("num_changes cannot be more than max_changes.")
        shared = {
            "intensity": POWER_LAW,
            "count_prior": "poisson",
            "num_changes": None,
            "min_length": 0.0,
            "prior_only": False,
        }
        if prior == "published":
            vague = {"rate_prior": (0.3, 0.3), "shape_prior": (0.3, 0.3)}
            return shared | vague | {"mean_changes": 3.0, "max_changes": 10, "time_scale": 1.0}
        time_scale = given.get("time_scale", data.duration)
        mean_rate = max(len(data), 1) * time_scale / data.duration
        return shared | {
            "mean_changes": None,
            "max_changes": 20,
            "rate_prior": (0.5, 0.5 / mean_rate),
            "shape_prior": (2.0, 2.0),
            "time_scale": time_scale,
        }

    def target(self, data: Events, settings: Settings) -> SegmentsTarget:
        target = self.blank(data, settings, None)
        refuse_improper_ties(data, target)
        return target

    def blank(self, window: Events, settings: Settings, capacity: int | None) -> SegmentsTarget:
        intensity, scale = settings["intensity"], settings["time_scale"]
        return SegmentsTarget(
            intensity=intensity,
            events=pad_events(intensity, *on_clock(window, scale), capacity),
            prior=make_prior(settings, window.duration),
            start=window.start,
            time_scale=scale,
            likelihood_weight=float(not settings["prior_only"]),
        )

    def design(self, given: Settings) -> SegmentsTarget:
        # The window is not 1, so that a forgotten factor of its length shows.
        window = Events([], end=2.0)
        # A low cap puts mass at both ends of the count, and leaves room for moves that keep it.
        small = {"mean_changes": 2.0, "max_changes": max(3, given.get("num_changes", 0))}
        priors = {"rate_prior": (2.0, 0.4), "shape_prior": (4.0, 4.0), "time_scale": 1.0}
        return self.blank(window, self.settings(window, **small | priors | given), 64)

    def idle_moves(self, given: Settings) -> list[str]:
        most = given.get("num_changes", given.get("max_changes"))
        is_fixed = "num_changes" in given or most == 0
        return ["birth", "death"] * is_fixed + ["location", "shift"] * (most == 0)

    def simulated(self, target: SegmentsTarget, truth: Draws) -> tuple[Floats, Draws]:
        times = np.asarray(target.events.times)[: int(target.events.num_events)]
        return float(target.time_scale) * times, truth

    def report(
        self, data: Events, settings: Settings, target: SegmentsTarget, draws: Draws
    ) -> Report:
        return make_report(data, settings, target, draws)

    def quadrature(self, target: SegmentsTarget) -> Quadrature:
        return integrate(target)
