"""Both kernels of `segments` beside the published sampler in C: python -m benchmarks.segments"""

import argparse
import platform
from functools import partial

import jax
import numpy as np

from benchmarks.baselines.c_sampler import CSampler
from cpjax.bench.measure import Measurement, disagreement, measure
from cpjax.models import MODELS
from cpjax.models.report import show_table
from cpjax.models.segments import SegmentsTarget, published, tuned
from cpjax.sampling.blocks import available_cores
from cpjax.sampling.diagnostics import mixing
from cpjax.sampling.runner import sample
from tests.references import PARTITION

TARGETS = {"coal_power_law_years": 100, "aircraft_power_law_hours": 30}
"""The ratio to the C baseline that the tuned kernel should reach."""

STORED = ("num_changes", "log_intensity")
SCORED = ("num_changes", "log_intensity[0]", "log_intensity[2]")  # at 20% and 90% of the window


def make_target(case: str) -> SegmentsTarget:
    model, reference = MODELS["segments"], PARTITION[case]
    target = model.target(reference.events, model.settings(reference.events, **reference.settings))
    assert isinstance(target, SegmentsTarget)
    return target


def check_baseline(draws: int) -> None:
    """Hold the C sampler to the reference posteriors that the kernels are tested against."""
    print("The C baseline against the reference P(count), in Monte Carlo errors:")
    for case, reference in PARTITION.items():
        run = CSampler(make_target(case))(seed=0, chains=8, warmup=100_000, draws=draws, thin=1000)
        worst = 0.0
        for count in np.flatnonzero(reference.p_changes > 0.01):
            hits = run.draws["num_changes"] == count
            worst = max(worst, abs(hits.mean() - reference.p_changes[count]) / mixing(hits).mcse)
        print(f"  {case}: {worst:.1f}")
        if not worst < 4.5:
            raise SystemExit("The baseline is wrong, so no ratio against it means anything.")


def compare(case: str, cpu_seconds: float) -> dict[str, Measurement]:
    target = make_target(case)
    timed = partial(measure, cpu_seconds=cpu_seconds, counts=SCORED.__contains__)
    in_jax = partial(sample, target, keep=STORED, progress=False)
    # The random walk is thinned well within its autocorrelation time, and is given few, long
    # chains, which suit it best.
    return {
        "C baseline": timed(CSampler(target), chains=available_cores(), warmup=50_000, thin=50),
        "published": timed(partial(in_jax, published), chains=16, warmup=20_000, thin=50),
        "published, 1,024 chains": timed(
            partial(in_jax, published), chains=1024, warmup=0, thin=50
        ),
        "tuned": timed(partial(in_jax, tuned), chains=1024, warmup=100, thin=1),
    }


def show(case: str, results: dict[str, Measurement]) -> None:
    baseline = results["C baseline"]
    rows = [["", "compile s", "CPU s", "chains/s", "steps/s", "ESS/CPU-s", "ratio", "agrees"]]
    for name, result in results.items():
        rates, (_, z_score, agrees) = result.rates, disagreement(baseline, result)
        ratio = rates["ess_per_cpu_second"] / baseline.rates["ess_per_cpu_second"]
        quality = ["not converged", "", ""]
        if result.converged and baseline.converged:
            shown = f"{ratio:.3g}" if agrees else ""
            quality = [
                f"{rates['ess_per_cpu_second']:,.0f}",
                shown,
                f"{agrees} (z = {z_score:.1f})",
            ]
        times = [f"{result.compile_seconds:.1f}", f"{result.cpu_seconds:.1f}"]
        speeds = [f"{rates[rate]:,.0f}" for rate in ("chains_per_second", "steps_per_second")]
        rows.append([name, *times, *speeds, *quality])
    print(f"\n{case} (target ratio for tuned: {TARGETS[case]})", *show_table(rows), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-seconds", type=float, default=10, help="for each timed run")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{available_cores()} cores, {platform.machine()}, JAX {jax.__version__}")
    check_baseline(draws=10_000)
    for case in TARGETS:
        show(case, compare(case, arguments.cpu_seconds))


if __name__ == "__main__":
    main()
