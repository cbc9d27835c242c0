"""Kernels made of kernels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.kernels.base import Info, Kernel, add_info, no_moves, stateless
from cpjax.numerics.arrays import PyTree, batch_max, select
from cpjax.numerics.random import subkey


def _visit(kernel: Kernel, rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
    """One step from a fresh state, since another kernel may have made a kept one stale."""
    state, info = kernel.step(subkey(rng_key, 0), kernel.init(position, subkey(rng_key, 1)))
    return state.position, info


def sequence(*kernels: Kernel) -> Kernel:
    """One step of each kernel, in order."""

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        total: Info = {}
        for index, kernel in enumerate(kernels):
            position, info = _visit(kernel, subkey(rng_key, index), position)
            total = add_info(total, info)
        return position, total

    return stateless(move)


def repeat(kernel: Kernel, times: ArrayLike) -> Kernel:
    """Several steps of a kernel as one."""
    inner = jax.jit(kernel.step)

    def step(rng_key: Array, state: Any) -> tuple[Any, Info]:
        def once(index: Array, carry: tuple[Any, Info]) -> tuple[Any, Info]:
            state, info = inner(subkey(rng_key, index), carry[0])
            return state, add_info(carry[1], info)

        return lax.fori_loop(0, times, once, (state, no_moves(inner, subkey(rng_key, 0), state)))

    return Kernel(kernel.init, step)


class InterleavedState(NamedTuple):
    """The main kernel's state, and the steps left until the other kernel's turn."""

    main: Any
    countdown: Array

    @property
    def position(self) -> PyTree:
        return self.main.position


def interleave(main: Kernel, occasional: Kernel, every: ArrayLike) -> Kernel:
    """Steps of `main`, with a step of `occasional` before the first and then every so often.

    A random choice would pay for both kernels at each step under `vmap`. On a fixed schedule the
    chains take their turns together, so `occasional` costs nothing in between.
    """

    def init(position: PyTree, rng_key: Array | None = None) -> InterleavedState:
        return InterleavedState(main.init(position, rng_key), jnp.zeros((), int))

    def step(rng_key: Array, state: InterleavedState) -> tuple[InterleavedState, Info]:
        is_due = state.countdown <= 0

        @jax.jit
        def take_turn(inner: Any) -> tuple[Any, Info]:
            position, info = _visit(occasional, subkey(rng_key, 0), inner.position)
            moved = select(is_due, main.init(position, subkey(rng_key, 1)), inner)
            return moved, {name: counts.only_if(is_due) for name, counts in info.items()}

        skipped = no_moves(take_turn, state.main)
        inner, first = lax.cond(batch_max(is_due), take_turn, lambda s: (s, skipped), state.main)
        inner, second = main.step(subkey(rng_key, 2), inner)
        countdown = jnp.where(is_due, every, state.countdown) - 1
        return InterleavedState(inner, countdown), add_info(first, second)

    return Kernel(init, step)
