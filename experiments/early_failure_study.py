"""How far proportional hazards misjudges a coefficient when it ignores early failures.

The design is like Lin's: 25 units at each of four temperatures, censored at random. Units are
simulated defect by defect, and then fitted by Cox's partial likelihood and by `two-stage`.
"""

from typing import Any

import numpy as np
from scipy import optimize, stats

import cpjax
from cpjax.files import write_csv
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

TEMPERATURES = np.repeat([40.0, 60.0, 80.0, 100.0], 25)
COEFFICIENT, HORIZON = 0.04, 300.0
EARLY_MEANS = (0.011, 0.2, 0.5)  # the first is Lin's estimate


def simulate(early_mean: float, rng: np.random.Generator) -> cpjax.Lifetimes:
    """Early defects show after 15 hours on average; new ones mature in about 60."""
    times = []
    for temperature in TEMPERATURES:
        early = rng.exponential(15, rng.poisson(early_mean))
        count = rng.poisson(0.01 * np.exp(COEFFICIENT * (temperature - 70)) * HORIZON)
        new = rng.uniform(0, HORIZON, count) + 60 * rng.weibull(2, count)
        times.append(np.append(early, new).min(initial=np.inf))
    ends = rng.uniform(HORIZON / 2, HORIZON, len(times))
    return cpjax.Lifetimes(
        np.minimum(times, ends), times < ends, covariates={"temperature": TEMPERATURES}
    )


def proportional_hazards(data: cpjax.Lifetimes) -> tuple[float, float, float]:
    """Cox's estimate between the ends of its 95% interval."""
    x, at_risk = TEMPERATURES - 70, data.times >= data.times[data.event, None]

    def risk_moments(coefficient: float) -> tuple[Any, Any]:
        weights = at_risk * np.exp(coefficient * x)
        mean, square = (weights @ x**power / weights.sum(axis=1) for power in (1, 2))
        return mean, square - mean**2

    root: Any = optimize.brentq(lambda b: np.sum(x[data.event] - risk_moments(b)[0]), -1, 1)
    reach = float(stats.norm.isf(0.025) / np.sqrt(risk_moments(root)[1].sum()))
    return root - reach, root, root + reach


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    parser.add_argument("--replicates", type=int, default=20)
    arguments = parser.parse_args(argv)
    designs, replicates = (
        (EARLY_MEANS[-1:], 2) if arguments.quick else (EARLY_MEANS, arguments.replicates)
    )

    rows, table = [], [["early mean", "method", "mean estimate", "bias", "its error", "covered"]]
    for number, early_mean in enumerate(designs):
        found: dict[str, list[Any]] = {"proportional hazards": [], "two-stage": []}
        for replicate in range(replicates):
            data = simulate(early_mean, np.random.default_rng([arguments.seed, number, replicate]))
            fit = cpjax.fit("two-stage", data, seed=replicate, chains=16, warmup=100, draws=100)
            summary = fit.summary["coefficient[temperature]"]
            found["two-stage"].append((summary["q2.5"], summary["q50"], summary["q97.5"]))
            found["proportional hazards"].append(proportional_hazards(data))
            for method, (*_, (low, estimate, high)) in found.items():
                design = {"early_mean": early_mean, "replicate": replicate, "method": method}
                r_hat = summary["r_hat"] if method == "two-stage" else None
                rows.append(
                    design | {"low": low, "estimate": estimate, "high": high, "r_hat": r_hat}
                )
            if replicate == 0:
                fit.plot(arguments.out / f"early_mean_{early_mean}.png")
        for method, results in found.items():
            low, estimate, high = np.array(results).T
            bias = estimate / COEFFICIENT - 1
            covered = np.sum((low < COEFFICIENT) & (high > COEFFICIENT))
            figures = f"{estimate.mean():.4f}", f"{bias.mean():+.0%}", f"{stats.sem(bias):.0%}"
            table.append([f"{early_mean:g}", method, *figures, f"{covered} of {replicates}"])
    print(f"The true coefficient is {COEFFICIENT} per degree.", *show_table(table), sep="\n")
    write_csv(arguments.out / "results.csv", rows)


if __name__ == "__main__":
    main()
