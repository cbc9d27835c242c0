"""Measure any sampler: throughput, effective draws per CPU-second, and compile time."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

from cpjax.kernels.base import Tuning
from cpjax.sampling.diagnostics import Summary, scalars, summarise, verdict
from cpjax.sampling.runner import Run

STEPS_PER_CHAIN = 1000
"""The length of a chain in "chains per second"."""

FALSE_ALARM_RATE = 0.001
"""The probability that `disagreement` rejects two runs that sample the same posterior."""

# The error of a variance comes from this many batch means. More would estimate it more precisely,
# but each batch must be far longer than the autocorrelation time.
_NUM_BATCHES = 64
# A pilot run grows until its draws take this fraction of the budget. A longer pilot would size the
# timed run more accurately, but its own time is wasted.
_PILOT_FRACTION = 0.03
# The limit on the values that a run stores. Beyond it, the diagnostics take longer than the run.
_MAX_VALUES = 50_000_000
# Split R-hat and the ESS need a few draws in each half of a chain, however small the budget.
_MIN_DRAWS = 8


class Sampler(Protocol):
    """A function that runs a sampler on a fixed posterior, at a given seed and size.

    This is `cpjax.sampling.runner.sample` with its target and kernel bound, or another package's
    sampler wrapped in the same form.
    """

    def __call__(self, *, seed: int, chains: int, warmup: int, draws: int, thin: int) -> Run: ...


@dataclass(frozen=True)
class Measurement:
    """One timed run of a kernel, as held by a `Comparison`.

    `seconds` and `cpu_seconds` cover any tables that the kernel prepares, its warm-up and its
    draws, but not compilation.

    Attributes
    ----------
    plan
        The run's configuration: "seed", "chains", "warmup", "draws" and "thin".
    compile_seconds
        The wall time spent compiling.
    seconds
        The wall time of the run.
    cpu_seconds
        The CPU time of the run, summed over all threads. On accelerators, it is the wall time
        summed over them.
    summary
        For each monitored scalar, its moments, quantiles and convergence diagnostics.
    moments
        ``(estimate, Monte Carlo error)`` for the mean and the variance of each monitored scalar
        that has them, under keys such as "the mean of rate".
    tuning
        The kernel's tuning values after warm-up.
    ess
        The lowest bulk effective sample size among the scalars in `summary` that vary.
    converged
        Whether the run meets a fit's rule: every R-hat at most 1.01, and every ESS at least 400.
    drawing_seconds
        The wall time of the steps after warm-up.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.bench import compare
    >>> run = compare("moranda", cpjax.load("ntds"), draws=1000).measurements["tuned"]
    >>> run.plan["draws"], run.converged
    (1000, True)
    >>> list(run.rates)
    ['chains_per_second', 'steps_per_second', 'ess_per_second', 'ess_per_cpu_second']
    """

    plan: dict[str, int]
    compile_seconds: float
    seconds: float
    cpu_seconds: float
    summary: Summary
    moments: dict[str, tuple[float, float]]
    tuning: Tuning
    ess: float
    converged: bool
    drawing_seconds: float = math.nan

    @property
    def steps(self) -> int:
        """The total number of steps over all chains, including warm-up."""
        return self.plan["chains"] * (self.plan["warmup"] + self.plan["draws"] * self.plan["thin"])

    @property
    def r_hat(self) -> float:
        """The highest R-hat of the quantities in `summary`."""
        return float(np.max([row["r_hat"] for row in self.summary.values()]))

    @property
    def rates(self) -> dict[str, float]:
        """The run's speed, in the four measures by which samplers are compared.

        "chains_per_second" counts chains of 1,000 steps. It, "steps_per_second" and
        "ess_per_second" use wall time, and "ess_per_cpu_second" uses the CPU time of all threads.
        """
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
    without_moments: Collection[str] = (),
) -> Measurement:
    """Time a sampler, for `draws` draws or else for about `cpu_seconds`, as sized by pilot runs.

    ``counts(name)`` says whether a stored scalar enters the summary and the ESS. `without_moments`
    names the scalars that have no finite mean and variance.
    """
    sizes = {"seed": seed, "chains": chains, "thin": thin}
    first = sampler(**sizes, warmup=0, draws=1)
    if draws is None:
        max_draws = max(
            _MAX_VALUES // sum(values.size for values in first.draws.values()), _MIN_DRAWS
        )
        draws = _draws_for(
            lambda n: sampler(**sizes, warmup=warmup, draws=n), cpu_seconds, max_draws
        )
    run = sampler(**sizes, warmup=warmup, draws=draws)
    scored = {name: values for name, values in scalars(run.draws) if counts(name)}
    summary = summarise(scored, without_moments)
    drawing_fraction, moments = draws * thin / (warmup + draws * thin), {}
    for name in sorted(scored.keys() - without_moments):
        moments[f"the mean of {name}"] = (summary[name]["mean"], summary[name]["mcse"])
        moments[f"the variance of {name}"] = _variance(scored[name])
    return Measurement(
        plan=run.plan,
        compile_seconds=first.seconds["compile"] + run.seconds["compile"],
        seconds=run.seconds["sample"],
        cpu_seconds=run.cpu_seconds["sample"],
        summary=summary,
        moments=moments,
        tuning=run.tuning,
        drawing_seconds=run.drawing_seconds
        if run.drawing_seconds > 0
        else drawing_fraction * run.seconds["sample"],
        # A quantity that never varies says nothing about how fast the chains move.
        ess=float(np.min([row["ess"] for row in summary.values() if row["sd"] != 0] or [0.0])),
        converged=verdict(summary, run.plan)[0],
    )


def _draws_for(run: Callable[[int], Run], budget: float, max_draws: int) -> int:
    """Find by pilot runs the number of draws that fills a budget of CPU seconds.

    If start-up (tables and warm-up) takes over half of the budget, the draws get as long as it.
    """
    start_up, draws, extra = run(1).cpu_seconds["sample"], 1, 0.0
    # Each pilot is eight times the last, so that a few of them reach any length.
    while draws < max_draws and extra < max(_PILOT_FRACTION * budget, start_up):
        draws = min(8 * draws, max_draws)
        extra = run(draws).cpu_seconds["sample"] - start_up
    affordable = draws * max(budget - start_up, start_up) / max(extra, 1e-9)
    return max(min(round(affordable), max_draws), _MIN_DRAWS)


def _variance(draws: NDArray[Any]) -> tuple[float, float]:
    """Estimate the variance of some draws, and its Monte Carlo error by batch means."""
    squares = np.square(draws - np.mean(draws)).ravel()
    batches = [part.mean() for part in np.array_split(squares, min(_NUM_BATCHES, len(squares)))]
    return float(squares.mean()), float(np.std(batches) / math.sqrt(max(len(batches) - 1, 1)))


def disagreement(first: Measurement, second: Measurement) -> tuple[str, float, bool]:
    """Compare the means and variances of two runs, by t-tests with a Bonferroni correction.

    Returns the name of the moment that differs most, its z-score, and whether the runs agree.
    """

    def z_score(one: tuple[float, float], other: tuple[float, float]) -> float:
        gap, error = abs(one[0] - other[0]), math.hypot(one[1], other[1])
        if math.isnan(gap + error):
            return math.inf
        return gap / error if error > 0 else math.inf if gap else 0.0

    scores = {name: z_score(own, second.moments[name]) for name, own in first.moments.items()}
    worst = max(scores, key=scores.__getitem__)
    critical_value = student.isf(FALSE_ALARM_RATE / 2 / len(scores), _NUM_BATCHES - 1)
    return worst, scores[worst], bool(scores[worst] < critical_value)
