"""A partition on padded arrays, and local edits to it."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.numerics.arrays import select, take

Params = TypeVar("Params")


class Partition(NamedTuple, Generic[Params]):
    """Change points on (0, end), and the parameters of the segments between them.

    Attributes
    ----------
    num_changes
        The count k.
    boundaries
        0, then the k change times in order, then `end` in every remaining slot.
    params
        A pytree of vectors. Entry j rules ``(boundaries[j], boundaries[j + 1]]``, and the
        entries past k are 0.
    """

    num_changes: Array
    boundaries: Array
    params: Params

    @property
    def is_segment(self) -> Array:
        """Which entries of `params` are in use."""
        return jnp.arange(len(self.boundaries) - 1) <= self.num_changes

    def segment_at(self, time: Array) -> Array:
        """The index of the segment that holds `time`."""
        return jnp.sum(self.boundaries[1:-1] < time)

    def segment(self, index: Array) -> Params:
        """The parameters of one segment."""
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), self.params)

    def with_params(self, params: Params) -> "Partition[Params]":
        """The same changes with new parameters, whose padding is reset."""
        padded = jax.tree.map(lambda leaf: jnp.where(self.is_segment, leaf, 0), params)
        return self._replace(params=padded)


class Patch(NamedTuple, Generic[Params]):
    """One segment, or two neighbours: all that a local move reads or writes.

    If `is_split`, `left` rules (start, time] and `right` rules (time, stop]. If not, `left` rules
    the whole of it, `time` equals `stop`, and `right` means nothing.
    """

    is_split: Array
    start: Array
    time: Array
    stop: Array
    left: Params
    right: Params


def read_patch(partition: Partition[Params], index: Array, is_split: Array) -> Patch[Params]:
    """Segment `index`, with the next one if `is_split`."""
    start, time = (take(partition.boundaries, index + offset) for offset in range(2))
    stop = partition.boundaries.at[index + 1 + is_split].get(mode="clip")
    return Patch(is_split, start, time, stop, partition.segment(index), partition.segment(index + 1))


def write_patch(
    partition: Partition[Params], index: Array, was_split: Array, patch: Patch[Params]
) -> Partition[Params]:
    """Put `patch` in place of segment `index`, and of the next one if `was_split`."""
    growth = jnp.asarray(patch.is_split, int) - jnp.asarray(was_split, int)

    def make_room(array: Array, padding: Array) -> Array:
        grown = jnp.concatenate([array[:1], array[:-1]])
        shrunk = jnp.concatenate([array[1:], padding])
        moved = select(growth > 0, grown, select(growth < 0, shrunk, array))
        return jnp.where(jnp.arange(len(array)) > index, moved, array)

    def write(array: Array, left: Array, right: Array) -> Array:
        slot = jnp.arange(len(array))
        array = jnp.where(slot == index, left, make_room(array, jnp.zeros_like(array[:1])))
        return jnp.where((slot == index + 1) & patch.is_split, right, array)

    boundaries = make_room(partition.boundaries, partition.boundaries[-1:])
    boundaries = jnp.where(jnp.arange(len(boundaries)) == index + 1, patch.time, boundaries)
    params = jax.tree.map(write, partition.params, patch.left, patch.right)
    return Partition(partition.num_changes + growth, boundaries, params)
