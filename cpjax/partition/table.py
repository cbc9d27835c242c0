"""The proposal table: an approximate posterior on a grid, from which partitions are drawn.

The table holds the factors of the proposal density

    q(shared) * product over changes of q(cell | previous cell, layer, node) q(time | cell)
              * product over segments of q(free parameters | start cell, stop cell, node)

where the node is the tabulated value of the shared parameters that is nearest to those drawn.

A *place* is a change's cell plus a fraction, which is the distribution function of q(time | cell)
at its time. So the fractions of a proposal are uniform, and the places are a Markov chain with a
piecewise constant density. From any cell, every later one has a positive probability, within the
band or not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.approximations.tabulated import Tabulated
from cpjax.numerics.arrays import (
    batch_max,
    count_at_most,
    materialize,
    set_row,
    take,
    take_row,
)
from cpjax.numerics.random import uniform
from cpjax.partition.expansions import Expansions
from cpjax.partition.grid import Grid
from cpjax.partition.recursion import Messages
from cpjax.partition.shared import SharedProposal

# Probabilities are stored as whole numbers of 1 / _TICKS, which add exactly and take half the
# memory of float64.
_TICKS = 2.0**30
# This fraction of the steps go to any later cell with equal probability, which bounds the weights.
_ANYWHERE = 1e-4


def cumulative_ticks(log_entries: Array, messages: Messages, end: Array, flat: Array) -> Array:
    """Return `Table.ticks` for one node.

    The table is least accurate where it is least probable, and a chain that finds such a place
    stays long. So the fraction `flat` of the steps follow the fourth roots of its probabilities.
    """
    size, band = log_entries.shape

    def fill_row(site: Array, ticks: Array) -> Array:
        transitions = messages.transitions(log_entries[site], site)
        flattened = jnp.sqrt(jnp.sqrt(transitions))
        own, flattened = (
            x / jnp.maximum(x.sum(axis=1, keepdims=True), 1) for x in (transitions, flattened)
        )
        transitions = own + flat.astype(jnp.float32) * (flattened - own)
        each = (transitions * (_TICKS * (1 - _ANYWHERE))).astype(jnp.int32)
        return set_row(ticks, site, jnp.cumsum(each, axis=1, dtype=jnp.int32))

    empty = jnp.zeros((size, messages.leaving.shape[1], band), jnp.int32)
    return lax.fori_loop(jnp.int32(0), batch_max(end), fill_row, empty)


class Table(NamedTuple):
    """The proposal's tables for M nodes, C cells of S subcells, L layers and a band of B.

    Attributes
    ----------
    grid
        The cells.
    fractions, slopes
        Shape (C, S): the fraction at which each subcell ends, and its time per unit of fraction.
    ticks
        Shape (M, C, L, B). Entry d is the probability of going on by at most d cells, in ticks.
        What is left of a row's probability is spread evenly over all the cells that remain.
    proposals
        The proposals for the free coordinates, with leading axes (M, C, B), or None.
    shared
        The proposal for the shared coordinates.
    log_odds
        Shape (M,): the prior odds of each change, in a table that has a single layer.
    expected
        Shape (C,): the expected number of changes up to the end of each cell.
    expansions
        The polynomials for long sums of a `log_density`, if there are any.
    """

    grid: Grid
    fractions: Array
    slopes: Array
    ticks: Array
    proposals: Tabulated | None
    shared: SharedProposal
    log_odds: Array
    expected: Array
    expansions: Expansions | None = None

    @property
    def is_counting(self) -> bool:
        """Whether the table has a layer for each number of changes."""
        return self.ticks.shape[2] > 1

    def time_at(self, place: Array) -> tuple[Array, Array]:
        """Return the time of a place before the end of the window, and its derivative."""
        cell = place.astype(jnp.int32)
        fraction = place - cell
        subcell = count_at_most(self.fractions, fraction, cell)
        slope = take(self.slopes, cell, subcell)
        left = take(self.fractions, cell, subcell) - fraction
        return materialize(take(self.grid.times, cell, subcell + 1) - left * slope), slope

    def place_at(self, time: Array) -> tuple[Array, Array]:
        """Return the place of a time inside the window, and the derivative that `time_at` gives."""
        cell, subcell = self.grid.subcell_at(time)
        slope = take(self.slopes, cell, subcell)
        left = jnp.nan_to_num((take(self.grid.times, cell, subcell + 1) - time) / slope)
        return cell + jnp.clip(take(self.fractions, cell, subcell) - left, 0, 1 - 1e-11), slope

    def _row(self, node: ArrayLike, cell: Array, slot: ArrayLike) -> tuple[Any, ...]:
        return node, cell, jnp.minimum(slot, self.ticks.shape[2] - 1)

    def _below(self, row: tuple[Any, ...], span: Array) -> Array:
        """Return the ticks of all the steps in a row that are shorter than `span`."""
        ticks = take(self.ticks, *row, jnp.clip(span - 1, 0, self.ticks.shape[3] - 1))
        return jnp.where(span > 0, ticks, 0)

    def _spare(self, row: tuple[Any, ...]) -> Array:
        """Return the ticks that a row leaves over for each cell that remains."""
        return (_TICKS - take(self.ticks, *row, self.ticks.shape[3] - 1)) / (
            self.grid.end + 1 - row[1]
        )

    def p_step(self, node: ArrayLike, slot: ArrayLike, start: Array, stop: Array) -> Array:
        """Return the probability that segment `slot` goes from cell `start` to cell `stop`."""
        row, span = self._row(node, start, slot), stop - start
        return (self._below(row, span + 1) - self._below(row, span) + self._spare(row)) / _TICKS

    def p_beyond(self, node: ArrayLike, start: Array, limit: Array) -> Array:
        """Return the probability of a step past the place `limit`, if there is a single layer."""
        row, cell = self._row(node, start, 0), limit.astype(jnp.int32)
        before = (self._below(row, cell - start) + (cell - start) * self._spare(row)) / _TICKS
        return 1 - before - (limit - cell) * self.p_step(node, 0, start, cell)

    def walk(
        self,
        rng_key: Array,
        node: ArrayLike,
        start: Array,
        limit: Array,
        num_slots: int,
        *,
        is_typical: bool = False,
    ) -> tuple[Array, Array]:
        """Draw places from the cell `start`, until one is not before the place `limit`.

        Returns the places, and how many are before the limit. If that is `num_slots`, the walk did
        not finish. The later places are arbitrary. A walk that `is_typical` keeps to the table, and
        takes none of the steps that may go anywhere.
        """

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            slot, cell, count, places = carry
            row, tick = self._row(node, cell, slot), _TICKS * uniform(rng_key, 2 * slot)
            tick *= 1 - 2 * _ANYWHERE * is_typical
            span = count_at_most(self.ticks, tick.astype(jnp.int32), *row)
            is_spare = tick >= take(self.ticks, *row, self.ticks.shape[3] - 1)
            span = jnp.where(is_spare, ((_TICKS - tick) / self._spare(row)).astype(jnp.int32), span)
            place = materialize(cell + span + uniform(rng_key, 2 * slot + 1))
            is_inside = (count == slot) & (place < limit)
            cell = jnp.where(is_inside, place.astype(jnp.int32), cell)
            return slot + 1, cell, count + is_inside, set_row(places, slot, place)

        def is_unfinished(carry: tuple[Array, ...]) -> Array:
            return (carry[0] < num_slots) & (batch_max(carry[2]) == carry[0])

        first = (jnp.int32(0), jnp.asarray(start, jnp.int32), jnp.int32(0), jnp.zeros(num_slots))
        _, _, count, places = lax.while_loop(is_unfinished, step, first)
        return places, count

    def proposal(self, node: ArrayLike, start: Array, stop: Array) -> Tabulated | None:
        """Return the proposal for the free coordinates of a segment between two cells, if any."""
        span = jnp.clip(stop - start, 0, self.ticks.shape[3] - 1)
        return jax.tree.map(lambda x: take_row(x, node, start, span), self.proposals)
