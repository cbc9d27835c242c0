"""Observations in the order of time, and the part of them that falls in a segment."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.data.times import Floats
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import PyTree, count_at_most, take, take_row

Observation = dict[str, Any]
"""One observation's ``time`` and columns by name, together with the series' constants."""


class Segment(NamedTuple):
    """What a likelihood is told of one segment.

    Attributes
    ----------
    start, stop
        Its ends, on the rescaled time. It holds the observations in (start, stop].
    first, last
        The index of its first observation, and of the first one after it.
    totals
        The sums of the likelihood's ``statistics`` over its observations.
    constants
        Those of the series.
    """

    start: Array
    stop: Array
    first: Array
    last: Array
    totals: Any
    constants: Mapping[str, Any]

    @property
    def size(self) -> Array:
        """The number of its observations, as a real number."""
        return (self.last - self.first).astype(float)


class Series(NamedTuple):
    """A data set on the device.

    Attributes
    ----------
    times
        The sorted times of the observations on (0, end], followed by at least one infinity.
    columns
        Arrays of the same length, by name.
    constants
        Any other arrays that the likelihood needs.
    size, totals
        The number of observations, and the running sums of their statistics. The engine fills
        these in.
    """

    times: Array
    end: Any
    columns: dict[str, Array]
    constants: dict[str, Any]
    size: Any = None
    totals: Any = None

    @classmethod
    def padded(
        cls,
        times: Floats,
        end: float,
        columns: Mapping[str, Any],
        constants: Mapping[str, Any],
        capacity: int,
    ) -> Self:
        """From NumPy arrays. A column's padding repeats its last entry, so that it is valid."""
        spare = capacity - len(times)

        def pad(column: Any) -> Any:
            column = np.asarray(column, float)
            widths = [(0, spare)] + [(0, 0)] * (column.ndim - 1)
            return np.pad(column, widths, "edge" if len(column) else "constant")

        padded: Any = np.pad(times, (0, spare), constant_values=np.inf)
        return cls(
            padded, np.float64(end), {name: pad(x) for name, x in columns.items()}, dict(constants)
        )

    def cut_at(self, time: Array) -> Cut:
        """`time` with its place among the observations."""
        return Cut(time, count_at_most(self.times, time))

    def observation(self, index: Array) -> Observation:
        """One observation. Padding stands at the end of the window."""
        own = {name: take_row(column, index) for name, column in self.columns.items()}
        return self.constants | own | {"time": jnp.minimum(take(self.times, index), self.end)}

    def map(self, function: Callable[[Array, Observation], PyTree]) -> PyTree:
        """``function(index, observation)`` for each observation, and zeros for the padding."""

        def one(index: Array) -> PyTree:
            result = function(index, self.observation(index))
            return jax.tree.map(lambda leaf: jnp.where(index < self.size, leaf, 0.0), result)

        return jax.vmap(one)(jnp.arange(len(self.times), dtype=jnp.int32))

    def between(self, start: Cut, stop: Cut) -> Segment:
        """The segment between two cuts."""
        first, last = start.num_before, stop.num_before
        totals = jax.tree.map(
            lambda sums: take_row(sums, last) - take_row(sums, first), self.totals
        )
        return Segment(start.time, stop.time, first, last, totals, self.constants)


def run_recursion(before: Array, decays: Array, inputs: Array) -> tuple[Array, Array]:
    """The last and all the terms of ``h[i] = decays[i] * h[i - 1] + inputs[i]``."""

    def step(history: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        history = each[0] * history + each[1]
        return history, history

    return lax.scan(step, before, (decays, inputs))


@partial(jax.jit, static_argnums=1)
def with_totals(series: Series, statistics: Callable[[Observation], PyTree] | None) -> Series:
    """The series with its `size` and `totals`, from which a segment's sums are two look-ups."""
    series = series._replace(size=jnp.sum(jnp.isfinite(series.times), dtype=jnp.int32))
    each = statistics and series.map(lambda _, observation: statistics(observation))
    totals = jax.tree.map(lambda x: jnp.cumulative_sum(x[:-1], axis=0, include_initial=True), each)
    return series._replace(totals=totals)
