"""Run many chains of any kernel on any target, on every core or accelerator."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.errors import InputError
from cpjax.kernels.base import Info, KernelBuilder, Tuning, WarmupWindow
from cpjax.models.base import Target
from cpjax.models.settings import random_seed, whole_number
from cpjax.numerics.arrays import require_alike
from cpjax.numerics.compiler import Compiler, put
from cpjax.sampling import programs
from cpjax.sampling.blocks import Block, Chains, block_size
from cpjax.sampling.programs import Problem, Stretch
from cpjax.sampling.progress import progress_bar
from cpjax.sampling.snapshot import Snapshot, from_arrays, to_arrays

MOST_STORED_BYTES = 8 * 2**30
MOST_CHAINS = 100_000

_SIZE_CHECKS = {
    "seed": random_seed,
    "chains": whole_number(1, MOST_CHAINS),
    "warmup": whole_number(0, 2**63 - 1),
    "draws": whole_number(1, 2**63 - 1),
    "thin": whole_number(1, 2**63 - 1),
}
_WARMUP_WINDOWS = 25
_PAUSES = 200  # in a run that is watched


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
    snapshot: Snapshot | None = None


def make_plan(builder: KernelBuilder, **given: int | None) -> dict[str, int]:
    """The seed and the sizes of a run, checked. The builder supplies any that are None."""
    return {
        name: _SIZE_CHECKS[name](name, getattr(builder, name) if value is None else value)
        for name, value in given.items()
    }


def fixed_sizes(plan: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a plan that a longer or shorter run of the same chains keeps."""
    return {name: plan.get(name) for name in ("seed", "chains", "warmup", "thin")}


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
    resume: Snapshot | None = None,
    watch: Callable[[Run], object] | None = None,
    name: str | None = None,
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
    resume
        Where the same run stood earlier. Only the draws and moves after that are returned.
    watch
        Is given the run so far, many times along the way.
    name
        That of a built-in model and kernel, whose programs can then be found on disk.
    """
    plan = make_plan(builder, seed=seed, chains=chains, warmup=warmup, draws=draws, thin=thin)
    wall = time.perf_counter()
    cpu = time.process_time()
    compiler = Compiler(name)
    step, thin = resume.step if resume else 0, plan["thin"]
    steps = plan["warmup"] + plan["draws"] * thin - step
    wanted = min(plan["draws"], steps // thin)
    done = 0
    moves = {}
    drawing = 0.0

    def so_far() -> Run:
        spent = time.perf_counter() - wall, time.process_time() - cpu
        times = [
            {"compile": compiling, "sample": total - compiling}
            for compiling, total in zip(
                (compiler.seconds, compiler.cpu_seconds), spent, strict=True
            )
        ]
        leaves = zip(*(to_arrays(block.states) for block in blocks), strict=True)
        states = [np.concatenate(parts)[: plan["chains"]] for parts in leaves]
        now = jax.tree.map(np.asarray, blocks[0].problem.tuning)
        drawn = {name: values[:, :done] for name, values in stored.items()}
        snapshot = Snapshot(running.step, to_arrays(now), states)
        return Run(drawn, moves, now, plan, times[0], times[1], drawing, snapshot)

    with jax.enable_x64(True):
        shapes = stored_shapes(target, keep, plan["chains"], plan["draws"])
        stored = {
            name: np.empty((plan["chains"], wanted, *like.shape), like.dtype)
            for name, like in shapes.items()
        }
        problem = Problem(
            target, None, dict(builder.tuning if tuning is None else tuning), plan["seed"]
        )
        blocks = _start_blocks(compiler, builder, problem, tuple(stored), plan["chains"], resume)
        with progress_bar(plan["chains"] * steps, progress) as on_progress:
            running = Chains(blocks, on_progress, step)
            for number, total, length in warmup_windows(plan["warmup"], step):
                window = WarmupWindow(number, total, running.advance(1, length, {}))
                running.retune(adapted(builder, blocks[0].problem.tuning, window))
                if watch:
                    watch(so_far())
            while done < wanted:
                began = time.perf_counter()
                count = min(math.ceil(wanted / (_PAUSES if watch else 1)), wanted - done)
                new = running.advance(count, thin, {n: x[:, done:] for n, x in stored.items()})
                moves = jax.tree.map(np.add, moves, new) if moves else new
                done, drawing = done + count, drawing + time.perf_counter() - began
                if watch and done < wanted:
                    watch(so_far())
        return so_far()


@jax.jit
def _observe_any(target: Target) -> dict[str, Any]:
    return target.observe(target.sample_prior(jax.random.key(0)))


def stored_shapes(
    target: Target, keep: tuple[str, ...] | None, chains: int, draws: int
) -> dict[str, Any]:
    """The form of one draw. The draws are all the memory that grows with the length of a run."""
    observed = _observe_any.eval_shape(target)
    shapes = {name: observed[name] for name in keep or observed}
    size = chains * draws * sum(like.size * like.dtype.itemsize for like in shapes.values())
    if size > MOST_STORED_BYTES:
        raise InputError(
            f"{chains:,} chains of {draws:,} draws would store {size / 2**30:,.1f} GiB, and the "
            f"limit is {MOST_STORED_BYTES // 2**30}. Lower chains or draws; thin runs for longer "
            "at no cost in memory."
        )
    return shapes


def _start_blocks(
    compiler: Compiler,
    builder: KernelBuilder,
    problem: Problem,
    keep: tuple[str, ...],
    num_chains: int,
    resume: Snapshot | None,
) -> list[Block]:
    devices = jax.local_devices()
    size = block_size(num_chains, devices)
    problem = put(problem, devices[0])
    devices = devices[: math.ceil(num_chains / size)]
    with compiler.together() as begin:
        prepare = begin(programs.prepare, (builder,), problem.target, set_up=True)
        pending = []
        for device in devices:
            like = put((problem._replace(prepared=prepare.results), np.arange(size)), device)
            start = begin(programs.start, (builder,), *like, set_up=True)
            states = put(start.results, device)
            advance = begin(programs.advance, (builder, keep), *like, states, Stretch(0, 0, 0))
            pending.append((start, advance))
    problem = problem._replace(prepared=prepare.program.result()(problem.target))
    if resume:
        problem = problem._replace(tuning=from_arrays(problem.tuning, resume.tuning))
    copies, blocks = [put(problem, device) for device in devices], []
    for number, first in enumerate(range(0, num_chains, size)):
        place, numbers = number % len(devices), np.arange(first, first + size)
        device = devices[place]
        start, advance = pending[place]
        if resume:  # spare chains are never recorded, so any state will do for them
            states = from_arrays(start.results, [x[numbers % num_chains] for x in resume.states])
        else:
            states = start.program.result()(copies[place], put(numbers, device))
        rows = slice(first, min(first + size, num_chains))
        on_device = put((numbers, states), device)
        blocks.append(
            Block(rows, device, on_device[0], copies[place], on_device[1], advance.program.result())
        )
    jax.block_until_ready([(b.problem, b.states) for b in blocks])  # or this would count as drawing
    return blocks


def warmup_windows(num_steps: int, done: int = 0) -> Iterator[tuple[int, int, int]]:
    """The equal stretches after which tuning adapts: each one's number, their total, its length."""
    total = min(_WARMUP_WINDOWS, math.ceil(num_steps / 10))
    for number in range(1, total + 1):
        if (stop := number * num_steps // total) > done:
            yield number, total, stop - done
            done = stop


def adapted(builder: KernelBuilder, tuning: Tuning, window: WarmupWindow) -> Tuning:
    """New tuning values, in the form that the program was compiled for."""
    old = jax.tree.map(lambda leaf: np.asarray(leaf)[()], tuning)
    new = jax.tree.map(np.asarray, dict(builder.adapt(old, window)))
    require_alike(old, new, "Adaptation must keep the form of the tuning (write 1.0 for a real 1)")
    return new
