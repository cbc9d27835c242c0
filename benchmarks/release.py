"""This checkout beside an earlier commit: python -m benchmarks.release COMMIT

The two take turns, each in its own process, so that a shared machine's drift affects both alike.
"""

import argparse
import inspect
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.bunched import LIKELIHOODS, long_series
from benchmarks.harness import Row, markdown
from cpjax.accelerators import share_accelerators

_PRELUDE = """
import resource, sys, tempfile, time
import numpy as np
import cpjax
from cpjax import sweeps

NAMED = {"likelihood": "poisson", "intensity": "power_law"}

def short(seed):
    generator = np.random.default_rng(seed)
    times = generator.random(generator.poisson(80)) ** generator.uniform(0.7, 1.5)
    return cpjax.Events(np.sort(times), end=1)

def sweep(size):
    with tempfile.TemporaryDirectory() as folder:
        sweeps.run(sweeps.grid("segments", {"short": short}, replicates=size, **NAMED), folder)

def bunched(likelihood):
    named = {"likelihood": likelihood} | ({"intensity": None} if likelihood == "hawkes" else {})
    return fit(long_series(likelihood, 100_000), **named).seconds["compile"]

def fleet(size):
    generator = np.random.default_rng(0)
    ends = generator.uniform(0.2, 1, size)
    each = [np.sort(end * generator.random(generator.poisson(2 * end)) ** 0.8) for end in ends]
    return fit(cpjax.Fleet(map(cpjax.Events, each, ends))).seconds["compile"]

def fit(data, **options):
    return cpjax.fit("segments", data, **NAMED | options)

coal = cpjax.load("coal")
arrivals = np.sort(np.random.default_rng(0).uniform(0, 1.136, 10**6))
totals, times = [0, 0.14, 0.48, 0.708, 0.816, 1.016, 1.136], [0, 0.14, 0.31, 0.5, 0.68, 0.85, 1]
million = cpjax.Events(np.interp(arrivals, totals, times), end=1)
"""

_WORKER = """
{first}
print("ready", flush=True)
for _ in sys.stdin:
    began, apart = time.perf_counter(), 0.0
    {timed}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(time.perf_counter() - began - apart, peak, flush=True)
"""

_TASKS = {
    "a compiled fit of coal": ("fit(coal)", "fit(coal)", 9),
    "the summary of 5 million draws": (
        "",
        "apart = sum(fit(coal, chains=512, draws=9766).seconds.values())",
        1,
    ),
    "a compiled fit of a million events": ("fit(million)", "fit(million)", 3),
    "a compiled sweep of 2,000 series": ("sweep(16)", "sweep(2000)", 3),
    "a compiled fit of a fleet with 5,000 ends": ("", "apart = fleet(5000)", 1),
    **{
        f"a compiled fit of 100,000 under {name}": ("", f"apart = bunched({name!r})", 1)
        for name in LIKELIHOODS
    },
}


@contextmanager
def checkouts(commit: str) -> Generator[list[Path]]:
    """The folder of this checkout, and a temporary one with the package as of `commit`."""
    here = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "cpjax"], cwd=here)
        subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
        yield [here, Path(earlier)]


def environment(folder: Path, **variables: str) -> dict[str, str]:
    """The variables for a process that imports cpjax from `folder`."""
    kept = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "PYTHON"))}
    return kept | {"PYTHONPATH": str(folder), **variables}


def _row(task: str, seconds: list[list[float]]) -> Row:
    now, then = map(statistics.median, seconds)
    return {"task": task, "this, s": now, "earlier, s": then, "ratio": now / then}


def _in_python(task: str, folders: list[Path]) -> Row:
    first, timed, rounds = _TASKS[task]
    setup = _PRELUDE + "from typing import Any\n" + inspect.getsource(long_series)
    command = [sys.executable, "-c", setup + _WORKER.format(first=first, timed=timed)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers: list[Any] = [
        subprocess.Popen(command, cwd=each, env=environment(each), **pipes) for each in folders
    ]
    for worker in workers:
        worker.stdout.readline()
    seconds, peaks = [[], []], [0.0, 0.0]
    for _ in range(rounds):
        for side, worker in enumerate(workers):
            print(file=worker.stdin, flush=True)
            spent, peaks[side] = map(float, worker.stdout.readline().split())
            seconds[side].append(spent)
    for worker in workers:
        worker.communicate()
    return _row(task, seconds) | {"this, peak GB": peaks[0], "earlier, peak GB": peaks[1]}


def _first_answers(folders: list[Path]) -> list[Row]:
    command = [sys.executable, "-m", "cpjax", "fit", "segments", "coal"]
    seconds = {"an empty cache": [[], []], "a warm cache": [[], []]}
    for _ in range(3):
        for side, folder in enumerate(folders):
            with tempfile.TemporaryDirectory() as cache:
                variables = environment(folder, XDG_CACHE_HOME=cache)
                for times in seconds.values():
                    began = time.perf_counter()
                    subprocess.run(
                        command, cwd=folder, env=variables, check=True, capture_output=True
                    )
                    times[side].append(time.perf_counter() - began)
    return [_row(f"cpjax fit segments coal, {name}", times) for name, times in seconds.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="the tasks with this in their name")
    arguments = parser.parse_args()
    share_accelerators()
    with checkouts(arguments.commit) as folders:
        rows = [_in_python(task, folders) for task in _TASKS if arguments.only in task]
        print(markdown(rows + (_first_answers(folders) if arguments.only in "cache" else [])))


if __name__ == "__main__":
    main()
