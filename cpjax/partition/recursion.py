"""The recursions over all partitions of a grid (Fearnhead 2006), as a Markov chain over its sites.

`log_entries[i, d]` is the log of the posterior factor of a segment from site i to site i + d, with
its parameters integrated out. Only a band of d is tabulated, so the cost is linear in the number of
sites.

The chain also has a *layer*, which counts its changes so far, and stays at the last one once it
gets there. With a layer for every count, the prior on the count is exact. With one layer, every
change has the same prior odds, and the cost does not grow with their number.

Write S for the exponential of the entries. The backward message for arriving at site i from layer l
is `width[i] * odds[l] * sum over d of S[i, d] * message[l + 1, i + d]`, or at the end of the window
`weight[l]`.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.numerics.arrays import get_row, log, log_add_exp, set_row

NEVER = -1e100
"""The log of an impossible entry. Minus infinity would give NaN in differences and derivatives."""


class Layers(NamedTuple):
    """For each layer, the log factor for one more change, and that for ending with no more."""

    log_odds: Array
    log_weights: Array

    @classmethod
    def counting(cls, log_count_weights: Array) -> Self:
        """Make a layer for each number of changes."""
        log_odds = jnp.zeros(len(log_count_weights)).at[-1].set(NEVER)
        return cls(log_odds, jnp.maximum(log_count_weights, NEVER))

    @classmethod
    def single(cls, log_odds: Array) -> Self:
        """Make one layer, in which every change has these odds."""
        return cls(log_odds[None], jnp.zeros(1))

    def before(self, log_sums: Array) -> Array:
        """Turn the sums over all that follows a change into the messages for arriving at it."""
        return jnp.maximum(self.log_odds + jnp.append(log_sums[1:], log_sums[-1]), NEVER)


class Messages(NamedTuple):
    """The result of the backward recursion, for L layers, C sites and a band of B.

    Attributes
    ----------
    arriving
        Shape (L, C + B): the log message for arriving at each site from each layer.
    leaving
        Shape (C, L): the log sum over all the ways to go on from each site in each layer.
    """

    arriving: Array
    leaving: Array

    @property
    def log_evidence(self) -> Array:
        """The log of the sum over all partitions."""
        return self.leaving[0, 0]

    def transitions(self, entries: Array, site: Array) -> Array:
        """Return each layer's probability of going on by each d, from a site's row of entries.

        They serve only proposals, and so are in single precision.
        """
        ahead = lax.dynamic_slice_in_dim(self.arriving, site, len(entries), axis=1)
        logs = entries + ahead - get_row(self.leaving, site)[:, None]
        return jnp.exp(jnp.minimum(logs, 0.0).astype(jnp.float32))


def backward(
    log_entries: Array, log_widths: Array, layers: Layers, end: Array, num_rows: Array | int
) -> Messages:
    """Sum over all partitions, from the site `end` back to the origin.

    Only the first `num_rows` rows are read. Give `end` to save the work on padding, or a Python
    integer for a result that `jax.grad` can differentiate.
    """
    (size, band), depth = log_entries.shape, len(layers.log_odds)
    log_widths = jnp.fmax(log_widths, NEVER)

    def add_site(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (ahead, leavings), site = carry, num_rows - 1 - number
        entries, log_width = get_row((log_entries, log_widths), site)
        logits = entries[1:] + ahead
        highest = lax.stop_gradient(jnp.max(logits, axis=1))
        beyond = highest + log(jnp.sum(jnp.exp(logits - highest[:, None]), axis=1))
        # A second change may share the cell. A third is too rare to matter to the sum.
        leaving = log_add_exp(beyond, entries[0] + layers.before(beyond + log_width))
        arriving = jnp.where(site == end, layers.log_weights, layers.before(leaving + log_width))
        return jnp.column_stack([arriving, ahead[:, :-1]]), set_row(leavings, site, leaving)

    # The loop carries the messages for the band ahead of its site.
    at_end = layers.log_weights[:, None]
    ahead = jnp.where(num_rows + jnp.arange(band - 1) == end, at_end, NEVER)
    leaving = lax.fori_loop(0, num_rows, add_site, (ahead, jnp.full((size, depth), NEVER)))[1]
    arriving = jax.vmap(layers.before, out_axes=1)(leaving + log_widths[:, None])
    arriving = jnp.pad(arriving, ((0, 0), (0, band)), "edge")
    return Messages(jnp.where(jnp.arange(size + band) == end, at_end, arriving), leaving)


class Neighbours(NamedTuple):
    """Two sites that stand for all those on one side of a change, with the flow to or from each.

    The first is the likeliest. The second is the likeliest for its nearness, since a short segment
    can make the change's density far steeper, however little the sites alone show of it.
    """

    sites: Array
    flows: Array


class Marginals(NamedTuple):
    """What the forward recursion finds for each of C sites.

    Attributes
    ----------
    masses
        The expected number of changes in its cell.
    previous, following
        With arrays of shape (C, 2): the neighbours of a change in that cell, in other cells.
    """

    masses: Array
    previous: Neighbours
    following: Neighbours


def forward(log_entries: Array, messages: Messages, times: Array, end: Array) -> Marginals:
    """Follow the chain from the origin, and add up its visits to the sites at these `times`."""
    (size, band), layers = log_entries.shape, np.arange(len(messages.arriving))
    times = jnp.pad(times, (0, band), "edge")

    def next_layer(flows: Array) -> Array:
        return jnp.append(0.0, flows[:-1]) + jnp.where(layers == layers[-1], flows, 0.0)

    def move_along(ahead: Array, last: Any = 0) -> Array:
        return jnp.column_stack([ahead, jnp.full(len(ahead), last, ahead.dtype)])

    def leave_site(site: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (arrivals, best, previous), found = carry
        transitions = messages.transitions(get_row(log_entries, site), site)
        going = jnp.clip(jnp.sum(transitions[:, 1:], axis=1), 1e-30, 1.0)
        firsts = next_layer(arrivals[:, 0]) + ((site == 0) & (layers == 0))
        seconds = next_layer(firsts * (1 - going))
        flows = (firsts + seconds / going)[:, None] * transitions[:, 1:]
        total = jnp.sum(flows, axis=0)
        lengths = lax.dynamic_slice_in_dim(times, site + 1, band - 1) - get_row(times, site)
        # A far neighbour is spread over more cells than a near one, which the root allows for.
        nearness = jnp.maximum(lengths / times[-1], 1e-15).astype(jnp.float32) ** -2
        scores = total * jnp.stack([np.sqrt(np.arange(1, band, dtype=np.float32)), nearness])
        steps = jnp.argmax(scores, axis=1).astype(jnp.int32)
        own = Marginals(
            jnp.sum(firsts + seconds, dtype=float) - (site == 0),
            Neighbours(*(x[:, 0] for x in previous)),
            Neighbours(site + 1 + steps, total[steps]),
        )
        # The arrays hold the band ahead of the next site.
        is_better = scores > best[:, 1:]
        ahead = (
            move_along(arrivals[:, 1:] + flows),
            move_along(jnp.maximum(best[:, 1:], scores)),
            Neighbours(
                move_along(jnp.where(is_better, site, previous.sites[:, 1:]), site + band - 1),
                move_along(jnp.where(is_better, total, previous.flows[:, 1:])),
            ),
        )
        return ahead, set_row(found, site, own)

    zeros, sites = (
        jnp.zeros((2, band), jnp.float32),
        np.arange(-1, band - 1, dtype=np.int32).clip(0),
    )
    ahead = (
        jnp.zeros((len(layers), band), jnp.float32),
        zeros,
        Neighbours(jnp.tile(sites, (2, 1)), zeros),
    )
    itself = Neighbours(
        jnp.tile(jnp.arange(size, dtype=jnp.int32)[:, None], 2), jnp.zeros((size, 2), jnp.float32)
    )
    empty = Marginals(jnp.zeros(size), itself, itself)
    return lax.fori_loop(jnp.int32(0), end, leave_site, (ahead, empty))[1]
