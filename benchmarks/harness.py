"""Run each measurement in a new process, and lay out the results."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
Row = dict[str, Any]


def _call(cores: Sequence[int] | None, function: Callable[..., Result], *arguments: Any) -> Result:
    if cores is not None:
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[core] for core in cores])
    import jax

    jax.config.update("jax_enable_x64", True)
    return function(*arguments)


def in_new_process(
    function: Callable[..., Result], *arguments: Any, cores: Sequence[int] | None = None
) -> Result:
    """So that its compile time and peak memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, cores, function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # Linux's rusage includes the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def markdown(rows: Sequence[Row]) -> str:
    """A table, with three significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{float(f'{value:.3g}'):,.0f}" if value >= 1000 else f"{value:.3g}"
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:,}" if isinstance(value, int) else value or ""

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(n)) for n in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
