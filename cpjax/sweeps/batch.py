"""Batches of posteriors with the same shapes, which the device samples in two programs."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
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

# One call takes at most this many posteriors. More would amortise the overhead of each operation
# further, but they all run until the slowest has converged.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 8, 2048
# A batch's states, preparations and draws may take this fraction of the device's memory. The rest
# is for temporary arrays, which are far larger.
_FRACTION_OF_MEMORY = 1 / 64
# This stands for the memory of a device that does not report any, such as a CPU.
_ASSUMED_BYTES = 2**31

# Sizing a batch and compiling its program then share one trace.
_begin_one = jax.jit(pure.begin, static_argnums=(0, 1))


def _vmap(function: Callable[[Any], Any], stacked: PyTree) -> Any:
    return jax.vmap(function)(stacked)


def _begin_each(builder: KernelBuilder, sizes: pure.Sizes, problems: Problem) -> pure.Running:
    mapper = _vmap if builder.warm_up else devices.map_posteriors
    return map_stacked(mapper, partial(_begin_one, builder, sizes), problems)


def _draw_each(
    builder: KernelBuilder, sizes: pure.Sizes, running: pure.Running, done: Array, goal: Array
) -> tuple[pure.Moving, pure.Drawn]:
    return map_stacked(_vmap, lambda own: pure.draw(builder, sizes, own, done, goal), running)


class Sampler:
    """The compiled programs for all posteriors that have the shapes of `target`.

    A batch has up to `size` posteriors, of which one call takes `width`. Those depend only on the
    shapes and the device. So a cell's rounding errors do not depend on the rest of the study.
    """

    def __init__(self, builder: KernelBuilder, plan: dict[str, int], target: Target) -> None:
        self.builder, self.plan = builder.for_short_runs, plan
        static = (self.builder, pure.Sizes(**plan | {"draws": min(plan["draws"], STAGE)}))
        stored = stored_shapes(target, None, plan["chains"], plan["draws"])
        problem = on_host(self._problem(target, 0))
        running = _begin_one.eval_shape(*static, problem)
        held = _bytes(running) + _bytes(stored) * plan["chains"] * static[1].draws
        memory = (devices.available_devices()[0].memory_stats() or {}).get("bytes_limit")
        affordable = max(_FRACTION_OF_MEMORY * (memory or _ASSUMED_BYTES) / held, 1)
        most = _ACCELERATOR_WIDTH if devices.on_accelerator() else _CPU_WIDTH
        self.size = self.width = min(2 ** int(math.log2(affordable)), most)
        # One posterior's batched proposals already fill a core, and its cache.
        if not devices.on_accelerator() and _is_batched.eval_shape(self.builder, running.problem):
            self.width = 1
        with Compiler().together() as begin:
            first = begin(_begin_each, static, self._padded([problem]))
            second = begin(_draw_each, static, first.results, 0, 0)
        self._begin, self.draw = first.program.result(), second.program.result()

    def _problem(self, target: Target, seed: int) -> Problem:
        return Problem(target, None, first_tuning(self.builder, target, self.plan["warmup"]), seed)

    def _padded(self, problems: Sequence[Problem]) -> Problem:
        """Stack problems, and repeat them until they fill a call."""
        if len(problems) == self.width:
            return stack(problems)
        rows = np.arange(self.width) % len(problems)
        return jax.tree.map(lambda leaf: leaf[rows], stack(problems))

    def begin(self, targets: Sequence[Target], seeds: Sequence[int]) -> pure.Running:
        """Start the runs of up to `width` posteriors."""
        return self._begin(self._padded(list(map(self._problem, targets, seeds))))


@partial(jax.jit, static_argnums=0)
def _is_batched(builder: KernelBuilder, problem: Problem) -> list[int]:
    """A list that is empty unless the kernel batches its proposals, which its shape alone shows."""
    return [] if batching_of(builder(*problem[:3])) is None else [1]


def _bytes(shapes: PyTree) -> int:
    return sum(like.size * like.dtype.itemsize for like in jax.tree.leaves(shapes))


class Batch:
    """The chains of up to ``sampler.size`` posteriors, whose states stay on the device."""

    def __init__(self, sampler: Sampler, targets: Sequence[Target], seeds: Sequence[int]) -> None:
        began, width = time.perf_counter(), sampler.width
        self._sampler, self._seeds, self._done = sampler, seeds, 0
        self._calls = [
            sampler.begin(targets[i : i + width], seeds[i : i + width])
            for i in range(0, len(seeds), width)
        ]
        self._stages: dict[int, list[Any]] = {row: [] for row in range(len(seeds))}
        self._seconds = np.full(len(seeds), (time.perf_counter() - began) / len(seeds))

    def extend(self, rows: Sequence[int], draws: int) -> list[Run]:
        """Run the posteriors in `rows` up to a number of draws, and drop the others for good."""
        began, width = time.perf_counter(), self._sampler.width
        self._stages = {row: self._stages[row] for row in rows}
        for call, members in groupby(rows, lambda row: row // width):
            own = list(members)
            for done in range(self._done, draws, STAGE):
                moving, drawn = self._sampler.draw(self._calls[call], done, draws)
                self._calls[call] = self._calls[call]._replace(moving=moving)
                leaves, structure = jax.tree.flatten((drawn, moving.tuning))
                leaves = list(map(np.asarray, leaves))
                for row in own:
                    self._stages[row].append(structure.unflatten(x[row % width] for x in leaves))
        self._done = draws
        self._seconds[rows] += (time.perf_counter() - began) / len(rows)
        return list(map(self._run, rows))

    def _run(self, row: int) -> Run:
        stages, (tuning, *_) = zip(*self._stages[row], strict=True)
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
