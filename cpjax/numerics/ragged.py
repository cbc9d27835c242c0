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

# The chains that run together. A group must be large enough to repay XLA's overhead per operation,
# and small enough to stay in a core's cache.
GROUP_SIZE = 256

Turn = Callable[[Array, Any, list[Any]], Any]
"""``(index, carry, context) -> carry``: a loop's body, with what it closes over as an argument."""


def ragged_loop(
    turns: Array, body: Callable[[Array, Tree], Tree], carry: Tree, group_size: int = GROUP_SIZE
) -> Tree:
    """Run ``lax.fori_loop(0, turns, body, carry)``, where `turns` differs between batched chains.

    A chain may get extra iterations, so `body` must make those harmless. Under `vmap` on a CPU, a
    large batch is sorted by its numbers of iterations and run in groups, each of which stops at its
    own maximum. An accelerator keeps the whole batch together.
    """
    # A batching rule sees only arguments, so the values that the body closes over are extracted and
    # passed as arguments.
    closed = jax.make_jaxpr(body)(jnp.zeros_like(turns), carry)

    def explicit_body(index: Array, carry: Tree, context: list[Any]) -> Tree:
        leaves, structure = jax.tree.flatten(carry)
        return structure.unflatten(eval_jaxpr(closed.jaxpr, context, index, *leaves))

    loop = custom_vmap(lambda *arguments: _loop_to_batch_max(explicit_body, *arguments))
    loop.def_vmap(partial(_batching_rule, explicit_body, group_size))
    return loop(turns, carry, list(closed.consts))


def _loop_to_batch_max(body: Turn, num_iterations: Array, carry: Tree, context: list[Any]) -> Tree:
    first = jnp.zeros((), num_iterations.dtype)
    return lax.fori_loop(
        first, batch_max(num_iterations), lambda i, at: body(i, at, context), carry
    )


def _batching_rule(
    body: Turn, group_size: int, size: int, is_batched: Any, *arguments: Any
) -> tuple[Any, Any]:
    """The `vmap` rule of `ragged_loop`, which runs the batch whole or in sorted groups."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    axes = [0 if has_axis else None for has_axis in jax.tree.leaves(is_batched)]

    def run(leaves: list[Array], size: int) -> Any:
        num_iterations, carry, context = structure.unflatten(leaves)
        _, carry_axes, context_axes = structure.unflatten(axes)
        carry = jax.tree.map(
            lambda x, axis: jnp.broadcast_to(x, (size, *x.shape)) if axis is None else x,
            carry,
            carry_axes,
        )
        each = jax.vmap(body, (None, 0, context_axes))
        return _loop_to_batch_max(each, jnp.max(num_iterations), carry, context)

    # Chains that each have a table of their own, as in the checks, are too costly to gather.
    has_tables = any(axis == 0 and x.ndim > 2 for x, axis in zip(leaves, axes, strict=True))
    if size < 2 * group_size or axes[0] is None or has_tables or devices.on_accelerator():
        carry = run(leaves, size)
    else:
        carry = _in_sorted_groups(run, group_size, leaves, axes)
    return carry, jax.tree.map(lambda _: True, carry)


def _in_sorted_groups(
    run: Callable[[list[Array], int], Any],
    group_size: int,
    leaves: list[Array],
    axes: list[int | None],
) -> Any:
    """Sort a batch by its numbers of iterations, run it in groups, and restore its order."""
    num_iterations = leaves[0]
    size = len(num_iterations)
    rows = jnp.arange(size, dtype=jnp.int32)
    # Sorting one array, with the row in its low digits, is far quicker than `argsort`.
    order = lax.rem(jnp.sort(num_iterations.astype(int) * size + rows, stable=False), size).astype(
        jnp.int32
    )
    ranks = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True, mode="promise_in_bounds")

    def run_group(members: Array) -> Any:
        own = [
            x if axis is None else x.at[members].get(mode="promise_in_bounds")
            for x, axis in zip(leaves, axes, strict=True)
        ]
        return run(own, group_size)

    groups = jnp.pad(order, (0, -size % group_size)).reshape(-1, group_size)
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]).at[ranks].get(mode="promise_in_bounds"),
        lax.map(run_group, groups),
    )
