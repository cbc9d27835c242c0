"""What the models of software failures share on the host."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.gaps import Gaps, pad_gaps
from cpjax.models.base import Draws, Model, Target
from cpjax.models.clock import on_clock
from cpjax.models.event_report import clock_line, few_events_warning
from cpjax.models.future import Future, choose_draws, wait_for_next, wait_quantiles
from cpjax.models.release import RELEASE_CHECKS, release, release_defaults
from cpjax.models.report import QUANTILES, Layer, Panel, Report, show_interval
from cpjax.models.settings import Check, Settings, positive

SOFTWARE_CHECKS: dict[str, Check] = {"time_scale": positive, **RELEASE_CHECKS}

DESIGN_CAPACITY = 16


def gap_lengths(events: Events) -> Floats:
    """The gap before each failure, and the failure-free time after the last."""
    return np.diff(events.times, prepend=events.start, append=events.end)


class SoftwareModel(Model):
    """A model of the gaps between failures, in which each failure is followed by a fix.

    Attributes
    ----------
    most_failures
        The longest series that it takes.
    design_settings
        A prior that expects about eight failures in a window of 1.5.
    """

    example = "ntds"
    most_failures: ClassVar[int] = 1_000_000
    design_settings: ClassVar[Settings]

    @abstractmethod
    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        """The model's own settings, for `count` failures at this mean rate on the clock."""

    @abstractmethod
    def make_target(self, gaps: Gaps, settings: Settings) -> Target:
        """The posterior."""

    @abstractmethod
    def findings(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        """The model's own part of the report."""

    def defaults(self, data: Events, prior: str, given: Settings) -> Settings:
        scale = given.get("time_scale", 1.0 if prior == "published" else data.duration)
        count = max(len(data), 1)
        own = self.own_defaults(count, count * scale / data.duration, prior, given)
        return own | release_defaults(given) | {"time_scale": scale}

    def target(self, data: Events, settings: Settings) -> Target:
        if len(data) > self.limit(settings):
            raise InputError(
                f"{self.name} takes up to {self.limit(settings):,} failures, and these data have "
                f"{len(data):,}. The models hmm and segments take far more."
            )
        return self.blank(data, settings, None)

    def limit(self, settings: Settings) -> int:
        return self.most_failures

    def blank(self, window: Events, settings: Settings, capacity: int | None) -> Target:
        return self.make_target(
            pad_gaps(*on_clock(window, settings["time_scale"]), capacity), settings
        )

    def design(self, given: Settings) -> Target:
        window = Events([], end=1.5)
        small: Settings = {"time_scale": 1.0} | self.design_settings
        return self.blank(window, self.settings(window, **small | given), DESIGN_CAPACITY)

    def simulated(self, target: Any, truth: Draws) -> tuple[Floats, Draws]:
        lengths = np.asarray(target.gaps.lengths)[: int(target.gaps.num_failures)]
        return float(target.time_scale) * np.cumsum(lengths), truth

    def report(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        own = self.findings(data, settings, target, draws)
        future = self.future(data, settings, choose_draws(draws))
        line, next_gap, panel = _next_gap(data, future)
        asked = release(data, settings, future)
        return dataclasses.replace(
            own,
            answer=[*own.answer, line, *asked.lines],
            assumptions=[*own.assumptions, clock_line(data, settings["time_scale"])],
            results=own.results | {"next_gap": next_gap} | asked.results,
            warnings=own.warnings + few_events_warning(data),
            panels=[*own.panels, panel, *asked.panels],
        )


def _next_gap(data: Events, future: Future) -> tuple[str, dict[str, Any], Panel]:
    """The predictive distribution of the wait for the next failure."""
    waits, survival, _ = wait_for_next(future, data.duration / max(len(data), 1))
    levels = wait_quantiles(waits, survival, np.array([*QUANTILES.values()]))
    interval = dict(zip(QUANTILES, levels.tolist(), strict=True))
    share = (1 - survival[-1]) * np.array([0.85])  # of the failures that ever come
    longest = wait_quantiles(waits, survival, share)[0] if share > 1e-6 else data.duration
    grid = np.linspace(0, longest, 101)[1:]
    intensity, integral = future.hazards(grid)
    density = np.mean(intensity * np.exp(-integral), axis=0).tolist()
    unit = "" if data.origin is None else " days"
    line = f"The next failure comes after {show_interval(interval)}{unit}.".replace("inf", "never")
    if np.isinf(interval["q50"]):
        line = f"With probability {survival[-1]:.2f}, there is no further failure."
    layer = Layer("line", grid.tolist(), density)
    panel = Panel("The next failure", "wait", "predictive density", [layer], "number")
    return line, interval | {"waits": grid.tolist(), "density": density}, panel
