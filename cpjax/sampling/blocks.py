"""Parallel execution of chains, in blocks that threads drive through a compiled program.

Each block is a batch of chains under `vmap`. Threads spread the blocks over the cores, because
extra CPU devices would need a flag to be set before JAX starts. On a CPU the blocks depend only on
the number of chains, so the draws do not depend on the number of cores.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax import migrations
from cpjax.kernels.base import KernelBuilder, State, Tuning
from cpjax.kernels.info import Info
from cpjax.kernels.memory import without_audits
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler, Pending
from cpjax.numerics.devices import available_cores, available_devices
from cpjax.sampling.programs import Chunk, Stored, advance
from cpjax.sampling.snapshot import Snapshot, fits, from_arrays, source_hash, to_arrays, with_keys
from cpjax.sampling.states import (
    Problem,
    positions_of,
    prepare_problem,
    refresh,
    restart,
    start,
    warm_up,
)

# The program that makes the first states is compiled without optimisation if a block's chains times
# the values in the target are fewer than this, since optimising would cost more than it saves.
_SMALL_START = 10_000
# Each call of a compiled program aims to last this long. Shorter calls add overhead, and longer
# ones delay the progress bar and Ctrl-C.
_SECONDS_PER_CALL = 0.2
# A call's measured time is at least this, so that the estimate of its speed stays finite.
_MIN_SECONDS = 1e-4
# Larger blocks amortise XLA's overhead per operation, while more blocks occupy more cores. So on a
# CPU, the size doubles within these limits only if that leaves `_MIN_BLOCKS` blocks.
_MIN_BLOCK_SIZE, _MAX_BLOCK_SIZE = 8, 512
_MIN_BLOCKS = 8

Outputs = tuple[dict[str, NDArray[Any]], dict[str, NDArray[Any]]]
"""The arrays that a run fills, by name: the stored quantities, and the kernel's statistics."""

# Warm-up reads every block's positions after each window. Without `jit`, `vmap` would trace each
# time, which adds a sixth to the sampling time of a short fit.
_block_positions = jax.jit(positions_of)


def block_size(num_chains: int, devices: list[Any]) -> int:
    """The number of chains per block: an equal part for each device, or a batch for a CPU core."""
    if devices[0].platform != "cpu" or len(devices) > 1:
        return math.ceil(num_chains / len(devices))
    size = _MIN_BLOCK_SIZE
    while size < _MAX_BLOCK_SIZE and 2 * size * _MIN_BLOCKS <= num_chains:
        size *= 2
    return size


@lru_cache
def _with_constant_tuning(builder: KernelBuilder) -> KernelBuilder:
    """A copy of a builder that passes its `constant_tuning` to `build` as Python numbers.

    The copy is cached because compiled programs are looked up by their builder.
    """

    def build(target: Any, prepared: Any, tuning: Tuning) -> Any:
        return builder(target, prepared, {**tuning, **builder.constant_tuning})

    return replace(builder, build=build)


def specialised(builder: KernelBuilder, tuning: Tuning) -> KernelBuilder:
    """Return the builder with its `constant_tuning` compiled in, if `tuning` has those values."""
    kept = [np.all(tuning[name] == x) for name, x in builder.constant_tuning.items()]
    return _with_constant_tuning(builder) if kept and all(kept) else builder


@dataclass
class Block:
    """Consecutive chains, which run as one batch on one device.

    `rows` selects the block's chains in the run's output, and `numbers` gives their indices. All
    blocks have one size, so the last may be padded with chains that are not recorded.
    `affordable_steps` estimates how many steps fit in `_SECONDS_PER_CALL`.
    """

    rows: slice
    device: Any
    numbers: NDArray[np.int64]
    states: Any = None
    affordable_steps: int = 1


class Chains:
    """All the blocks of chains in a run, which advance together.

    The constructor compiles the programs, runs the builder's `prepare`, and initialises the chains
    or restores them from `resume`. `to_store` says what to store from each draw.
    """

    def __init__(
        self,
        compiler: Compiler,
        builder: KernelBuilder,
        problem: Problem,
        to_store: Stored,
        num_chains: int,
        resume: Snapshot | None,
    ) -> None:
        self._compiler, self._builder, self._to_store = compiler, builder, to_store
        self._stop, self._lock = threading.Event(), threading.Lock()
        self.num_chains, self.step, self.tuning = num_chains, 0, problem.tuning
        if resume:
            self.step, self.tuning = resume.step, from_arrays(problem.tuning, resume.tuning)
        self._unprepared = problem = problem._replace(tuning=self.tuning)
        devices = available_devices()
        size = block_size(num_chains, devices)
        self._blocks = [
            Block(
                slice(first, min(first + size, num_chains)),
                devices[number % len(devices)],
                np.arange(first, first + size),
            )
            for number, first in enumerate(range(0, num_chains, size))
        ]
        devices, self._active_builder = (
            devices[: len(self._blocks)],
            specialised(builder, self.tuning),
        )
        with compiler.together() as begin:
            prepare = begin(prepare_problem, (builder,), problem, effort="light")
            self._problems: dict[Any, Any] = dict.fromkeys(devices, prepare.results)
            starts = self._compile(begin, start)
        self._prepare = prepare.program.result()
        self._share_prepared()
        if resume:
            self._restore(resume, starts[devices[0]].results.states)
        for block in () if resume else self._blocks:
            block.states = starts[block.device].program.result()(*self._arguments(block)).states
        # JAX dispatches asynchronously, so without this wait the time of `prepare` would be counted
        # as time spent drawing.
        jax.block_until_ready([block.states for block in self._blocks])

    def _share_prepared(self) -> None:
        """Run the builder's preparation at the present tuning, and copy it to every device."""
        ready = self._prepare(self._unprepared._replace(tuning=self.tuning))
        first, *others = self._problems
        self._problems = {first: ready} | {each: jax.device_put(ready, each) for each in others}

    def _arguments(self, block: Block) -> tuple[Problem, NDArray[np.int64]]:
        return self._problems[block.device]._replace(tuning=self.tuning), block.numbers

    def _compile(
        self,
        begin: Callable[..., Pending],
        first_states: Callable[..., Any],
        *old_states: PyTree,
    ) -> dict[Any, Pending]:
        """Start compiling each device's programs for making states and for advancing them.

        Return, by device, the pending programs of `first_states`, which makes the states.
        """
        starts, self._advance = {}, {}
        target = self._arguments(self._blocks[0])[0].target
        size = len(self._blocks[0].numbers) * sum(leaf.size for leaf in jax.tree.leaves(target))
        effort, static = "none" if size < _SMALL_START else "light", (self._active_builder,)
        for block in self._blocks[: len(self._problems)]:
            arguments, device = self._arguments(block), block.device
            starts[device] = first = begin(
                first_states, static, *arguments, *old_states, device=device, effort=effort
            )
            self._caches_tuning = bool(first.results.caches_tuning)
            arguments += (first.results.states, Chunk(0, 0, 0))
            own = (self._active_builder, self._to_store)
            self._advance[device] = begin(advance, own, *arguments, device=device)
        return starts

    def _restart(self) -> None:
        """Switch to the active builder's programs, with new states at the chains' positions."""
        with self._compiler.together() as begin:
            old = self._blocks[0].states
            restarts = self._compile(begin, restart, old)
        for block in self._blocks:
            program = restarts[block.device].program.result()
            block.states = program(*self._arguments(block), block.states).states

    def _refresh(self) -> None:
        """Recompute what the states cache, such as log densities, and keep the rest of them."""
        for block in self._blocks:
            arguments, static = (*self._arguments(block), block.states), (self._active_builder,)
            with self._compiler.together() as begin:
                pending = begin(refresh, static, *arguments, device=block.device, effort="light")
            block.states = pending.program.result()(*arguments)

    def _scatter(self, like: PyTree, leaves: list[NDArray[Any]]) -> None:
        """Distribute state leaves, with a leading axis of chains, over the blocks.

        The padding chains of the last block get copies of the first chains' states.
        """
        for block in self._blocks:
            own = [leaf[block.numbers % self.num_chains] for leaf in leaves]
            block.states = jax.device_put(from_arrays(like, own), block.device)

    def _gather(self, trees: list[PyTree]) -> list[NDArray[Any]]:
        """Join the blocks' pytrees into leaves with a leading axis of chains, without padding."""
        leaves = zip(*map(to_arrays, trees), strict=True)
        return [np.concatenate(parts)[: self.num_chains] for parts in leaves]

    def _restore(self, resume: Snapshot, like: PyTree) -> None:
        """Load the states of a snapshot, keeping only the positions if other code made it."""
        is_current, leaves = resume.source == source_hash(), resume.states
        rows = self._blocks[0].numbers % self.num_chains
        if not (is_current or fits(like, [leaf[rows] for leaf in leaves])):
            like = jax.eval_shape(jax.vmap(lambda own: State(own.position)), like)
            leaves = migrations.position_leaves(leaves, jax.tree.leaves(like))
        self._scatter(like, leaves)
        if not is_current:
            self._restart()

    def states(self) -> list[NDArray[Any]]:
        """The leaves of the states, with a leading axis of chains."""
        return self._gather([block.states for block in self._blocks])

    def positions(self) -> PyTree:
        """The positions as NumPy arrays, with a leading axis of chains."""
        each = [_block_positions(block.states) for block in self._blocks]
        return jax.tree.structure(each[0]).unflatten(self._gather(each))

    def retune(self, tuning: Tuning) -> None:
        """Switch to new tuning values."""
        self.tuning, previous = tuning, self._active_builder
        self._active_builder = specialised(self._builder, tuning)
        if self._builder.reprepare:
            self._share_prepared()
        if self._active_builder is not previous:
            self._restart()
        elif self._caches_tuning:
            self._refresh()

    def resample(self, parents: NDArray[np.integer], target: PyTree) -> None:
        """Give each chain the state of its parent, and switch to a target of the same shapes."""
        self._unprepared = self._unprepared._replace(target=target)
        self._share_prepared()
        self._scatter(self._blocks[0].states, [leaf[parents] for leaf in self.states()])
        self._refresh()

    def warm_up(self, num_steps: int) -> None:
        """Run the builder's own `warm_up`, with all the chains gathered on one device."""
        like = self._blocks[0].states
        all_states = with_keys(like, self.states())
        arguments = (self._arguments(self._blocks[0])[0], np.arange(self.num_chains), all_states)
        static = (self._active_builder, num_steps)
        states, tuning = self._compiler(warm_up, static, *arguments)(*arguments)
        self._scatter(like, to_arrays(states))
        self.step += num_steps
        self.retune(jax.tree.map(np.asarray, tuning))

    @property
    def statistics(self) -> dict[str, Any]:
        """The shapes and dtypes of the kernel's statistics, by (chain, draw)."""
        return next(iter(self._advance.values())).results.statistics

    @property
    def steps_per_batch(self) -> int:
        """The number of steps whose proposals are drawn at once, or 1 if steps are not batched."""
        return int(next(iter(self._advance.values())).results.steps_per_batch)

    def advance(
        self,
        num_draws: int,
        thin: int,
        draws: Outputs = ({}, {}),
        on_progress: Callable[[int], object] = lambda _: None,
    ) -> Info:
        """Take ``num_draws * thin`` steps, fill in `draws`, and return each chain's move counts.

        The arrays in `draws` have leading axes (chain, draw). `on_progress` is given the number of
        steps just taken, summed over chains.
        """

        def drive(block: Block) -> Info:
            with jax.enable_x64(True):  # Each thread has its own copy of this setting.
                return self._drive(block, num_draws, thin, draws, on_progress)

        workers = min(max(available_cores(), len(self._problems)), len(self._blocks))
        with ThreadPoolExecutor(workers) as pool:
            try:
                moves = list((pool.map if workers > 1 else map)(drive, self._blocks))
            except BaseException:
                self._stop.set()
                raise
        self.step += num_draws * thin
        return without_audits(jax.tree.map(lambda *each: np.concatenate(each), *moves))

    def _drive(
        self,
        block: Block,
        num_draws: int,
        thin: int,
        draws: Outputs,
        on_progress: Callable[[int], object],
    ) -> Any:
        """Advance one block in calls of about `_SECONDS_PER_CALL`, and return its move counts."""
        done, total, used = 0, None, block.rows.stop - block.rows.start
        pending, batch = self._advance[block.device], self.steps_per_batch
        program, arguments = pending.program.result(), self._arguments(block)
        max_draws = next(iter(pending.results.stored.values())).shape[1]
        while done < num_draws * thin and not self._stop.is_set():
            # A call makes some whole draws, or part of one if that would take too long.
            drawn, into_draw = divmod(done, thin)
            max_steps = max(block.affordable_steps // batch, 1) * batch
            if into_draw or (max_steps < thin and not self._to_store.statistics):
                count, steps = 1, min(max_steps, thin - into_draw)
            else:
                count, steps = min(max(max_steps // thin, 1), max_draws, num_draws - drawn), thin
            began, chunk = time.perf_counter(), Chunk(self.step + done, count, steps)
            block.states, stored, statistics, moves, _ = program(*arguments, block.states, chunk)
            moves = jax.tree.map(lambda counts: np.asarray(counts)[:used], moves)
            elapsed = max(time.perf_counter() - began, _MIN_SECONDS)
            block.affordable_steps = int(count * steps * _SECONDS_PER_CALL / elapsed)
            place = np.s_[block.rows, drawn : drawn + count]
            for arrays, made in zip(draws, (stored, statistics), strict=True):
                for name, array in arrays.items():
                    new = np.asarray(made[name])[:used, :count]
                    # A draw spans several calls only if its sole statistic is `diverging`, which
                    # holds if any of the calls diverged.
                    array[place] = array[place] | new if into_draw and made is statistics else new
            total = moves if total is None else jax.tree.map(np.add, total, moves)
            done += count * steps
            with self._lock:
                on_progress(count * steps * used)
        return total
