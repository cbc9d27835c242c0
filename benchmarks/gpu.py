"""Every model and likelihood, and a sweep, on a GPU and on one core: python -m benchmarks gpu

Half of the cores compile for the GPU, each in a process of its own, while the others do the same
fits alone. A first fit gives the answers. A second is timed, with the card left to it.
"""

import json
import math
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cpjax
from benchmarks.cases import CASES
from benchmarks.harness import Row, markdown
from benchmarks.sweep import steady_cells
from cpjax import sweeps
from cpjax.bench import SUITE, Answer
from cpjax.files import write_text
from cpjax.numerics.devices import available_cores, available_devices, on_accelerator
from cpjax.sampling.specification import spec_of

# With no GPU, the CPU stands in for it on these cases, which shows that the script works.
_SMALL = ("coal-constant", "faults")
_SWEEP, _SERIES, _FEW_SERIES = "sweep", 512, 16
# What has not finished in this time, on a machine with this many cores, is reported as missing.
_SECONDS, _CORES = 450, 16
# A right estimate is off by this many standard errors about once in 100,000 comparisons.
_MAX_ERRORS = 4.5
# The known answers are accurate to this much.
_KNOWN_TO = 0.001
_SIDES = ("GPU", "one core")


class Found(NamedTuple):
    """One fit or sweep. `estimates` has means with their standard errors, and `known` some true."""

    seconds: float
    converged: bool
    estimates: dict[str, tuple[float, float]]
    known: dict[str, float]
    chains: int
    ess_per_second: float


def _start_worker(core: int, side: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[core % len(cores)]])
    if side != "GPU":
        jax.config.update("jax_platforms", "cpu")


def _mean(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent values, and its standard error."""
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _answers(name: str, fit: cpjax.Fit) -> list[Answer]:
    """The suite's answers, or else any that the model can find by quadrature."""
    if name in SUITE:
        return SUITE[name].answers
    with jax.enable_x64(True):
        spec = spec_of(fit)
        known = spec.model.known_probabilities(spec.target)
    return [Answer(quantity, None, "<=", x, p) for (quantity, x), (p, _) in known.items()]


def _fit(name: str, seed: int, is_first: bool) -> Found:
    case = CASES[name]
    data, began = case.data(), time.perf_counter()
    fit = cpjax.fit(case.model, data, seed=seed, progress=False, **case.settings)
    seconds, answers = time.perf_counter() - began, _answers(name, fit) if is_first else []
    estimates = {quantity: (row["mean"], row["mcse"]) for quantity, row in fit.summary.items()}
    estimates |= {str(each): _mean(each.holds(fit.posterior).mean(axis=1)) for each in answers}
    known = {str(each): each.probability for each in answers}
    rate = min(row["ess"] for row in fit.summary.values()) / fit.seconds["sample"]
    return Found(seconds, fit.converged, estimates, known, fit.run["chains"], rate)


def _sweep(series: int) -> Found:
    cells, began = steady_cells(series), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        table = sweeps.run(cells, folder, progress=False)
    seconds, is_ok = time.perf_counter() - began, bool(np.all(table["status"] == "ok"))
    # Each row's error is at most that of a probability of one half.
    error = math.sqrt(np.sum(0.25 / table["ess"].to_numpy())) / series
    estimates = {"p_change": (float(table["p_change"].to_numpy().mean()), error)}
    return Found(seconds, is_ok, estimates, {}, 8, table["ess"].to_numpy().sum() / seconds)


def _run(name: str, side: str, is_first: bool, series: int) -> Found:
    if name == _SWEEP:
        return _sweep(_FEW_SERIES if is_first else series)
    return _fit(name, _SIDES.index(side), is_first)


def faults(found: dict[str, Found]) -> Iterator[str]:
    """Name each estimate that differs from its known value, or between the two sides."""
    for side, each in found.items():
        for label, truth in each.known.items():
            estimate, error = each.estimates[label]
            if not abs(estimate - truth) <= _MAX_ERRORS * error + _KNOWN_TO:
                yield f"{side}: {label} is {estimate:.4f}, not {truth:.4f}"
    if len(found) == len(_SIDES):
        ours, theirs = (found[side] for side in _SIDES)
        for label in theirs.estimates.keys() - theirs.known.keys():
            (one, error), (other, other_error) = ours.estimates[label], theirs.estimates[label]
            has_mean = math.isfinite(other_error)
            if has_mean and not abs(one - other) <= _MAX_ERRORS * math.hypot(error, other_error):
                yield f"the mean of {label} is {one:.4g} and {other:.4g}"


class Results:
    """All that has been measured so far, which is written out each time that it grows."""

    def __init__(self, names: list[str], title: str, out: Path) -> None:
        self.title, self.out = title, out
        self.first: dict[str, dict[str, Found]] = {name: {} for name in names}
        self.timed: dict[str, dict[str, Found]] = {name: {} for name in names}
        self.errors: dict[str, list[str]] = {name: [] for name in names}

    def add(self, name: str, side: str, is_first: bool, future: Future[Found]) -> None:
        if error := future.exception():
            self.errors[name].append(f"{side}: {error!r}".splitlines()[0])
        else:
            (self.first if is_first else self.timed)[name][side] = future.result()
        print(f"{name}, {side}: {error or f'{future.result().seconds:.2f} s'}", flush=True)
        write_text(self.out / "gpu.md", str(self))
        write_text(self.out / "gpu.json", json.dumps({"on": self.title, "rows": self.rows()}))

    def rows(self) -> list[Row]:
        return [self._row(name) for name in self.first]

    def _row(self, name: str) -> Row:
        first, timed = self.first[name], self.timed[name]
        row: Row = {"posterior": name}
        for side in _SIDES:
            row[f"{side}, first s"] = first[side].seconds if side in first else None
            row[f"{side}, s"] = timed[side].seconds if side in timed else None
        row["GPU's chains"] = first["GPU"].chains if "GPU" in first else None
        is_whole = len(first) == len(timed) == len(_SIDES)
        rates = [timed[side].ess_per_second for side in _SIDES if is_whole]
        row["ESS/s, GPU over one core"] = rates[0] / rates[1] if is_whole else None
        row["converged"] = all(each.converged for each in first.values()) if first else None
        misses = [abs(x.estimates[n][0] - p) for x in first.values() for n, p in x.known.items()]
        row["largest error"] = max(misses, default=None)
        problems = [*self.errors[name], *faults(first), *([] if is_whole else ["unfinished"])]
        return row | {"answers": "; ".join(problems) or "right"}

    def __str__(self) -> str:
        return f"{self.title}\n\n{markdown(self.rows())}\n"


def _measure(results: Results, submit: Callable[[str, str, bool], Future[Found]]) -> None:
    deadline = time.monotonic() + _SECONDS * max(_CORES / available_cores(), 1)

    def collect(*tasks: tuple[str, str, bool]) -> None:
        futures = {submit(*task): task for task in tasks}
        for future in as_completed(futures, deadline - time.monotonic()):
            results.add(*futures[future], future)

    # A core's two fits are queued together, so that it is never idle.
    jobs = [("GPU", True), ("one core", True), ("one core", False)]
    collect(*((name, *job) for name in results.first for job in jobs))
    for name in [name for name, found in results.first.items() if "GPU" in found]:
        collect((name, "GPU", False))


def run(out: Path, only: str, is_full: bool) -> bool:
    """Run the benchmark, and return whether it finished with every answer right."""
    is_full = is_full or on_accelerator()
    names = [name for name in (*(CASES if is_full or only else _SMALL), _SWEEP) if only in name]
    card = available_devices()[0].device_kind if on_accelerator() else "No GPU: the CPU stands in"
    series = _SERIES if is_full else _FEW_SERIES
    title = f"{card}; JAX {jax.__version__}; {available_cores()} cores; a sweep of {series} series."
    results, count = Results(names, title, out), max(available_cores() // 2, 1)
    context = multiprocessing.get_context("spawn")
    workers = {
        (side, i): ProcessPoolExecutor(1, context, _start_worker, (2 * i + number, side))
        for number, side in enumerate(_SIDES)
        for i in range(count)
    }

    def submit(name: str, side: str, is_first: bool) -> Future[Any]:
        # A case stays with the process that has compiled it.
        return workers[side, names.index(name) % count].submit(_run, name, side, is_first, series)

    try:
        _measure(results, submit)
    except TimeoutError:
        print("The time is up.")
    finally:
        for process in multiprocessing.active_children():
            process.kill()
    print(f"\n{results}\nThe results are in {out}")
    return all(row["answers"] == "right" for row in results.rows())
