"""The host loop that runs many chains of any kernel on any target, on all cores or accelerators.

A run's `plan` is its configuration: a dict of the ``seed``, ``chains``, ``warmup``, ``draws`` and
``thin``, with ``superchains`` and ``sample_stats`` if those are used.
"""

import math
import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.errors import InputError
from cpjax.kernels.base import Info, KernelBuilder, Tuning, WarmupWindow
from cpjax.numerics import devices
from cpjax.numerics.arrays import require_alike
from cpjax.numerics.compiler import Compiler
from cpjax.sampling.blocks import Chains, Outputs
from cpjax.sampling.diagnostics import SUPERCHAIN_SIZE
from cpjax.sampling.programs import Stored
from cpjax.sampling.progress import progress_bar
from cpjax.sampling.snapshot import Snapshot, on_host, source_hash, to_arrays
from cpjax.sampling.states import Problem
from cpjax.settings import flag, random_seed, whole_number
from cpjax.target import Target

# A run beyond either of these limits is refused before it starts, since it is more likely to
# exhaust the memory than to be what the user meant.
MAX_STORED_BYTES = 8 * 2**30
MAX_CHAINS = 100_000

_SIZE_CHECKS = {
    "seed": random_seed,
    "chains": whole_number(1, MAX_CHAINS),
    "warmup": whole_number(0, 2**63 - 1),
    "draws": whole_number(1, 2**63 - 1),
    "thin": whole_number(1, 2**63 - 1),
}
# It takes many chains to fill an accelerator, so there the default number is multiplied by up to
# this factor, as long as the draws fit in this many bytes.
_ACCELERATOR_FACTOR, _ACCELERATOR_BYTES = 32, 2**30
# A run with a `watch` callback pauses up to this many times. More pauses allow more frequent
# checkpoints, but each one waits for every block and gathers the states.
_PAUSES = 200
# A short warm-up gets fewer windows, about one for this many steps, because shorter windows would
# give adaptation too few proposals to go on.
_STEPS_PER_WINDOW = 10


class Run(NamedTuple):
    """The draws, move counts and timings of one posterior's chains, as `sample` returns them.

    Attributes
    ----------
    draws
        The target's stored quantities, with leading axes (chain, draw).
    moves
        Each chain's move counts after warm-up.
    tuning
        The tuning values that warm-up ended with.
    plan
        The run configuration: the seed and the numbers of chains, warm-up steps, draws and steps
        per draw.
    seconds, cpu_seconds
        The wall time and CPU time spent on ``compile`` and on ``sample``. The second covers
        preparation, warm-up and drawing. On an accelerator, the time of the devices stands for the
        CPU time.
    drawing_seconds
        The wall time of the steps after warm-up.
    snapshot
        The state from which the run can resume.
    statistics
        The kernel's statistics, with leading axes (chain, draw).
    """

    draws: dict[str, NDArray[Any]]
    moves: Info
    tuning: Tuning
    plan: dict[str, int]
    seconds: dict[str, float]
    cpu_seconds: dict[str, float]
    drawing_seconds: float = math.nan
    snapshot: Snapshot | None = None
    statistics: Mapping[str, NDArray[Any]] = {}


def run_config(builder: KernelBuilder, **given: int | None) -> dict[str, int]:
    """Validate a run's seed and sizes, taking the builder's default for any size that is None."""
    return {
        name: _SIZE_CHECKS[name](name, getattr(builder, name) if value is None else value)
        for name, value in given.items()
    }


def configure_run(
    target: Target,
    builder: KernelBuilder,
    *,
    superchains: int | None = None,
    sample_stats: int | None = None,
    **given: int | None,
) -> dict[str, int]:
    """Build and validate the full run configuration for one posterior.

    Beyond `run_config`, this checks the superchains, and on an accelerator raises the default
    number of chains as far as memory allows.
    """
    plan = run_config(builder, **given)
    if given["chains"] is None and devices.on_accelerator():
        with jax.enable_x64(True):
            size = _bytes_per_draw(_observe_any.eval_shape(target)) * plan["chains"]
        size *= plan.get("draws", builder.draws)
        plan["chains"] *= int(np.clip(_ACCELERATOR_BYTES // size, 1, _ACCELERATOR_FACTOR))
    if superchains is not None:
        plan["superchains"] = count = whole_number(2, MAX_CHAINS)("superchains", superchains)
        if plan["chains"] % count or plan["chains"] == count:
            raise InputError(
                f"{plan['chains']:,} chains cannot form {count:,} equal superchains of two or "
                f"more. Give chains as a multiple, such as {count * SUPERCHAIN_SIZE:,}."
            )
    if sample_stats is not None and flag("sample_stats", sample_stats):
        plan["sample_stats"] = True
    return plan


def fixed_sizes(plan: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a run configuration that stay the same when the number of draws changes."""
    names = ("seed", "chains", "warmup", "thin", "superchains", "sample_stats")
    return {name: plan.get(name) for name in names}


def sample(
    target: Target,
    builder: KernelBuilder,
    *,
    seed: int = 0,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    superchains: int | None = None,
    sample_stats: bool | None = None,
    tuning: Tuning | None = None,
    keep: tuple[str, ...] | None = None,
    progress: bool | None = None,
    resume: Snapshot | None = None,
    watch: Callable[[Run], object] | None = None,
) -> Run:
    """Start dispersed chains, warm them up, freeze their tuning, and draw from the target.

    Parameters
    ----------
    target
        The posterior to sample.
    builder
        The builder of the kernel.
    seed
        The random seed.
    chains, warmup, draws, thin
        The number of chains, the warm-up steps, the draws per chain and the steps per draw. None
        means the builder's default.
    superchains, sample_stats
        As for `cpjax.fit`.
    tuning
        The tuning values to start from. None means the builder's.
    keep
        The names of the quantities to store, among those of ``target.observe``. None means all.
    progress
        Whether to show a progress bar. With None, one appears in a terminal once the run has lasted
        more than a moment.
    resume
        A snapshot of the same run to resume from. Only the later draws and moves are returned.
    watch
        A function that is called with the run so far, after each warm-up window and at intervals
        during sampling.

    Returns
    -------
    Run
        The draws, move counts, final tuning and timings.
    """
    sizes = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    plan = configure_run(
        target, builder, seed=seed, superchains=superchains, sample_stats=sample_stats, **sizes
    )

    def pauses(draws_per_batch: int) -> Collection[int]:
        interval = draws_per_batch * math.ceil(plan["draws"] / _PAUSES / draws_per_batch)
        return range(0, plan["draws"], interval) if watch else ()

    options = {"tuning": tuning, "keep": keep, "progress": progress, "resume": resume}
    runs = run_chains(target, builder, plan, pauses=pauses, **options)
    with closing(runs):
        while True:
            run = next(runs)
            if run.plan["draws"] == plan["draws"]:
                return run
            if watch:
                watch(run._replace(plan=plan))


def run_chains(
    target: Target,
    builder: KernelBuilder,
    plan: dict[str, int],
    *,
    pauses: Callable[[int], Collection[int]] = lambda _: (),
    tuning: Tuning | None = None,
    keep: tuple[str, ...] | None = None,
    progress: bool | None = False,
    resume: Snapshot | None = None,
) -> Generator[Run]:
    """Run the chains of a posterior, yielding the run so far at each pause and at the end.

    `pauses` is given the number of draws in one batch of proposals, and returns the numbers of
    draws per chain at which to yield. If they include 0, the loop also yields after every warm-up
    window. The other keywords are those of `sample`. The ``draws`` in each run's `plan` is the
    number made so far.
    """
    began = time.perf_counter(), devices.processor_time()
    compiler, num_chains, thin = Compiler(), plan["chains"], plan["thin"]
    step = resume.step if resume else 0
    first = done = max(step - plan["warmup"], 0) // thin
    moves, drawing = {}, 0.0

    def run_so_far() -> Run:
        spent = np.subtract((time.perf_counter(), devices.processor_time()), began).tolist()
        wall, cpu = (
            {"compile": compiling, "sample": total - compiling}
            for compiling, total in zip(
                (compiler.seconds, compiler.cpu_seconds), spent, strict=True
            )
        )
        snapshot = Snapshot(chains.step, to_arrays(chains.tuning), chains.states(), source_hash())
        drawn, statistics = _sliced(outputs, np.s_[:, : done - first])
        sizes = plan | {"draws": done}
        return Run(drawn, moves, chains.tuning, sizes, wall, cpu, drawing, snapshot, statistics)

    with jax.enable_x64(True):
        shapes = stored_shapes(target, keep, num_chains, plan["draws"])
        group_size = num_chains // plan.get("superchains", num_chains)
        tuning = first_tuning(builder, target, plan["warmup"], tuning)
        problem = on_host(Problem(target, None, tuning, plan["seed"], group_size))
        to_store = Stored(tuple(shapes), bool(plan.get("sample_stats")))
        chains = Chains(compiler, builder, problem, to_store, num_chains, resume)
    rows = (num_chains, plan["draws"] - first)
    outputs = (
        {quantity: np.empty(rows + x.shape, x.dtype) for quantity, x in shapes.items()},
        {name: np.empty(rows + x.shape[2:], x.dtype) for name, x in chains.statistics.items()},
    )

    stops = {*pauses(math.ceil(chains.steps_per_batch / thin)), plan["draws"]}
    steps_left = plan["warmup"] + plan["draws"] * thin - step
    with progress_bar(num_chains * steps_left, progress) as on_progress:
        for _ in _warm_up(chains, builder, plan["warmup"], on_progress):
            if 0 in stops:
                yield run_so_far()
        for goal in sorted(stop for stop in stops if stop > first):
            resumed = time.perf_counter()
            unfilled = _sliced(outputs, np.s_[:, done - first :])
            counts = chains.advance(goal - done, thin, unfilled, on_progress)
            moves = jax.tree.map(np.add, moves, counts) if moves else counts
            done, drawing = goal, drawing + time.perf_counter() - resumed
            if done < plan["draws"]:
                yield run_so_far()
    yield run_so_far()


def first_tuning(
    builder: KernelBuilder, target: Target, warmup: int, given: Tuning | None = None
) -> Tuning:
    """The tuning that a run starts from: the `given` values, or else the builder's.

    The builder's `constant_tuning` is tried only if there is a warm-up that could reject it.
    """
    if given is not None:
        return dict(given)
    return {**builder.first_tuning(target), **(builder.constant_tuning if warmup else {})}


def _warm_up(
    chains: Chains,
    builder: KernelBuilder,
    num_steps: int,
    on_progress: Callable[[int], object],
) -> Iterator[None]:
    """Run the remaining warm-up, adapting the tuning and yielding after each window."""
    if builder.warm_up is not None and chains.step < num_steps:
        with jax.enable_x64(True):
            chains.warm_up(num_steps)
        on_progress(chains.num_chains * num_steps)
        yield
    for number, total, length in warmup_windows(num_steps, builder.windows, chains.step):
        moves = chains.advance(1, length, ({}, {}), on_progress)
        if builder.adapts:
            with jax.enable_x64(True):
                window = WarmupWindow(number, total, moves, chains.positions())
                chains.retune(adapted(builder, chains.tuning, window))
        yield


def _sliced(outputs: Outputs, index: Any) -> Outputs:
    quantities, statistics = ({name: x[index] for name, x in each.items()} for each in outputs)
    return quantities, statistics


@jax.jit
def _observe_any(target: Target) -> dict[str, Any]:
    """The stored quantities of an arbitrary position, which is traced only for their shapes."""
    return target.observe(target.sample_prior(jax.random.key(0)))


def _bytes_per_draw(shapes: Mapping[str, Any]) -> int:
    return sum(like.size * like.dtype.itemsize for like in shapes.values())


def stored_shapes(
    target: Target, keep: tuple[str, ...] | None, chains: int, draws: int
) -> dict[str, Any]:
    """The shape and dtype of each stored quantity. Raise `InputError` if the run is too large.

    Only the draws are counted, since no other memory grows with the length of a run.
    """
    observed = _observe_any.eval_shape(target)
    shapes = {name: observed[name] for name in keep or observed}
    size = chains * draws * _bytes_per_draw(shapes)
    if size > MAX_STORED_BYTES:
        raise InputError(
            f"{chains:,} chains of {draws:,} draws would store {size / 2**30:,.1f} GiB, and the "
            f"limit is {MAX_STORED_BYTES // 2**30}. Lower chains or draws; thin runs for longer "
            "at no cost in memory."
        )
    return shapes


def warmup_windows(
    num_steps: int, max_windows: int, done: int = 0
) -> Iterator[tuple[int, int, int]]:
    """Divide warm-up into equal windows, and yield ``(number, total, length)`` for each.

    Windows are numbered from 1. The first `done` steps are skipped, for a run that resumes.
    """
    total = min(max_windows, math.ceil(num_steps / _STEPS_PER_WINDOW))
    for number in range(1, total + 1):
        if (stop := number * num_steps // total) > done:
            yield number, total, stop - done
            done = stop


def adapted(builder: KernelBuilder, tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Adapt the tuning to a warm-up window, checking that its shapes and dtypes are unchanged."""
    old = jax.tree.map(lambda leaf: np.asarray(leaf)[()], tuning)
    new = jax.tree.map(np.asarray, dict(builder.adapt(old, window)))
    require_alike(old, new, "Adaptation must keep the form of the tuning (write 1.0 for a real 1)")
    return new
