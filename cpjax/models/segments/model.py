"""The settings of the segments model, and how they become a posterior."""

from typing import Any

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.fleet import pad_at_risk
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW
from cpjax.likelihoods.point_process import pad_events
from cpjax.likelihoods.risk_set import pad_rows, risk_set
from cpjax.models.base import Draws, Evidence, Model
from cpjax.models.clock import on_clock, window_on_clock
from cpjax.models.future import Chosen, Future, Hazards, fewer_draws
from cpjax.models.lifetime_report import BURN_IN_CHECKS, burn_in_defaults
from cpjax.models.report import Report
from cpjax.models.segments import grouping, outlook
from cpjax.models.segments.counts import CountsTarget, counts_target, most_changes
from cpjax.models.segments.curves import trajectories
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


def _fields(data: Data, settings: Settings) -> dict[str, Any]:
    fields = {
        "intensity": settings["intensity"],
        "start": data.start,
        "time_scale": settings["time_scale"],
        "likelihood_weight": float(not settings["prior_only"]),
        "at_risk": None,
    }
    if isinstance(data, Fleet):
        windows = ((x - data.start) / settings["time_scale"] for x in (data.starts, data.ends))
        fields["at_risk"] = pad_at_risk(*windows)
    return fields


def _grouped(
    data: Data, settings: Settings, edges: Floats, counts: Floats, capacity: int | None
) -> CountsTarget:
    scale = settings["time_scale"]
    edges = np.append((edges[:-1] - data.start) / scale, window_on_clock(data.duration, scale))
    room = most_changes(
        edges, settings["min_length"] / scale, settings["num_changes"] or settings["max_changes"]
    )
    prior = make_prior(settings, data.duration, room)
    return counts_target(
        edges, counts, prior, capacity, not isinstance(data, Counts), **_fields(data, settings)
    )


def _steps(data: Lifetimes, settings: Settings, *, merge: bool) -> StepsTarget:
    rows = pad_rows(data, settings["time_scale"], merge=merge)
    events = risk_set(rows, window_on_clock(data.end, settings["time_scale"]))
    prior = make_prior(settings, data.duration)
    return StepsTarget(events=events, rows=rows, prior=prior, **_fields(data, settings))


class Segments(Model):
    """Changes at an unknown number of unknown times. The settings are in docs/segments.md."""

    name = "segments"
    data_kinds = (Events.kind, Fleet.kind, Counts.kind, Lifetimes.kind)
    example = "coal"
    kernels = {"tuned": tuned, "published": published}
    checks = {
        "intensity": check_intensity,
        "count_prior": one_of(*EVEN_ODDS_MEAN),
        "mean_changes": positive,
        "max_changes": whole_number(0, MOST_CHANGES),
        "num_changes": whole_number(0, MOST_CHANGES),
        "min_length": non_negative,
        "resolution": non_negative,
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

    def defaults(self, data: Data, prior: str, given: Settings) -> Settings:
        if given.get("num_changes", 0) > given.get("max_changes", MOST_CHANGES):
            raise InputError("num_changes cannot be more than max_changes.")
        is_events = not isinstance(data, Lifetimes)
        if given.get("resolution") and not isinstance(data, Events | Fleet):
            raise InputError(f"resolution is for failure times, and these data are {data.kind}.")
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
            "resolution": grouping.default_resolution(data),
            "prior_only": False,
        }
        if prior == "published":
            vague = {"rate_prior": (0.3, 0.3), "shape_prior": (0.3, 0.3)}
            return shared | vague | {"mean_changes": 3.0, "max_changes": 10, "time_scale": 1.0}
        time_scale = given.get("time_scale", data.duration)
        # An early hazard can be far above the mean, where an intensity seldom is.
        mean_rate = (
            max(data.num_failures, 1) * time_scale / data.exposure * (1 if is_events else 10)
        )
        return shared | {
            "mean_changes": None,
            "max_changes": 20,
            "rate_prior": (0.5, 0.5 / mean_rate),
            "shape_prior": (2.0, 2.0),
            "time_scale": time_scale,
        }

    def target(self, data: Any, settings: Settings) -> SegmentsTarget:
        if isinstance(data, Lifetimes):
            return _steps(data, settings, merge=True)
        target = self.blank(data, settings, None)
        if not isinstance(target, CountsTarget):
            refuse_improper_ties(data, target)
        return target

    def blank(self, window: Any, settings: Settings, capacity: int | None) -> SegmentsTarget:
        if isinstance(window, Lifetimes):
            return _steps(window, settings, merge=False)
        if periods := grouping.periods(window, settings):
            return _grouped(window, settings, *periods, capacity and max(capacity, len(periods[0])))
        times, end = on_clock(window, settings["time_scale"])
        events = pad_events(settings["intensity"], times, end, capacity)
        prior = make_prior(settings, window.duration)
        return SegmentsTarget(events=events, prior=prior, **_fields(window, settings))

    def design(self, given: Settings) -> SegmentsTarget:
        return self.design_for(Events.kind, given)

    def design_for(self, data_kind: str, given: Settings) -> SegmentsTarget:
        # The window is not 1, so that a forgotten factor of its length shows.
        systems = [Events([], end=1.2), Events([], end=2.0, start=0.5), Events([], end=1.2)]
        window, rate_prior, capacity = {
            Events.kind: (Events([], end=2.0), (2.0, 0.4), 64),
            Fleet.kind: (Fleet(systems), (2.0, 0.8), 64),
            Counts.kind: (Counts([0] * 7, [0.2, 0.3, 0.7, 1.0, 1.1, 1.6, 2.0]), (2.0, 0.2), 16),
            Lifetimes.kind: (
                Lifetimes([1, 2] * 8, [0] * 16, entry=[0, 0, 0, 0.8] * 4),
                (2.0, 2.0),
                0,
            ),
        }[data_kind]
        # A low cap puts mass at both ends of the count, and leaves room for moves that keep it.
        # The mean differs from the window, or the ratio of the jumps' proposals would be 1.
        small = {"mean_changes": 2.5, "max_changes": max(3, given.get("num_changes", 0))}
        priors = {"rate_prior": rate_prior, "shape_prior": (4.0, 4.0), "time_scale": 1.0}
        return self.blank(window, self.settings(window, **small | priors | given), capacity)

    def idle_moves(self, given: Settings) -> list[str]:
        most = given.get("num_changes", given.get("max_changes"))
        is_fixed = "num_changes" in given or most == 0
        return ["birth", "death"] * is_fixed + ["location", "shift"] * (most == 0)

    def simulated(self, target: SegmentsTarget, truth: Draws) -> tuple[Floats, Draws]:
        if isinstance(target, CountsTarget):
            raise InputError("Simulate exact times, with no resolution, and round them.")
        if isinstance(target, StepsTarget):
            times = target.rows.failure_times()
        else:
            times = np.asarray(target.events.times)[: int(target.events.num_events)]
        return float(target.time_scale) * times, truth

    def report(self, data: Any, settings: Settings, target: SegmentsTarget, draws: Draws) -> Report:
        return make_report(data, settings, target, draws)

    def quadrature(self, target: SegmentsTarget) -> Quadrature:
        return integrate(target)

    def evidence(self, data: Any, settings: Settings) -> Evidence | None:
        """None for rounded times, whose probability cannot be set against another's density."""
        if settings["resolution"]:
            return None
        exact = integrate(self.target(data, settings))
        return Evidence(exact.log_evidence, exact.error)

    def future(self, data: Any, settings: Settings, chosen: Chosen) -> Future:
        ages, systems = outlook.last_ages(data)
        fewer = fewer_draws(chosen, 50 * len(ages)) if len(ages) > 40 else chosen
        return outlook.SteadyFuture(trajectories(data, settings, fewer), ages, systems)

    def hazards(self, data: Lifetimes, settings: Settings, chosen: Chosen) -> Hazards:
        return trajectories(data, settings, chosen)

    def residuals(self, data: Any, settings: Settings, chosen: Chosen) -> Floats:
        if periods := grouping.periods(data, settings):
            fewer = trajectories(data, settings, fewer_draws(chosen, 10 * len(periods[1])))
            return outlook.count_residuals(data, *periods, fewer)
        return outlook.exact_residuals(data, trajectories(data, settings, chosen))
