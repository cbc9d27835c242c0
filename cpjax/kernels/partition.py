"""The position of a change-point model, on padded arrays, and local edits to it."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.numerics.arrays import materialize, take, take_row

Params = TypeVar("Params")


class Partition(NamedTuple, Generic[Params]):
    r"""A change-point model's position: the change times, and the parameters of each segment.

    The changes $0 < s_1 < \dots < s_k < T$ cut the observation window into $k + 1$ segments. With
    $s_0 = 0$ and $s_{k+1} = T$, segment $j$ is $(s_j, s_{j+1}]$. The arrays are padded for up to
    $K$ changes, so their shapes do not depend on $k$. Times are in the target's rescaled time, in
    which $T$ is `target.end` and $K$ is `target.max_changes`.

    It is an immutable pytree, and its methods are for one partition and can be traced. The edits
    keep the padding at its fixed values, as a `Jump` requires. `_replace(boundaries=...)` makes a
    copy with a change moved.

    Attributes
    ----------
    num_changes
        The number $k$ of changes, an integer scalar.
    boundaries
        A vector of length $K + 2$: 0, the $k$ change times in order, and then $T$ in every
        remaining slot.
    params
        A pytree of vectors of length $K + 1$. Entry $j$ belongs to segment $j$, and the entries
        after $k$ are 0.
    shared
        The parameters that all segments share, by name. Most likelihoods have none.

    Examples
    --------
    Split a single segment at time 4, and merge it again.

    >>> import jax.numpy as jnp
    >>> from cpjax.kernels import Partition
    >>> whole = Partition(jnp.array(0), jnp.array([0.0, 10, 10, 10]), jnp.array([2.0, 0, 0]))
    >>> split = whole.split(4.0, left=1.0, right=3.0)
    >>> int(split.num_changes), split.boundaries.tolist(), split.params.tolist()
    (1, [0.0, 4.0, 10.0, 10.0], [1.0, 3.0, 0.0])
    >>> float(split.segment(split.segment_at(7.0)))
    3.0
    >>> merged = split.merge(0, 2.0)
    >>> int(merged.num_changes), merged.boundaries.tolist(), merged.params.tolist()
    (0, [0.0, 10.0, 10.0, 10.0], [2.0, 0.0, 0.0])
    """

    num_changes: Array
    boundaries: Array
    params: Params
    shared: dict[str, Array] = {}

    @property
    def is_segment(self) -> Array:
        """The mask of the entries of `params` that belong to a segment, and are not padding."""
        return jnp.arange(len(self.boundaries) - 1) <= self.num_changes

    def segment_at(self, time: Array) -> Array:
        """Find the segment that contains a time.

        Parameters
        ----------
        time
            A scalar from 0 to the end of the window. A change time belongs to the earlier segment.

        Returns
        -------
        Array
            The index of the segment, from 0 to `num_changes`.
        """
        return jnp.sum(self.boundaries[1:-1] < time)

    def segment(self, index: Array) -> Params:
        """Read the parameters of one segment.

        Parameters
        ----------
        index
            The index of the segment, from 0. One beyond the arrays reads their last entry.

        Returns
        -------
        Params
            A pytree with the structure of `params` and scalar leaves.
        """
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), self.params)

    def split(self, time: Array, left: Params, right: Params) -> "Partition[Params]":
        """Add a change, which splits the segment that contains it in two.

        Parameters
        ----------
        time
            The time of the new change, a scalar inside the window.
        left, right
            The parameters of the segments before and after it, each with the structure of `params`
            and scalar leaves.

        Returns
        -------
        Partition
            A copy with one more change. If the arrays were already full, its count exceeds the cap.
            A target gives that no density, so a jump needs no special case for it.
        """
        return self._rewrite(self.segment_at(time), False, time, left, right)

    def merge(self, index: Array, params: Params) -> "Partition[Params]":
        """Remove a change, which joins the two segments beside it.

        Parameters
        ----------
        index
            The index of the earlier segment, from 0 to `num_changes - 1`. The change that is
            removed is `boundaries[index + 1]`.
        params
            The parameters of the joined segment, with scalar leaves.

        Returns
        -------
        Partition
            A copy with one change fewer. If there was none, its count is -1. A target gives that no
            density, so a jump needs no special case for it.
        """
        stop = self.boundaries.at[index + 2].get(mode="clip")
        return self._rewrite(index, True, stop, params, params)

    def _rewrite(
        self, index: Array, was_split: bool, time: Array, left: Params, right: Params
    ) -> "Partition[Params]":
        pair = jax.tree.map(lambda *sides: jnp.stack(sides), left, right)
        patch = Patch(jnp.asarray(not was_split), jnp.full(3, time), pair)
        return write_patch(self, jnp.maximum(index, 0), jnp.asarray(was_split), patch)

    def with_params(self, params: Params) -> "Partition[Params]":
        """Replace the parameters of all the segments, and keep the change times.

        Parameters
        ----------
        params
            A pytree of vectors in the shapes of the present ones. Their padding may hold anything.

        Returns
        -------
        Partition
            A copy with these parameters, whose padding is set to 0.
        """
        padded = jax.tree.map(lambda leaf: jnp.where(self.is_segment, leaf.T, 0).T, params)
        return self._replace(params=padded)


class Patch(NamedTuple, Generic[Params]):
    """One segment, or two adjacent ones: all of a partition that a local move reads or writes.

    `boundaries` has three times, and `params` has the parameters of the two segments between them.
    Unless `is_split`, the second segment has no length and its parameters mean nothing.
    """

    is_split: Array
    boundaries: Array
    params: Params

    @property
    def is_segment(self) -> Array:
        """The mask of the entries of `params` in use: the first, and the second if `is_split`."""
        return (jnp.arange(2) == 0) | self.is_split[..., None]

    def cut_at(self, time: Array, is_split: Array) -> "Patch[Params]":
        """Recut the patch's interval: into two segments at `time` if `is_split`, or else as one."""
        middle = jnp.where(is_split, time, self.boundaries[2])
        boundaries = jnp.where(jnp.arange(3) == 1, middle, self.boundaries)
        return Patch(is_split, materialize(boundaries), self.params)


def read_patch(partition: Partition[Params], index: Array, is_split: Array) -> Patch[Params]:
    """Read segment `index` of a partition as a patch, along with the next one if `is_split`."""
    last = len(partition.boundaries) - 1
    slots = jnp.minimum(index + jnp.minimum(jnp.arange(3), 1 + is_split), last)
    segments = jnp.minimum(index + jnp.arange(2), last - 1)
    params = jax.tree.map(lambda leaf: take_row(leaf, segments), partition.params)
    return Patch(is_split, take(partition.boundaries, slots), params)


def write_patch(
    partition: Partition[Params], index: Array, was_split: Array, patch: Patch[Params]
) -> Partition[Params]:
    """Put `patch` in place of segment `index`, and of the next one if `was_split`."""
    growth = jnp.asarray(patch.is_split, int) - jnp.asarray(was_split, int)

    def shift_later_slots(array: Array) -> tuple[Array, Array]:
        slot = jnp.arange(len(array))
        source = jnp.where(slot > index, slot - growth, slot)
        return slot.reshape(-1, *[1] * (array.ndim - 1)), take_row(
            array, jnp.minimum(source, len(array) - 1)
        )

    def write(array: Array, pair: Array) -> Array:
        slot, array = shift_later_slots(array)
        # A separate `where` for each of the two slots would compile to branches, and not vectorise.
        is_written = (slot >= index) & (slot <= index + patch.is_split)
        return jnp.where(is_written, jnp.where(slot > index, pair[1], pair[0]), array)

    slot, boundaries = shift_later_slots(partition.boundaries)
    boundaries = jnp.where(slot == index + 1, patch.boundaries[1], boundaries)
    params = jax.tree.map(write, partition.params, patch.params)
    moved = partition._replace(num_changes=partition.num_changes + growth, boundaries=boundaries)
    return moved.with_params(params)


def stack_patches(old: Patch[Params], new: Patch[Params]) -> Patch[Params]:
    """Stack two patches on a leading axis, so that the code that evaluates them compiles once."""
    return jax.tree.map(lambda *leaves: materialize(jnp.stack(leaves)), old, new)
