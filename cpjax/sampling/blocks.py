"""Blocks of chains, each driven through a compiled program by a thread.

Threads need no flag to be set before JAX starts, as extra CPU devices would. The blocks depend on
the number of chains alone, so the draws do not depend on the number of cores.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.kernels.base import Info, KernelBuilder, Tuning
from cpjax.numerics.compiler import Compiler, put
from cpjax.numerics.executable_cache import source_hash
from cpjax.sampling import programs
from cpjax.sampling.programs import MAX_DRAWS_PER_CALL, Chunk, Problem
from cpjax.sampling.snapshot import Snapshot, from_arrays, to_arrays

_SECONDS_PER_CALL = 0.2  # short enough for the progress bar and for Ctrl-C


def available_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(num_chains: int, devices: list[Any]) -> int:
    """Chains per block: one shard for each accelerator, or a batch that suits a CPU core."""
    if devices[0].platform != "cpu" or len(devices) > 1:
        return math.ceil(num_chains / len(devices))
    # Larger blocks spread XLA's cost per operation; more blocks occupy more cores.
    size = 8
    while size < 512 and 16 * size <= num_chains:
        size *= 2
    return size


@dataclass
class Block:
    """Some consecutive chains of each posterior, on one device.

    The last block may run spare chains, which are not recorded.
    """

    rows: slice
    device: Any
    chains: Any
    problem: Problem
    states: Any = None
    program: Any = None
    steps_per_call: int = 1

    def advance(self, chunk: Chunk) -> tuple[dict[str, NDArray[Any]], Info]:
        began = time.perf_counter()
        self.states, *results = self.program(self.problem, self.chains, self.states, chunk)
        stored, moves = jax.tree.map(np.asarray, results)
        steps, elapsed = chunk.num_draws * chunk.thin, time.perf_counter() - began
        self.steps_per_call = max(int(steps * _SECONDS_PER_CALL / max(elapsed, 1e-4)), 1)
        used = self.rows.stop - self.rows.start
        return stored, jax.tree.map(lambda counts: counts[:, :used], moves)


class Chains:
    """All the blocks of a run, moved forward together."""

    def __init__(
        self, blocks: list[Block], on_progress: Callable[[int], object], step: int
    ) -> None:
        self.blocks, self.on_progress, self.step = blocks, on_progress, step
        self._stop, self._lock = threading.Event(), threading.Lock()

    @property
    def tuning(self) -> Tuning:
        """The tuning values, with a leading axis over the posteriors."""
        return jax.tree.map(np.asarray, self.blocks[0].problem.tuning)

    def states(self, posterior: int, num_chains: int) -> list[NDArray[Any]]:
        """The leaves of one posterior's states, with a row for each chain."""
        leaves = zip(*(to_arrays(block.states) for block in self.blocks), strict=True)
        return [np.concatenate(parts, axis=1)[posterior, :num_chains] for parts in leaves]

    def retune(self, tuning: Tuning) -> None:
        """Give every block these tuning values."""
        for block in self.blocks:
            block.problem = block.problem._replace(tuning=put(tuning, block.device))

    def advance(self, num_draws: int, thin: int, draws: dict[str, NDArray[Any]]) -> Info:
        """Take ``num_draws * thin`` steps, fill in `draws`, and return each chain's move counts.

        Both have leading axes (posterior, chain).
        """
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
        return jax.tree.map(lambda *counts: np.concatenate(counts, axis=1), *moves)

    def _drive(
        self, block: Block, num_draws: int, thin: int, draws: dict[str, NDArray[Any]]
    ) -> Any:
        done, total, used = 0, None, block.rows.stop - block.rows.start
        with jax.enable_x64(True):  # the setting belongs to the thread
            while done < num_draws * thin and not self._stop.is_set():
                # A call makes some whole draws, or part of one if that would take too long.
                drawn, into_draw = divmod(done, thin)
                if into_draw or block.steps_per_call < thin:
                    count, steps = 1, min(block.steps_per_call, thin - into_draw)
                else:
                    count = min(block.steps_per_call // thin, MAX_DRAWS_PER_CALL, num_draws - drawn)
                    steps = thin
                stored, moves = block.advance(Chunk(self.step + done, count, steps))
                for name, array in draws.items():
                    by_chain = stored[name][: len(array), :count, :used].swapaxes(1, 2)
                    array[:, block.rows, drawn : drawn + count] = by_chain
                total = moves if total is None else jax.tree.map(np.add, total, moves)
                done += count * steps
                with self._lock:
                    self.on_progress(count * steps * used)
        return total


def start_blocks(
    compiler: Compiler,
    builder: KernelBuilder,
    problems: Problem,
    keep: tuple[str, ...],
    num_chains: int,
    resume: Snapshot | None,
) -> list[Block]:
    """Compile the programs, do the shared work, and give each chain its first or stored state."""
    devices = jax.local_devices()
    size = block_size(num_chains, devices)
    problems = put(problems, devices[0])
    devices = devices[: math.ceil(num_chains / size)]
    with compiler.together() as begin:
        # A batch's set-up runs again for every batch of a sweep, so it is worth optimising.
        runs_once = len(problems.seed) == 1
        prepare = begin(programs.prepare_each, (builder,), problems.target, set_up=runs_once)
        pending = []
        for device in devices:
            like = put((problems._replace(prepared=prepare.results), np.arange(size)), device)
            start = begin(programs.start_each, (builder,), *like, set_up=True)
            states = put(start.results, device)
            advance = begin(programs.advance_each, (builder, keep), *like, states, Chunk(0, 0, 0))
            pending.append((start, advance))
    problems = problems._replace(prepared=prepare.program.result()(problems.target))
    if resume:
        tuning = from_arrays(problems.tuning, [leaf[None] for leaf in resume.tuning])
        problems = problems._replace(tuning=tuning)
    copies, blocks = [put(problems, device) for device in devices], []
    for number, first in enumerate(range(0, num_chains, size)):
        place, numbers = number % len(devices), np.arange(first, first + size)
        device, (start, advance) = devices[place], pending[place]
        arguments = copies[place], put(numbers, device)
        if resume:  # spare chains are never recorded, so any state will do for them
            leaves = [leaf[None, numbers % num_chains] for leaf in resume.states]
            states = put(from_arrays(start.results, leaves), device)
            if resume.source != source_hash():
                restart = compiler(programs.restart_each, (builder,), *arguments, states)
                states = restart(*arguments, states)
        else:
            states = start.program.result()(*arguments)
        rows, states = slice(first, min(first + size, num_chains)), put(states, device)
        blocks.append(
            Block(rows, device, arguments[1], arguments[0], states, advance.program.result())
        )
    jax.block_until_ready([(b.problem, b.states) for b in blocks])  # or this would count as drawing
    return blocks
