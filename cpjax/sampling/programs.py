"""The three programs behind every run. This is the only place that batches chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, KernelBuilder, Tuning, add_info, checked_step, no_moves
from cpjax.models.base import Target
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.random import subkey

MOST_DRAWS_PER_CALL = 128


class Problem(NamedTuple):
    """All that the chains share. It is an argument of each program, never a constant in one."""

    target: Target
    prepared: PyTree
    tuning: Tuning
    seed: Any


class Stretch(NamedTuple):
    """The steps of one call: `num_draws` times `thin` of them, numbered from `first_step`."""

    first_step: Any
    num_draws: Any
    thin: Any


def _chain_key(seed: Array, chain: Array) -> Array:
    """Every key follows from the seed, chain and step, however the work is divided."""
    return subkey(jax.random.key(seed, impl="threefry2x32"), chain)


def prepare(builder: KernelBuilder, target: Target) -> PyTree:
    """The work that all chains share."""
    return builder.prepare(target)


def start(builder: KernelBuilder, problem: Problem, chains: Array) -> PyTree:
    """The first state of each numbered chain."""
    kernel = builder(problem.target, problem.prepared, problem.tuning)

    def one_chain(chain: Array) -> PyTree:
        key = subkey(_chain_key(problem.seed, chain), 0)
        position = builder.start(problem.target, problem.prepared, subkey(key, 0))
        return kernel.init(position, subkey(key, 1))

    return jax.vmap(one_chain)(chains)


def advance(
    builder: KernelBuilder,
    keep: tuple[str, ...] | None,
    problem: Problem,
    chains: Array,
    states: PyTree,
    stretch: Stretch,
) -> tuple[PyTree, dict[str, Array], Info]:
    """Run a block of chains on. Lengths are traced, so one program serves warm-up and sampling.

    Returns
    -------
    The states; the quantities in `keep`, or all, with axes (draw, chain), of which the first
    ``stretch.num_draws`` are filled; and each chain's move counts.
    """
    kernel = builder(problem.target, problem.prepared, problem.tuning)
    keys = jax.vmap(lambda chain: subkey(_chain_key(problem.seed, chain), 1))(chains)

    @jax.jit
    def step_all(number: Array, states: PyTree) -> tuple[PyTree, Info]:
        step = jax.vmap(lambda key, state: checked_step(kernel, subkey(key, number), state))
        return step(keys, states)

    @jax.jit
    @jax.vmap
    def observe(state: PyTree) -> dict[str, Array]:
        observed = problem.target.observe(state.position)
        return {name: observed[name] for name in keep or observed}

    def one_step(number: Array, carry: tuple[PyTree, Info]) -> tuple[PyTree, Info]:
        states, info = step_all(number, carry[0])
        return states, add_info(carry[1], info)

    def one_draw(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, stored, moves = carry
        first = stretch.first_step + index * stretch.thin
        states, moves = lax.fori_loop(first, first + stretch.thin, one_step, (states, moves))
        stored = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0),
            stored,
            observe(states),
        )
        return states, stored, moves

    blank = jax.tree.map(
        lambda like: jnp.zeros((MOST_DRAWS_PER_CALL, *like.shape), like.dtype),
        jax.eval_shape(observe, states),
    )
    moves = no_moves(step_all, stretch.first_step, states)
    return lax.fori_loop(0, stretch.num_draws, one_draw, (states, blank, moves))
