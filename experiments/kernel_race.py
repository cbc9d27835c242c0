"""The published, reversible, lifted, multiple-try and tuned samplers on the suite.

The middle three share one pair of jumps and the same moves within a dimension, so they differ only
in how they use the pair. The suite gives each the time to reach the known answers. Equally long
runs then give the gain of the lifted and the multiple-try sampler over the reversible one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, tree

from cpjax import kernels
from cpjax.bench import SUITE, Scores, run_suite
from cpjax.files import write_csv
from cpjax.kernels import Index, Jump, Kernel, KernelBuilder, Normal, Partition, Uniform
from cpjax.models import get_model
from cpjax.numerics.random import normal, subkey, uniforms
from cpjax.partition import PartitionTarget
from cpjax.report.text import show_number, show_table
from cpjax.sampling.diagnostics import summarise
from cpjax.sampling.runner import sample
from cpjax.sweeps import script_parser

SPREAD = 0.2


def split_and_merge(target: PartitionTarget) -> tuple[Jump, Jump]:
    """A split pushes a segment's parameters apart, and keeps their mean over its length."""

    def for_split(at: Partition[Any]) -> tuple[Any, Any]:
        return Uniform(0.0, target.end), tree.map(lambda _: Normal(0.0, 2 * SPREAD), at.params)

    def split(at: Partition[Any], drawn: Any) -> tuple[Any, Array]:
        (time, gap), index = drawn, at.segment_at(drawn[0])
        start, stop = at.boundaries[index], at.boundaries[index + 1]
        weight = (time - start) / (stop - start)
        left = tree.map(lambda mean, d: mean - (1 - weight) * d, at.segment(index), gap)
        return at.split(time, left, tree.map(jnp.add, left, gap)), index

    def pair(at: Partition[Any], index: Array) -> tuple[Array, Any, Any]:
        return at.boundaries[index + 1], at.segment(index), at.segment(index + 1)

    def merge(at: Partition[Any], index: Array) -> tuple[Any, Any]:
        time, left, right = pair(at, index)
        weight = (time - at.boundaries[index]) / (at.boundaries[index + 2] - at.boundaries[index])
        mean = tree.map(lambda a, b: weight * a + (1 - weight) * b, left, right)
        return at.merge(index, mean), (time, tree.map(jnp.subtract, right, left))

    return (
        Jump("split", for_split, split, lambda at, drawn: at.segment(at.segment_at(drawn[0]))),
        Jump("merge", lambda at: Index(at.num_changes), merge, pair),
    )


def within_dimension(target: PartitionTarget) -> Kernel:
    """Shift one change, or alter one segment's parameters and the shared ones, at any scale."""

    def propose(rng_key: Array, at: Partition[Any]) -> tuple[Partition[Any], float]:
        for_kind, for_index, for_step, for_scale = uniforms(rng_key, 4)
        is_shift, slots = (for_kind < 0.5) & (at.num_changes > 0), jnp.arange(len(at.boundaries))
        change = 1 + (for_index * at.num_changes).astype(int)
        span = at.boundaries[change + 1] - at.boundaries[change - 1]
        shift = jnp.where(
            is_shift & (slots == change), (for_step - 0.5) * span * 300**-for_scale, 0
        )

        segment = (for_index * (at.num_changes + 1)).astype(int)
        leaves, structure = tree.flatten((at.params, at.shared))
        steps = jnp.where(
            is_shift, 0.0, 30**-for_scale * normal(subkey(rng_key, 0), (len(leaves),))
        )
        params, shared = structure.unflatten(
            leaf + step * (slots[:-1] == segment if leaf.ndim else 1)
            for leaf, step in zip(leaves, steps, strict=True)
        )
        return at._replace(boundaries=at.boundaries + shift, params=params, shared=shared), 0.0

    return kernels.repeat(kernels.metropolis(target.logdensity, propose, "within"), 2)


def with_jumps(name: str, block: Callable[..., Kernel]) -> KernelBuilder:
    """A sampler that uses the pair of jumps by way of this block."""

    def build(target: PartitionTarget, _prepared: None, _tuning: Any) -> Kernel:
        jumps = block(target.logdensity, *split_and_merge(target))
        return kernels.sequence(jumps, within_dimension(target))

    build.__name__ = name
    return KernelBuilder(build, warmup=2000, thin=10)


BUILDERS = {
    "reversible": with_jumps("reversible", kernels.reversible_jump),
    "lifted": with_jumps("lifted", kernels.lifted_jump),
    "multiple_try": with_jumps("multiple_try", kernels.multiple_try_jump),
}


def gains(name: str, target: Any, seed: int, draws: int) -> dict[str, Any]:
    """The ESS of the count in runs of one length, over that of the reversible sampler."""
    sizes = {"seed": seed, "warmup": 5 * draws, "draws": draws, "keep": ("num_changes",)}
    runs = {kernel: sample(target, builder, **sizes) for kernel, builder in BUILDERS.items()}
    mixed = {kernel: summarise(run.draws)["num_changes"] for kernel, run in runs.items()}
    split = runs["reversible"].moves["split"]
    row: dict[str, Any] = {
        "problem": name,
        "splits accepted": np.sum(split.accepted) / np.sum(split.proposed),
        "highest R-hat": max(each["r_hat"] for each in mixed.values()),
        "reversible ESS": mixed["reversible"]["ess"],
    }
    for kernel in ("lifted", "multiple_try"):
        row[f"{kernel}, a step"] = gain = mixed[kernel]["ess"] / mixed["reversible"]["ess"]
        cost = runs[kernel].cpu_seconds["sample"] / runs["reversible"].cpu_seconds["sample"]
        row[f"{kernel}, a second"] = gain / cost
    return row


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    parser.add_argument("--seconds", type=float, default=16.0, help="for each kernel and problem")
    arguments, model = parser.parse_args(argv), get_model("segments")
    problems = [problem for problem in SUITE.values() if problem.model == model.name]
    seconds, draws = (1.0, 200) if arguments.quick else (arguments.seconds, 2000)

    scores, rows = [], []
    for problem in problems[1:2] if arguments.quick else problems:
        with jax.enable_x64(True):
            settings = model.settings(data := problem.data(), **problem.settings)
            target = model.target(data, settings)
        racing = [*model.kernels_for(settings), *BUILDERS.values()]
        scores += run_suite(racing, problem.name, seconds=seconds, seed=arguments.seed).scores
        if settings["num_changes"] is None:
            rows.append(gains(problem.name, target, arguments.seed, draws))
            write_csv(arguments.out / "gains.csv", rows)
    Scores(scores).plot(arguments.out / "race.png")
    times = [{"problem": x.problem, "kernel": x.sampler, "s": x.seconds_to_reach()} for x in scores]
    write_csv(arguments.out / "results.csv", times)
    cells = [[x if isinstance(x, str) else show_number(x) for x in row.values()] for row in rows]
    print(Scores(scores), "", *show_table([list(rows[0]), *cells]), sep="\n")


if __name__ == "__main__":
    main()
