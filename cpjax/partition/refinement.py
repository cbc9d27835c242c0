"""Rounds of tabulation, each on a grid that suits the posterior which the last one found."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.numerics.arrays import PyTree, count_at_most, map_first
from cpjax.partition.coordinates import by_name, centres_and_scales
from cpjax.partition.evidence import (
    TABLE_NODES,
    approximate,
    map_segment_densities,
    proposal_at,
    segment_factors,
)
from cpjax.partition.grid import Grid, need_for_subcells, pair_index, spread_edges, time_at_rank
from cpjax.partition.profile import Anchor, Profile, make_profile
from cpjax.partition.recursion import Messages
from cpjax.partition.shared import Location
from cpjax.partition.sizes import GridConfig
from cpjax.partition.target import PartitionTarget

_ODDS_OF_ONE_MORE = 10.0  # roughly a count's weight over the last one's, in a window of length 1


class Survey(NamedTuple):
    """What one round has learnt of the posterior, which is all that the next one starts from.

    Attributes
    ----------
    ranks, edges
        The edges of the subcells, by rank and in time.
    mass
        The expected number of changes in each subcell, with a guess at any that the cells hide.
    anchors
        One for each cell.
    location
        That of the shared parameters.
    """

    ranks: Array
    edges: Array
    mass: Array
    num_changes: Array
    anchors: Anchor
    location: Location

    def spread(self, target: PartitionTarget, count: Any) -> tuple[Array, Array]:
        """The ranks and the times of the edges of `count` subcells that suit this survey."""
        need = need_for_subcells(self.ranks, self.edges, self.mass)
        ranks = spread_edges(self.ranks, need, count)
        return ranks, time_at_rank(ranks, target.knots, target.end)


class Tabulation(NamedTuple):
    """The rest of a round's work. The last three fields have a row for each of the `nodes`."""

    profiles: Profile
    cell_mass: Array
    nodes: Array
    log_segment: Array
    proposals: PyTree
    messages: Messages


def shared_prior(target: PartitionTarget) -> Location:
    """The bulk of the prior of the shared parameters."""
    return Location(*centres_and_scales(target.axes(target.shared_names)))


def refine(
    target: PartitionTarget, config: GridConfig, *, has_outer_nodes: bool
) -> tuple[Survey, Tabulation]:
    """The last round's results. Only that round tabulates at any outer nodes, which guide none."""
    if target.likelihood.approximate is not None:
        target = target.replace(series=target.likelihood.approximate(target.series))
    first, one_round = _even_survey(target, config), jax.jit(partial(_round, target, config))
    # Starting from blanks puts one copy of a round in the program, not two.
    blanks = jax.tree.map(jnp.zeros_like, one_round.eval_shape(first, jnp.asarray(True))[1])

    def turn(number: Array, carry: tuple[Survey, Tabulation]) -> tuple[Survey, Tabulation]:
        is_last = number == config.rounds - 1
        return one_round(carry[0], jnp.asarray(is_last & has_outer_nodes, bool))

    return lax.fori_loop(0, config.rounds, turn, (first, blanks))


def _even_survey(target: PartitionTarget, config: GridConfig) -> Survey:
    last_rank, size = jnp.sum(jnp.isfinite(target.knots)) + 1.0, config.cells * config.subcells
    numbers = np.arange(size + 1)
    ranks = jnp.minimum(numbers, last_rank) if config.is_exact else numbers / size * last_rank
    edges = time_at_rank(ranks, target.knots, target.end)
    shapes = ((3,), (2, len(target.free_names)), ())
    unknown = Anchor(*(jnp.zeros((config.cells, *shape)) for shape in shapes))
    return Survey(ranks, edges, jnp.zeros(size), jnp.ones(()), unknown, shared_prior(target))


def _round(
    target: PartitionTarget, config: GridConfig, old: Survey, has_outer_nodes: Array
) -> tuple[Survey, Tabulation]:
    ranks, edges = old.ranks, old.edges
    if not config.is_exact:
        ranks, edges = old.spread(target, config.cells_for(old.num_changes) * config.subcells)
    profiles = _profiles(target, old, edges, config.subcells)
    grid, axes = Grid(edges[:: config.subcells], profiles.point), target.axes(target.free_names)

    def tabulate(node: Array) -> tuple[Array, tuple[Any, ...]]:
        shared = by_name(node, target.shared_names)
        log_evidence, proposals = map_segment_densities(
            partial(approximate, axes), target, grid, shared, axes, TABLE_NODES, is_exact=False
        )
        log_segment = segment_factors(target, grid, profiles.log_width, log_evidence)
        messages = Messages.of(log_segment, target.changes.log_count_weights)
        log_posterior = logsumexp(messages.log_joint) + target.log_shared_factor(shared)
        return log_posterior, (log_segment, proposals, messages)

    inner = old.location.nodes()
    nodes = jnp.concatenate([inner, old.location.outer_nodes(shared_prior(target).scale)])
    count = jnp.where(has_outer_nodes, len(nodes), len(inner))
    log_posterior, tables = map_first(tabulate, nodes, count)
    log_posterior = log_posterior[: len(inner)]
    best = jnp.nanargmax(log_posterior) if target.shared_names else 0
    log_segment, messages = jax.tree.map(lambda leaf: leaf[best], (tables[0], tables[2]))

    log_mass = jnp.nan_to_num(messages.log_changes_per_cell(), nan=-np.inf)
    before, after = messages.likeliest_neighbours(log_segment, target.changes.log_count_weights)
    cells, (starts, stops) = np.arange(config.cells), grid.sites()
    sides = jnp.column_stack([before, cells + 1]), jnp.column_stack([cells, after])
    anchors = Anchor(
        jnp.column_stack([starts.time[before], grid.points, stops.time[after]]),
        jax.vmap(jax.vmap(lambda pair: proposal_at(tables[1], best, pair).centre))(
            pair_index(*sides, config.cells)
        ),
        log_mass - profiles.log_width,
    )
    cell_mass = jnp.exp(log_mass)
    # The table cannot see a short segment inside one cell, until the next grid has edges there.
    bursts = jnp.minimum(jnp.exp(profiles.log_bursts) * _ODDS_OF_ONE_MORE / target.end**2, 1.0)
    mass = cell_mass[:, None] * profiles.probabilities + jnp.nan_to_num(bursts)
    location = old.location.refit(log_posterior)
    survey = Survey(ranks, edges, mass.ravel(), jnp.sum(cell_mass), anchors, location)
    return survey, Tabulation(profiles, cell_mass, nodes, *tables)


def _profiles(target: PartitionTarget, old: Survey, edges: Array, num_subcells: int) -> Profile:
    """Each new cell's, from the anchors of the old cell at its middle and of one on each side."""
    starts, widths = (x.reshape(-1, num_subcells) for x in (edges[:-1], jnp.diff(edges)))
    if num_subcells == 1:
        return jax.vmap(Profile.undivided)(starts, widths)
    samples = starts[:, np.array([0, num_subcells // 2, num_subcells - 1])]
    first, middle, last = ((count_at_most(old.edges, samples) - 1) // num_subcells).T
    near = jnp.column_stack([jnp.minimum(first, middle - 1), middle, jnp.maximum(last, middle + 1)])
    anchors = jax.tree.map(lambda leaf: jnp.take(leaf, near, axis=0, mode="clip"), old.anchors)
    shared = by_name(old.location.centre, target.shared_names)
    return jax.vmap(partial(make_profile, target, shared))(starts, widths, anchors)
