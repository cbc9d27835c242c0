"""Compile a C baseline and run its chains, one per core at a time."""

import ctypes
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.models.segments import SegmentsTarget
from cpjax.models.segments.published import jump_probabilities
from cpjax.numerics.devices import available_cores
from cpjax.partition.target import PROBES
from cpjax.sampling.runner import Run

FLAGS = ("-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fno-plt")

_ARRAYS = ("times", "log_count_weights", "p_birth", "p_death", "probes")
_REALS = ("end", "rate_shape", "rate_rate", "shape_shape", "shape_rate")


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        *((name, ctypes.c_double) for name in _REALS),
        *((name, ctypes.c_int64) for name in ("num_events", "num_probes")),
    )


class CSampler:
    """A sampler in C, "published" or "collapsed", called like `cpjax.sampling.runner.sample`.

    It stores the count, and the log intensity at the probes unless it is to be timed `count_only`.
    """

    def __init__(
        self, target: SegmentsTarget, name: str = "published", *, count_only: bool = False
    ) -> None:
        if name == "collapsed" and target.intensity.name not in ("constant", "power_law"):
            raise ValueError("The collapsed baseline has only constant and power-law intensities.")
        if target.changes.min_length > 0 or not np.isfinite(target.changes.log_p_changes).all():
            raise ValueError("The C baseline has no minimum length and no fixed count.")
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, f"{name}.so")
            source = Path(__file__).with_name(f"{name}.c")
            family = f"-DFAMILY={target.intensity.name.upper()}"
            compiler = [os.environ.get("CC", "cc"), *FLAGS, family, "-shared", "-fPIC"]
            subprocess.run([*compiler, source, "-o", library, "-lm"], check=True)
            self._run_chain = ctypes.CDLL(str(library)).run_chain
        self._unreported_compile = time.perf_counter() - began
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        self._run_chain.argtypes = (pointer, integer, pointer, integer, integer, integer, pointer)

        with jax.enable_x64(True):
            jumps = jump_probabilities(target)
        prior, end = target.prior, float(target.end)
        arrays = (
            target.events.times,
            target.changes.log_count_weights,
            *jumps[:2],
            np.array(PROBES) * end,
        )
        self._arrays = [np.array(array, float) for array in arrays]  # the struct only points here
        self._problem = _Problem(
            *(array.ctypes.data for array in self._arrays),
            *(end, *prior.rate[:2], *prior.shape[:2]),
            *(int(target.events.num_events), 0 if count_only else len(PROBES)),
        )
        self._target = target

    def __call__(self, *, seed: int, chains: int, warmup: int, draws: int, thin: int) -> Run:
        wall, cpu = time.perf_counter(), time.process_time()
        seeds = np.random.default_rng(seed).integers(2**64, size=(chains, 4), dtype=np.uint64)
        out = np.empty((chains, draws, 1 + self._problem.num_probes))
        problem, most = ctypes.byref(self._problem), self._target.max_changes

        def run_share(share: NDArray[Any]) -> None:
            seed_at, out_at = seeds.ctypes.data, out.ctypes.data
            for chain in share.tolist():
                its_seed = seed_at + chain * seeds.strides[0]
                its_rows = out_at + chain * out.strides[0]
                if self._run_chain(problem, most, its_seed, warmup, draws, thin, its_rows):
                    raise MemoryError

        with ThreadPoolExecutor() as pool:
            list(pool.map(run_share, np.array_split(np.arange(chains), available_cores())))
        seconds, cpu_seconds = time.perf_counter() - wall, time.process_time() - cpu
        compiled, self._unreported_compile = self._unreported_compile, 0.0
        log_intensity = out[..., 1:] - np.log(self._target.time_scale)
        return Run(
            draws={"num_changes": out[..., 0], "log_intensity": log_intensity},
            moves={},
            tuning={},
            plan={"seed": seed, "chains": chains, "warmup": warmup, "draws": draws, "thin": thin},
            seconds={"compile": compiled, "sample": seconds},
            cpu_seconds={"compile": compiled, "sample": cpu_seconds},
        )
