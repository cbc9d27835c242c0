"""Batched sampling of posteriors with the same shapes, in runs that keep doubling in length."""

from collections.abc import Generator, Sequence

import jax
import numpy as np

from cpjax.kernels.base import KernelBuilder
from cpjax.numerics import devices
from cpjax.sampling.runner import Run, run_chains
from cpjax.target import Target

# A batch has this many posteriors. Larger batches amortise the overhead of each operation, but all
# their members run until the slowest has converged.
_CPU_BATCH, _ACCELERATOR_BATCH = 8, 32
# A target with more values than this fills a core by itself, so it is not batched.
_LARGE_TARGET = 20_000
# Convergence is first tested at this many draws per chain. Testing sooner would seldom find enough
# effective draws, and testing later would waste draws on easy posteriors.
_FIRST_DRAWS = 256


def batch_size(target: Target) -> int:
    """The number of posteriors with this target's shapes to sample at once.

    It depends only on the shapes and the device, not on how many cells there are. So one compiled
    program serves them all, and a cell's rounding errors do not depend on the rest of the study.
    """
    if sum(map(np.size, jax.tree.leaves(target))) > _LARGE_TARGET:
        return 1
    return _ACCELERATOR_BATCH if devices.on_accelerator() else _CPU_BATCH


def sample_batch(
    targets: Sequence[Target], seeds: Sequence[int], builder: KernelBuilder, plan: dict[str, int]
) -> Generator[list[Run]]:
    """Yield each target's run so far, at `_FIRST_DRAWS` draws, at each doubling, and at the end."""
    pauses = [_FIRST_DRAWS << n for n in range((plan["draws"] // _FIRST_DRAWS).bit_length())]
    size = batch_size(targets[0])
    return run_chains(
        targets, seeds, builder.for_short_runs, plan, pauses=lambda _: pauses, batch_size=size
    )
