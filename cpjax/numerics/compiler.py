"""Compile each program once, and keep the time that takes apart from the time spent sampling."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

_MOST_PROGRAMS = 128

# The cores are busy with other chains, and handing out slivers of a step costs more than the step.
_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_programs: dict[Hashable, Any] = {}


class Compiler:
    """Hands out compiled programs, and adds up the wall and CPU time spent compiling them."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.cpu_seconds = 0.0

    def __call__(
        self, function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any
    ) -> Any:
        """``function(*static, *arguments)``, compiled for the shapes and device of `arguments`."""
        leaves, structure = jax.tree.flatten(arguments)
        signature = [(jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves]
        key = (function, static, structure, tuple(signature))
        program = _programs.pop(key, None)
        if program is None:
            wall, cpu = time.perf_counter(), time.process_time()
            program = jax.jit(partial(function, *static)).lower(*arguments).compile(_OPTIONS)
            self.seconds += time.perf_counter() - wall
            self.cpu_seconds += time.process_time() - cpu
        _programs[key] = program  # the most recently used come last
        if len(_programs) > _MOST_PROGRAMS:
            _programs.pop(next(iter(_programs)), None)
        return program


def put(tree: Any, device: Any) -> Any:
    """Arrays on a device, with none of the weak types that would ask for another compilation."""

    def put_leaf(leaf: Any) -> Any:
        is_weak = not isinstance(leaf, jax.Array) or leaf.weak_type
        return jax.device_put(np.asarray(leaf) if is_weak else leaf, device)

    return jax.tree.map(put_leaf, tree)
