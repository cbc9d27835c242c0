"""Reading large files, beside an earlier commit: python -m benchmarks.reading COMMIT"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Row, markdown
from benchmarks.release import checkouts, environment

_WORKER = """
import resource, time
from cpjax import read
began = time.perf_counter()
data = read({path!r}, **{options!r})
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def _tables(rows: int) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each table's name, columns and options. Spare columns are there, since they cost time."""
    generator = np.random.default_rng(0)
    seconds = np.cumsum(generator.integers(1, 120, rows))
    small, cost = generator.poisson(5, rows), generator.integers(1, 9999, rows)
    stamps = np.datetime64("2010-01-01T00:00:00") + seconds.astype("m8[s]")
    yield "failure times", {"time": seconds / 100}, {}
    yield "time stamps, with a cost and a site", {"date": stamps, "paid": cost, "site": small}, {}
    yield "counts, with a spare column", {"T": np.arange(rows) + 1, "FC": small, "x": cost}, {}
    yield "a fleet of 1,000", {"unit": cost % 1000, "time": seconds / 100, "paid": cost}, {}
    serial = np.char.add("S", np.arange(rows).astype(str))
    lives = {"serial": serial, "hours": cost, "event": 1 * (small > 7), "volts": small}
    yield "lifetimes, with serial numbers", lives, {"kind": "lifetimes"}
    day, drive = np.divmod(np.arange(rows), -(-rows // 100))
    daily = {
        "date": np.datetime64("2024-01-01") + day.astype("m8[D]"),
        "serial": serial[drive],
        "hours": cost[drive] + 24 * day,
        "failure": 1 * ((day == 99) & (small > 7)),
    }
    yield "a row for each drive and day", daily, {"kind": "lifetimes"}


def _measure(path: Path, options: dict[str, Any], folders: list[Path], rounds: int) -> Row:
    command = [sys.executable, "-c", _WORKER.format(path=str(path), options=options)]
    runs: list[list[list[float]]] = [[], []]
    for _ in range(rounds):
        for side, folder in enumerate(folders):
            output = subprocess.check_output(command, cwd=folder, env=environment(folder))
            runs[side].append(list(map(float, output.split())))
    (now, now_peak), (then, then_peak) = (
        map(statistics.median, zip(*x, strict=True)) for x in runs
    )
    seconds = {"this, s": now, "earlier, s": then, "ratio": now / then}
    return seconds | {"this, peak GB": now_peak, "earlier, peak GB": then_peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rows", type=int, default=4_999_999, help="the limit, with the header")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, results = parser.parse_args(), []
    with checkouts(arguments.commit) as folders, tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "table.csv")
        for name, columns, options in _tables(arguments.rows):
            pd.DataFrame(columns).to_csv(path, index=False)
            results.append({"table": name} | _measure(path, options, folders, arguments.rounds))
            print(markdown(results).splitlines()[-1], file=sys.stderr, flush=True)
    print(markdown(results))


if __name__ == "__main__":
    main()
