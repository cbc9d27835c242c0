"""Drawing consecutive segments from the table, and weighing them against the exact posterior.

A *path* runs from one fixed time to another: over the whole series, or between two changes that
stay. It is drawn in this order:

1. The places of its changes, by the table's Markov chain. Each gives a cell and a time.
2. For each segment, its free parameters from the proposal for its two cells.
3. Its conjugate parameters, from their exact conditional distribution.

A segment's log importance weight is its log factor in the posterior, less the log density of
proposing its stop and its parameters. The conjugate parameters cancel, and leave its marginal
likelihood. They get one round of rejection sampling, and a failure gives the segment no weight. The
known probability of success is part of the proposal density, so the weight has the `log_envelope`
of the `Conditional` in place of its `log_marginal`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.kernels.partition import Partition
from cpjax.numerics.arrays import get_row, log, materialize, select, set_row, take
from cpjax.numerics.ragged import ragged_loop
from cpjax.numerics.random import subkey
from cpjax.partition.coordinates import Coordinates, as_vector, by_name, shape_of
from cpjax.partition.likelihood import Conditional
from cpjax.partition.series import Segment
from cpjax.partition.sums import sum_ranges
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget

# A chain's start is drawn again up to this many times, until the prior allows its number of
# changes.
_MAX_ATTEMPTS = 64


class Change(NamedTuple):
    """A change or an end of the window: its time, its cell, and its time per unit of place."""

    time: Array
    cell: Array
    slope: Array


class Segments(NamedTuple):
    """Some consecutive segments, with a row for each in every array.

    Attributes
    ----------
    stops
        The change at which each stops.
    coordinates
        Its parameters.
    log_weights, log_likelihoods
        Its log importance weight, and its log likelihood.
    """

    stops: Change
    coordinates: Coordinates
    log_weights: Array
    log_likelihoods: Array


def window_ends(target: PartitionTarget, table: Table) -> tuple[Change, Change]:
    """Return the origin and the end of the window."""
    one = jnp.ones(())
    return Change(jnp.zeros(()), jnp.int32(0), one), Change(target.end * one, table.grid.end, one)


def _log_weight(
    target: PartitionTarget,
    segment: Segment,
    conditional: Conditional,
    density: Array,
    log_proposal: ArrayLike,
) -> Array:
    """Return a segment's log weight without any `log_density`, if its stop has this `density`."""
    of_length = target.changes.log_length_weight(segment.start, segment.stop)
    weight = of_length + conditional.log_envelope - log(density) - log_proposal  # pyright: ignore
    return jnp.where((of_length > -jnp.inf) & (density < jnp.inf), weight, -jnp.inf)


def _shift(target: PartitionTarget, table: Table, point: Array, start: Array, stop: Array) -> Array:
    """Return the likelihood's `shift` for a segment between two cells."""
    if target.likelihood.shift is None:
        return jnp.zeros_like(point)
    ends = (target.changes.snap(take(table.grid.sites, cell)) for cell in (start, stop))
    return target.shift(point, *ends)


def sum_log_density(
    target: PartitionTarget,
    table: Table,
    coordinates: Coordinates,
    shared: Coordinates,
    times: Array,
) -> Array:
    """Return the sum of `log_density` over each of the segments between some sorted `times`."""
    ends = target.locate(times).num_before
    expanded, lows, highs = 0.0, ends[1:], ends[1:]
    if (expansions := table.expansions) is not None:
        point = as_vector(shared, target.shared_priors)

        def of_segment(own: Coordinates, first: Array, last: Array) -> tuple[Array, ...]:
            free = as_vector(own, target.free_priors)
            return expansions.middle_sum(target, free, point, first, last)

        expanded, lows, highs = jax.vmap(of_segment)(coordinates, ends[:-1], ends[1:])
    ranges = jnp.column_stack([ends[:-1], lows, highs, ends[1:]]).reshape(-1, 2, 2)
    return expanded + sum_ranges(target, coordinates, shared, ranges)


def with_sums(
    target: PartitionTarget, table: Table, segments: Segments, shared: Coordinates, count: Array
) -> Segments:
    """Add the sum of any `log_density` to each of the first `count` segments."""
    if target.likelihood.log_density is None:
        return segments
    is_used = jnp.arange(len(segments.log_weights)) < count
    times = lax.cummax(jnp.append(0.0, jnp.where(is_used, segments.stops.time, 0.0)))
    sums = sum_log_density(target, table, segments.coordinates, shared, times)
    return segments._replace(
        log_weights=segments.log_weights + target.weigh(sums),
        log_likelihoods=segments.log_likelihoods + sums,
    )


def draw_segment(
    target: PartitionTarget,
    table: Table,
    rng_key: Array,
    shared: Coordinates,
    slot: ArrayLike,
    cell: Array,
    stop: Change,
    segment: Segment,
) -> Segments:
    """Draw and weigh the parameters of a path's segment number `slot`, which starts in a `cell`.

    The result is one row, without the sum of any `log_density`.
    """
    node = table.shared.node_at(as_vector(shared, target.shared_priors))
    free, log_proposal = jnp.zeros(0), 0.0
    if (proposal := table.proposal(node, cell, stop.cell)) is not None:
        free, log_proposal = proposal.draw(subkey(rng_key, 0))
        free += _shift(target, table, free, cell, stop.cell)
    conditional = target.collapse(free, shared, segment, jnp.zeros(()))
    assert conditional.try_sample is not None
    conjugates, succeeded = conditional.try_sample(subkey(rng_key, 1))
    coordinates = jax.tree.map(materialize, by_name(free, target.free_priors) | conjugates)

    density = table.p_step(node, slot, cell, stop.cell) / stop.slope
    log_weight = _log_weight(target, segment, conditional, density, log_proposal)
    log_likelihood = target.segment_term(target.values(coordinates | shared), segment)
    return Segments(stop, coordinates, jnp.where(succeeded, log_weight, -jnp.inf), log_likelihood)


def draw_path(
    target: PartitionTarget, table: Table, rng_key: Array, shared: Coordinates
) -> tuple[Segments, Array]:
    """Draw the segments of a whole partition, and return them with the number of changes.

    The padding stops at the end of the window, and has zeros elsewhere. If the changes would not
    fit, their number is one more than the cap.
    """
    (first, last), size = window_ends(target, table), target.max_changes + 1
    node = table.shared.node_at(as_vector(shared, target.shared_priors))
    places, count = table.walk(subkey(rng_key, 0), node, first.cell, last.cell, size)

    def add_segment(slot: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        start, cell, segments = carry
        key, place = subkey(rng_key, slot + 1), jnp.where(slot < count, get_row(places, slot), 0.0)
        time, slope = table.time_at(place)
        change = select(slot < count, Change(time, place.astype(jnp.int32), slope), last)
        stop = target.locate(change.time)
        segment = target.series.between(start, stop)
        row = draw_segment(target, table, key, shared, slot, cell, change, segment)
        row = Segments(change, *jax.tree.map(lambda x: jnp.where(slot <= count, x, 0.0), row[1:]))
        return stop, jnp.where(slot < count, change.cell, cell), set_row(segments, slot, row)

    zeros = jnp.zeros(size)
    empty = Segments(
        Change(*(jnp.full(size, x) for x in last)),
        {name: jnp.zeros((size, *shape_of(prior))) for name, prior in target.priors.items()},
        zeros,
        zeros,
    )
    turns = jnp.where(count < size, count + 1, 0)
    segments = ragged_loop(turns, add_segment, (target.locate(first.time), first.cell, empty))[-1]
    # A path that is already impossible is not worth summing.
    is_possible = jnp.sum(segments.log_weights) > -jnp.inf
    return with_sums(target, table, segments, shared, is_possible * turns), count


def weigh_path(target: PartitionTarget, table: Table, position: Partition[Any]) -> Segments:
    """Return the segments of any position, as `draw_path` would."""
    shared, slots = position.shared, jnp.arange(target.max_changes + 1, dtype=jnp.int32)
    node, times = table.shared.node_at(as_vector(shared, target.shared_priors)), position.boundaries
    places, slopes = table.place_at(times[1:])
    inner, last = Change(times[1:], places.astype(jnp.int32), slopes), window_ends(target, table)[1]
    is_inner = slots < position.num_changes
    stops = Change(*(jnp.where(is_inner, *pair) for pair in zip(inner, last, strict=True)))
    cells = jnp.where(position.is_segment, jnp.append(jnp.int32(0), stops.cell[:-1]), 0)

    def weigh(params: Any, segment: Segment, slot: Array, cell: Array, stop: Change) -> Any:
        free, log_proposal = target.free(params), 0.0
        if (proposal := table.proposal(node, cell, stop.cell)) is not None:
            log_proposal = proposal.logdensity(free - _shift(target, table, free, cell, stop.cell))
        conditional = target.collapse(free, shared, segment, jnp.zeros(()))
        density = table.p_step(node, slot, cell, stop.cell) / stop.slope
        return (
            _log_weight(target, segment, conditional, density, log_proposal),
            target.segment_term(target.values(target.from_params(params) | shared), segment),
        )

    terms = target.map_segments(weigh, position, slots, cells, stops)
    terms = (jnp.where(position.is_segment, x, 0.0) for x in terms)
    segments = Segments(stops, target.from_params(position.params), *terms)
    return with_sums(target, table, segments, shared, position.num_changes + 1)


def as_position(
    target: PartitionTarget, segments: Segments, count: Array, shared: Coordinates
) -> Partition[Any]:
    """Return the position that has these segments over the whole window."""
    count = jnp.minimum(count, target.max_changes).astype(int)
    boundaries = jnp.append(0.0, segments.stops.time)
    return Partition(count, boundaries, target.to_params(segments.coordinates), shared)


def typical_position(
    target: PartitionTarget, table: Table, rng_key: Array, point: Array
) -> Partition[Any]:
    """Draw changes from the table at the shared coordinates `point`, with the free ones' modes.

    The conjugate parameters are left at 0.
    """
    node, end, size = table.shared.node_at(point), table.grid.end, target.max_changes + 1

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return carry[0] + 1, *table.walk(
            subkey(rng_key, carry[0]), node, jnp.int32(0), end, size, is_typical=True
        )

    def is_needed(carry: tuple[Array, Array, Array]) -> Array:
        is_allowed = target.changes.log_count_weight(carry[2]) > -jnp.inf
        return (carry[0] < _MAX_ATTEMPTS) & ~is_allowed

    _, places, count = lax.while_loop(
        is_needed, attempt, (jnp.asarray(0), jnp.zeros(size), jnp.int32(size))
    )
    count = jnp.minimum(count, size - 1)
    is_inner = jnp.arange(size) < count
    places = jnp.sort(jnp.where(is_inner, places, end))
    times = jnp.where(is_inner, table.time_at(places)[0], target.end)
    stops = places.astype(jnp.int32)

    def coordinates(start: Array, stop: Array) -> Coordinates:
        own = {name: jnp.zeros(shape_of(prior)) for name, prior in target.priors.items()}
        if (proposal := table.proposal(node, start, stop)) is None:
            return own
        free = proposal.centre + _shift(target, table, proposal.centre, start, stop)
        return own | by_name(free, target.free_priors)

    params = target.to_params(jax.vmap(coordinates)(jnp.append(jnp.int32(0), stops[:-1]), stops))
    shared = by_name(point, target.shared_priors)
    return Partition(count.astype(int), jnp.append(0.0, times), params, shared).with_params(params)
