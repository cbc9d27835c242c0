"""The state of a run as plain arrays that a file can hold, so that the run can resume."""

import hashlib
import uuid
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax._version import IMPORT_TIME
from cpjax.errors import InputError
from cpjax.numerics.arrays import PyTree


class Snapshot(NamedTuple):
    """All that a run needs to resume. Its random keys follow from the seed and the step.

    Attributes
    ----------
    step
        The number of steps taken, including warm-up.
    tuning
        The leaves of the tuning.
    states
        The leaves of the kernel's states, each with a leading axis over chains.
    source
        The `source_hash` of the cpjax that ran the chains. Under other source code the densities
        that a state caches may be stale, so only its position is used.
    """

    step: int
    tuning: list[NDArray[Any]]
    states: list[NDArray[Any]]
    source: str = ""


@cache
def source_hash() -> str:
    """A hash of cpjax's source files, or a random string if any was edited after the import.

    After an edit the files need not be the code that is running, so the result must match no other.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    is_edited = any(source.stat().st_ctime > IMPORT_TIME for source in sources)
    return (uuid.uuid4().hex if is_edited else digest)[:16]


def _is_key(leaf: Any) -> bool:
    return jax.numpy.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def to_arrays(tree: PyTree) -> list[NDArray[Any]]:
    """The leaves of a pytree as NumPy arrays, with each random key replaced by its raw data."""
    return [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in jax.tree.leaves(tree)]


def _as_key(like: Any, words: NDArray[Any]) -> Any:
    """Wrap raw data as a key with the same generator as `like`, which may not be JAX's default."""
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl=found[0])


def _as_leaves(like: PyTree, arrays: list[NDArray[Any]]) -> list[Any]:
    """Turn the arrays back into random keys wherever `like` has a key."""
    return [
        _as_key(own, array) if _is_key(own) else array
        for own, array in zip(jax.tree.leaves(like), arrays, strict=False)
    ]


def fits(like: PyTree, arrays: list[NDArray[Any]]) -> bool:
    """Whether the arrays match the leaves of `like` in number, shape and dtype."""
    expected = jax.tree.leaves(like)
    return len(expected) == len(arrays) and all(
        (own.shape, own.dtype) == (leaf.shape, leaf.dtype)
        for own, leaf in zip(expected, _as_leaves(like, arrays), strict=True)
    )


def from_arrays(like: PyTree, arrays: list[NDArray[Any]]) -> PyTree:
    """Rebuild a pytree from `to_arrays`, raising `InputError` unless its shapes match `like`."""
    if not fits(like, arrays):
        raise InputError(
            "The stored chains do not suit this kernel, which has changed since they were run. "
            "Start a new fit."
        )
    return with_keys(like, arrays)


def with_keys(like: PyTree, arrays: list[NDArray[Any]]) -> PyTree:
    """Rebuild a pytree with the structure of `like` from `to_arrays`, without checking shapes."""
    return jax.tree.unflatten(jax.tree.structure(like), _as_leaves(like, arrays))


def on_host(tree: PyTree) -> PyTree:
    """Convert every leaf but a random key to a NumPy array, which any device's program can take."""
    return jax.tree.map(lambda leaf: leaf if _is_key(leaf) else np.asarray(leaf), tree)


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Stack pytrees of one structure along a new leading axis, in NumPy to avoid compiling."""

    def stack_leaves(*leaves: Any) -> Any:
        return (jax.numpy if _is_key(leaves[0]) else np).stack(leaves)

    return jax.tree.map(stack_leaves, *trees)
