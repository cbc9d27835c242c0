"""Each model beside the best alternative that runs here, on the same posterior."""

import shutil
import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

from benchmarks.contests import CONTESTS
from benchmarks.harness import Row, in_new_process, peak_gigabytes
from cpjax.bench.measure import Measurement, disagreement, measure
from cpjax.sampling.runner import Run

COLD_START_ESS = 10_000


class Entry(NamedTuple):
    """A measurement, the time that imports and set-up took before it, and the peak memory."""

    result: Measurement
    start_seconds: float
    gigabytes: float


def enter(contest: str, name: str, cpu_seconds: float, launched: float) -> Entry:
    """Measure one entrant."""
    scored, entrant = CONTESTS[contest].scored, CONTESTS[contest].entrants[name]
    target = CONTESTS[contest].target()
    ready = time.time() - launched
    peaks = []
    sampler = entrant.make(target)

    def watched(**plan: int) -> Run:
        run = sampler(**plan)
        peaks.append(peak_gigabytes())  # before the diagnostics add their own
        return run

    plan: dict[str, Any] = {
        "chains": entrant.chains,
        "warmup": entrant.warmup,
        "thin": entrant.thin,
        "draws": entrant.draws,
    }
    budget = entrant.time_factor * cpu_seconds
    result = measure(watched, cpu_seconds=budget, counts=scored.__contains__, **plan)
    return Entry(result, ready, peaks[-1])


def _cold_start(entry: Entry) -> float:
    """The timed run, with its draws cut or lengthened in proportion until the ESS is reached."""
    result = entry.result
    fixed = result.seconds - result.drawing_seconds
    drawing = result.drawing_seconds * COLD_START_ESS / result.ess
    return entry.start_seconds + result.compile_seconds + fixed + drawing


def _row(entry: Entry, baseline: Measurement | None) -> Row:
    result, rates = entry.result, entry.result.rates
    row: Row = {
        "chains": result.plan["chains"],
        "ESS/CPU-s": rates["ess_per_cpu_second"] if result.converged else "not converged",
        "ratio": None,
        "cold start, s": _cold_start(entry) if result.converged else None,
        "compile, s": result.compile_seconds,
        "peak GB": entry.gigabytes,
    }
    if baseline is not None and baseline.converged and result.converged:
        moment, z_score, agrees = disagreement(baseline, result)
        ratio = rates["ess_per_cpu_second"] / baseline.rates["ess_per_cpu_second"]
        row["ratio"] = ratio if agrees else f"differs in {moment} (z = {z_score:.1f})"
    return row


def run(cpu_seconds: float, only: str = "") -> Iterator[Row]:
    """A row for each entrant of the contests that have `only` in their name."""
    for title, contest in CONTESTS.items():
        baseline = None
        for place, (name, entrant) in enumerate(contest.entrants.items() if only in title else ()):
            label = {"posterior": title, "sampler": name}
            if entrant.needs and not (shutil.which(entrant.needs) or find_spec(entrant.needs)):
                yield label | {"ESS/CPU-s": f"{entrant.needs} is not installed"}
                continue
            entry = in_new_process(enter, title, name, cpu_seconds, time.time())
            baseline = baseline if place else entry.result
            yield label | _row(entry, baseline)
