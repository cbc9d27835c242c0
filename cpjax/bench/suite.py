"""Run kernels on the problems of the benchmark suite, and score them."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import jax
import numpy as np

from cpjax.bench.problems import SUITE, Problem
from cpjax.bench.scores import DEFAULT_ERROR, Score, Scores, get_problem, largest_error
from cpjax.errors import describe
from cpjax.models import MODELS
from cpjax.numerics.devices import processor_time
from cpjax.predictive.subsample import Draws
from cpjax.sampling.progress import progress_bar
from cpjax.sampling.runner import configure_run, run_chains, stored_shapes
from cpjax.sampling.specification import FitSpec, KernelChoice, get_kernels
from cpjax.settings import fraction, positive, random_seed, whole_number

# The draws per chain at which a run is first scored. With many more, a fast kernel would reach the
# error before it was first timed.
_FIRST_DRAWS = 16
# The warm-up of the untimed first run. It is long enough to choose the same program as a full one.
_UNTIMED_STEPS = 256
# The limit on the values that one run stores (128 MiB), since all the runs are held at once.
_MAX_VALUES = 2**24


def run_suite(
    kernels: Sequence[KernelChoice] | None = None,
    problems: Sequence[str] | None = None,
    *,
    error: float = DEFAULT_ERROR,
    seconds: float = 10.0,
    runs: int = 4,
    seed: int = 0,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    progress: bool | None = None,
) -> Scores:
    """Score kernels by the CPU time that they need to estimate known probabilities accurately.

    Each kernel makes several independent runs on each problem. The runs double in length until
    their error, as `Score` defines it, has been within `error` twice in a row, or until another
    doubling would exceed `seconds`. Times include any tables that a kernel prepares and its
    warm-up, but not compilation.

    Parameters
    ----------
    kernels
        The kernels to score, each a name, ``"file.py:name"`` or a kernel builder. None means every
        kernel of each problem's model. A kernel that raises an exception while sampling a problem
        is listed as having failed there.
    problems
        Names in `SUITE`. None means all of them.
    error
        The root mean square error to reach in every known probability.
    seconds
        The CPU time for one kernel on one problem, shared among its runs.
    runs
        The number of independent runs from which the error is estimated.
    seed
        The seed of the first run. Each later run takes the next integer.
    chains, warmup, thin
        The chains of a run, the steps before its first draw, and the steps per draw. None means
        each kernel's own default.
    progress
        Whether to show a progress bar. With None, one appears in a terminal once the work proves
        long.

    Returns
    -------
    Scores
        A score for each kernel on each problem. Print it for a table.

    Raises
    ------
    InputError
        If an argument is invalid, or if a kernel's name is not one that a problem's model has.

    Examples
    --------
    >>> from cpjax.bench import run_suite
    >>> (score,) = run_suite(["tuned"], ["faults"], seconds=1.0).scores
    >>> score.problem, score.sampler, score.errors[-1] < 0.2
    ('faults', 'tuned', True)
    """
    error, seconds = fraction("error", positive("error", error)), positive("seconds", seconds)
    first_seed, runs = random_seed("seed", seed), whole_number(1, 1000)("runs", runs)
    kernels = [kernels] if isinstance(kernels, str) or callable(kernels) else kernels
    selected = list(
        map(get_problem, [problems] if isinstance(problems, str) else problems or SUITE)
    )
    sizes = {"chains": chains, "warmup": warmup, "thin": thin}
    seeds = range(first_seed, first_seed + runs)
    scores: list[Score] = []
    with progress_bar(len(selected), progress, "problems") as on_progress:
        for problem in selected:
            for spec in _specs(problem, kernels):
                with jax.enable_x64(True):
                    config = configure_run(spec.target, spec.builder, **sizes)
                try:
                    curve = _curve(problem, spec, config, seeds, error, seconds)
                    scores.append(Score(problem.name, spec.kernel, *curve))
                except Exception as fault:  # A user's kernel may suit only some of the problems.
                    scores.append(Score(problem.name, spec.kernel, failure=describe(fault)))
            on_progress(1)
    return Scores(scores, error)


def _specs(problem: Problem, kernels: Sequence[KernelChoice] | None) -> list[FitSpec]:
    """Build the fit specification of a problem for each kernel."""
    model, data = MODELS[problem.model], problem.data()
    with jax.enable_x64(True):
        settings = model.settings(data, **problem.settings)
        target = model.target(data, settings)
    builders = get_kernels(model, settings, kernels)
    return [FitSpec(model, data, settings, *named, target) for named in builders.items()]


def _curve(
    problem: Problem,
    spec: FitSpec,
    config: dict[str, Any],
    seeds: Sequence[int],
    target_error: float,
    budget: float,
) -> tuple[tuple[float, ...], tuple[float, ...], str]:
    """Lengthen a run for each seed until the error is small enough or the CPU budget is spent.

    Returns the `cpu_seconds`, `errors` and `worst` of a `Score`.
    """
    keep = tuple(dict.fromkeys(answer.quantity for answer in problem.answers))
    times, errors, worst = [], [], ""
    # The first use of a program pays for tracing and loading, which is no part of sampling.
    spec.sample(**config | {"warmup": min(config["warmup"], _UNTIMED_STEPS), "draws": 1}, keep=keep)
    with ExitStack() as stack:
        runs = [stack.enter_context(closing(_doubling(spec, config, keep, each))) for each in seeds]
        for stage in zip(*runs, strict=True):
            spent, draws = zip(*stage, strict=True)
            error, worst = largest_error(problem, draws)
            times.append(float(np.mean(spent)))
            errors.append(error)
            if 2 * sum(spent) > budget or (len(errors) > 1 and max(errors[-2:]) <= target_error):
                break
    return tuple(times), tuple(errors), worst


def _doubling(
    spec: FitSpec, config: dict[str, int], keep: tuple[str, ...], seed: int
) -> Generator[tuple[float, Draws]]:
    """Run one set of chains, yielding the CPU time and all draws so far whenever those double."""
    with jax.enable_x64(True):
        size = sum(like.size for like in stored_shapes(spec.target, keep, 1, 1).values())
    max_draws = max(_MAX_VALUES // (size * config["chains"]), 1)

    def pauses(draws_per_batch: int) -> list[int]:
        first = max(draws_per_batch, _FIRST_DRAWS)
        return [first << doubling for doubling in range((max_draws // first).bit_length())]

    config = config | {"seed": seed, "draws": max_draws}
    stages = run_chains(spec.target, spec.builder, config, pauses=pauses, keep=keep)
    with closing(stages):
        spent, resumed = 0.0, processor_time()
        for run in stages:
            spent += processor_time() - resumed
            yield (
                spent - run.cpu_seconds["compile"],
                spec.model.tidy(spec.data, spec.settings, run.draws),
            )
            resumed = processor_time()
