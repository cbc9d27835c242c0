"""Batches of posteriors with the same shapes, which the device samples in two programs."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from cpjax.kernels.base import KernelBuilder
from cpjax.kernels.batching import batching_of
from cpjax.kernels.memory import without_audits
from cpjax.numerics import devices
from cpjax.numerics.arrays import PyTree, map_stacked
from cpjax.numerics.compiler import Compiler
from cpjax.sampling import pure
from cpjax.sampling.runner import Run, first_tuning, stored_shapes
from cpjax.sampling.snapshot import on_host, stack
from cpjax.sampling.states import Problem
from cpjax.target import Target

STAGE = 256
"""The draws of each chain in one call, and so the fewest at which convergence is tested."""

# A batch has at most this many posteriors. Larger ones amortise the overhead of each operation,
# but all their members run until the slowest has converged.
_CPU_BATCH, _ACCELERATOR_BATCH = 8, 2048
# A batch's states, preparations and draws may take this fraction of the device's memory. The rest
# is for temporary arrays, which are far larger.
_FRACTION_OF_MEMORY = 1 / 64
# This stands for the memory of a device that does not report any, such as a CPU.
_ASSUMED_BYTES = 2**31

# Sizing a batch and compiling its program then share one trace.
_begin_one = jax.jit(pure.begin, static_argnums=(0, 1))


def _map(function: Any, stacked: PyTree, *, is_loop: bool) -> Any:
    mapper = devices.map_posteriors if is_loop else lambda f, x: jax.vmap(f)(x)
    return map_stacked(mapper, function, stacked)


def _begin_each(builder: KernelBuilder, sizes: pure.Sizes, problems: Problem) -> pure.Running:
    return _map(partial(_begin_one, builder, sizes), problems, is_loop=builder.warm_up is None)


def _draw_each(
    builder: KernelBuilder, sizes: pure.Sizes, running: pure.Running, done: Array, goals: Array
) -> tuple[pure.Moving, pure.Drawn]:
    """Advance each posterior towards its own goal, or under `vmap` all towards the furthest."""
    first = jax.tree.map(lambda leaf: leaf[0], running.problem)
    is_loop = batching_of(builder(*first[:3])) is not None and not devices.on_accelerator()

    def draw(own: tuple[pure.Running, Array]) -> tuple[pure.Moving, pure.Drawn]:
        return pure.draw(builder, sizes, own[0], done, own[1] if is_loop else goals.max())

    return _map(draw, (running, goals), is_loop=is_loop)


class Sampler:
    """The compiled programs for all posteriors that have the shapes of `target`.

    A batch's `size` depends only on the shapes and the device, not on how many cells there are. So
    a cell's rounding errors do not depend on the rest of the study.
    """

    def __init__(self, builder: KernelBuilder, plan: dict[str, int], target: Target) -> None:
        self.builder, self.plan = builder.for_short_runs, plan
        static = (self.builder, pure.Sizes(**plan | {"draws": min(plan["draws"], STAGE)}))
        stored = stored_shapes(target, None, plan["chains"], plan["draws"])
        problem = on_host(self.problem(target, 0))
        held = _bytes(_begin_one.eval_shape(*static, problem))
        held += _bytes(stored) * plan["chains"] * static[1].draws
        memory = (devices.available_devices()[0].memory_stats() or {}).get("bytes_limit")
        affordable = max(_FRACTION_OF_MEMORY * (memory or _ASSUMED_BYTES) / held, 1)
        most = _ACCELERATOR_BATCH if devices.on_accelerator() else _CPU_BATCH
        self.size = min(2 ** int(math.log2(affordable)), most)
        with Compiler().together() as begin:
            first = begin(_begin_each, static, self.padded([problem]))
            second = begin(_draw_each, static, first.results, 0, np.zeros(self.size, int))
        self.begin, self.draw = first.program.result(), second.program.result()

    def problem(self, target: Target, seed: int) -> Problem:
        """The problem with which a posterior's run starts."""
        return Problem(target, None, first_tuning(self.builder, target, self.plan["warmup"]), seed)

    def padded(self, problems: Sequence[Problem]) -> Problem:
        """Stack problems, and repeat them until they fill a batch."""
        rows = np.arange(self.size) % len(problems)
        return jax.tree.map(lambda leaf: leaf[rows], stack(problems))


def _bytes(shapes: PyTree) -> int:
    return sum(like.size * like.dtype.itemsize for like in jax.tree.leaves(shapes))


class Batch:
    """The chains of up to ``sampler.size`` posteriors, whose states stay on the device."""

    def __init__(self, sampler: Sampler, targets: Sequence[Target], seeds: Sequence[int]) -> None:
        began = time.perf_counter()
        self._sampler, self._seeds, self._done = sampler, seeds, 0
        self._running = sampler.begin(sampler.padded(list(map(sampler.problem, targets, seeds))))
        self._stages: dict[int, list[pure.Drawn]] = {row: [] for row in range(len(seeds))}
        self._seconds = np.full(len(seeds), (time.perf_counter() - began) / len(seeds))

    def extend(self, rows: Sequence[int], draws: int) -> list[Run]:
        """Run the posteriors in `rows` up to a number of draws, and drop the others for good."""
        began, goals = time.perf_counter(), np.zeros(self._sampler.size, int)
        goals[rows], self._stages = draws, {row: self._stages[row] for row in rows}
        for done in range(self._done, draws, STAGE):
            moving, drawn = self._sampler.draw(self._running, done, goals)
            self._running = self._running._replace(moving=moving)
            leaves, structure = jax.tree.flatten(jax.device_get(drawn))
            for row, stages in self._stages.items():
                stages.append(structure.unflatten([leaf[row] for leaf in leaves]))
        self._done, tunings = draws, jax.device_get(self._running.moving.tuning)
        self._seconds[rows] += (time.perf_counter() - began) / len(rows)
        return [self._run(row, jax.tree.map(lambda x, i=row: x[i], tunings)) for row in rows]

    def _run(self, row: int, tuning: dict[str, Any]) -> Run:
        stages = self._stages[row]
        stored, statistics, moves = stages[0]
        if len(stages) > 1:
            parts = (stage[:2] for stage in stages)
            stored, statistics = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)
            moves = jax.tree.map(lambda *x: sum(x), *(stage.moves for stage in stages))
        stored, statistics = jax.tree.map(lambda x: x[:, : self._done], (stored, statistics))
        plan = self._sampler.plan | {"seed": self._seeds[row], "draws": self._done}
        seconds = {"compile": 0.0, "sample": float(self._seconds[row])}
        return Run(
            stored, without_audits(moves), tuning, plan, seconds, seconds, statistics=statistics
        )
