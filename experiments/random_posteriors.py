"""Does a default fit of `segments` converge, and to the right answer, on random posteriors?

Each problem has a random kind of data, 10 to 100,000 observations, and up to 100 changes whose
steps run from slight to a millionfold. Some have a trend, a burst or ties. The likelihood is the
default one, and the cap on the changes is raised only if there are more than ten. The posterior of
the number of changes is compared with `cpjax.quadrature`, wherever that takes only seconds and
reports a small error.
"""

import logging
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import cpjax
from cpjax.files import write_csv
from cpjax.models.segments import Segments
from cpjax.sweeps import script_parser

KINDS = ("events", "fleet", "counts", "pass rates", "lifetimes", "measurements")
# The sampler was tuned on problems with lower seeds.
FIRST_SEED = 14_400
MAX_QUADRATURE_ERROR, MAX_ERRORS = 0.01, 4.5

Floats = NDArray[np.floating]


class Problem(NamedTuple):
    """A data set, the settings to fit it with, and how it was made."""

    data: Any
    settings: dict[str, Any]
    design: dict[str, Any]


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def log_levels(generator: np.random.Generator, design: dict[str, Any]) -> Floats:
    """The log level at each observation, with the design's steps, trend and burst."""
    size, changes = design["size"], design["changes"]
    steps = np.log(design["step"]) * generator.uniform(0.5, 1, changes)
    levels = [0.0]
    for step in steps:  # Turning back keeps the whole range within about one large step.
        levels.append(levels[-1] + step * (-np.sign(levels[-1]) or generator.choice([-1, 1])))
    cuts = np.sort(generator.choice(np.arange(1, size), changes, replace=False))
    logs = np.array(levels)[np.searchsorted(cuts, np.arange(size), "right")]
    logs += design["trend"] * generator.uniform(-1, 1) * np.linspace(0, 1, size)
    if design["burst"]:
        first = generator.integers(size)
        logs[first : first + generator.integers(1, 2 + min(size // 5, 30))] += generator.uniform(
            1, 4
        )
    return logs


def failure_times(generator: np.random.Generator, logs: Floats, has_ties: bool) -> Floats:
    times = np.cumsum(generator.exponential(np.exp(-logs)))
    if has_ties:
        tied = generator.integers(1, len(times), 1 + min(len(times) // 50, 10))
        times[tied] = times[tied - 1]
    return np.sort(times)


def random_problem(seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    kind, size = KINDS[seed % len(KINDS)], round(log_uniform(generator, 10, 100_000))
    design = {
        "kind": kind,
        "size": size,
        "changes": min(int(log_uniform(generator, 0.4, 101)), size // 10),
        "step": 1 + log_uniform(generator, 0.05, 10 if generator.random() < 0.7 else 1e6),
        **{name: bool(generator.random() < 0.25) for name in ("trend", "burst", "ties")},
    }
    logs = log_levels(generator, design)
    settings: dict[str, Any] = {} if design["changes"] <= 10 else {"max_changes": 200}
    if kind in ("events", "fleet", "counts") and generator.random() < 0.5:
        settings["intensity"] = "constant"

    if kind == "events":
        data = cpjax.Events(failure_times(generator, logs, design["ties"]))
    elif kind == "fleet":
        times = failure_times(generator, logs, design["ties"])
        ends = times[-1] * np.append(1, generator.uniform(0.7, 1, generator.integers(1, 40)))
        owners = generator.integers(len(ends), size=size)
        data = cpjax.Fleet(
            cpjax.Events(times[(owners == i) & (times <= end)], end) for i, end in enumerate(ends)
        )
    elif kind == "counts":
        data = cpjax.Counts(
            generator.poisson(log_uniform(generator, 1, 1e9) * np.exp(logs - logs.max()))
        )
    elif kind == "pass rates":
        trials = np.full(size, round(log_uniform(generator, 1, 1e6)))
        odds = np.exp(logs - logs.mean()) * log_uniform(generator, 0.01, 1)
        data = cpjax.Counts(generator.binomial(trials, odds / (1 + odds)), trials=trials)
    elif kind == "lifetimes":
        at_risk = np.log(size - np.arange(size))
        ages = failure_times(generator, logs + at_risk, design["ties"])
        data = cpjax.Lifetimes(ages, generator.random(size) < 0.8)
    else:
        # A step of a factor f is one of f - 1 standard deviations.
        scale = (design["step"] - 1) / np.log(design["step"])
        values = generator.normal(scale * logs)
        data = cpjax.Measurements(np.round(values, 1) if design["ties"] else values)
    # This is a test of the sampler, so the fit must not choose its model, its cap or its prior.
    plain = Segments().settings(data, **settings)
    fixed = {
        x: plain[x] for x in ("likelihood", "intensity", "max_changes", "rate_prior") if x in plain
    }
    return Problem(data, fixed | settings, design | settings)


def disagreement(problem: Problem, fit: cpjax.Fit) -> float:
    """The largest gap from quadrature in P(at most k changes), in standard errors, or NaN."""
    is_summed = problem.design["kind"] == "counts" and "intensity" not in problem.design
    if "max_changes" in problem.design or (is_summed and problem.design["size"] > 1000):
        return np.nan
    exact = cpjax.quadrature("segments", problem.data, **problem.settings)
    if not exact.error < MAX_QUADRATURE_ERROR:
        return np.nan
    counts, cdf = fit.posterior["num_changes"], np.cumsum(exact.p_changes)
    by_chain = np.mean(counts[..., None] <= np.arange(len(cdf)), axis=1)
    variance = np.maximum(by_chain.var(axis=0, ddof=1) / len(counts), 1 / counts.size**2)
    variance = np.maximum(variance, cdf * (1 - cdf) / counts.size)
    gaps = np.maximum(np.abs(by_chain.mean(axis=0) - cdf) - 2 * exact.error, 0)
    return float(np.max(gaps / np.sqrt(variance)))


def run(seed: int, *, is_compared: bool = True) -> dict[str, Any]:
    problem, began = random_problem(seed), time.perf_counter()
    row = {"seed": seed} | problem.design
    try:
        fit = cpjax.fit("segments", problem.data, progress=False, **problem.settings)
    except cpjax.InputError as error:
        return row | {"refused": str(error)}
    return row | {
        "converged": fit.converged,
        "mean_changes": fit.summary["num_changes"]["mean"],
        "r_hat": max(each["r_hat"] for each in fit.summary.values()),
        "ess": min(each["ess"] for each in fit.summary.values()),
        "acceptance": min(move["rate"] for move in fit.acceptance.values()),
        "seconds": time.perf_counter() - began - fit.seconds["compile"],
        "errors_from_quadrature": disagreement(problem, fit) if is_compared else np.nan,
    }


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    arguments = parser.parse_args(argv)
    logging.getLogger("cpjax").setLevel(logging.ERROR)
    rows = [
        run(FIRST_SEED + 1000 * arguments.seed + number)
        for number in range(2 if arguments.quick else 300)
    ]
    write_csv(arguments.out / "random_posteriors.csv", rows)

    fitted = [row for row in rows if "refused" not in row]
    converged = [row for row in fitted if row["converged"]]
    gaps = np.array([row["errors_from_quadrature"] for row in converged])
    print(f"{len(rows) - len(fitted)} of {len(rows)} problems were refused, with a reason.")
    print(f"{len(converged)} of the other {len(fitted)} converged.")
    print(
        f"Quadrature applied to {np.isfinite(gaps).sum()} of those, and "
        f"{np.sum(gaps > MAX_ERRORS)} were over {MAX_ERRORS} standard errors from it."
    )


if __name__ == "__main__":
    main()
