"""The engine's sampler: Metropolis-Hastings with proposals from a table of the posterior.

The other modules supply the parts:

- `grid` divides the window into cells, and `bursts` finds what those would hide.
- `evidence` and `sums` integrate out the parameters of the segment between each pair of cells.
- `recursion` sums over all partitions of the grid.
- `profile` finds where a change lies within its cell, and `shared` handles shared parameters.
- `refinement` repeats all that on finer grids, and makes the `table`.
- `paths` draws segments from the table and weighs them, with `expansions` for long sums.
- `whole` and `windows` are the kernels for few changes and for many.
"""

from typing import Any

from jax import Array

from cpjax.kernels.base import Kernel, KernelBuilder, Tuning, WarmupWindow
from cpjax.kernels.compose import repeat, sequence
from cpjax.kernels.partition import Partition
from cpjax.numerics.arrays import namespace
from cpjax.numerics.random import subkey
from cpjax.partition.paths import typical_position
from cpjax.partition.refinement import make_rough_table, make_table
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget
from cpjax.partition.whole import whole_partition
from cpjax.partition.windows import redraw_shared, redraw_windows

# A step has enough sweeps to accept about this many. With far fewer, stored draws would repeat, and
# with far more, the sampler would discard nearly independent ones.
_ACCEPTED_PER_STEP = 0.9
# The cap bounds the cost of a step when the table is poor.
_MAX_SWEEPS = 32
# The windows' anchors stay, so their sweep counts for only this much of one over the whole series.
_REDRAWN_BY_WINDOWS = 0.5


def _build(target: PartitionTarget, table: Table, tuning: Tuning) -> Kernel:
    if table.is_counting:
        return repeat(whole_partition(target, table), tuning["sweeps"])
    sweep = repeat(redraw_windows(target, table), tuning["sweeps"])
    return sequence(redraw_shared(target, table), sweep) if target.shared_priors else sweep


def _start(target: PartitionTarget, table: Table, rng_key: Array) -> Partition[Any]:
    """Draw a start from the table, which is wider than the posterior."""
    point = table.shared.draw(subkey(rng_key, 0))[0]
    position = typical_position(target, table, subkey(rng_key, 1), point)
    return target.redraw_conjugates(subkey(rng_key, 2), position)


def _adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Set the number of sweeps in a step from the fraction of them that were accepted."""
    acceptance = _REDRAWN_BY_WINDOWS if "window" in window.moves else 1.0
    for name in sorted(window.moves.keys() & {"partition", "window", "count"}):
        acceptance *= window.acceptance(name)
    xp = namespace(acceptance)
    sweeps = _ACCEPTED_PER_STEP / xp.maximum(acceptance, _ACCEPTED_PER_STEP / _MAX_SWEEPS)
    return {"sweeps": xp.round(xp.nan_to_num(sweeps, nan=1)).astype(int)}


tuned = KernelBuilder(
    _build,
    prepare=make_table,
    prepare_roughly=make_rough_table,
    start=_start,
    tuning={"sweeps": 1},
    adapt=_adapt,
    # A chain starts from the table, and forgets its start at its first acceptance.
    warmup=64,
    windows=1,
    # Each simulated problem needs its own table, so the check has few problems and many chains.
    check_size=(640, 16, 16),
)
r"""The default kernel builder of the model `segments`, for any `PartitionTarget`.

Before sampling, it tabulates an approximate posterior $q$ on an adaptive grid of change times, by
the recursion of Fearnhead (2006). A sweep then draws changes and parameters from $q$, and accepts
the draw $y$ in place of the position $x$ with probability

$$
\min\left(1, \frac{\pi(y) q(x)}{\pi(x) q(y)}\right),
$$

where $\pi$ is the exact posterior. So errors in the table slow the chains, but do not change the
distribution that they converge to.

If `max_changes` is at most 20, a sweep redraws the whole position, as the move `partition`.
Otherwise it redraws a few changes in each of many windows, as the moves `window` and `count`, and
the move `shared` redraws any shared parameters. Warm-up sets `sweeps`, the number in a step.

Examples
--------
>>> from cpjax.models.segments import Segments
>>> from cpjax.partition import tuned
>>> Segments.kernels["tuned"] is tuned
True
>>> tuned.chains, tuned.warmup, tuned.draws
(32, 64, 1000)

References
----------
Fearnhead (2006).
"""
