"""Rerun every experiment, each into a folder of its own: python -m experiments"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from queue import SimpleQueue

from cpjax.numerics.devices import available_cores

SCRIPTS = sorted(Path(__file__).parent.glob("[a-z]*.py"))
LONGEST = ("detection_study", "software_comparison", "check_power", "check_false_alarms")
"""These start first, so that no core is left with one of them at the end."""


def _take_cores(turns: SimpleQueue[int], jobs: int) -> None:
    """Confine this thread, and so the scripts that it starts, to its own part of the cores.

    Each script would otherwise start a thread for every core, and they would slow one another.
    """
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[turns.get() % len(cores) :: jobs])


def _log(script: Path, out: Path, is_quick: bool) -> Path:
    """The file of what a script printed. It exists only once the script has succeeded."""
    return out / script.stem / ("output_quick.txt" if is_quick else "output.txt")


def _run(script: Path, out: Path, is_quick: bool) -> tuple[str, bool, str]:
    """Run one script, and return its name, whether it succeeded, and a report for the terminal."""
    log, began = _log(script, out, is_quick), time.monotonic()
    log.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-u", script, "--out", log.parent]
    if is_quick:
        command.append("--quick")
    unfinished = log.with_suffix(".unfinished")
    with unfinished.open("wb") as file:
        has_passed = subprocess.run(command, stdout=file, stderr=file).returncode == 0
    printed = unfinished.read_text(errors="replace")
    if has_passed:
        unfinished.replace(log)
    minutes = (time.monotonic() - began) / 60
    return script.stem, has_passed, f"\n== {script.stem}, {minutes:.1f} minutes\n{printed}"


def main(argv: list[str] | None = None, scripts: Sequence[Path] = SCRIPTS) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a small version of each")
    parser.add_argument("--resume", action="store_true", help="skip those that have succeeded")
    parser.add_argument(
        "--jobs",
        type=int,
        default=min(available_cores(), len(LONGEST)),
        metavar="N",
        help="scripts to run at once (default: %(default)s)",
    )
    arguments = parser.parse_args(argv)
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")

    logs = {script: _log(script, arguments.out, arguments.quick) for script in scripts}
    if not arguments.resume:
        for log in logs.values():
            log.unlink(missing_ok=True)
    waiting = [script for script, log in logs.items() if not log.exists()]
    waiting.sort(key=lambda script: script.stem not in LONGEST)
    print(f"Running {len(waiting)} of {len(scripts)} experiments into {arguments.out}", flush=True)

    turns, failed = SimpleQueue[int](), []
    for turn in range(arguments.jobs):
        turns.put(turn)
    with ThreadPool(arguments.jobs, _take_cores, (turns, arguments.jobs)) as pool:
        run = partial(_run, out=arguments.out, is_quick=arguments.quick)
        for name, has_passed, report in pool.imap_unordered(run, waiting):
            print(report, end="", flush=True)
            if not has_passed:
                failed.append(name)
    if failed:
        sys.exit(f"These experiments failed: {', '.join(sorted(failed))}.")


if __name__ == "__main__":
    main()
