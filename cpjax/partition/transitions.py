"""The Markov chain over a grid's cells by which whole partitions are proposed.

The count comes first, and then each change's cell, given the last one and how many are to come.
Every choice keeps a tiny probability. A chain that starts where the posterior is negligible
therefore has a negligible weight, and leaves at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.numerics.arrays import count_at_most, map_first, take
from cpjax.partition.recursion import Messages

_TICKS = 2.0**31 - 2**13  # whole numbers add exactly, and take half the memory of float64
_COUNT_POWER = 0.85  # the table is least accurate at unlikely counts, so those are favoured
_COUNT_FLOOR, _NEGLIGIBLE = 1e-12, 1e-8
_MAX_ENTRIES = 2**22
_MIN_LAYERS = 12


class Transitions(NamedTuple):
    """The distribution functions. Its methods are for a stack of these, and take the `node`.

    Attributes
    ----------
    p_counts, count_cdf
        Those of the number of changes.
    stop_cdf
        Entry [l, i, j] counts the ticks of the cells before j, from start site i with
        ``first_remainder[i] + l`` changes still to come after that cell. Where there is no room
        for every remainder, the nearest one stands in.
    """

    p_counts: Array
    count_cdf: Array
    stop_cdf: Array
    first_remainder: Array

    @classmethod
    def of(cls, log_segment: Array, messages: Messages, every_count: bool) -> "Transitions":
        """From the recursion on a grid. Negligible counts get even odds, unless `every_count`.

        Those odds will not do under a minimum length. Many changes then have so little room that
        such a state has a large weight, and would hold a chain that starts in it.
        """
        max_changes, num_cells = messages.backward.shape
        max_entries = _MAX_ENTRIES * (8 if every_count else 1)
        num_layers = min(max_changes, max(max_entries // num_cells**2, _MIN_LAYERS))
        likeliest = jnp.append(jnp.argmax(messages.log_joint), messages.likeliest_remainder)
        first = jnp.clip(likeliest - (num_layers + 1) // 2, 0, max_changes - num_layers)
        p_counts = jnp.nan_to_num(jax.nn.softmax(_COUNT_POWER * messages.log_joint)) + _COUNT_FLOOR
        p_counts /= jnp.sum(p_counts)

        def layer(number: Array) -> Array:
            logits = log_segment[:, :-1] + messages.backward[first + number]
            ticks = (jnp.nan_to_num(jax.nn.softmax(logits, axis=1)) * _TICKS).astype(jnp.int32)
            return jnp.cumulative_sum(ticks, axis=1, dtype=jnp.int32, include_initial=True)

        matters = (p_counts > _NEGLIGIBLE) | every_count
        highest = jnp.max(jnp.arange(max_changes + 1), where=matters, initial=1)
        stop_cdf = map_first(layer, jnp.arange(num_layers), jnp.minimum(highest, num_layers))
        # Every cell that does not lie behind the start gets one more tick.
        sites = jnp.arange(num_cells + 1, dtype=jnp.int32)
        stop_cdf += jnp.maximum(sites - jnp.maximum(sites - 1, 0)[:, None], 0)
        return cls(p_counts, jnp.cumsum(p_counts), stop_cdf, first.astype(jnp.int32))

    @property
    def end_site(self) -> int:
        """The stop site at the end of the window."""
        return self.stop_cdf.shape[-1] - 1

    def draw_count(self, uniform: Array, node: ArrayLike) -> Array:
        """The number of changes."""
        return jnp.sum(self.count_cdf[node, :-1] <= uniform, dtype=jnp.int32)

    def _row(self, node: ArrayLike, start: Array, to_come: Array) -> tuple[ArrayLike, ...]:
        layer = to_come - 1 - take(self.first_remainder, node, start)
        return node, jnp.clip(layer, 0, self.stop_cdf.shape[1] - 1), start

    def draw_stop(self, uniform: Array, node: ArrayLike, start: Array, to_come: Array) -> Array:
        """The stop site after a start site, with `to_come` changes not yet placed."""
        row = self._row(node, start, to_come)
        tick = (uniform * take(self.stop_cdf, *row, self.end_site)).astype(jnp.int32)
        cell = jnp.maximum(count_at_most(self.stop_cdf, tick, *row) - 1, 0)
        return jnp.where(to_come > 0, cell, self.end_site)

    def p_stop(self, stop: Array, node: ArrayLike, start: Array, to_come: Array) -> Array:
        """The probability with which `draw_stop` gives `stop`."""
        row, cell = self._row(node, start, to_come), jnp.minimum(stop, self.end_site - 1)
        low, high, total = (take(self.stop_cdf, *row, at) for at in (cell, cell + 1, self.end_site))
        return jnp.where(to_come > 0, (high - low).astype(float) / jnp.maximum(total, 1), 1.0)
