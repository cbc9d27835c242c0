"""The *profile* of a cell: the density of a change's time within it.

A change at t has a density in proportion to the product of two sums: of f(a, t) over the earlier
neighbours a, and of f(t, b) over the later ones b, where f is a segment's collapsed factor in the
posterior. Two neighbours on each side, each with the modes of its segment's free parameters, give
nearly the same curve. That is cheap to evaluate at every subcell, and lets a few dozen cells
propose changes as well as hundreds would.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import log_add_exp, materialize, select
from cpjax.partition.coordinates import Coordinates
from cpjax.partition.grid import Grid
from cpjax.partition.recursion import Marginals
from cpjax.partition.sums import running_sums
from cpjax.partition.target import PartitionTarget


def log_profiles(
    target: PartitionTarget, shared: Coordinates, grid: Grid, marginals: Marginals, free: Array
) -> Array:
    """Return the log density at the middle of each subcell, less that at its cell's site.

    `free` has the axes (cell, side, neighbour, coordinate), and holds the free coordinates of the
    segment that leads to each neighbour.
    """
    target = target.with_history(shared)
    middles = (grid.times[:, 1:] + grid.times[:, :-1]) / 2
    cuts = target.locate(jnp.column_stack([middles, grid.sites]))
    pairs = zip(marginals.previous, marginals.following, strict=True)
    sites, flows = (jnp.stack(pair, axis=1) for pair in pairs)
    is_before = np.array([True, False])[:, None, None]

    def log_factor(start: Cut, stop: Cut, free: Array) -> Array:
        segment = target.series.between(start, stop)
        value = target.collapse(free, shared, segment, jnp.zeros(())).log_envelope
        return value + target.changes.log_length_weight(start.time, stop.time)  # pyright: ignore

    # These arrays have the axes (cell, side, neighbour, subcell).
    own = Cut(*(x[:, None, None] for x in cuts))
    other = Cut(*(x[..., None] for x in target.locate(grid.sites[sites])))
    starts, stops = select(is_before, other, own), select(is_before, own, other)
    logs = jax.vmap(jax.vmap(jax.vmap(jax.vmap(log_factor, (0, 0, None)))))(starts, stops, free)
    if target.likelihood.log_density is not None:
        sums = target.weigh(running_sums(target, shared, cuts.num_before, free))
        logs += jnp.where(is_before, sums, -sums)
    relative = materialize(logs[..., :-1] - logs[..., -1:])
    far, near = relative[:, :, 0], relative[:, :, 1]
    # The likeliest neighbour stands for all the flow but the near one's.
    share = jnp.nan_to_num(flows[:, :, 1] / marginals.masses[:, None]).clip(1e-30, 0.5)[..., None]
    near = jnp.where(jnp.isnan(near), -jnp.inf, near + jnp.log(share))
    both = jnp.sum(log_add_exp(far + jnp.log1p(-share), near), axis=1)
    return jnp.where(jnp.isnan(both), 0.0, jnp.clip(both, -1e6, 1e6))
