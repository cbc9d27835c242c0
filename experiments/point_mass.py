"""Ruggeri and Sivaganesan's spike as a point mass, and the Bayes factors of their section 7.

First, a sweep narrows the spike on a series with one planted change, and measures the distance from
the posterior with no width at all. Second, the evidence compares changes at failures (section 4)
with changes anywhere (section 5). Every prior is the default one.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cpjax
from cpjax import sweeps
from cpjax.data import power_law_series
from cpjax.files import write_csv
from cpjax.report.text import show_table

RATIOS = [0.1, 0.03, 0.01, 0.003, 0.001, 0.0001, 0.0]
SHAPES = [0.7] * 11 + [2.0] * 9  # the paper's first design


def each_failure(fit: cpjax.Fit, _truth: Mapping[str, Any]) -> dict[str, float]:
    """The probability of a change at each failure."""
    probabilities = fit.posterior["is_change"].mean(axis=(0, 1))
    return {
        f"at_{number}": probability for number, probability in enumerate(probabilities.tolist(), 1)
    }


def narrow_the_spike(ratios: list[float], out: Path, seed: int, ess: int) -> None:
    """Two replicates at each ratio, so that those of the point mass show the Monte Carlo error."""
    data = {"planted": power_law_series(SHAPES)}
    cells = sweeps.grid("spike-slab", data, spike_ratio=ratios, time_scale=1, replicates=2)
    options: dict[str, Any] = {"seed": seed, "ess": ess, "most_draws": 16_384}
    table = sweeps.run(cells, out / "cells", measure=each_failure, **options)
    probabilities = table.filter(regex="^at_").to_numpy()
    rows = [
        {
            "spike_ratio": ratio,
            "r_hat": table["r_hat"][2 * i],
            "ess": int(table["ess"].to_numpy()[2 * i]),
            "p_change": table["p_change"][2 * i],
            "mean_changes": table["num_changes.mean"][2 * i],
            "largest_difference": np.max(np.abs(probabilities[2 * i] - probabilities[-1])),
        }
        for i, ratio in enumerate(ratios)
    ]
    write_csv(out / "sweep.csv", rows)
    show(rows)


def bayes_factors(names: list[str], out: Path, seed: int) -> None:
    """Of changes at failures against changes anywhere."""
    rows = []
    for name in names:
        data = cpjax.load(name)
        at_failures = cpjax.evidence("spike-slab", data, spike_ratio=0, seed=seed, error=0.08)
        anywhere = cpjax.evidence("segments", data, likelihood="poisson", intensity="power_law")
        rows.append(
            {
                "data": name,
                "at_failures": at_failures.log_evidence,
                "anywhere": anywhere.log_evidence,
                "log_bayes_factor": at_failures.log_evidence - anywhere.log_evidence,
                "error": math.hypot(at_failures.error, anywhere.error),
            }
        )
    write_csv(out / "bayes_factors.csv", rows)
    show(rows)


def show(rows: list[dict[str, Any]]) -> None:
    cells = [
        [x if isinstance(x, str) else f"{round(x, 4):.9g}" for x in row.values()] for row in rows
    ]
    print(*show_table([list(rows[0]), *cells]), "", sep="\n", flush=True)


def main(argv: list[str] | None = None) -> None:
    arguments = sweeps.script_parser(__name__, __file__, __doc__).parse_args(argv)
    out, seed = arguments.out, arguments.seed
    if arguments.quick:
        narrow_the_spike([0.1, 0.0], out, seed, 2000)
        bayes_factors(["aircraft"], out, seed)
    else:
        narrow_the_spike(RATIOS, out, seed, 20_000)
        bayes_factors(["aircraft", "coal"], out, seed)


if __name__ == "__main__":
    main()
