"""The compiled programs behind every run. This is the only place that batches chains.

Each is written for one posterior, and its ``_each`` form takes a leading axis over several of one
shape: one in a fit, and a batch in a sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, KernelBuilder, Tuning, add_info, checked_step, no_moves
from cpjax.numerics.arrays import PyTree, map_stacked
from cpjax.numerics.random import subkey
from cpjax.target import Target

MAX_DRAWS_PER_CALL = 128


class Problem(NamedTuple):
    """All that the chains share. It is an argument of each program, never a constant in one."""

    target: Target
    prepared: PyTree
    tuning: Tuning
    seed: Any


class Chunk(NamedTuple):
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


def restart(builder: KernelBuilder, problem: Problem, chains: Array, states: PyTree) -> PyTree:
    """New states at the positions of old ones, with nothing that other code cached in them."""
    kernel = builder(problem.target, problem.prepared, problem.tuning)

    def one_chain(chain: Array, state: Any) -> PyTree:
        return kernel.init(state.position, subkey(_chain_key(problem.seed, chain), 2))

    return jax.vmap(one_chain)(chains, states)


def advance(
    builder: KernelBuilder,
    keep: tuple[str, ...] | None,
    problem: Problem,
    chains: Array,
    states: PyTree,
    chunk: Chunk,
) -> tuple[PyTree, dict[str, Array], Info]:
    """Run a block of chains on. Lengths are traced, so one program serves warm-up and sampling.

    Returns
    -------
    The states; the quantities in `keep`, or all, with axes (draw, chain), of which the first
    ``chunk.num_draws`` are filled; and each chain's move counts.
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
        first = chunk.first_step + index * chunk.thin
        states, moves = lax.fori_loop(first, first + chunk.thin, one_step, (states, moves))
        stored = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0),
            stored,
            observe(states),
        )
        return states, stored, moves

    blank = jax.tree.map(
        lambda like: jnp.zeros((MAX_DRAWS_PER_CALL, *like.shape), like.dtype),
        jax.eval_shape(observe, states),
    )
    moves = no_moves(step_all, chunk.first_step, states)
    return lax.fori_loop(0, chunk.num_draws, one_draw, (states, blank, moves))


def _vmap(function: Callable[[Any], Any], stacked: PyTree) -> Any:
    return jax.vmap(function)(stacked)


def prepare_each(builder: KernelBuilder, targets: Target) -> PyTree:
    """`prepare` for each posterior."""
    return map_stacked(_vmap, partial(prepare, builder), targets)


def start_each(builder: KernelBuilder, problems: Problem, chains: Array) -> PyTree:
    """`start` for each posterior."""
    return map_stacked(_vmap, lambda problem: start(builder, problem, chains), problems)


def restart_each(builder: KernelBuilder, problems: Problem, chains: Array, states: PyTree) -> Any:
    """`restart` for each posterior."""
    return map_stacked(
        _vmap, lambda own: restart(builder, own[0], chains, own[1]), (problems, states)
    )


def advance_each(
    builder: KernelBuilder,
    keep: tuple[str, ...] | None,
    problems: Problem,
    chains: Array,
    states: PyTree,
    chunk: Chunk,
) -> tuple[PyTree, dict[str, Array], Info]:
    """`advance` for each posterior."""
    return map_stacked(
        _vmap, lambda own: advance(builder, keep, own[0], chains, own[1], chunk), (problems, states)
    )
