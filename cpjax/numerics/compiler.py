"""Compile each program once, and time the compilation separately from the sampling."""

import threading
import time
from collections.abc import Callable, Generator, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cpjax.numerics.devices import available_devices, processor_time

# Programs are evicted once there are this many, or once the process has used this fraction of its
# memory maps. Lower limits would mean more recompiling, but XLA crashes if the maps run out.
_MAX_PROGRAMS, _MAX_FRACTION_OF_MAPS = 128, 0.6

# XLA must not split one operation across threads: the cores are busy with other chains, and the
# hand-over costs more than a step. It should use 512-bit vectors where the CPU has them.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

# XLA's older code generator and LLVM's lighter passes each shorten compilation, which outweighs
# any loss of speed in a program that runs once. For very little work, no passes are quicker still.
_EFFORTS: dict[str, dict[str, Any]] = {
    "full": {},
    "light": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    "none": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}


class Pending(NamedTuple):
    """A program that may still be compiling, and the shapes of its results."""

    program: Future[Any]
    results: Any


_programs: dict[Hashable, Pending] = {}
_refused_options: set[str] = set()
_lock = threading.RLock()


class Compiler:
    """A source of compiled programs, which adds up the wall and CPU time spent compiling them.

    All instances share one cache of programs. A program takes NumPy arrays, or arrays on the device
    that it was compiled for.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.cpu_seconds = 0.0

    def __call__(
        self, function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any
    ) -> Any:
        """Compile ``partial(function, *static)`` for the shapes of `arguments`, and return it."""
        with self.together() as begin:
            return begin(function, static, *arguments).program.result()

    @contextmanager
    def together(self) -> Generator[Callable[..., Pending]]:
        """Compile several programs at once, so that tracing one overlaps compiling another.

        This yields a function with the arguments of `__call__`, which returns a `Pending` without
        waiting. Shapes may stand in for its arrays. It also takes a ``device``, and the ``effort``
        that a CPU's compiler is to make: "full", "light" or "none". All the programs are ready when
        the block ends.
        """
        wall, cpu, begun = time.perf_counter(), processor_time(), []

        def begin(
            function: Callable[..., Any],
            static: tuple[Any, ...],
            *arguments: Any,
            device: Any = None,
            effort: str = "full",
        ) -> Pending:
            leaves, structure = jax.tree.flatten(arguments)
            forms, device = tuple(map(_shape_and_dtype, leaves)), device or available_devices()[0]
            key = (function, static, structure, forms, device)
            with _lock:
                if (pending := _programs.pop(key, None)) is None:
                    _evict_programs()
                    # JAX's versions differ in how a sharding for one device is made directly.
                    sharding = jax.device_put(np.zeros(()), device).sharding
                    shapes = [jax.ShapeDtypeStruct(*form, sharding=sharding) for form in forms]
                    jitted = jax.jit(partial(function, *static), out_shardings=sharding)
                    lowered = jitted.lower(*structure.unflatten(shapes))
                    options = _OPTIONS | _EFFORTS[effort] if device.platform == "cpu" else {}
                    pending = Pending(pool.submit(_compile, lowered, options), lowered.out_info)
                    begun.append(key)
                _programs[key] = pending  # This keeps the cache in order of last use.
            return pending

        with ThreadPoolExecutor() as pool:
            yield begin
        if begun:
            self.seconds += time.perf_counter() - wall
            self.cpu_seconds += processor_time() - cpu


def forget_programs() -> None:
    """Drop every compiled program and every trace, JAX's own included."""
    with _lock:
        _programs.clear()
        jax.clear_caches()


def fraction_of_memory_maps() -> float:
    """The fraction of Linux's limit on memory maps that this process has used, or 0 if unknown.

    XLA takes three maps for each fused operation of a program, and crashes when they run out.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


def _evict_programs() -> None:
    """Drop the less recently used half of the programs, if they or the memory maps are too many."""
    if len(_programs) >= _MAX_PROGRAMS or fraction_of_memory_maps() > _MAX_FRACTION_OF_MAPS:
        for key in list(_programs)[: len(_programs) // 2]:
            del _programs[key]


def _shape_and_dtype(leaf: Any) -> tuple[tuple[int, ...], Any]:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return leaf.shape, leaf.dtype


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile a lowered program, retrying without any option that this version of XLA refuses.

    That is safe because the options affect only speed. A refusal is remembered, because each one
    costs about 0.2 seconds for a sampler's program.
    """
    options = {name: value for name, value in options.items() if name not in _refused_options}
    try:
        with jax.enable_x64(True):  # Each thread has its own setting.
            return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (refused := {name for name in options if name in str(error)}):
            raise
        _refused_options.update(refused)
    return _compile(lowered, options)
