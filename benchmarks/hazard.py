"""How a default fit of `hazard` scales with the data: python -m benchmarks.hazard"""

import argparse
import resource
import sys
import time

import cpjax
from cpjax.models.report import show_table

SIZES = (10_000, 100_000)
TRUTH = {
    "early_prior": (400, 100),
    "late_prior": (400, 400),
    "change_range": (9, 11),
    "no_change_probability": 0,
}

_RSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", default="constant")
    arguments = parser.parse_args()
    rows, first = [["lifetimes", "first fit, s", "next fit, s", "ratio", "peak GB", "converged"]], 0
    for size in SIZES:
        data, _ = cpjax.simulate("hazard", end=100, units=size, **TRUTH)
        seconds, converged = [], True
        for seed in range(2):  # the first includes compilation
            began = time.perf_counter()
            converged &= cpjax.fit("hazard", data, baseline=arguments.baseline, seed=seed).converged
            seconds.append(time.perf_counter() - began)
        first = first or seconds[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _RSS_PER_GB
        figures = (*seconds, seconds[1] / first, peak)
        rows.append([f"{size:,}", *(f"{x:.1f}" for x in figures), str(converged)])
    print(*show_table(rows), sep="\n")


if __name__ == "__main__":
    main()
