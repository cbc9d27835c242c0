"""Sample several posteriors of one shape at once: `vmap` over data and priors, and over chains."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from cpjax.kernels.base import KernelBuilder, WarmupWindow
from cpjax.models.base import Target
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler, put
from cpjax.sampling import programs
from cpjax.sampling.programs import MOST_DRAWS_PER_CALL, Problem, Stretch
from cpjax.sampling.runner import Run, adapted, stored_shapes, warmup_windows

_BATCH = 8
_LARGE = 20_000  # values in a target that fills a core alone


def batch_size(target: Target) -> int:
    """It depends on the shape alone, so one program serves all and rounds all alike."""
    return 1 if sum(map(np.size, jax.tree.leaves(target))) > _LARGE else _BATCH


@lru_cache
def _for_short_runs(builder: KernelBuilder) -> KernelBuilder:
    return dataclasses.replace(builder, prepare=builder.prepare_roughly or builder.prepare)


def _prepare(builder: KernelBuilder, targets: Target) -> PyTree:
    return jax.vmap(builder.prepare)(targets)


def _start(builder: KernelBuilder, problems: Problem, chains: Any) -> PyTree:
    return jax.vmap(partial(programs.start, builder), (0, None))(problems, chains)


def _advance(builder: KernelBuilder, *arguments: Any) -> Any:
    return jax.vmap(partial(programs.advance, builder, None), (0, None, 0, None))(*arguments)


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def sample_batch(
    targets: Sequence[Target], seeds: Sequence[int], builder: KernelBuilder, plan: dict[str, int]
) -> Iterator[list[Run]]:
    """Each target's run so far: after a first stretch, and again each time that its draws double.

    Every target has its own seed and tuning, so its draws do not depend on the others.
    """
    began = time.perf_counter()
    compiler = Compiler()
    device = jax.local_devices()[0]
    stored_shapes(targets[0], None, len(targets) * plan["chains"], plan["draws"])
    builder = _for_short_runs(builder)
    lanes = [i % len(targets) for i in range(batch_size(targets[0]))]
    problems = _stack([Problem(targets[i], None, dict(builder.tuning), seeds[i]) for i in lanes])
    problems, chains = put((problems, np.arange(plan["chains"])), device)
    with compiler.together() as begin:
        prepare = begin(_prepare, (builder,), problems.target)
        like = problems._replace(prepared=put(prepare.results, device))
        start = begin(_start, (builder,), like, chains, set_up=True)
        advance = begin(
            _advance, (builder,), like, chains, put(start.results, device), Stretch(0, 0, 0)
        )
    problems = problems._replace(prepared=put(prepare.program.result()(problems.target), device))
    states = put(start.program.result()(problems, chains), device)
    step = 0

    def go(draws: int, thin: int) -> tuple[Any, Any]:
        nonlocal states, step
        stretch = Stretch(step, draws, thin)
        states, *results = advance.program.result()(problems, chains, states, stretch)
        stored, moves = jax.tree.map(np.asarray, results)
        step += draws * thin
        return {name: x[:, :draws].swapaxes(1, 2) for name, x in stored.items()}, moves

    def lane(tree: PyTree, index: int) -> PyTree:
        return jax.tree.map(itemgetter(index), tree)

    tuning = jax.tree.map(np.asarray, problems.tuning)
    for number, total, length in warmup_windows(plan["warmup"]):
        moves = go(1, length)[1]
        windows = (WarmupWindow(number, total, lane(moves, i)) for i in lanes)
        tuning = _stack([adapted(builder, lane(tuning, i), each) for i, each in enumerate(windows)])
        problems = problems._replace(tuning=put(tuning, device))

    parts, done = [], 0
    while done < plan["draws"]:
        goal = min(max(2 * done, 2 * MOST_DRAWS_PER_CALL), plan["draws"])
        for first in range(done, goal, MOST_DRAWS_PER_CALL):
            parts.append(go(min(MOST_DRAWS_PER_CALL, goal - first), plan["thin"]))
        stored, moves = zip(*parts, strict=True)
        draws = jax.tree.map(lambda *each: np.concatenate(each, axis=2), *stored)
        moves, done = jax.tree.map(lambda *each: sum(each), *moves), goal
        spent = (time.perf_counter() - began - compiler.seconds) / len(targets)
        seconds = {"compile": compiler.seconds / len(targets), "sample": spent}
        unknown = dict.fromkeys(seconds, math.nan)
        yield [
            Run(
                *(lane(draws, i), lane(moves, i), lane(tuning, i)),
                plan=plan | {"seed": seed, "draws": done},
                seconds=seconds,
                cpu_seconds=unknown,
            )
            for i, seed in enumerate(seeds)
        ]
