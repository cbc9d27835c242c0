"""Sums of a likelihood's `log_density`: direct for a path, and approximate for the table.

The table needs the sum over the segment between every pair of sites, as a function of the free
coordinates. So the cumulative sums up to each site are stored at a few values of those, called
*atoms*, with their derivatives. Most atoms lie around the modes of the probable segments. One
observation's log density is smooth on a far wider scale than a segment's posterior, so a hundred
atoms serve segments of any length.

With one free coordinate, the sums are interpolated between atoms by cubic Hermite polynomials. With
more, a segment takes the atom that suits it best, and expands its sum about that to second order. A
short segment's posterior is too wide for either, and it is summed directly.

A likelihood may instead `merge` the observations between neighbouring sites into one, so that a sum
has a term for each cell.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.approximations.laplace import derivatives
from cpjax.numerics.arrays import (
    TERMS_PER_ITERATION,
    batch_max,
    count_at_most,
    materialize,
    sum_by_group,
    sum_over_range,
    take,
    take_row,
)
from cpjax.numerics.ragged import ragged_loop
from cpjax.partition.coordinates import Coordinates
from cpjax.partition.series import Observation, Segment, run_recursion
from cpjax.partition.target import PartitionTarget

# The floor on one log density. Without it, one impossible observation would swamp the cumulative
# sums of all that follow. It must be below any term that matters, even for counts in the billions.
_FLOOR = -1e9
# Paths are summed in groups of this many. A few have far more to sum than the rest, so it is small.
_PATHS_PER_GROUP = 32

Sums = Callable[[Array, Array, Segment, Array], tuple[Callable[[Array], Array], Array]]
"""`(start site, stop site, segment, guess) -> (sum_at, guess)`, for the segment between two sites.

`sum_at` gives the sum at some free coordinates. `guess` is where to begin the search for its mode.
"""


def sum_ranges(
    target: PartitionTarget, coordinates: Coordinates, shared: Coordinates, ranges: Array
) -> Array:
    """Return the direct sum of `log_density` over two ranges of observations for each segment.

    `coordinates` has a row for each segment, and `ranges` has the shape (segments, 2, 2), with the
    first of each range and one past its last. Each iteration takes the next few observations of one
    range, so a path's cost depends only on how many it has to sum.
    """
    series, offsets = target.series, jnp.arange(TERMS_PER_ITERATION, dtype=jnp.int32)
    recursion, (firsts, lasts) = target.likelihood.recursion, ranges.reshape(-1, 2).T
    turns = (lasts - firsts + TERMS_PER_ITERATION - 1) // TERMS_PER_ITERATION
    stops = jnp.cumsum(turns, dtype=jnp.int32)

    def add(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        reached, history, totals = carry
        number = count_at_most(stops, turn)
        last = take(lasts, number)
        first = take(firsts, number) + TERMS_PER_ITERATION * (turn - take(stops - turns, number))
        own = {name: take_row(x, number // 2) for name, x in coordinates.items()}
        values = jax.tree.map(materialize, target.values(own | shared))
        rows, is_inside = jnp.minimum(first + offsets, last), first + offsets < last
        observations, past = jax.vmap(series.observation)(rows), {}
        if recursion is not None:
            is_apart = (first != reached) & is_inside[0]
            history = jnp.where(is_apart, _history(target, values, first * is_apart), history)
            decays, inputs = jax.vmap(recursion, (None, 0))(values, observations)
            steps = jnp.where(is_inside, decays, 1.0), jnp.where(is_inside, inputs, 0.0)
            history, past["history"] = run_recursion(history, *steps)

        terms = jax.vmap(lambda row, own: target.log_density(values, series.observation(row) | own))
        total = jnp.sum(jnp.where(is_inside, terms(rows, past), 0.0))
        totals += jnp.where(jnp.arange(len(totals)) == number // 2, total, 0.0)
        return jnp.minimum(first + TERMS_PER_ITERATION, last), history, totals

    start = (jnp.int32(0), jnp.zeros(()), jnp.zeros(len(ranges)))
    return ragged_loop(stops[-1], add, start, group_size=_PATHS_PER_GROUP)[-1]


def _history(target: PartitionTarget, values: Any, count: Array) -> Array:
    """Return the `recursion`'s history after `count` observations.

    It works backwards, and stops where all that came before has decayed to below rounding error.
    """
    offsets, recursion = (
        np.arange(-TERMS_PER_ITERATION, 0, dtype=np.int32),
        target.likelihood.recursion,
    )
    assert recursion is not None

    def earlier(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, decay, history = carry
        observations = jax.vmap(target.series.observation)(jnp.maximum(count + offsets, 0))
        steps = jax.vmap(recursion, (None, 0))(values, observations)
        decays, inputs = (jnp.where(count + offsets >= 0, x, 0.0) for x in steps)
        history += decay * run_recursion(jnp.zeros(()), decays, inputs)[0]
        return count - TERMS_PER_ITERATION, decay * jnp.prod(decays), history

    def matters(carry: tuple[Array, ...]) -> Array:
        return batch_max((carry[0] > 0) & (jnp.abs(carry[1]) > np.finfo(float).eps ** 2))

    return lax.while_loop(matters, earlier, (count, jnp.ones(()), jnp.zeros(())))[2]


def floored_density(
    target: PartitionTarget, shared: Coordinates, free: Array, observation: Observation
) -> Array:
    """Return one observation's `log_density`, raised to a finite floor."""
    value = target.log_density(target.segment_values(free, shared), observation)
    return jnp.where(value > _FLOOR, value, _FLOOR)


def running_sums(target: PartitionTarget, shared: Coordinates, before: Array, free: Array) -> Array:
    """Return the sum of `log_density` up to some times in each cell, less a constant for each row.

    `before` has the axes (cell, time), and counts the observations up to each time. `free` has the
    axes (cell, side, neighbour, coordinate), and the result (cell, side, neighbour, time).
    """
    firsts = lax.cummax(jnp.min(before, axis=1))
    cells = jnp.searchsorted(firsts, jnp.arange(len(target.series.times)), side="right") - 1

    def terms(index: Array, observation: Observation) -> Array:
        term = partial(floored_density, target, shared, observation=observation)
        return jax.vmap(jax.vmap(term))(take_row(free, take(cells, index)))

    sums = jnp.cumulative_sum(target.series.map(terms), axis=0, include_initial=True)
    return jnp.moveaxis(sums[before], 1, -1)


def site_sums(target: PartitionTarget, shared: Coordinates, before: Array, atoms: Array) -> Sums:
    """Return the `Sums` for sites that have `before` observations up to each."""
    likelihood, size = target.likelihood, atoms.shape[1]
    if likelihood.log_density is None:
        return lambda _i, _j, _segment, guess: (lambda _: jnp.zeros(()), guess)
    if likelihood.merge is not None and size > 1:
        return _merged_sums(target, shared, before)
    sums = (Quadratics if size > 1 else Cubics).of(target, shared, before, atoms)

    def between(i: Array, j: Array, segment: Segment, guess: Array) -> tuple[Any, Array]:
        is_short = segment.size <= TERMS_PER_ITERATION
        short = segment._replace(last=jnp.where(is_short, segment.last, segment.first))
        best = jnp.int32(0)
        # A lone coordinate needs no atom to expand about, but one can start its search.
        if size > 1 or likelihood.log_likelihood is None:

            def score(atom: Array, total: Array) -> Array:
                return target.collapse(atom, shared, segment, total).log_marginal

            scores = jax.vmap(score)(sums.atoms, sums.values[j] - sums.values[i])
            best = jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))
            guess = sums.atoms[best] - target.shift(sums.atoms[best], segment.start, segment.stop)

        def sum_at(free: Array) -> Array:
            direct = target.log_density_sum(target.segment_values(free, shared), short)
            return jnp.where(is_short, direct, sums(i, j, free, best))

        return sum_at, guess

    return between


def _groups(target: PartitionTarget, before: Array) -> Array:
    """Return the first site that each observation is not after."""
    return jnp.searchsorted(before, jnp.arange(len(target.series.times)), side="right")


def _up_to_sites(
    target: PartitionTarget, before: Array, function: Callable[..., Any], atoms: Array
) -> Any:
    """Sum `function(atom, observation)` up to each site, as arrays over (site, atom)."""
    groups = _groups(target, before)

    @jax.checkpoint  # pyright: ignore
    def at_atom(atom: Array) -> Any:
        each = target.series.map(lambda _, row: jax.tree.map(jnp.nan_to_num, function(atom, row)))
        return jax.tree.map(lambda x: jnp.cumsum(sum_by_group(x, groups, len(before)), 0), each)

    return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(at_atom, atoms))


class Quadratics(NamedTuple):
    """Sums between sites as a function of several free coordinates.

    Attributes
    ----------
    atoms
        The values of the coordinates, as rows.
    values, gradients, hessians
        With leading axes (site, atom): the sum up to each site, and its derivatives.
    """

    atoms: Array
    values: Array
    gradients: Array
    hessians: Array

    @classmethod
    def of(cls, target: PartitionTarget, shared: Coordinates, before: Array, atoms: Array) -> Self:
        """Tabulate at these `atoms`."""

        def expand(atom: Array, row: Observation) -> tuple[Array, ...]:
            return derivatives(partial(floored_density, target, shared, observation=row), atom)

        return cls(atoms, *_up_to_sites(target, before, expand, atoms))

    def __call__(self, i: Array, j: Array, free: Array, atom: Array) -> Array:
        """Return the sum from site i to site j, by its expansion about the numbered `atom`."""
        value, gradient, hessian = (take_row(x, j, atom) - take_row(x, i, atom) for x in self[1:])
        step = free - self.atoms[atom]
        # Where the sum is not concave, its expansion would rise without limit. `jnp.abs` would
        # give the wrong sign to the curvature at the atom itself.
        bend = jnp.sum(hessian * step * step[:, None])
        return value + gradient @ step + jnp.where(bend > 0, -bend, bend) / 2


class Cubics(NamedTuple):
    """Sums between sites as a function of one free coordinate, or of none.

    Attributes
    ----------
    atoms
        The sorted values of the coordinate, as rows.
    values, slopes
        With axes (site, atom): the sum up to each site, and its derivative.
    """

    atoms: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, target: PartitionTarget, shared: Coordinates, before: Array, atoms: Array) -> Self:
        """Tabulate at these `atoms`, and at half as many more over the prior's whole range."""
        spread = target.free_axis.points(len(atoms) // 2).T
        atoms = lax.stop_gradient(jnp.sort(jnp.concatenate([atoms, spread]), axis=0))
        atoms = atoms if atoms.size else atoms[:1]

        def with_slope(atom: Array, row: Observation) -> tuple[Array, Array]:
            term = partial(floored_density, target, shared, observation=row)
            return jax.jvp(term, (atom,), (jnp.ones_like(atom),))

        return cls(atoms, *_up_to_sites(target, before, with_slope, atoms))

    def __call__(self, i: Array, j: Array, free: Array, _atom: Array | None = None) -> Array:
        """Return the sum from site i to site j, at the free coordinates."""
        if not len(free):
            return take(self.values, j, 0) - take(self.values, i, 0)
        points = self.atoms[:, 0]
        piece = jnp.clip(count_at_most(points, free[0]) - 1, 0, len(points) - 2)
        low = take(points, piece)
        width = take(points, piece + 1) - low
        x = materialize(jnp.clip((free[0] - low) / width, 0.0, 1.0))
        left, right, left_slope, right_slope = (
            take(table, j, piece + n) - take(table, i, piece + n)
            for table in (self.values, self.slopes)
            for n in (0, 1)
        )
        # Fritsch and Carlson's limit on the slopes keeps the cubic monotone. Over a wide interval
        # it could otherwise dip, and hide the peak of the posterior.
        rise = right - left
        limit = jnp.where(left_slope * right_slope > 0, 3 * jnp.abs(rise), jnp.inf)
        first, second = (jnp.clip(width * s, -limit, limit) for s in (left_slope, right_slope))
        return left + x * rise + x * (1 - x) * ((1 - x) * (first - rise) - x * (second - rise))


def _merged_sums(target: PartitionTarget, shared: Coordinates, before: Array) -> Sums:
    """Return `Sums` over the groups that the likelihood's `merge` makes, one up to each site."""
    series, merge = target.series, target.likelihood.merge
    assert merge is not None
    columns = merge(series, _groups(target, before), len(before) + 1, target.values(shared))

    def term(values: Any, group: Array) -> Array:
        row = {name: take_row(column, group) for name, column in columns.items()}
        return target.log_density(values, series.constants | row)

    def sum_at(i: Array, j: Array, free: Array) -> Array:
        return sum_over_range(partial(term, target.segment_values(free, shared)), i + 1, j + 1)

    return lambda i, j, _, guess: (partial(sum_at, i, j), guess)
