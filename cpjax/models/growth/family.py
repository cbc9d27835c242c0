"""What the growth models share on the host: priors by name, and the report."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.likelihoods.gaps import Gaps
from cpjax.models.base import Draws, Evidence
from cpjax.models.event_report import compensator_panels, histogram, rate_unit
from cpjax.models.evidence import importance_evidence
from cpjax.models.future import Chosen, choose_draws, draws_for
from cpjax.models.growth.kernels import tuned
from cpjax.models.growth.kremer import KremerTarget
from cpjax.models.growth.latent import LatentTarget
from cpjax.models.growth.mle import shows_growth
from cpjax.models.growth.target import GrowthFuture, GrowthTarget
from cpjax.models.report import Layer, Panel, Report, quantiles, show_interval, show_probability
from cpjax.models.settings import Settings
from cpjax.models.software import SoftwareModel, gap_lengths

_MOST_BARS = 60


class GrowthModel(SoftwareModel):
    """The settings and results of these models are in docs/growth.md."""

    kernels = {"tuned": tuned}
    dims = {"intensity": ("gap",)}

    @abstractmethod
    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        """The kind of posterior that the settings ask for."""

    @abstractmethod
    def priors(self, settings: Settings) -> dict[str, Any]:
        """The prior of each parameter."""

    def other_fields(self, settings: Settings) -> dict[str, Any]:
        """What the target holds besides."""
        return {}

    def make_target(self, gaps: Gaps, settings: Settings) -> GrowthTarget:
        shared = {"time_scale": settings["time_scale"], "priors": self.priors(settings)}
        return self.target_type(settings)(gaps=gaps, **shared | self.other_fields(settings))

    def limit(self, settings: Settings) -> int:
        """NUTS uses a dense matrix over the noise, and Kremer's filter takes quadratic time."""
        kind = self.target_type(settings)
        return 1000 if issubclass(kind, LatentTarget) else 400 if kind is KremerTarget else 100_000

    def monitored_for(self, settings: Settings) -> tuple[str, ...]:
        now = ("current_rate",) * (self.target_type(settings) is not KremerTarget)
        return (*self.priors(settings), *now, "log_likelihood")

    def tidy(self, data: Events, settings: Settings, draws: Draws) -> Draws:
        return {name: x[..., : len(data) + 1] if x.ndim == 3 else x for name, x in draws.items()}

    def future(self, data: Events, settings: Settings, chosen: Chosen) -> GrowthFuture:
        target: Any = self.target(data, settings)
        return target.future(chosen)

    def residuals(self, data: Events, settings: Settings, chosen: Chosen) -> Floats:
        target: Any = self.target(data, settings)
        return target.past_integrals(chosen, gap_lengths(data))

    def evidence(self, data: Events, settings: Settings) -> Evidence | None:
        kind = self.target_type(settings)
        if issubclass(kind, LatentTarget):
            return None
        count = 16_384 if kind is KremerTarget or len(data) > 1000 else 262_144
        log_jacobian = -len(data) * math.log(settings["time_scale"])
        return importance_evidence(self.target(data, settings), log_jacobian, count)

    def findings(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        future = self.future(data, settings, choose_draws(draws))
        scale, unit = rate_unit(data)
        now = future.hazards(np.zeros(1))[0][:, 0]
        first = self._first_rate(target, settings, draws)
        first, last = (show_interval(quantiles(rate), scale) for rate in (first, now))
        answer = [f"Failures {unit}: {first} at first, and {last} now."]
        results: dict[str, Any] = {"current_rate": quantiles(now)}
        integrals = self.residuals(data, settings, choose_draws(draws, draws_for(len(data))))
        panels, warnings = compensator_panels(data, integrals), []
        if future.faults_left is None:
            panels.append(histogram("The rate now", f"failures {unit}", scale * now))
        else:
            every = target.faults_left(draws, len(data))
            left = future.faults_left if every is None else every
            p_none = float(np.mean(left == 0))
            results["faults_left"] = {"mean": float(left.mean()), "p_none": p_none}
            results["faults_left"] |= quantiles(left)
            answer.insert(
                0,
                f"How many faults remain? {show_interval(quantiles(left))}; none with probability "
                f"{show_probability(p_none)}.",
            )
            panels.append(_faults_panel(left.ravel()))
            if not shows_growth(gap_lengths(data)):
                warnings.append(
                    "The gaps show no growth in reliability, so the number of faults is not "
                    "identified: its likelihood has no finite maximum, and the answer follows "
                    "mean_faults. Try hmm or segments."
                )
        named = [
            f"{name} {_show_setting(value)}"
            for name, value in settings.items()
            if value is not None and (name.endswith("_prior") or name == "mean_faults")
        ]
        assumptions = [
            f"After i fixes, the next gap is exponential at the rate: {target.formula}.",
            f"Prior ({settings['prior']}): {'; '.join(named)}.",
        ]
        return Report(answer, assumptions, results, warnings, panels)

    def _first_rate(self, target: GrowthTarget, settings: Settings, draws: Draws) -> Floats:
        if isinstance(target, KremerTarget):
            return draws["rate"] * draws.get("expected_faults", settings["mean_faults"])
        return draws["rate"] if isinstance(target, LatentTarget) else target.rule(draws, 0)


def _show_setting(value: Any) -> str:
    return value if isinstance(value, str) else ", ".join(f"{x:.3g}" for x in np.ravel(value))


def _faults_panel(left: Floats) -> Panel:
    most = int(np.quantile(left, 0.995)) + 1
    if most > _MOST_BARS:
        return histogram("Faults that remain", "faults", left)
    shares = np.bincount(np.ceil(left).astype(int), minlength=most + 1)[: most + 1] / len(left)
    bars = Layer("bars", list(range(most + 1)), shares.tolist())
    return Panel("Faults that remain", "faults", "probability", [bars], "count")
