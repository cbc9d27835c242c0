"""The time and memory of a sweep over simulated series of about 60 events."""

import tempfile
import time
from collections.abc import Iterator

import numpy as np

import cpjax
from benchmarks.harness import Row, in_new_process, peak_gigabytes
from cpjax import sweeps


def steady(seed: int) -> cpjax.Events:
    generator = np.random.default_rng(seed)
    return cpjax.Events(np.sort(generator.random(generator.poisson(60))), end=1)


def steady_cells(series: int) -> list[sweeps.Cell]:
    """Power-law fits of so many series with no change."""
    return sweeps.grid(
        "segments",
        {"steady": steady},
        replicates=series,
        likelihood="poisson",
        intensity="power_law",
    )


def _sweep(series: int) -> Row:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        table = sweeps.run(steady_cells(series), folder)
    return {
        "series": series,
        "seconds": time.perf_counter() - began,
        "peak GB": peak_gigabytes(),
        "converged": int(np.sum(table["status"] == "ok")),
        "lowest ESS": float(np.min(table["ess"])),
    }


def run(sizes: tuple[int, ...] = (1000, 10_000)) -> Iterator[Row]:
    """From a new process, with compilation."""
    return (in_new_process(_sweep, series) for series in sizes)
