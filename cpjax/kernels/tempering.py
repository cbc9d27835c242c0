"""Parallel tempering: replicas under a weakened likelihood carry a chain between modes."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.kernels.base import (
    Info,
    Kernel,
    KernelBuilder,
    MoveInfo,
    Tuning,
    WarmupWindow,
    accept,
    as_builder,
    take_steps,
)
from cpjax.kernels.compose import memory_of, visit
from cpjax.numerics.arrays import PyTree, select
from cpjax.numerics.random import subkey, uniform

_HOT = "{} (hot)"


class TemperedState(NamedTuple):
    """A position for each likelihood weight, along a leading axis. The first is the chain's.

    `schedules` is the memory of the kernel at each weight.
    """

    replicas: PyTree
    schedules: PyTree

    @property
    def position(self) -> PyTree:
        return jax.tree.map(itemgetter(0), self.replicas)


def parallel_tempering(
    builder: KernelBuilder,
    likelihood_weights: Sequence[float] = (1.0, 0.5, 0.25, 0.1, 0.04, 0.01),
    *,
    settle: int = 500,
) -> KernelBuilder:
    """Run a kernel at each weight, and after each step offer to swap neighbouring replicas.

    The kernel must sample ``target.logdensity``, which carries the weight. Each replica has its
    own prepared work and tuning. The moves of all but the first are reported as "name (hot)".

    Parameters
    ----------
    likelihood_weights
        Powers of the likelihood, falling from 1. Add more where few swaps are accepted.
    settle
        Steps that the hot replicas take alone at the start. The joint-distribution test needs
        them to have reached their own targets, so raise this if it fails only under tempering.
    """
    builder = as_builder(builder, "The first argument")
    weights = np.asarray(likelihood_weights, float)
    is_ladder = weights.ndim == 1 and len(weights) > 1 and np.all(np.diff(weights) < 0)
    if not (is_ladder and weights[0] == 1 and weights[-1] >= 0):
        raise InputError(
            f"likelihood_weights must fall from 1 to no less than 0, unlike {weights.tolist()}."
        )
    numbers = np.arange(len(weights))

    def prepare(target: Any) -> PyTree:
        ladder = weights * target.likelihood_weight
        return jax.vmap(lambda weight: builder.prepare(target.tempered(weight)))(ladder)

    def tempered(target: Any, prepared: PyTree, tuning: Tuning) -> Kernel:
        ladder = weights * target.likelihood_weight
        rungs = (ladder, prepared, jax.tree.map(jnp.asarray, dict(tuning)))

        def kernel_at(rung: tuple[Array, PyTree, Tuning]) -> Kernel:
            return builder(target.tempered(rung[0]), *rung[1:])

        def init(position: PyTree, rng_key: Array | None = None) -> TemperedState:
            rng_key = jax.random.key(0) if rng_key is None else rng_key

            def one(number: ArrayLike, rung: Any) -> PyTree:
                kernel, key = kernel_at(rung), subkey(rng_key, number)
                state = kernel.init(position, subkey(key, 0))
                settled = take_steps(kernel, subkey(key, 1), state, settle)[0].position
                return select(number == 0, position, settled), memory_of(state)

            return TemperedState(*jax.vmap(one)(numbers, rungs))

        def step(rng_key: Array, state: TemperedState) -> tuple[TemperedState, Info]:
            def one(number: ArrayLike, rung: Any, *own: PyTree) -> tuple[PyTree, PyTree, Info]:
                return visit(kernel_at(rung), subkey(rng_key, number), *own)

            replicas, schedules, moves = jax.vmap(one)(numbers, rungs, *state)
            order, swaps = _swap(rng_key, ladder, jax.vmap(target.log_likelihood)(replicas))
            cold, hot = (jax.tree.map(itemgetter(rows), moves) for rows in (0, slice(1, None)))
            info = cold | {_HOT.format(name): counts for name, counts in hot.items()}
            return TemperedState(jax.tree.map(itemgetter(order), replicas), schedules), info | {
                "swap": swaps
            }

        return Kernel(init, step)

    def adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
        cold = {name: n for name, n in window.moves.items() if _HOT.format(name) in window.moves}
        hot = {name: window.moves[_HOT.format(name)] for name in cold}
        moves = [cold] + [jax.tree.map(itemgetter(np.s_[:, i]), hot) for i in numbers[:-1]]
        return _stack(
            builder.adapt(jax.tree.map(itemgetter(i), tuning), window._replace(moves=own))
            for i, own in enumerate(moves)
        )

    def start(target: Any, prepared: PyTree, rng_key: Array) -> PyTree:
        return builder.start(target, jax.tree.map(itemgetter(0), prepared), rng_key)

    tuning = _stack(builder.tuning for _ in weights)
    return replace(
        builder, build=tempered, prepare=prepare, start=start, tuning=tuning, adapt=adapt
    )


def _stack(tunings: Any) -> Tuning:
    return jax.tree.map(lambda *values: np.stack(values), *map(dict, tunings))


def _swap(rng_key: Array, ladder: Array, log_likelihood: Array) -> tuple[Array, MoveInfo]:
    """Offer swaps to the even pairs and then the odd, which lets a replica keep its direction."""
    pairs, order = jnp.arange(len(ladder) - 1), jnp.arange(len(ladder))
    uniforms, counts = uniform(rng_key, pairs), []
    for parity in (0, 1):
        gain = -jnp.diff(ladder) * jnp.diff(log_likelihood[order])
        is_accepted, info = accept(uniforms, gain)
        is_offered = pairs % 2 == parity
        swaps = (is_accepted & is_offered).astype(int)
        order = order[jnp.arange(len(ladder)) + jnp.append(swaps, 0) - jnp.append(0, swaps)]
        counts.append(info.only_if(is_offered))
    return order, jax.tree.map(jnp.add, *counts)
