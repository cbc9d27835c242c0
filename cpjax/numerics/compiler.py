"""Compile each program once, and keep the time that takes apart from the time spent sampling."""

import threading
import time
from collections.abc import Callable, Generator, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

_MOST_PROGRAMS = 128

# The cores are busy with other chains, and handing out slivers of a step costs more than the step.
_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Pending(NamedTuple):
    """A program that may still be compiling, and the shapes of its results."""

    program: Future[Any]
    results: Any


_programs: dict[Hashable, Pending] = {}
_lock = threading.RLock()


class Compiler:
    """Hands out compiled programs, and adds up the wall and CPU time spent compiling them."""

    def __init__(self) -> None:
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

        Its arguments may be shapes. All its programs are ready when the block ends.
        """
        wall, cpu, begun = time.perf_counter(), time.process_time(), []

        def begin(
            function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any
        ) -> Pending:
            leaves, structure = jax.tree.flatten(arguments)
            key = (function, static, structure, tuple(map(_signature, leaves)))
            with _lock:
                if (pending := _programs.pop(key, None)) is None:
                    lowered = jax.jit(partial(function, *static)).lower(*arguments)
                    pending = Pending(pool.submit(_compile, lowered), lowered.out_info)
                    begun.append(key)
                _programs[key] = pending  # the most recently used come last
                if len(_programs) > _MOST_PROGRAMS:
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


def _compile(lowered: Any) -> Any:
    with jax.enable_x64(True):  # the setting belongs to the thread
        return lowered.compile(_OPTIONS)


def put(tree: Any, device: Any) -> Any:
    """Arrays on a device, with none of the weak types that would ask for another compilation."""

    def put_leaf(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(
                leaf.shape, leaf.dtype, sharding=SingleDeviceSharding(device)
            )
        is_weak = not isinstance(leaf, jax.Array) or leaf.weak_type
        return jax.device_put(np.asarray(leaf) if is_weak else leaf, device)

    return jax.tree.map(put_leaf, tree)
