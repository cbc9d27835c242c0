"""The posterior of a partition on a grid, by recursion over its segments (Fearnhead 2006).

`log_segment` has, for each pair of a grid's sites, the log of the segment's factor in the posterior
with its parameters integrated out, times the width of its stop cell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.numerics.arrays import batch_max, take

_MAX_DRIFT = 500.0  # nats, which leaves a margin of 200 before a float64 underflows


def _propagate(log_matrix: Array, log_sources: Array) -> Array:
    """The logs of ``x[t] = matrix @ x[t - 1] + sources[t]``.

    A log-sum-exp would take an exponential for every entry at every step. This scales the matrix
    by one x, and reuses it until x has drifted so far that a product might underflow.
    """

    def rescale(x: Array) -> tuple[Array, Array, Array]:
        terms = log_matrix + x
        largest = jnp.maximum(jnp.max(terms, axis=1), jnp.finfo(float).min)
        return x, largest, jnp.exp(terms - largest[:, None])

    def drift(x: Array, reference: Array) -> tuple[Array, Array, Array]:
        difference, counts = x - reference, jnp.maximum(x, reference) > -jnp.inf
        high = jnp.max(difference, where=counts, initial=jnp.finfo(float).min)
        low = jnp.min(difference, where=counts, initial=jnp.inf)
        return jnp.where(counts, difference - high, 0.0), high, high - low

    def step(carry: tuple[Array, tuple[Array, ...]], source: Array) -> tuple[tuple, Array]:
        x, scaled = carry
        relative, shift, spread = drift(x, scaled[0])
        is_stale = batch_max(~(spread < _MAX_DRIFT))
        _, largest, matrix = scaled = lax.cond(is_stale, rescale, lambda _: scaled, x)
        relative, shift = (jnp.where(is_stale, 0.0, each) for each in (relative, shift))
        x = jnp.logaddexp(jnp.log(matrix @ jnp.exp(relative)) + largest + shift, source)
        return (x, scaled), x

    nothing = jnp.full(len(log_matrix), -jnp.inf)
    blank = (nothing, jnp.zeros_like(nothing), jnp.zeros_like(log_matrix))
    return lax.scan(step, (nothing, blank), log_sources)[1]


def _to_the_end(log_segment: Array, max_changes: int) -> Array:
    return jnp.pad(
        log_segment[None, 1:, -1], ((0, max_changes - 1), (0, 0)), constant_values=-jnp.inf
    )


def _by_count(log_segment: Array, backward: Array) -> Array:
    return jnp.append(log_segment[0, -1], logsumexp(log_segment[0, :-1] + backward, axis=1))


def log_evidence_by_count(log_segment: Array, max_changes: int) -> Array:
    """For each number of changes from 0, the log of the sum over all such partitions."""
    backward = _propagate(log_segment[1:, :-1], _to_the_end(log_segment, max_changes))
    return _by_count(log_segment, backward)


class Messages(NamedTuple):
    """Sums over partitions, in logs.

    Attributes
    ----------
    forward, backward
        Entry [r, c] is for a change in cell c with r more to come. These sum over all that comes
        before it, the count's weight included, and over all that comes after it.
    log_joint
        For each count, the sum over its partitions times its weight.
    """

    forward: Array
    backward: Array
    log_joint: Array

    @classmethod
    def of(cls, log_segment: Array, log_count_weights: Array) -> "Messages":
        """Both recursions, which share one piece of the program."""
        between, max_changes = log_segment[1:, :-1], len(log_count_weights) - 1
        from_origin = log_count_weights[:0:-1, None] + log_segment[0, :-1]
        forward, backward = lax.map(
            lambda each: _propagate(*each),
            (
                jnp.stack([between.T, between]),
                jnp.stack([from_origin, _to_the_end(log_segment, max_changes)]),
            ),
        )
        return cls(forward[::-1], backward, log_count_weights + _by_count(log_segment, backward))

    @property
    def likeliest_remainder(self) -> Array:
        """For a change in each cell, the likeliest number still to come."""
        return jnp.argmax(self.forward + self.backward, axis=0).astype(jnp.int32)

    def log_changes_per_cell(self) -> Array:
        """The log of the expected number of changes in each cell."""
        return logsumexp(self.forward + self.backward, axis=0) - logsumexp(self.log_joint)

    def log_inner_segments(self, log_segment: Array) -> Array:
        """The log of the expected number of segments with both ends in one cell."""
        paths = self.forward[1:] + jnp.diagonal(log_segment, -1) + self.backward[:-1]
        return logsumexp(paths) - logsumexp(self.log_joint)

    def likeliest_neighbours(self, log_segment: Array, log_count_weights: Array) -> Array:
        """For a change in each cell, the start site before it and the stop site after it."""
        remainder, cells = self.likeliest_remainder, jnp.arange(len(log_segment) - 1)
        nowhere = jnp.full((1, len(cells)), -jnp.inf)
        earlier = jnp.concatenate([self.forward, nowhere])[remainder + 1]
        later = jnp.concatenate([nowhere, self.backward])[remainder]
        before = jnp.column_stack([take(log_count_weights, remainder + 1), earlier])
        after = jnp.column_stack([later, jnp.where(remainder == 0, 0.0, -jnp.inf)])
        # A neighbour in the cell itself would say nothing of where in the cell the change lies.
        sites = jnp.arange(len(log_segment))
        scores = jnp.stack(
            [
                jnp.where(sites <= cells[:, None], before + log_segment[:, :-1].T, -jnp.inf),
                jnp.where(sites > cells[:, None], after + log_segment[1:], -jnp.inf),
            ]
        )
        return jnp.argmax(scores, axis=-1).astype(jnp.int32)
