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

from cpjax.kernels.base import Info, Tuning
from cpjax.numerics.compiler import put
from cpjax.sampling.programs import MOST_DRAWS_PER_CALL, Problem, Stretch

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


class Chains:
    """All the blocks of a run, moved forward together."""

    def __init__(
        self, blocks: list[Block], on_progress: Callable[[int], object], step: int
    ) -> None:
        self.blocks, self.on_progress, self.step = blocks, on_progress, step
        self._stop, self._lock = threading.Event(), threading.Lock()

    def retune(self, tuning: Tuning) -> None:
        """Give every block these tuning values."""
        for block in self.blocks:
            block.problem = block.problem._replace(tuning=put(tuning, block.device))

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
                    count = min(
                        block.steps_per_call // thin, MOST_DRAWS_PER_CALL, num_draws - drawn
                    )
                    steps = thin
                stored, moves = block.advance(Stretch(self.step + done, count, steps))
                for name, array in draws.items():
                    by_chain = stored[name][:count, :used].swapaxes(0, 1)
                    array[block.rows, drawn : drawn + count] = by_chain
                total = moves if total is None else jax.tree.map(np.add, total, moves)
                done += count * steps
                with self._lock:
                    self.on_progress(count * steps * used)
        return total
