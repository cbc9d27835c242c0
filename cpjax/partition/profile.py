"""Where within each cell a change lies.

Given its two neighbours, the density of a change is a curve that is cheap to evaluate at every
subcell. Its shape hardly depends on exactly where those neighbours are, so a few likely pairs stand
for all. This lets a few dozen cells propose changes as well as thousands would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import materialize
from cpjax.partition.coordinates import Coordinates
from cpjax.partition.target import PartitionTarget

# In subcells. They are close, since a span that leaves out a few events can miss a burst.
_BURST_SPANS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 22, 32])
_IMPORTANCE_POWER = 0.3  # of a curve's share of the mass
_MAX_MISS, _MAX_LOG_WIDENING = 50.0, 1.0
_CENTRAL_PULL = 2.0  # nats that a cell's point may be off the mean density, to lie at the median


class Anchor(NamedTuple):
    """A change whose density an earlier table gave, with its likeliest neighbours.

    Attributes
    ----------
    times
        Those of the change before it, of itself, and of the change after it.
    free
        Typical free parameters of the segments on its two sides.
    """

    times: Array
    free: Array
    log_density: Array


class Profile(NamedTuple):
    """The shape of a change's density within one cell.

    Attributes
    ----------
    probabilities
        Those of the subcells, given the cell.
    point, log_width
        The time that stands for the cell, and the log of the cell's mass over the density there.
    log_bursts
        For each subcell of this cell and the next, the log mass of the likeliest short segment that
        starts in this cell and has one of its ends there.
        It leaves out the prior odds of one more change.
    """

    probabilities: Array
    point: Array
    log_width: Array
    log_bursts: Array

    @classmethod
    def undivided(cls, start: Array, width: Array) -> "Profile":
        """That of a cell with a single subcell."""
        return cls(jnp.ones(1), (start + width / 2)[0], jnp.log(width[0]), jnp.full(2, -jnp.inf))


def make_profile(
    target: PartitionTarget,
    shared: Coordinates,
    starts: Array,
    widths: Array,
    anchors: Anchor,
    *,
    seeks_gaps: bool,
) -> Profile:
    """From the subcells of one cell and the next, and some anchors. With none, it is flat.

    With `seeks_gaps`, a short segment with no observation is given the most evidence that it could
    have, which a vague prior nearly attains.
    """
    size, log_both = len(starts) // 2, jnp.log(widths)
    ahead = np.arange(size) + _BURST_SPANS[size >= _BURST_SPANS, None]
    left, right, between, beyond = _log_factors(
        target, shared, starts + widths / 2, anchors, ahead, seeks_gaps
    )
    middles, widths, log_widths = (x[:size] for x in (starts + widths / 2, widths, log_both))
    offsets = anchors.log_density - left[:, -1] - right[:, -1]
    left = jnp.where(jnp.isfinite(offsets)[:, None], left[:, :-1] + offsets[:, None], -jnp.inf)
    curves = left + right[:, :-1]
    curves = jnp.where(jnp.any(curves + log_widths > -jnp.inf), curves, 0.0)
    log_density = jnp.max(curves, axis=0)  # anchors with like neighbours must not count twice
    log_masses = logsumexp(jnp.vstack([curves, log_density]) + log_widths, axis=1)
    log_mass = log_masses[-1]
    probabilities = jnp.nan_to_num(jnp.exp(log_density + log_widths - log_mass))

    # The table sees only the point, so there each curve should be at about its mean. That matters
    # even for a curve of little mass, which a point far down its slope would hide altogether.
    log_width = jnp.log(jnp.sum(widths))
    excess = curves - (log_masses[:-1, None] - log_width)
    miss = jnp.minimum(jnp.maximum(excess, -2 * excess), _MAX_MISS)
    importance = jnp.exp(_IMPORTANCE_POWER * (log_masses[:-1, None] - log_mass))
    below = jnp.cumsum(probabilities) - probabilities / 2
    cost = jnp.nansum(importance * miss, axis=0) + _CENTRAL_PULL * jnp.abs(below - 0.5)
    chosen = jnp.argmin(jnp.where(log_density + log_widths > -jnp.inf, cost, jnp.inf))

    own = len(offsets) // 2
    onwards = jnp.append(right[own, :-1], beyond) + log_both
    pairs = left[own] + log_widths + between + onwards[ahead]
    padded = jnp.pad(pairs, ((0, 0), (0, size)), constant_values=-jnp.inf)
    by_stop = jnp.take_along_axis(padded, (np.arange(2 * size) - ahead[:, :1]) % (2 * size), axis=1)
    return Profile(
        probabilities,
        middles[chosen],
        # Every change in the cell gets this factor, so a large one would crowd it with them.
        jnp.fmin(log_mass - log_density[chosen], log_width + _MAX_LOG_WIDENING),
        jnp.max(jnp.maximum(padded, by_stop), axis=0),
    )


def _log_factors(
    target: PartitionTarget,
    shared: Coordinates,
    middles: Array,
    anchors: Anchor,
    ahead: np.ndarray,
    seeks_gaps: bool,
) -> list[Array]:
    """The factors in the posterior of all the segments that a profile needs, from one evaluation.

    Returns
    -------
    For each anchor, those from its earlier neighbour to each of the cell's middles and then to
    itself; the same to its later neighbour; those from each middle to the ones `ahead`; and those
    from the next cell's middles to the central anchor's later neighbour.
    """
    size, count = len(middles) // 2, len(anchors.times)
    cuts = target.locate(jnp.append(middles, anchors.times.T))
    before, itself, after = 2 * size + np.arange(3 * count).reshape(3, count, 1)
    subcells, sides, own = np.arange(size), 2 * np.arange(count)[:, None], count // 2
    changes = np.column_stack([np.tile(subcells, (count, 1)), itself])
    # Each group has its starts and stops among the cuts, and the rows of its free parameters.
    groups = [
        np.array(np.broadcast_arrays(*group))
        for group in (
            (before, changes, sides),
            (changes, after, sides + 1),
            (subcells, ahead, sides[own]),
            (size + subcells, after[own], sides[own] + 1),
        )
    ]
    starts, stops, owners = np.concatenate([group.reshape(3, -1) for group in groups], axis=1)
    places = np.append(np.arange(2 * size), itself)
    low, high = (bound(cuts.num_before[places]) for bound in (jnp.min, jnp.max))

    def log_factor(start: Cut, stop: Cut, free: Array, may_be_gap: Array) -> Array:
        segment = target.series.between(start, stop)
        # Observations beyond all these changes add the same to each one's density.
        near = segment._replace(
            first=jnp.clip(segment.first, low, high), last=jnp.clip(segment.last, low, high)
        )
        summed = target.log_density_sum(target.segment_values(free, shared), near)
        value = target.collapse(free, shared, segment, summed).log_envelope
        assert value is not None
        value = jnp.where(may_be_gap & (segment.size == 0), 0.0, value)
        value += target.changes.log_length_weight(start.time, stop.time)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    start, stop = (Cut(*(x[places] for x in cuts)) for places in (starts, stops))
    free = anchors.free.reshape(2 * count, anchors.free.shape[-1])[owners]
    sizes = [group[0].size for group in groups]
    may_be_gap = jnp.asarray(np.repeat([False, False, seeks_gaps, False], sizes))
    factors = materialize(jax.vmap(log_factor)(start, stop, free, may_be_gap))
    parts = jnp.split(factors, np.cumsum(sizes[:-1]).tolist())
    return [part.reshape(group.shape[1:]) for part, group in zip(parts, groups, strict=True)]
