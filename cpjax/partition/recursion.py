"""The posterior of a partition on a grid, by recursion over its segments (Fearnhead 2006).

`log_segment` has, for each pair of a grid's sites, the log of the segment's factor in the posterior
with its parameters integrated out.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp


def backward_messages(edges: Array, log_segment: Array, max_changes: int) -> Array:
    """Entry [r, i] sums over all partitions from start site i to the end with r more changes."""

    def add_change(messages: Array, _: None) -> tuple[Array, Array]:
        return logsumexp(_via_cells(edges, log_segment, messages), axis=1), messages

    return lax.scan(add_change, log_segment[:, -1], length=max_changes + 1)[1]


def _via_cells(edges: Array, log_segment: Array, messages: Array) -> Array:
    """Entry [i, c] is the log mass of going from start site i to cell c, and on by `messages`."""
    return log_segment[:, :-1] + (jnp.log(jnp.diff(edges)) + messages[1:])[None, :]


def _stop_probabilities(edges: Array, log_segment: Array, messages: Array) -> Array:
    """`_via_cells` with each row normalised, or left at zero if it leads nowhere."""
    return jnp.nan_to_num(jax.nn.softmax(_via_cells(edges, log_segment, messages), axis=1))


def changes_per_cell(edges: Array, log_segment: Array, messages: Array, p_changes: Array) -> Array:
    """The expected number of changes in each cell."""

    def next_change(in_cell: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        at_origin, remainder = layer
        moves = _stop_probabilities(edges, log_segment, remainder)
        in_cell = jnp.sum(jnp.append(at_origin, in_cell)[:, None] * moves, axis=0)
        return in_cell, in_cell

    nowhere = jnp.zeros(len(edges) - 1)
    return lax.scan(next_change, nowhere, (p_changes[1:], messages[:-1]), reverse=True)[1].sum(
        axis=0
    )


def stop_cdfs(edges: Array, log_segment: Array, messages: Array) -> Array:
    """Entry [r, i] is the distribution function of the next stop site, with r changes to come."""

    def stop_cdf(remainder: Array) -> Array:
        return jnp.cumsum(_stop_probabilities(edges, log_segment, remainder), axis=1)

    # With no change to come, no cell can be drawn, which leaves the end.
    return jnp.pad(lax.map(stop_cdf, messages[:-1]), ((1, 0), (0, 0), (0, 1)))
