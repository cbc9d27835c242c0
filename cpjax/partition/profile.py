"""The *profile* of a cell: the density of a change's time within it.

Given its neighbours at a and b, and the free parameters of the segments on its two sides, a change
at t has a density in proportion to f(a, t) f(t, b), where f is a segment's collapsed factor in the
posterior. That curve is cheap to evaluate at every subcell, and hardly depends on exactly where a
and b are. So one curve, for the likeliest neighbours, lets a few dozen cells propose changes as
well as hundreds would.
"""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import materialize
from cpjax.partition.coordinates import Coordinates
from cpjax.partition.grid import Grid
from cpjax.partition.sums import running_sums
from cpjax.partition.target import PartitionTarget


def log_profiles(
    target: PartitionTarget, shared: Coordinates, grid: Grid, neighbours: Array, free: Array
) -> Array:
    """Return the log density at the middle of each subcell, less that at its cell's site.

    `neighbours` has the shape (C, 2), with the sites before and after each cell. `free` has the
    shape (C, 2, D), with the free coordinates of the segments that lead to them.
    """
    target = target.with_history(shared)
    middles = (grid.times[:, 1:] + grid.times[:, :-1]) / 2
    cuts = target.locate(jnp.column_stack([middles, grid.sites]))
    ends = target.locate(grid.sites[neighbours])

    def log_factor(start: Cut, stop: Cut, free: Array) -> Array:
        segment = target.series.between(start, stop)
        value = target.collapse(free, shared, segment, jnp.zeros(())).log_envelope
        return value + target.changes.log_length_weight(start.time, stop.time)  # pyright: ignore

    def both_sides(cut: Cut, ends: Cut, free: Array) -> Array:
        starts = Cut(*(jnp.stack([end[0], own]) for own, end in zip(cut, ends, strict=True)))
        stops = Cut(*(jnp.stack([own, end[1]]) for own, end in zip(cut, ends, strict=True)))
        return jnp.sum(jax.vmap(log_factor)(starts, stops, free))

    logs = jax.vmap(jax.vmap(both_sides, (0, None, None)))(cuts, ends, free)
    if target.likelihood.log_density is not None:
        logs += target.weigh(running_sums(target, shared, cuts.num_before, free))
    relative = materialize(logs[:, :-1] - logs[:, -1:])
    return jnp.where(jnp.isnan(relative), 0.0, jnp.clip(relative, -1e6, 1e6))
