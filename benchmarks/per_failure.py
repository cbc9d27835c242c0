"""The kernels of the per-failure models, and their scaling: python -m benchmarks.per_failure"""

import argparse

import jax

import cpjax
from cpjax.bench import compare
from cpjax.data import power_law_series
from cpjax.models import MODELS
from cpjax.models.report import show_table
from cpjax.sampling.runner import sample
from tests.references import PER_FAILURE, PER_FAILURE_SETTINGS

SIZES = (200, 2000)


def seconds_per_step(name: str, kernel: str, size: int) -> float:
    """For 16 chains together: the quickest of three runs, after warm-up."""
    model, events = MODELS[name], power_law_series([0.7] * size)
    target, steps = model.target(events, model.settings(events)), 100_000 // size
    runs = [
        sample(target, model.kernels[kernel], chains=16, warmup=20, draws=1, thin=steps, seed=seed)
        for seed in range(3)
    ]
    return min(run.drawing_seconds for run in runs) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-seconds", type=float, default=10, help="for each timed run")
    parser.add_argument("--model", action="append", choices=list(PER_FAILURE))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [["", *(f"ms per step at {size:,}" for size in SIZES), "ratio"]]
    for name in arguments.model or PER_FAILURE:
        kernels, aircraft = ["published", "tuned"], cpjax.load("aircraft")
        options = PER_FAILURE_SETTINGS | {"seconds": arguments.cpu_seconds}
        print(compare(name, aircraft, kernels, **options), end="\n\n", flush=True)
        for kernel in kernels:
            small, large = (1000 * seconds_per_step(name, kernel, size) for size in SIZES)
            rows.append(
                [f"{name}, {kernel}", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]
            )
    print(*show_table(rows), sep="\n")


if __name__ == "__main__":
    main()
