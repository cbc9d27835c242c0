"""The compiled programs behind every run. This is the only place that batches chains.

Each is written for one posterior, and its ``_each`` form takes a leading axis over several of one
shape: one in a fit, and a batch in a sweep.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, KernelBuilder, Tuning, add_info, checked_step, no_moves
from cpjax.kernels.batching import Draw, batching_of, draw_in_batches
from cpjax.numerics import devices
from cpjax.numerics.arrays import PyTree, map_stacked
from cpjax.numerics.random import subkey
from cpjax.target import Target

_DRAWS_PER_CALL = 128
# A batch of proposals should fit a core's cache, or else be wide enough to fill an accelerator.
_CPU_PROPOSALS, _ACCELERATOR_PROPOSALS = 2**11, 2**18
_MAX_NUMBERS_PER_PROPOSAL = 256  # larger positions get smaller batches
_MAX_BATCH_STEPS = 256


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


@jax.tree_util.register_static
class StepsPerBatch(int):
    """How many steps cost no more than one does. The host can read it before the program runs."""


class Advanced(NamedTuple):
    """What `advance` returns.

    Attributes
    ----------
    stored
        Quantities with axes (chain, draw), of which the first ``chunk.num_draws`` are filled.
    moves
        Each chain's move counts.
    """

    states: PyTree
    stored: dict[str, Array]
    moves: Info
    steps_per_batch: StepsPerBatch


def _chain_key(seed: Array, chain: Array) -> Array:
    """Every key follows from the seed, chain and step, however the work is divided."""
    return subkey(jax.random.key(seed, impl="threefry2x32"), chain)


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
) -> Advanced:
    """Run a block of chains on, and store the quantities in `keep`, or all.

    Lengths are traced, so one program serves warm-up and sampling.
    """
    kernel = builder(problem.target, problem.prepared, problem.tuning)
    keys = jax.vmap(lambda chain: subkey(_chain_key(problem.seed, chain), 1))(chains)

    @jax.jit
    @jax.vmap
    def observe(draw: Draw) -> dict[str, Array]:
        observed = problem.target.observe(draw.position) | (draw.cached_quantities or {})
        return {name: observed[name] for name in keep or observed}

    if (batching := batching_of(kernel)) is None:
        return Advanced(*_draw_step_by_step(kernel, observe, keys, states, chunk), StepsPerBatch(1))
    size = _steps_per_batch(len(chains), states)
    states, draws, moves = draw_in_batches(batching, keys, states, *chunk, size)
    stored = observe(jax.tree.map(lambda x: x.reshape(len(chains) * size, *x.shape[2:]), draws))
    stored = {name: x.reshape(len(chains), size, *x.shape[1:]) for name, x in stored.items()}
    return Advanced(states, stored, moves, StepsPerBatch(size))


def _steps_per_batch(num_chains: int, states: PyTree) -> int:
    proposals = _ACCELERATOR_PROPOSALS if devices.on_accelerator() else _CPU_PROPOSALS
    numbers = sum(leaf.size for leaf in jax.tree.leaves(states))
    steps = min(proposals // num_chains, proposals * _MAX_NUMBERS_PER_PROPOSAL // numbers)
    return max(min(steps, _MAX_BATCH_STEPS), 1)


def _draw_step_by_step(
    kernel: Kernel, observe: Any, keys: Array, states: PyTree, chunk: Chunk
) -> tuple[PyTree, dict[str, Array], Info]:
    @jax.jit
    def step_all(number: Array, states: PyTree) -> tuple[PyTree, Info]:
        step = jax.vmap(lambda key, state: checked_step(kernel, subkey(key, number), state))
        return step(keys, states)

    def one_step(number: Array, carry: tuple[PyTree, Info]) -> tuple[PyTree, Info]:
        states, info = step_all(number, carry[0])
        return states, add_info(carry[1], info)

    def one_draw(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, stored, moves = carry
        first = chunk.first_step + index * chunk.thin
        states, moves = lax.fori_loop(first, first + chunk.thin, one_step, (states, moves))
        stored = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 1),
            stored,
            observe(jax.vmap(Draw.of)(states)),
        )
        return states, stored, moves

    blank = jax.tree.map(
        lambda like: jnp.zeros((len(keys), _DRAWS_PER_CALL, *like.shape[1:]), like.dtype),
        observe.eval_shape(jax.vmap(Draw.of)(states)),
    )
    moves = no_moves(step_all, chunk.first_step, states)
    return lax.fori_loop(0, chunk.num_draws, one_draw, (states, blank, moves))


def _vmap(function: Callable[[Any], Any], stacked: PyTree) -> Any:
    return jax.vmap(function)(stacked)


def _one_by_one(function: Callable[[Any], Any], stacked: PyTree) -> Any:
    """For work that one posterior makes wide enough for a CPU, where `vmap` only adds waits."""
    return (_vmap if devices.on_accelerator() else lax.map)(function, stacked)


def prepare_each(builder: KernelBuilder, problems: Problem) -> Problem:
    """The problems, each with the work that its chains share. They come back on the device."""
    return problems._replace(prepared=map_stacked(_one_by_one, builder.prepare, problems.target))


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
) -> Advanced:
    """`advance` for each posterior."""
    first = jax.tree.map(lambda leaf: leaf[0], problems)
    is_batched = batching_of(builder(first.target, first.prepared, first.tuning)) is not None
    return map_stacked(
        _one_by_one if is_batched else _vmap,
        lambda own: advance(builder, keep, own[0], chains, own[1], chunk),
        (problems, states),
    )
