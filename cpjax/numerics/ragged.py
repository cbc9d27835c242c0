"""A loop whose length differs from chain to chain, without all of them waiting for the longest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap

from cpjax.numerics import devices
from cpjax.numerics.arrays import Tree, batch_max

GROUP_SIZE = 256  # which repays XLA's cost per operation, and stays in a core's cache

Turn = Callable[[Array, Any, list[Any]], Any]
"""``(index, carry, context) -> carry``: a loop's body, with what it closes over as an argument."""


def ragged_loop(turns: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """``lax.fori_loop(0, turns, body, carry)``, for a body whose extra turns are harmless.

    Under `vmap` on a CPU, a large batch is sorted by its turns and run in groups, each of which
    stops at its own longest. An accelerator keeps the whole batch together.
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
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    axes = [0 if has_axis else None for has_axis in jax.tree.leaves(is_batched)]

    def run(leaves: list[Array], size: int) -> Any:
        turns, carry, context = structure.unflatten(leaves)
        _, carry_axes, context_axes = structure.unflatten(axes)
        carry = jax.tree.map(
            lambda x, axis: jnp.broadcast_to(x, (size, *x.shape)) if axis is None else x,
            carry,
            carry_axes,
        )
        each = jax.vmap(turn, (None, 0, context_axes))
        return _together(each, jnp.max(turns), carry, context)

    # Chains that each have a table of their own, as in the checks, are too costly to gather.
    has_tables = any(axis == 0 and x.ndim > 2 for x, axis in zip(leaves, axes, strict=True))
    if size < 2 * GROUP_SIZE or axes[0] is None or has_tables or devices.on_accelerator():
        carry = run(leaves, size)
    else:
        carry = _in_sorted_groups(run, leaves, axes)
    return carry, jax.tree.map(lambda _: True, carry)


def _in_sorted_groups(
    run: Callable[[list[Array], int], Any], leaves: list[Array], axes: list[int | None]
) -> Any:
    turns = leaves[0]
    size = len(turns)
    rows = jnp.arange(size, dtype=jnp.int32)
    # Sorting one array, with the row in its low digits, is far quicker than `argsort`.
    order = lax.rem(jnp.sort(turns.astype(int) * size + rows, stable=False), size).astype(jnp.int32)
    ranks = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True, mode="promise_in_bounds")

    def run_group(members: Array) -> Any:
        own = [
            x if axis is None else x.at[members].get(mode="promise_in_bounds")
            for x, axis in zip(leaves, axes, strict=True)
        ]
        return run(own, GROUP_SIZE)

    groups = jnp.pad(order, (0, -size % GROUP_SIZE)).reshape(-1, GROUP_SIZE)
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]).at[ranks].get(mode="promise_in_bounds"),
        lax.map(run_group, groups),
    )
