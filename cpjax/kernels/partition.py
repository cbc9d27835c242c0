"""A partition on padded arrays, and local edits to it."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.numerics.arrays import materialize, take

Params = TypeVar("Params")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition(Generic[Params]):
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
    shared
        The parameters that all segments share, by name. Most likelihoods have none, so a partition
        unpacks and indexes as a tuple of its first three fields.
    """

    num_changes: Array
    boundaries: Array
    params: Params
    shared: dict[str, Array] = field(default_factory=dict)

    _fields: ClassVar = ("num_changes", "boundaries", "params")

    def __getitem__(self, index: Any) -> Any:
        return (self.num_changes, self.boundaries, self.params)[index]

    def __len__(self) -> int:
        return len(self._fields)

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **fields: Any) -> Self:
        return replace(self, **fields)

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

    def split(self, time: Array, left: Params, right: Params) -> "Partition[Params]":
        """A new change at `time`, with these parameters on its two sides.

        A full partition comes back with a count that its arrays cannot hold, and so no density.
        """
        return self._rewrite(self.segment_at(time), False, time, left, right)

    def merge(self, index: Array, params: Params) -> "Partition[Params]":
        """Segment `index` and the next as one, with these parameters."""
        stop = self.boundaries.at[index + 2].get(mode="clip")
        return self._rewrite(index, True, stop, params, params)

    def _rewrite(
        self, index: Array, was_split: bool, time: Array, left: Params, right: Params
    ) -> "Partition[Params]":
        pair = jax.tree.map(lambda *sides: jnp.stack(sides), left, right)
        patch = Patch(jnp.asarray(not was_split), jnp.full(3, time), pair)
        return write_patch(self, jnp.maximum(index, 0), jnp.asarray(was_split), patch)

    def with_params(self, params: Params) -> "Partition[Params]":
        """The same changes with new parameters, whose padding is reset."""
        padded = jax.tree.map(lambda leaf: jnp.where(self.is_segment, leaf, 0), params)
        return self._replace(params=padded)


class Patch(NamedTuple, Generic[Params]):
    """One segment, or two neighbours: all that a local move reads or writes.

    Attributes
    ----------
    is_split
        Whether there are two segments. If not, the second has no length and means nothing.
    boundaries, params
        Three times, and the parameters of the two segments between them.
    """

    is_split: Array
    boundaries: Array
    params: Params

    @property
    def is_segment(self) -> Array:
        """Which entries of `params` are in use."""
        return (jnp.arange(2) == 0) | self.is_split[..., None]

    def cut_at(self, time: Array, is_split: Array) -> "Patch[Params]":
        """The same interval of time, as two segments that meet at `time` or else as one."""
        middle = jnp.where(is_split, time, self.boundaries[2])
        boundaries = jnp.where(jnp.arange(3) == 1, middle, self.boundaries)
        return Patch(is_split, materialize(boundaries), self.params)


def read_patch(partition: Partition[Params], index: Array, is_split: Array) -> Patch[Params]:
    """Segment `index`, with the next one if `is_split`."""
    last = len(partition.boundaries) - 1
    slots = jnp.minimum(index + jnp.minimum(jnp.arange(3), 1 + is_split), last)
    segments = jnp.minimum(index + jnp.arange(2), last - 1)
    params = jax.tree.map(lambda leaf: take(leaf, segments), partition.params)
    return Patch(is_split, take(partition.boundaries, slots), params)


def write_patch(
    partition: Partition[Params], index: Array, was_split: Array, patch: Patch[Params]
) -> Partition[Params]:
    """Put `patch` in place of segment `index`, and of the next one if `was_split`."""
    growth = jnp.asarray(patch.is_split, int) - jnp.asarray(was_split, int)

    def make_room(array: Array) -> tuple[Array, Array]:
        slot = jnp.arange(len(array))
        source = jnp.where(slot > index, slot - growth, slot)
        return slot, take(array, jnp.minimum(source, len(array) - 1))

    def write(array: Array, pair: Array) -> Array:
        slot, array = make_room(array)
        # Two choices in a row, one for each side, would compile to branches and not be vectorised.
        is_written = (slot >= index) & (slot <= index + patch.is_split)
        return jnp.where(is_written, jnp.where(slot > index, pair[1], pair[0]), array)

    slot, boundaries = make_room(partition.boundaries)
    boundaries = jnp.where(slot == index + 1, patch.boundaries[1], boundaries)
    params = jax.tree.map(write, partition.params, patch.params)
    moved = partition._replace(num_changes=partition.num_changes + growth, boundaries=boundaries)
    return moved.with_params(params)


def stack_patches(old: Patch[Params], new: Patch[Params]) -> Patch[Params]:
    """Both patches along a leading axis, so that one piece of a program evaluates the two."""
    return jax.tree.map(lambda *leaves: materialize(jnp.stack(leaves)), old, new)
