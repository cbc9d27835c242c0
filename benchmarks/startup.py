"""The wait for a first answer, beside the time that importing JAX takes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.harness import Row

_FIT = ("-m", "cpjax", "fit", "segments", "coal")


def run() -> Iterator[Row]:
    """The median of three runs, each in a new process."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(cache: str, *command: str) -> float:
            environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
            # An installed package has its bytecode.
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
            environment["XDG_CACHE_HOME"] = f"{folder}/{cache}"
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *command], env=environment, check=True, capture_output=True
            )
            return time.perf_counter() - began

        cases = {
            'python -c "import jax"': ("aaa", ("-c", "import jax")),
            "cpjax --help": ("aaa", ("-m", "cpjax", "--help")),
            "cpjax fit segments coal, empty cache": ("abc", _FIT),
            "The same, warm cache": ("aaa", _FIT),
        }
        unit = None
        for name, (caches, command) in cases.items():
            median = sorted(seconds(cache, *command) for cache in caches)[1]
            unit = unit or median
            yield {
                "command": name,
                "seconds": median,
                "ratio": median / unit,
            }
