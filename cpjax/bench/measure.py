"""Measure any sampler: throughput, effective draws per CPU-second, and compile time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.stats import norm

from cpjax.sampling.diagnostics import HIGHEST_R_HAT, Summary, scalars, summarise
from cpjax.sampling.runner import Run

STEPS_PER_CHAIN = 1000
"""The length of a chain in "chains per second"."""

FALSE_ALARM_RATE = 0.001

_PILOT_SHARE = 0.03
_MOST_DRAWS = 12_000_000  # over all chains; beyond this the diagnostics outlast the run


class Sampler(Protocol):
    """`cpjax.sampling.runner.sample` with its target and kernel chosen, or a rival in its form."""

    def __call__(self, *, seed: int, chains: int, warmup: int, draws: int, thin: int) -> Run: ...


@dataclass(frozen=True)
class Measurement:
    """One timed run. Its times cover prepared work, warm-up and draws, and not compilation.

    Attributes
    ----------
    ess
        The lowest bulk ESS over the quantities in `summary`.
    """

    plan: dict[str, int]
    compile_seconds: float
    seconds: float
    cpu_seconds: float
    summary: Summary
    ess: float
    converged: bool

    @property
    def steps(self) -> int:
        """The steps of all chains, with warm-up."""
        return self.plan["chains"] * (self.plan["warmup"] + self.plan["draws"] * self.plan["thin"])

    @property
    def rates(self) -> dict[str, float]:
        """The figures that samplers are compared by."""
        return {
            "chains_per_second": self.steps / STEPS_PER_CHAIN / self.seconds,
            "steps_per_second": self.steps / self.seconds,
            "ess_per_second": self.ess / self.seconds,
            "ess_per_cpu_second": self.ess / self.cpu_seconds,
        }


def measure(
    sampler: Sampler,
    *,
    cpu_seconds: float,
    chains: int,
    warmup: int,
    thin: int,
    seed: int = 0,
    draws: int | None = None,
    counts: Callable[[str], bool] = lambda _name: True,
) -> Measurement:
    """Time a run of about `cpu_seconds`, sized by untimed pilots, or else one of `draws`.

    `counts` says which of the stored scalars enter the summary and the ESS.
    """
    sizes = {"seed": seed, "chains": chains, "thin": thin}
    first = sampler(**sizes, warmup=0, draws=1)
    if draws is None:
        draws = _draws_for(
            lambda n: sampler(**sizes, warmup=warmup, draws=n), cpu_seconds, _MOST_DRAWS // chains
        )
    run = sampler(**sizes, warmup=warmup, draws=draws)
    summary = summarise({name: values for name, values in scalars(run.draws) if counts(name)})
    return Measurement(
        plan=run.plan,
        compile_seconds=first.seconds["compile"] + run.seconds["compile"],
        seconds=run.seconds["sample"],
        cpu_seconds=run.cpu_seconds["sample"],
        summary=summary,
        # A quantity that never varies says nothing about how fast the chains move.
        ess=float(np.min([row["ess"] for row in summary.values() if row["sd"] != 0] or [0.0])),
        converged=any(row["sd"] > 0 for row in summary.values())
        and all(row["r_hat"] <= HIGHEST_R_HAT for row in summary.values()),
    )


def _draws_for(run: Callable[[int], Run], budget: float, most: int) -> int:
    """The draws that fill the budget, but at least as much of it as the start-up takes."""
    start_up, draws, extra = run(1).cpu_seconds["sample"], 1, 0.0
    while draws < most and extra < max(_PILOT_SHARE * budget, start_up):
        draws = min(8 * draws, most)
        extra = run(draws).cpu_seconds["sample"] - start_up
    wanted = draws * max(budget - start_up, start_up) / max(extra, 1e-9)
    return max(min(round(wanted), most), 8)


def disagreement(first: Summary, second: Summary) -> tuple[str, float, bool]:
    """The quantity whose means differ most, their z-score, and whether chance can explain it."""

    def z_score(one: Mapping[str, float], other: Mapping[str, float]) -> float:
        gap, error = abs(one["mean"] - other["mean"]), math.hypot(one["mcse"], other["mcse"])
        if math.isnan(gap + error):
            return math.inf
        return gap / error if error > 0 else math.inf if gap else 0.0

    scores = {name: z_score(row, second[name]) for name, row in first.items()}
    worst = max(scores, key=scores.__getitem__)
    return worst, scores[worst], bool(scores[worst] < norm.isf(FALSE_ALARM_RATE / 2 / len(scores)))
