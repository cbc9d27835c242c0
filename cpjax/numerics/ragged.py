"""A loop whose length differs from chain to chain, without all of them waiting for the longest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap

from cpjax.numerics.arrays import Tree, batch_max, count_at_most

SMALLEST_BATCH = 128  # below this, a second copy of the body does not repay its compilation
_NARROWING = 4

Turn = Callable[[Array, Any, list[Any]], Any]
"""``(index, carry, context) -> carry``: a loop's body, with what it closes over as an argument."""


def ragged_loop(turns: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """``lax.fori_loop(0, turns, body, carry)``, for a body whose extra turns are harmless.

    Under `vmap`, a large batch runs together until only a quarter of it has turns left. Those
    chains are then gathered into a narrow batch, which finishes alone.
    """
    # A batching rule sees only arguments, so what the body closes over must become some.
    closed = jax.make_jaxpr(body)(jnp.zeros_like(turns), carry)

    def turn(index: Array, carry: Tree, context: list[Any]) -> Tree:
        leaves, structure = jax.tree.flatten(carry)
        return structure.unflatten(eval_jaxpr(closed.jaxpr, context, index, *leaves))

    loop = custom_vmap(lambda *arguments: _together(turn, *arguments))
    loop.def_vmap(partial(_batching_rule, turn))
    return loop(turns, carry, list(closed.consts))


def _together(turn: Turn, turns: Array, carry: Tree, context: list[Any]) -> Tree:
    first = jnp.zeros((), turns.dtype)
    return lax.fori_loop(first, batch_max(turns), lambda i, at: turn(i, at, context), carry)


def _batching_rule(turn: Turn, size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
    def with_axis(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    turns, carry, context = jax.tree.map(jnp.asarray, arguments)
    turns, carry = jax.tree.map(with_axis, [turns, carry], list(is_batched[:2]))
    axes = [0 if has_axis else None for has_axis in is_batched[2]]
    # Chains that each have a table of their own, as in the checks, are too costly to gather.
    has_tables = any(axis == 0 and x.ndim > 1 for x, axis in zip(context, axes, strict=True))
    if size < SMALLEST_BATCH or has_tables:
        carry = jax.vmap(partial(_together, turn), (0, 0, axes))(turns, carry, context)
    else:
        carry = _wide_then_narrow(turn, axes, turns, carry, context)
    return carry, jax.tree.map(lambda _: True, carry)


def _wide_then_narrow(
    turn: Turn, axes: list[int | None], turns: Array, carry: Tree, context: list[Any]
) -> Tree:
    def run(index: Array, turns: Array, carry: Tree, context: list[Any], max_left: int) -> Any:
        return lax.while_loop(
            lambda at: batch_max(jnp.sum(turns > at[0]) > max_left),
            lambda at: (at[0] + 1, jax.vmap(turn, (None, 0, axes))(*at, context)),
            (index, carry),
        )

    width = len(turns) // _NARROWING
    index, carry = run(jnp.zeros((), turns.dtype), turns, carry, context, width)
    # The unfinished chains in order, and then the last chain in every place that is left.
    rows = count_at_most(jnp.cumsum(turns > index, dtype=jnp.int32), jnp.arange(width))

    def gather(leaf: Array) -> Array:
        return leaf.at[rows].get(mode="promise_in_bounds")

    def scatter(leaf: Array, finished: Array) -> Array:
        return leaf.at[rows].set(finished, mode="promise_in_bounds")

    context = [x if axis is None else gather(x) for x, axis in zip(context, axes, strict=True)]
    _, finished = run(index, gather(turns), jax.tree.map(gather, carry), context, 0)
    return jax.tree.map(scatter, carry, finished)
