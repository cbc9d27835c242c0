"""An approximate posterior on a grid, from which whole partitions are drawn."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.approximations.base import Proposal
from cpjax.numerics.arrays import PyTree, count_at_most, map_stacked, materialize
from cpjax.partition.coordinates import centres_and_scales
from cpjax.partition.evidence import proposal_at
from cpjax.partition.grid import pair_index
from cpjax.partition.refinement import refine, shared_prior
from cpjax.partition.shared import Location
from cpjax.partition.sizes import GridConfig, grid_config
from cpjax.partition.target import PartitionTarget
from cpjax.partition.transitions import Transitions

# A change with unusual neighbours has another profile, so some are proposed evenly over their cell:
# about this many in a whole partition, and this much more mass in each cell, up to half of it.
_EVEN_CHANGES, _EVEN_MASS = 0.2, 1e-3
_EVEN_IF_CROWDED = (0.7, 0.5, 0.2, 0.0)  # the least share, by the distance to another change


class PartitionTable(NamedTuple):
    """The tables at each node of the shared parameters, on one grid.

    Attributes
    ----------
    edges
        Those of the subcells.
    subcell_cdf, subcell_density
        The proposal for a change within each cell: its distribution function by subcell, and its
        density there. Both have a leading axis over `crowding`.
    transitions, proposals
        For each node, the proposals of the cells and of each segment's free parameters.
    nodes, shared
        The shared coordinates of each table, and the location that was fitted to their evidence.
    prior_scales, shared_prior_scales
        The spread of the prior of each free parameter, and of each shared one.
    """

    edges: Array
    subcell_cdf: Array
    subcell_density: Array
    transitions: Transitions
    proposals: PyTree
    nodes: Array
    shared: Location
    prior_scales: Array
    shared_prior_scales: Array

    def nearest_node(self, shared: Array) -> Array | int:
        """The node whose table serves this vector of shared coordinates."""
        if not len(shared):
            return 0
        distances = (self.nodes - shared) / self.shared.scale
        return materialize(jnp.argmin(jnp.sum(distances**2, axis=1)).astype(jnp.int32))

    def subcell_at(self, time: Array) -> Array:
        """The subcell that holds a time before the end."""
        return count_at_most(self.edges, time) - 1

    def sites_of(self, boundaries: Array) -> tuple[Array, Array]:
        """The start and stop sites of the segments between consecutive `boundaries`."""
        _, num_cells, num_subcells = self.subcell_cdf.shape
        cells = self.subcell_at(boundaries) // num_subcells
        starts = jnp.where(boundaries > 0, cells + 1, 0)
        stops = jnp.where(boundaries < self.edges[-1], cells, num_cells)
        return starts[..., :-1], stops[..., 1:]

    def crowding(self, before: Array, cell: Array, after: Array) -> Array:
        """The cells from a change to the nearer of a start site and a stop site, up to a limit."""
        _, num_cells, _ = self.subcell_cdf.shape
        apart = jnp.minimum(
            cell + 1 - before, jnp.where(after < num_cells, after - cell, num_cells)
        )
        return jnp.clip(apart, 0, len(self.subcell_cdf) - 1)

    def proposal(
        self,
        target: PartitionTarget,
        node: ArrayLike,
        start: Array,
        stop: Array,
        is_empty: ArrayLike = False,
    ) -> Proposal:
        """That of the free parameters of a segment between two sites.

        Even one observation can rule out most of a vague prior. So a segment that is known to hold
        none gets the proposal of a pair with no length, which is the prior.
        """
        pair = jnp.where(is_empty, 1, start), jnp.where(is_empty, 0, stop)
        return proposal_at(
            target, self.proposals, node, pair_index(*pair, self.subcell_cdf.shape[1])
        )


def make_table(target: PartitionTarget, config: GridConfig | None = None) -> PartitionTable:
    """Refine a grid, and turn the last round's sums into proposals."""
    survey, last = refine(target, config or grid_config(target), has_outer_nodes=True)
    widths = jnp.diff(survey.edges).reshape(last.profiles.probabilities.shape)
    share = _EVEN_CHANGES / (1 + survey.num_changes) + _EVEN_MASS / last.cell_mass[:, None]
    share = jnp.maximum(jnp.fmin(share, 0.5), jnp.array(_EVEN_IF_CROWDED)[:, None, None])
    even = widths / jnp.sum(widths, axis=1, keepdims=True)
    probabilities = jnp.nan_to_num((1 - share) * last.profiles.probabilities + share * even)
    transitions = partial(Transitions.of, every_count=target.changes.has_min_length)
    return PartitionTable(
        edges=survey.edges,
        subcell_cdf=jnp.cumsum(probabilities, axis=-1),
        subcell_density=(probabilities / widths).reshape(len(share), -1),
        transitions=map_stacked(
            lax.map,
            lambda own: transitions(*own),
            (last.log_segment, last.messages),
        ),
        proposals=last.proposals,
        nodes=last.nodes,
        shared=survey.location,
        prior_scales=centres_and_scales(target.axes(target.free_names))[1],
        shared_prior_scales=shared_prior(target).scale,
    )


def make_rough_table(target: PartitionTarget) -> PartitionTable:
    """A table for a run of a few thousand steps, which a fine one would outlast."""
    return make_table(target, grid_config(target, is_rough=True))
