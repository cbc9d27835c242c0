"""Compile each program once, and keep the time that takes apart from the time spent sampling."""

import threading
import time
from collections.abc import Callable, Generator, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cpjax.numerics import executable_cache

_MAX_PROGRAMS = 128

# The cores are busy with other chains, and handing out slivers of a step costs more than the step.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

# XLA's older code generator and LLVM's lighter passes each shorten compilation, which outweighs
# any loss of speed in a program that runs once.
_FOR_SET_UP: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


class Pending(NamedTuple):
    """A program that may still be compiling, and the shapes of its results."""

    program: Future[Any]
    results: Any


_programs: dict[Hashable, Pending] = {}
_lock = threading.RLock()


class Compiler:
    """Hands out compiled programs, and adds up the wall and CPU time spent compiling them."""

    def __init__(self, name: str | None = None) -> None:
        """With a `name` that fixes the code of the first static argument, programs go on disk."""
        self.name = name
        self.seconds = 0.0
        self.cpu_seconds = 0.0

    def __call__(
        self, function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any
    ) -> Any:
        """``function(*static, *arguments)``, compiled for the shapes and device of `arguments`."""
        with self.together() as begin:
            return begin(function, static, *arguments).program.result()

    @contextmanager
    def together(self) -> Generator[Callable[..., Pending]]:
        """Yield a function like `__call__` that does not wait, so that tracing overlaps compiling.

        Its arguments may be shapes, and ``set_up=True`` marks a program that runs only once.
        All its programs are ready when the block ends.
        """
        wall, cpu, begun = time.perf_counter(), time.process_time(), []

        def begin(
            function: Callable[..., Any],
            static: tuple[Any, ...],
            *arguments: Any,
            set_up: bool = False,
        ) -> Pending:
            leaves, structure = jax.tree.flatten(arguments)
            key = (function, static, structure, tuple(map(_signature, leaves)))
            with _lock:
                if (pending := _programs.pop(key, None)) is None:
                    identity = (self.name, function.__name__, static[1:], *key[2:])
                    path = executable_cache.path_for(*identity) if self.name else None
                    pending = _begin(pool, partial(function, *static), arguments, set_up, path)
                    begun.append(key)
                _programs[key] = pending  # the most recently used come last
                if len(_programs) > _MAX_PROGRAMS:
                    del _programs[next(iter(_programs))]
            return pending

        with ThreadPoolExecutor() as pool:
            yield begin
        if begun:
            self.seconds += time.perf_counter() - wall
            self.cpu_seconds += time.process_time() - cpu


def _signature(leaf: Any) -> Hashable:
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type, getattr(leaf, "sharding", None)


def _compile(lowered: Any, set_up: bool) -> Any:
    with jax.enable_x64(True):  # the setting belongs to the thread
        if set_up:
            with suppress(jax.errors.JaxRuntimeError):  # a later XLA may not have that option
                return lowered.compile(_OPTIONS | _FOR_SET_UP)
        return lowered.compile(_OPTIONS)


def _begin(
    pool: Executor, function: Any, arguments: tuple[Any, ...], set_up: bool, path: Path | None
) -> Pending:
    if path and (found := executable_cache.load(path, arguments)):
        return Pending(pool.submit(lambda: found[0]), found[1])
    if path:
        # With the source hash in its name, JAX's own cache cannot return a program that older
        # source gave, which could not be stored again.
        function.__name__ = f"{function.func.__name__}_{executable_cache.source_hash()}"
    lowered = jax.jit(function).lower(*arguments)
    work = partial(_compile, lowered, set_up)
    work = partial(executable_cache.compile_and_store, path, lowered, work) if path else work
    return Pending(pool.submit(work), lowered.out_info)


def put(tree: Any, device: Any) -> Any:
    """Arrays on a device, with none of the weak types that would ask for another compilation."""
    sharding = jax.device_put(np.zeros(()), device).sharding

    def put_leaf(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)
        is_weak = not isinstance(leaf, jax.Array) or leaf.weak_type
        return jax.device_put(np.asarray(leaf) if is_weak else leaf, device)

    return jax.tree.map(put_leaf, tree)
