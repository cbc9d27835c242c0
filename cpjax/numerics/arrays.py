"""Look-ups and loop bounds for code that is written for one chain and run under `vmap`."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from cpjax.errors import InputError

PyTree = Any
Tree = TypeVar("Tree")


def require_float64() -> None:
    """Refuse to go on in single precision, where these likelihoods are silently wrong."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "cpjax needs float64. Wrap the outermost call in `with jax.enable_x64(True):`."
        )


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program rather than a traced value."""
    return dataclasses.field(metadata={"static": True}, **options)


def take(table: ArrayLike, *index: ArrayLike) -> Array:
    """``table[index]`` for indices known to be in range, without the cost of checking."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_at_most(table: ArrayLike, value: ArrayLike, *row: ArrayLike) -> Array:
    """How many entries of the sorted ``table[row]``, its last aside, are at most `value`.

    Unlike `jnp.searchsorted`, this binary search fuses into its caller and never copies the row.
    """
    size = jnp.shape(table)[-1]
    count = jnp.zeros(jnp.shape(value), jnp.int32)
    while size > 1:
        half = size // 2
        count = jnp.where(take(table, *row, count + (half - 1)) <= value, count + half, count)
        size -= half
    return count


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@custom_vmap
def batch_max(value: Array) -> Array:
    """`value` itself for one chain; under `vmap`, the largest over the batch, shared by all.

    A loop or branch on a shared value stays a real loop or branch, whereas one on a batched
    value masks its whole carry at each turn, or runs both sides. The caller must make any extra
    turns harmless, so that a chain's draws never depend on its neighbours.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(axis=0) if is_batched[0] else value), False
