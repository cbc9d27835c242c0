"""Building the table, by rounds that each tabulate the posterior on a finer grid.

A round does the following:

1. It adds the edges that the last round asked for (`grid`).
2. At each node of the shared parameters, it fits every segment in the band (`evidence`), and sums
   over all partitions (`recursion`).
3. At the best node, it finds the density of a change within each cell (`profile`). That shows which
   cells are too wide.
4. It moves the nodes, if they miss the posterior of the shared parameters (`shared`).

The rounds stop once there is little left to gain. After the first round, and once more before they
stop, the series is searched for `bursts`.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.approximations.tabulated import Axes, Tabulated, is_resolved, log_masses
from cpjax.numerics.arrays import count_at_most, get_row, map_stacked, select
from cpjax.numerics.random import subkey
from cpjax.partition import bursts
from cpjax.partition.coordinates import by_name
from cpjax.partition.evidence import BLOCK, tabulate_band
from cpjax.partition.expansions import Expansions, is_worthwhile
from cpjax.partition.grid import Candidates, Grid
from cpjax.partition.paths import typical_position
from cpjax.partition.profile import log_profiles
from cpjax.partition.recursion import (
    NEVER,
    Layers,
    Marginals,
    Messages,
    backward,
    forward,
)
from cpjax.partition.shared import (
    PROBE_NODES,
    SharedProposal,
    fit_axes,
    integrate_across,
    moved_along,
    nodes_on,
    probes_off,
)
from cpjax.partition.sums import site_sums
from cpjax.partition.table import Table, cumulative_ticks
from cpjax.partition.target import PartitionTarget

MAX_COUNTED = 20
"""Up to this cap on the changes, the table has a layer for each number of them."""


# A series is short if its padded length is at most this.
_SHORT = 257
# A grid has space for some spare cells, and more for each change that the cap allows. Cells are
# rationed so that the band spans at least this many expected changes, and a longer segment is then
# very improbable.
_SPARE_CELLS, _CELLS_PER_CHANGE, _CHANGES_PER_BAND = 16, 20, 6
# A cell's profile alters its weight within these limits, in nats. Too low a weight can trap a
# chain, whereas too high a one only wastes proposals.
_MIN_LOG_CORRECTION, _MAX_LOG_CORRECTION = -0.5, 4.0
# A change with unusual neighbours does not follow its cell's profile. So about this fraction of the
# paths ignore one profile, and a quarter as many take one step that the table finds improbable.
_DEFENSIVE = 0.1
# Cells that expect fewer changes than this may be merged.
_UNUSED = 1e-8
# The partitions from which the shared coordinates' line is chosen.
_PILOTS = 16
# The shared coordinates are taken to be near their peak from this round on, counting from 0.
_SETTLED = 2
# The rounds go on until the shared coordinates' posterior spans effectively this many nodes.
_NODES_TO_SPAN = 2.4
# Interpolation needs atoms on both sides of a mode. These are in standard deviations.
_ATOM_OFFSETS = np.array([-2.0, 2.0, -12.0, 12.0, 0.0])


class Resolution(NamedTuple):
    """How finely to tabulate. This trades the table's cost against acceptance, and nothing else.

    Attributes
    ----------
    first_cells
        The cells of the first grid, which are even in rank.
    max_cells
        The padded number of cells, including the two ends of the window.
    subcells
        The number in each cell. It is a power of two, so that they nest in halves.
    tolerance
        The least gain for which an edge is added.
    band
        The most cells that a tabulated segment may span.
    max_rounds
        The most times that the posterior is tabulated.
    """

    first_cells: int
    max_cells: int
    subcells: int
    tolerance: float
    band: int = 192
    max_rounds: int = 20

    @classmethod
    def of(cls, target: PartitionTarget, *, is_rough: bool = False) -> Self:
        """Choose one that repays its cost in a default run, or in a short one if `is_rough`."""
        knots, changes = len(target.knots), target.max_changes
        if knots <= _SHORT and changes <= MAX_COUNTED:
            return cls(20, 64, 8, 0.05) if is_rough else cls(32, 160, 8, 0.05)
        most = _SPARE_CELLS + _CELLS_PER_CHANGE * changes
        most = min(most, (1 + target.changes.is_continuous) * knots + 2)
        return cls(min(32, most // 2), most + -most % BLOCK, 32, 0.07)


class Round(NamedTuple):
    """The results of one round, for M nodes, C cells and a band of B.

    Attributes
    ----------
    grid, axes
        The cells, and the axes of the shared coordinates, on which it tabulated.
    log_entries, proposals
        With leading axes (M, C, B): the results of `tabulate_band` at each node.
    log_odds
        Shape (M,): the odds of a change, if there is a single layer.
    log_values
        Shape (M,): the log posterior at each node.
    masses, log_profiles
        The expected number of changes in each cell, and each cell's profile.
    modes, spreads
        Shape (C, 2, D): the free coordinates on each side of a change in each cell, and roughly
        their standard deviations.
    riskiest
        The axis along which the tables most need to follow the shared coordinates.
    across
        The field of `SharedProposal`.
    """

    grid: Grid
    axes: Axes
    log_entries: Array
    proposals: Tabulated | None
    log_odds: Array
    log_values: Array
    masses: Array
    log_profiles: Array
    modes: Array
    spreads: Array
    riskiest: Array
    across: Tabulated | None = None

    def typical_modes(self, count: int) -> Array:
        """Return `count` points near the modes, from cells that are spread over the grid."""
        numbers = np.arange(count)
        chosen = 1 + numbers * (self.grid.end - 1) // count, numbers % 2
        offsets = np.resize(_ATOM_OFFSETS, (count, 1)) if self.modes.shape[-1] == 1 else 0.0
        return self.modes[chosen] + offsets * self.spreads[chosen]

    def typical_ranks(self, count: int) -> Array:
        """Return a whole rank for each expected change, padded to `count` with the window's end."""
        cells = count_at_most(jnp.cumsum(self.masses), np.arange(count) + 0.5)
        middles = (self.grid.ranks[cells, 0] + self.grid.ranks[cells, -1]) / 2
        # Halves round down, since a boundary's cell lies just above its rank.
        return jnp.ceil(middles - 0.5).astype(int)

    def is_turned(self, number: Array) -> Array:
        """Whether another axis is to become the line. That may happen in one round only."""
        return (number == _SETTLED) & (self.riskiest > 0)

    @property
    def log_subcell_masses(self) -> Array:
        """The log mass of each subcell, relative to what the table gave its whole cell."""
        fractions = jnp.nan_to_num(jnp.diff(self.grid.times) / self.grid.widths[:, None])
        return jnp.log(fractions) + self.log_profiles

    @property
    def log_corrections(self) -> Array:
        """The log factor by which each cell's profile corrects its weight."""
        logs = logsumexp(self.log_subcell_masses, axis=1)
        return jnp.clip(logs, _MIN_LOG_CORRECTION, _MAX_LOG_CORRECTION)


class _Plan(NamedTuple):
    """What the next round starts from, and whether a grid that seemed finished was searched."""

    grid: Grid
    axes: Axes
    atoms: Array
    log_odds: Array
    is_checked: Array


def make_table(target: PartitionTarget, resolution: Resolution | None = None) -> Table:
    """Refine a grid, and turn the results of the last round into a proposal table."""
    table = _table(target, refine(target, resolution or Resolution.of(target)))
    return table._replace(expansions=_expand(target, table)) if is_worthwhile(target) else table


def make_rough_table(target: PartitionTarget) -> Table:
    """Build a cheaper table, for a run so short that a fine table would take most of its time."""
    return make_table(target, Resolution.of(target, is_rough=True))


def refine(target: PartitionTarget, resolution: Resolution) -> Round:
    """Run the rounds, and return the results of the last."""
    prior, num_atoms = target.shared_axis, min(32 + 2 * target.max_changes, 256)
    num_shared = len(prior.centre)

    def search(found: Round, plan: _Plan) -> tuple[Grid, Array]:
        shared = by_name(plan.axes.centre, target.shared_priors)
        changes = found.typical_ranks(target.max_changes)
        sizes = resolution.max_cells // 8, num_atoms
        edges, atoms = bursts.search(target, shared, changes, *sizes)
        return plan.grid.refined(target, edges, 0.0), atoms

    @jax.jit
    def one_round(number: Array, plan: _Plan) -> tuple[Round, _Plan, Array]:
        grid, axes, atoms, log_odds, is_checked = plan
        found = _tabulate(target, grid, axes, atoms, log_odds, resolution.band)
        if num_shared > 1:
            found, axes = _across_the_line(target, found, number)
        elif num_shared:
            axes = moved_along(axes, found.log_values)
        finer, is_done = _finer_grid(target, found, resolution)
        if num_shared:
            is_done &= is_resolved(found.log_values, _NODES_TO_SPAN) & ~found.is_turned(number)
            is_done &= number >= (_SETTLED if num_shared > 1 else 1)
        if target.likelihood.log_density:
            is_done &= number >= _SETTLED
        plan = _Plan(
            finer, axes, found.typical_modes(num_atoms), found.log_odds, is_checked | is_done
        )
        # The first search starts the grid off. The second sees bursts that large changes masked.
        is_due = (number == 0) | is_done & ~is_checked
        grid, atoms = lax.cond(is_due, search, lambda _, p: (p.grid, p.atoms), found, plan)
        plan = plan._replace(grid=grid, atoms=jnp.where(number == 0, atoms, plan.atoms))
        return found, plan, is_done & (grid.end == finer.end)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        return carry[0] + 1, *one_round(carry[0], carry[2])

    grid, axes = Grid.even(target, *resolution[:3]), Axes(prior.centre, jnp.diag(prior.scale))
    atoms = jnp.tile(target.free_axis.centre, (num_atoms, 1))
    log_odds = jnp.full(len(nodes_on(axes)), -2 * jnp.log(target.end))
    plan, zero = _Plan(grid, axes, atoms, log_odds, jnp.asarray(False)), jnp.asarray(0)
    # The loop starts from zeros, since a first round outside it would be compiled a second time.
    empty = jax.tree.map(jnp.zeros_like, one_round.eval_shape(zero, plan)[0])
    return lax.while_loop(
        lambda carry: (carry[0] < resolution.max_rounds) & ~carry[3],
        iterate,
        (zero, empty, plan, jnp.asarray(False)),
    )[1]


def _layers(target: PartitionTarget, log_odds: Array) -> Layers:
    if target.max_changes <= MAX_COUNTED:
        return Layers.counting(target.changes.log_count_weights)
    return Layers.single(log_odds)


def _sum_partitions(
    target: PartitionTarget, grid: Grid, log_entries: Array, log_odds: Array
) -> tuple[Array, Marginals, Array]:
    """Return the log evidence, the marginals and the odds of a change, for one node.

    A single layer needs the odds that the prior gives to one more change, at the number of changes
    that those odds lead to. They are found by iteration from `log_odds`, within a shrinking
    bracket.
    """

    def run(log_odds: Array) -> tuple[Messages, Marginals]:
        layers, end = _layers(target, log_odds), grid.end
        messages = backward(log_entries, jnp.log(grid.widths), layers, end, end)
        return messages, forward(log_entries, messages, grid.sites, end)

    if target.max_changes <= MAX_COUNTED:
        messages, marginals = run(log_odds)
        return messages.log_evidence, marginals, log_odds
    weights = jnp.asarray(target.changes.log_count_weights)
    lowest, highest = (
        bound(jnp.arange(len(weights)), where=jnp.isfinite(weights), initial=initial)
        for bound, initial in ((jnp.min, len(weights)), (jnp.max, 0))
    )

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        log_odds, low, high, *_ = carry
        messages, marginals = run(log_odds)
        mean = jnp.sum(marginals.masses)
        count = jnp.clip(mean.astype(int) + 1, lowest, jnp.maximum(highest - 1, lowest))
        wanted = jnp.where(highest > lowest, weights[count + 1] - weights[count], log_odds)
        wanted = jnp.where(mean < lowest - 0.3, jnp.inf, jnp.nan_to_num(wanted, nan=0.0))
        wanted = jnp.where(mean > highest + 0.3, -jnp.inf, wanted)
        low, high = select(wanted > log_odds, (log_odds, high), (low, log_odds))
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        is_near = jnp.abs(wanted - log_odds) < 0.05
        is_done = is_near | (high - low < 0.05 + 1e-12 * jnp.abs(low))
        log_evidence = messages.log_evidence + weights[count] - count * log_odds
        following = jnp.where((wanted > low) & (wanted < high), wanted, middle)
        found = (log_evidence, marginals, jnp.where(is_near, wanted, log_odds))
        return following, low, high, is_done, found

    shapes = jax.eval_shape(run, log_odds)[1]
    empty = (log_odds, jax.tree.map(jnp.zeros_like, shapes), log_odds)
    first = (log_odds, jnp.asarray(-1e15), jnp.asarray(1e15), jnp.asarray(False), empty)
    return lax.while_loop(lambda carry: ~carry[3], iterate, first)[4]


def _tabulate(
    target: PartitionTarget, grid: Grid, axes: Axes, atoms: Array, log_odds: Array, band: int
) -> Round:
    """Tabulate the posterior on a grid, at each node of the shared parameters."""
    sites, band = target.locate(grid.sites), min(len(grid.sites), band)
    low, high = target.changes.inner_times(grid.times[:, 0], grid.times[:, -1])
    spreads = jnp.maximum(high - low, 0.0) / 2

    def at_node(each: tuple[Array, Array]) -> tuple[Any, ...]:
        shared = by_name(each[0], target.shared_priors)
        given = target.with_history(shared)
        sums = site_sums(given, shared, sites.num_before, atoms)
        log_entries, proposals = tabulate_band(given, shared, sites, spreads, grid.end, band, sums)
        log_evidence, marginals, log_odds = _sum_partitions(target, grid, log_entries, each[1])
        log_value = log_evidence + target.log_shared_factor(shared)
        return log_entries, proposals, log_odds, log_value, marginals

    nodes = nodes_on(axes)
    points = jnp.concatenate([nodes, probes_off(axes)])
    found = map_stacked(lax.map, at_node, (points, jnp.resize(log_odds, (len(points),))))
    log_entries, proposals, log_odds, log_values, marginals = jax.tree.map(
        lambda x: x[: len(nodes)], found
    )
    weights = jax.nn.softmax(log_masses(log_values)) if len(nodes) > 1 else jnp.ones(1)
    best = jnp.argmax(weights)
    own, cells = get_row(marginals, best), np.arange(len(grid.sites)).repeat(2).reshape(-1, 2)
    starts, stops = (
        jnp.stack(pair, axis=1)
        for pair in [(own.previous.sites, cells), (cells, own.following.sites)]
    )
    modes = spreads = jnp.zeros((*starts.shape, 0))
    if proposals is not None:
        modes, roots = (x[best, starts, stops - starts] for x in proposals[:2])
        spreads = jnp.sqrt(jnp.sum(roots**2, axis=-1))
        shift = jnp.vectorize(target.shift, signature="(d),(),()->(d)")
        modes += shift(modes, sites.time[starts], sites.time[stops])
    profiles = log_profiles(target, by_name(nodes[best], target.shared_priors), grid, own, modes)
    masses = jnp.nansum(weights[:, None] * marginals.masses, axis=0)
    riskiest = jnp.asarray(0)
    if len(points) > len(nodes):
        rows = jnp.append(best, np.append(PROBE_NODES, range(len(nodes), len(points))))
        layers = _layers(target, log_odds[best])
        risks = found[3][rows[1:]] + _log_mean_weights(grid, layers, found[0][rows])
        riskiest = jnp.argmax(jnp.nan_to_num(risks, nan=-jnp.inf)) // 2
    within = (masses, profiles, modes[:, :, 0], spreads[:, :, 0])
    return Round(grid, axes, log_entries, proposals, log_odds, log_values, *within, riskiest)


def _log_mean_weights(grid: Grid, layers: Layers, log_entries: Array) -> Array:
    """For each table but the first, the log mean weight of its partitions if the first drew them.

    That is the sum of p^2 / q over all partitions, which the same recursion gives.
    """

    def log_sum(entries: Array) -> Array:
        return backward(entries, jnp.log(grid.widths), layers, grid.end, grid.end).log_evidence

    first, others = log_entries[0], log_entries[1:]
    squared = jnp.where(first > NEVER, 2 * others - first, NEVER)
    sums = lax.map(log_sum, jnp.concatenate([log_entries, squared]))
    return sums[len(log_entries) :] + sums[0] - 2 * sums[1 : len(log_entries)]


def _across_the_line(target: PartitionTarget, found: Round, number: Array) -> tuple[Round, Axes]:
    """Integrate over the other shared coordinates at each node, and improve the axes."""
    table, nodes = _table(target, found), nodes_on(found.axes)
    best = nodes[jnp.argmax(log_masses(found.log_values))]
    # The first partitions are drawn at the best node, and then there is one at each node.
    points = jnp.concatenate([jnp.tile(best, (_PILOTS, 1)), nodes])
    keys = jax.vmap(partial(subkey, jax.random.key(0)))(jnp.arange(len(points)))
    positions = jax.vmap(partial(typical_position, target, table))(keys, points)

    @jax.jit
    def logdensity(number: Array, point: Array) -> Array:
        shared = by_name(point, target.shared_priors)
        return target.log_collapsed_terms(get_row(positions, number)._replace(shared=shared))

    def at_node(number: Array) -> tuple[Array, Tabulated]:
        return integrate_across(partial(logdensity, number), found.axes, points[number])

    log_integrals, across = lax.map(at_node, _PILOTS + jnp.arange(len(nodes), dtype=jnp.int32))
    log_values = found.log_values + log_integrals
    axes = lax.cond(
        (number >= _SETTLED) & is_resolved(log_values),
        lambda: moved_along(found.axes, log_values),
        lambda: fit_axes(logdensity, _PILOTS, best, target.shared_axis.scale),
    )
    order = jnp.arange(len(best)).at[0].set(found.riskiest).at[found.riskiest].set(0)
    turned = found.axes._replace(root=found.axes.root[:, order])
    axes = select(found.is_turned(number), turned, axes)
    return found._replace(log_values=log_values, across=across), axes


def _finer_grid(
    target: PartitionTarget, found: Round, resolution: Resolution
) -> tuple[Grid, Array]:
    """Return the next round's grid, and whether it is so like this one as not to be worth a round.

    The table has no segment that is longer than its band, and would put in a change to avoid one.
    So edges are rationed wherever a band holds few changes, and thinned where it holds very few.
    """
    grid, expected = found.grid, jnp.cumsum(found.masses)

    def around(changes: float) -> tuple[Array, ...]:
        """The first and the last cell of the stretch about each that expects so many changes."""
        bounds = (expected + side * changes / 2 for side in (-1, 1))
        return tuple(jnp.minimum(count_at_most(expected, x), grid.end) for x in bounds)

    # A peak that is narrower than a subcell may show at the site alone, and must still be split.
    missed = jnp.maximum(found.log_corrections - logsumexp(found.log_subcell_masses, axis=1), 0.0)
    log_densities = (jnp.log(found.masses / grid.widths) + missed)[:, None] + found.log_profiles
    (ranks, gains), (first, last) = grid.splits(target, log_densities), around(_CHANGES_PER_BAND)
    wanted = jnp.cumsum(jnp.sum(gains > resolution.tolerance, axis=1))
    allowed = (resolution.band - BLOCK - (last - first)) / (wanted[last] - wanted[first] + 1)
    # A gain falls with about the cube of a cell's width. A cell that holds more than one change is
    # never rationed.
    gains *= jnp.where(found.masses > 1, 1.0, jnp.clip(allowed, 0.0, 1.0) ** 3)[:, None]
    first, last = around(_CHANGES_PER_BAND / 2)
    is_crowded = (last - first >= resolution.band) & (jnp.arange(len(first)) < grid.end)
    # If the posterior moves as the cells narrow, it leaves behind cells whose room is needed.
    is_full = (allowed < 1) | (grid.end > 3 * resolution.max_cells // 4)
    is_unused = is_full & (found.masses + jnp.roll(found.masses, 1) < _UNUSED)
    candidates = Candidates(ranks, gains)
    finer = grid.refined(target, candidates, resolution.tolerance, is_crowded | is_unused)
    is_slight = jnp.abs(finer.end - grid.end) <= grid.end // 8
    is_slight &= jnp.max(gains) < 10 * resolution.tolerance
    return finer, (jnp.all(finer.sites == grid.sites) | is_slight) & ~is_crowded.any()


def _expand(target: PartitionTarget, table: Table) -> Expansions:
    """Fit polynomials around the segments of the simplest of a few partitions from the table."""
    shared, keys = table.shared.axes, jax.random.split(jax.random.key(0), _PILOTS)
    drawn = jax.vmap(lambda key: typical_position(target, table, key, shared.centre))(keys)
    boundaries = drawn.boundaries[jnp.argmin(drawn.num_changes)]
    cells = jnp.where(
        boundaries < target.end,
        table.grid.subcell_at(boundaries)[0],
        table.grid.end,
    )
    starts = jnp.where(cells[:-1] < table.grid.end, cells[:-1], 0).at[0].set(0)
    proposals = jax.vmap(partial(table.proposal, table.shared.node_at(shared.centre)))(
        starts, cells[1:]
    )
    free = (
        (jnp.zeros((len(starts), 0)), jnp.zeros((len(starts), 0, 0)))
        if proposals is None
        else proposals[:2]
    )
    return Expansions.of(target, boundaries, Axes(*free), shared, table.shared.inverse)


def _table(target: PartitionTarget, found: Round) -> Table:
    """Turn a round into a proposal table, with each cell's weight corrected by its profile."""
    grid, logs = found.grid, found.log_subcell_masses
    log_widths, widths = jnp.log(grid.widths) + found.log_corrections, jnp.diff(grid.times)
    defensive = _DEFENSIVE / jnp.clip(jnp.sum(found.masses), 1, MAX_COUNTED / 2)
    probabilities = (1 - defensive) * jax.nn.softmax(logs, axis=1)
    probabilities += defensive * widths / grid.widths[:, None]
    probabilities = jnp.nan_to_num(probabilities, nan=1 / widths.shape[1])

    def ticks(each: tuple[Array, Array]) -> Array:
        messages = backward(each[0], log_widths, _layers(target, each[1]), grid.end, grid.end)
        return cumulative_ticks(each[0], messages, grid.end, defensive / 4)

    return Table(
        grid=grid,
        fractions=jnp.cumsum(probabilities, axis=1),
        slopes=jnp.nan_to_num(widths / probabilities),
        ticks=map_stacked(lax.map, ticks, (found.log_entries, found.log_odds)),
        proposals=found.proposals,
        shared=SharedProposal.of(found.axes, found.log_values, found.across),
        log_odds=found.log_odds,
        expected=jnp.cumsum(found.masses),
    )
