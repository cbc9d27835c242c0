"""Run many chains of any kernel on any target, on every core or accelerator.

Chains are cut into blocks, and a thread drives each block through a compiled program. Threads
need no flag to be set before JAX starts, as extra CPU devices would. The blocks depend on the
number of chains alone, so the draws do not depend on the number of cores.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.errors import InputError
from cpjax.kernels.base import Info, KernelBuilder, Tuning, WarmupWindow
from cpjax.models.base import Target
from cpjax.models.settings import whole_number
from cpjax.numerics.arrays import require_alike
from cpjax.numerics.compiler import Compiler, put
from cpjax.sampling import programs
from cpjax.sampling.programs import MOST_DRAWS_PER_CALL, Problem, Stretch
from cpjax.sampling.progress import progress_bar

MOST_STORED_BYTES = 8 * 2**30

_WARMUP_WINDOWS = 25
_SECONDS_PER_CALL = 0.2  # short enough for the progress bar and for Ctrl-C


class Run(NamedTuple):
    """What `sample` returns.

    Attributes
    ----------
    draws
        The target's observed quantities, with leading axes (chain, draw).
    moves
        Each chain's move counts after warm-up.
    plan
        The seed and the numbers of chains, warm-up steps, draws and steps per draw.
    seconds, cpu_seconds
        The time to ``compile``, and to ``sample``: prepared work, warm-up and draws.
    drawing_seconds
        The wall time of the steps after warm-up.
    """

    draws: dict[str, NDArray[Any]]
    moves: Info
    tuning: Tuning
    plan: dict[str, int]
    seconds: dict[str, float]
    cpu_seconds: dict[str, float]
    drawing_seconds: float = math.nan


def available_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(num_chains: int, devices: list[Any]) -> int:
    """Chains per block: one shard for each accelerator, or a batch that suits a CPU core."""
    if devices[0].platform != "cpu" or len(devices) > 1:
        return math.ceil(num_chains / len(devices))
    # Larger blocks spread XLA's cost per operation; more blocks occupy more cores.
    size = 8
    while size < 128 and 16 * size <= num_chains:
        size *= 2
    return size


@dataclass
class _Block:
    """Some consecutive chains on one device. The last block may run spare chains, unrecorded."""

    rows: slice
    device: Any
    chains: Any
    problem: Problem
    states: Any = None
    program: Any = None
    steps_per_call: int = 1

    def advance(self, stretch: Stretch) -> tuple[dict[str, NDArray[Any]], Info]:
        began = time.perf_counter()
        self.states, *results = self.program(self.problem, self.chains, self.states, stretch)
        stored, moves = jax.tree.map(np.asarray, results)
        steps, elapsed = stretch.num_draws * stretch.thin, time.perf_counter() - began
        self.steps_per_call = max(int(steps * _SECONDS_PER_CALL / max(elapsed, 1e-4)), 1)
        used = self.rows.stop - self.rows.start
        return stored, jax.tree.map(lambda counts: counts[:used], moves)


class _Chains:
    """All the blocks of a run, moved forward together."""

    def __init__(self, blocks: list[_Block], on_progress: Callable[[int], object]) -> None:
        self.blocks, self.on_progress, self.step = blocks, on_progress, 0
        self._stop, self._lock = threading.Event(), threading.Lock()

    def advance(self, num_draws: int, thin: int, draws: dict[str, NDArray[Any]]) -> Info:
        """Take ``num_draws * thin`` steps, fill in `draws`, and return each chain's move counts."""
        workers = max(available_cores(), len({block.device for block in self.blocks}))
        with ThreadPoolExecutor(workers) as pool:
            try:
                moves = list(
                    pool.map(lambda b: self._drive(b, num_draws, thin, draws), self.blocks)
                )
            except BaseException:
                self._stop.set()
                raise
        self.step += num_draws * thin
        return jax.tree.map(lambda *counts: np.concatenate(counts), *moves)

    def _drive(
        self, block: _Block, num_draws: int, thin: int, draws: dict[str, NDArray[Any]]
    ) -> Any:
        done, total, used = 0, None, block.rows.stop - block.rows.start
        with jax.enable_x64(True):  # the setting belongs to the thread
            while done < num_draws * thin and not self._stop.is_set():
                # A call makes some whole draws, or part of one if that would take too long.
                drawn, into_draw = divmod(done, thin)
                if into_draw or block.steps_per_call < thin:
                    count, steps = 1, min(block.steps_per_call, thin - into_draw)
                else:
                    count = min(
                        block.steps_per_call // thin, MOST_DRAWS_PER_CALL, num_draws - drawn
                    )
                    steps = thin
                stored, moves = block.advance(Stretch(self.step + done, count, steps))
                for name, array in draws.items():
                    array[block.rows, drawn : drawn + count] = stored[name][:count, :used].swapaxes(
                        0, 1
                    )
                total = moves if total is None else jax.tree.map(np.add, total, moves)
                done += count * steps
                with self._lock:
                    self.on_progress(count * steps * used)
        return total


def sample(
    target: Target,
    builder: KernelBuilder,
    *,
    seed: int = 0,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    tuning: Tuning | None = None,
    keep: tuple[str, ...] | None = None,
    progress: bool | None = None,
) -> Run:
    """Start dispersed chains, warm them up, freeze their tuning, and draw.

    Parameters
    ----------
    chains, warmup, draws, thin
        The size of the run, where it differs from the builder's own. `draws` is per chain.
    tuning
        The values to start from, in place of the builder's.
    keep
        The observed quantities to store. By default, all.
    progress
        Whether to show a bar. By default one appears in a terminal, once a run proves long.
    """
    given = {"seed": seed, "chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    lowest = {"seed": 0, "chains": 1, "warmup": 0, "draws": 1, "thin": 1}
    plan = {
        name: whole_number(lowest[name], 2**63 - 1)(
            name, getattr(builder, name) if value is None else value
        )
        for name, value in given.items()
    }
    wall, cpu, compiler = time.perf_counter(), time.process_time(), Compiler()
    total_steps = plan["chains"] * (plan["warmup"] + plan["draws"] * plan["thin"])
    with jax.enable_x64(True):
        stored = _allocate(target, keep, plan["chains"], plan["draws"])
        tuning = builder.tuning if tuning is None else tuning
        blocks = _start_blocks(compiler, builder, target, tuning, tuple(stored), plan)
        with progress_bar(total_steps, progress) as on_progress:
            running = _Chains(blocks, on_progress)
            tuning = _warm_up(running, builder, tuning, plan["warmup"])
            began = time.perf_counter()
            moves = running.advance(plan["draws"], plan["thin"], stored)
            drawing_seconds = time.perf_counter() - began
    seconds = {"compile": compiler.seconds, "sample": time.perf_counter() - wall - compiler.seconds}
    cpu_seconds = {
        "compile": compiler.cpu_seconds,
        "sample": time.process_time() - cpu - compiler.cpu_seconds,
    }
    return Run(stored, moves, tuning, plan, seconds, cpu_seconds, drawing_seconds)


@jax.jit
def _observe_start(target: Target) -> dict[str, Any]:
    return target.observe(target.initial_position(jax.random.key(0)))


def _allocate(
    target: Target, keep: tuple[str, ...] | None, chains: int, draws: int
) -> dict[str, NDArray[Any]]:
    """Room for the draws, which is all the memory that grows with the length of a run."""
    observed = _observe_start.eval_shape(target)
    shapes = {name: observed[name] for name in keep or observed}
    size = chains * draws * sum(like.size * like.dtype.itemsize for like in shapes.values())
    if size > MOST_STORED_BYTES:
        raise InputError(
            f"{chains:,} chains of {draws:,} draws would store {size / 2**30:,.1f} GiB, and the "
            f"limit is {MOST_STORED_BYTES // 2**30}. Lower chains or draws; thin runs for longer "
            "at no cost in memory."
        )
    return {
        name: np.empty((chains, draws, *like.shape), like.dtype) for name, like in shapes.items()
    }


def _start_blocks(
    compiler: Compiler,
    builder: KernelBuilder,
    target: Target,
    tuning: Tuning,
    keep: tuple[str, ...],
    plan: dict[str, int],
) -> list[_Block]:
    devices = jax.local_devices()
    target = put(target, devices[0])
    prepared = compiler(programs.prepare, (builder,), target)(target)
    jax.block_until_ready(prepared)  # or its time would count as compilation
    problem = Problem(target, prepared, dict(tuning), plan["seed"])
    size = block_size(plan["chains"], devices)
    copies = [put(problem, device) for device in devices]
    blocks = []
    for number, first in enumerate(range(0, plan["chains"], size)):
        device, problem = devices[number % len(devices)], copies[number % len(devices)]
        chains = put(np.arange(first, first + size), device)
        block = _Block(slice(first, min(first + size, plan["chains"])), device, chains, problem)
        states = compiler(programs.start, (builder,), problem, chains)(problem, chains)
        block.states = put(states, device)
        block.program = compiler(
            programs.advance, (builder, keep), problem, chains, block.states, Stretch(0, 0, 0)
        )
        blocks.append(block)
    return blocks


def _warm_up(chains: _Chains, builder: KernelBuilder, tuning: Tuning, num_steps: int) -> Tuning:
    """Adapt the tuning, which all chains share, after each of some equal stretches."""
    total = min(_WARMUP_WINDOWS, math.ceil(num_steps / 10))
    for number in range(1, total + 1):
        moves = chains.advance(1, number * num_steps // total - chains.step, {})
        tuning = builder.adapt(tuning, WarmupWindow(number, total, moves))
        for block in chains.blocks:
            block.problem = block.problem._replace(
                tuning=put(_like(block.problem.tuning, tuning), block.device)
            )
    return tuning


def _like(old: Tuning, new: Tuning) -> Tuning:
    """New tuning values in the form that the program was compiled for."""
    new = jax.tree.map(np.asarray, dict(new))
    require_alike(old, new, "Adaptation must keep the form of the tuning (write 1.0 for a real 1)")
    return new
