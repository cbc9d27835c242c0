"""Kernels made of kernels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.kernels.base import (
    Info,
    Kernel,
    add_info,
    checked_step,
    no_moves,
    stateless,
    take_steps,
)
from cpjax.numerics.arrays import PyTree, batch_max, select
from cpjax.numerics.random import subkey, uniform


class _Composite(Kernel):
    """A kernel that remembers how it was put together: it is ``combine(*parts)``."""

    combine: Callable[..., Kernel]
    parts: Sequence[Kernel]


def _composite(kernel: Kernel, combine: Callable[..., Kernel], *parts: Kernel) -> Kernel:
    composite = _Composite(*kernel)
    composite.combine, composite.parts = combine, parts
    return composite


def visit(kernel: Kernel, rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
    """One step from a fresh state, since another kernel may have made a kept one stale."""
    state = kernel.init(position, subkey(rng_key, 1))
    if hasattr(state, "replicas"):
        raise InputError("Parallel tempering must be outermost, or its hot replicas are lost.")
    state, info = checked_step(kernel, subkey(rng_key, 0), state)
    return state.position, info


def sequence(*kernels: Kernel) -> Kernel:
    """One step of each kernel, in order."""

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        total: Info = {}
        for index, kernel in enumerate(kernels):
            position, info = visit(kernel, subkey(rng_key, index), position)
            total = add_info(total, info)
        return position, total

    return _composite(stateless(move), sequence, *kernels)


def repeat(kernel: Kernel, times: ArrayLike) -> Kernel:
    """Several steps of a kernel as one."""
    repeated = Kernel(kernel.init, partial(take_steps, kernel, times=times))
    return _composite(repeated, partial(repeat, times=times), kernel)


def random_choice(
    *kernels: Kernel, weights: Sequence[Any] | Array | Callable[[Any], Any] | None = None
) -> Kernel:
    """One step of one kernel, chosen in proportion to `weights`, or else evenly.

    `weights` may be a function of the position. Each move of the chosen kernel i is then kept with
    probability ``min(1, p_i(after) / p_i(before))``, which leaves the target invariant. For that,
    a move that alters the weights must be reversible, as Gibbs, Metropolis and jump moves are. A
    position whose weights are all 0 stays as it is. Under `vmap`, a step costs all the kernels.
    """
    if not kernels:
        raise InputError("random_choice needs at least one kernel.")

    def chances(position: PyTree) -> Array:
        given = weights(position) if callable(weights) else weights
        odds = jnp.ones(len(kernels)) if given is None else jnp.asarray(given, float)
        if odds.shape != (len(kernels),):
            raise InputError(f"random_choice needs one weight for each of {len(kernels)} kernels.")
        return jnp.nan_to_num(jnp.maximum(odds, 0) / jnp.sum(jnp.maximum(odds, 0)))

    options = kernels
    if callable(weights):
        options = [_weighted(k, lambda at, i=i: chances(at)[i]) for i, k in enumerate(kernels)]
    elif weights is not None:
        _require_odds(weights)

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        arguments = (subkey(rng_key, 0), position)
        visits = [jax.jit(partial(visit, kernel)) for kernel in options]
        blank: Info = {}
        for each in visits:
            blank = add_info(blank, no_moves(each, *arguments))

        def branch(each: Callable[..., tuple[PyTree, Info]]) -> tuple[PyTree, Info]:
            moved, info = each(*arguments)
            return moved, add_info(blank, info)

        bounds = jnp.cumsum(chances(position))
        index = jnp.sum(bounds <= uniform(rng_key) * bounds[-1])
        return lax.switch(index, [*(partial(branch, v) for v in visits), lambda: (position, blank)])

    return _composite(stateless(move), partial(random_choice, weights=weights), *kernels)


def _require_odds(weights: Any) -> None:
    if any(isinstance(weight, Tracer) for weight in jax.tree.leaves(weights)):
        return
    odds = np.asarray(weights, float)
    if not (np.all(np.isfinite(odds) & (odds >= 0)) and odds.any()):
        raise InputError(f"Weights must be finite, 0 or more, and not all 0, unlike {weights}.")


def _weighted(kernel: Kernel, weight: Callable[[PyTree], Array]) -> Kernel:
    """A kernel for the target times `weight`.

    A second acceptance step is valid only after a reversible move. A sweep of such moves is not
    reversible, so each of its moves gets its own.
    """
    if isinstance(kernel, _Composite):
        return kernel.combine(*(_weighted(part, weight) for part in kernel.parts))

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        moved, info = visit(kernel, subkey(rng_key, 0), position)
        is_kept = uniform(rng_key) * weight(position) < weight(moved)
        info = {name: n._replace(accepted=n.accepted * is_kept) for name, n in info.items()}
        return select(is_kept, moved, position), info

    return stateless(move)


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
            position, info = visit(occasional, subkey(rng_key, 0), inner.position)
            moved = select(is_due, main.init(position, subkey(rng_key, 1)), inner)
            return moved, {name: counts.only_if(is_due) for name, counts in info.items()}

        skipped = no_moves(take_turn, state.main)
        inner, first = lax.cond(batch_max(is_due), take_turn, lambda s: (s, skipped), state.main)
        inner, second = main.step(subkey(rng_key, 2), inner)
        countdown = jnp.where(is_due, every, state.countdown) - 1
        return InterleavedState(inner, countdown), add_info(first, second)

    return _composite(Kernel(init, step), partial(interleave, every=every), main, occasional)
