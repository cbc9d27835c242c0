"""The settings of the self-exciting process, and what follows from its draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.likelihoods.gaps import Gaps
from cpjax.models.base import Draws
from cpjax.models.clock import on_clock
from cpjax.models.event_report import compensator_panels, time_label
from cpjax.models.future import Chosen, Future, choose_draws, fewer_draws
from cpjax.models.priors import BetaPrior, GammaPrior
from cpjax.models.report import Layer, Panel, Report, quantiles, show_interval, show_prior
from cpjax.models.self_exciting.kernels import published, tuned
from cpjax.models.self_exciting.target import SelfExcitingTarget, lags_of
from cpjax.models.settings import Settings, beta_pair, flag, gamma_pair
from cpjax.models.software import SOFTWARE_CHECKS, SoftwareModel, gap_lengths

_MOST_SIMULATED = 3000  # each new failure adds a source, so a run takes quadratic time
_NEAR_TIE = 1e-4  # of the median gap


def _sources(data: Events, settings: Settings, chosen: Chosen) -> tuple[Floats, Floats]:
    """When the first term and each fix begin on the clock, and each draw's rate for them."""
    decay = chosen.get("decay", np.ones(1))[:, None] ** np.arange(len(data) + 1)
    is_active = np.pad(chosen["added_bug"], ((0, 0), (1, 0)), constant_values=1)
    starts = np.append(0.0, on_clock(data, settings["time_scale"])[0])
    return starts, np.asarray(chosen["rate"][:, None] * is_active * decay, float)


def _sum_of_powers(starts: Floats, rates: Floats, exponents: Floats, times: Floats) -> Floats:
    """For each draw and time, the sum of ``rate * (time - start)^exponent`` over earlier starts."""
    total = np.zeros((len(rates), len(times)))
    for start, own in zip(starts, rates.T, strict=True):
        rows = np.flatnonzero(own)
        first = np.searchsorted(times, start, "right")
        powers = np.exp(exponents[rows, None] * np.log(times[first:] - start))
        total[rows, first:] += own[rows, None] * powers
    return total


@dataclass(frozen=True)
class _ExcitedFuture(Future):
    starts: Floats
    rates: Floats
    chosen: Chosen
    chance: Floats
    end: float
    scale: float

    def _integral(self, times: Floats) -> Floats:
        totals = _sum_of_powers(
            self.starts, self.rates, self.chosen["shape"], np.append(self.end, times)
        )
        return np.maximum(totals[:, 1:] - totals[:, :1], 0.0)

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        times, shape = self.end + waits / self.scale, self.chosen["shape"]
        intensity = shape[:, None] * _sum_of_powers(self.starts, self.rates, shape - 1, times)
        return intensity / self.scale, self._integral(times)

    def counts(self, generator: Generator, waits: Floats, most: int) -> Floats:
        """Time moves on from one failure of a draw to the next, since decay needs their order."""
        times = self.end + waits / self.scale
        most = min(most, _MOST_SIMULATED)
        counts = np.zeros((len(self.rates), len(times)))
        rows = np.arange(len(self.rates))
        rates, shape = self.rates, self.chosen["shape"][:, None]
        starts = np.tile(self.starts, (len(rows), 1))
        decay = self.chosen.get("decay", np.ones(len(rows)))

        def next_from(starts: Floats, rates: Floats, shape: Floats, now: Any) -> Floats:
            with np.errstate(divide="ignore", over="ignore"):
                more = generator.standard_exponential(rates.shape) / rates
                return starts + (np.maximum(now - starts, 0) ** shape + more) ** (1 / shape)

        due = next_from(starts, rates, shape, self.end)
        now = np.zeros(len(rows))
        for number in range(len(self.starts), len(self.starts) + most):
            if number == due.shape[1]:  # drop the draws that are done, and make room for the rest
                keep, room = due.min(axis=1) <= times[-1], ((0, 0), (0, 32))
                starts, rates = np.pad(starts[keep], room), np.pad(rates[keep], room)
                rows = rows[keep]
                due = np.pad(due[keep], room, constant_values=np.inf)
            if not rows.size:
                return counts
            first = np.arange(len(rows)), np.argmin(due, axis=1)
            now = np.minimum(due[first], 2 * times[-1])
            counts[rows] += now[:, None] <= times
            due[first] = next_from(starts[first], rates[first], shape[rows, 0], now)
            has_bug = generator.random(len(rows)) < self.chance[rows]
            starts[:, number] = now
            rates[:, number] = has_bug * self.chosen["rate"][rows] * decay[rows] ** number
            due[:, number] = next_from(now, rates[:, number], shape[rows, 0], now)
        counts[rows] += np.where(now[:, None] <= times, np.inf, 0.0)
        return counts


class SelfExciting(SoftwareModel):
    """Did a fix add a bug? See docs/self-exciting.md."""

    name = "self-exciting"
    kernels = {"tuned": tuned, "published": published}
    checks = SOFTWARE_CHECKS | {
        "rate_prior": gamma_pair,
        "shape_prior": gamma_pair,
        "bug_prior": beta_pair,
        "shared": flag,
        "decay": flag,
        "decay_prior": beta_pair,
    }
    dims = {"added_bug": ("failure",)}
    most_failures = 1000
    # Uneven odds of a bug, so that a sampler which forgets them is found out.
    design_settings = {"rate_prior": (4.0, 1.5), "shape_prior": (8.0, 8.0), "bug_prior": (1.0, 2.0)}

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        decay = given.get("decay", "decay_prior" in given)
        own = {"shape_prior": (2.0, 2.0), "bug_prior": (1.0, 1.0), "shared": False, "decay": decay}
        if prior == "published":
            return own | {"rate_prior": (2.0, 10.0), "decay_prior": (2.0, 2.0) if decay else None}
        # Separate chances learn nothing, and would insist that half of all fixes add a bug.
        return own | {
            "rate_prior": (0.5, 1 / mean_rate),
            "shared": True,
            "decay_prior": (1 + count / 4, 1.0) if decay else None,
        }

    def make_target(self, gaps: Gaps, settings: Settings) -> SelfExcitingTarget:
        return SelfExcitingTarget(
            gaps=gaps,
            lags=lags_of(gaps),
            time_scale=settings["time_scale"],
            rate_prior=GammaPrior.of(*settings["rate_prior"]),
            shape_prior=GammaPrior.of(*settings["shape_prior"]),
            bug_prior=BetaPrior.of(*settings["bug_prior"]),
            decay_prior=BetaPrior.of(*settings["decay_prior"]) if settings["decay"] else None,
            is_shared=settings["shared"],
        )

    def tidy(self, data: Events, settings: Settings, draws: Draws) -> Draws:
        return dict(draws) | {"added_bug": draws["added_bug"][..., : len(data)].astype(np.int8)}

    def future(self, data: Events, settings: Settings, chosen: Chosen) -> Future:
        a, b = settings["bug_prior"]
        scale = settings["time_scale"]
        chance = chosen.get("bug_probability", np.full(len(chosen["rate"]), a / (a + b)))
        return _ExcitedFuture(
            *_sources(data, settings, chosen), chosen, chance, data.duration / scale, scale
        )

    def residuals(self, data: Events, settings: Settings, chosen: Chosen) -> Floats:
        fewer = fewer_draws(chosen, len(data) ** 2 // 8)
        starts, rates = _sources(data, settings, fewer)
        times = np.append(starts, data.duration / settings["time_scale"])
        return np.maximum(np.diff(_sum_of_powers(starts, rates, fewer["shape"], times)), 0.0)

    def findings(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        p_bug = draws["added_bug"].mean(axis=(0, 1))
        a, b = settings["bug_prior"]
        number = show_interval(quantiles(draws["num_added"]))
        answer = [f"How many of the {len(data)} fixes added a bug? {number}."]
        if suspects := np.argsort(-p_bug)[:3].tolist():
            listed = (
                f"{i + 1} at {data.show(data.times.item(i))} ({p_bug[i]:.2f})" for i in suspects
            )
            answer.append(f"Most likely the fixes after failure {', '.join(listed)}.")
        priors = [
            show_prior(settings, "rate"),
            show_prior(settings, "shape"),
            f"{'one' if settings['shared'] else 'each'} chance of a bug ~ Beta({a:.3g}, {b:.3g})",
        ]
        if settings["decay"]:
            priors.append(show_prior(settings, "decay", "Beta"))
        assumptions = [
            "Intensity: rate * shape * t^(shape - 1), and the same again from each fix j that "
            f"added a bug{', times decay^j' * settings['decay']}. The rate stays on the clock.",
            f"Prior ({settings['prior']}): {'; '.join(priors)}.",
        ]
        lengths, warnings = gap_lengths(data)[1:-1], []
        if np.any(lengths) and np.any((lengths > 0) & (lengths < _NEAR_TIE * np.median(lengths))):
            warnings.append(
                "Some failures nearly tie, which this model takes as strong evidence of an added "
                "bug and a small shape. If they are one time, record them as exact ties."
            )
        stems = Layer("stems", data.times.tolist(), p_bug.tolist())
        panels = [
            *compensator_panels(data, self.residuals(data, settings, choose_draws(draws))),
            Panel("Did the fix add a bug?", time_label(data), "probability", [stems]),
        ]
        return Report(answer, assumptions, {"p_added_bug": p_bug.tolist()}, warnings, panels)
