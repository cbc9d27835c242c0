"""The compiled program that advances a run's chains.

Only this module and `states` apply `vmap` over the chains of a run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels.base import Kernel, KernelBuilder, checked_step, no_moves
from cpjax.kernels.batching import Draw, batching_of, draw_in_batches
from cpjax.kernels.info import Info, add_info, moves_of, statistics_of
from cpjax.kernels.memory import is_audit
from cpjax.numerics import devices
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.random import subkey
from cpjax.sampling.states import Problem, chain_key, positions_of

# One step-by-step call has a buffer for this many draws. A larger one needs fewer calls, but is
# allocated and copied whole however little of it is filled.
_DRAWS_PER_CALL = 128
# A batch has this many proposals over all its chains and steps. It should fit in a CPU core's
# cache, or else be wide enough to fill an accelerator.
_CPU_PROPOSALS, _ACCELERATOR_PROPOSALS = 2**11, 2**18
# A state with more values than this gets proportionally smaller batches, to bound their memory.
_MAX_NUMBERS_PER_PROPOSAL = 256
# A batch is computed whole even if few of its steps are needed, so longer ones would waste work in
# short warm-up windows.
_MAX_BATCH_STEPS = 256


class Stored(NamedTuple):
    """What a run stores with each draw.

    `quantities` names entries of the target's `observe`, or is None for all of them. `statistics`
    says whether to store all the kernel's statistics, and not only its divergences.
    """

    quantities: tuple[str, ...] | None = None
    statistics: bool = False


class Chunk(NamedTuple):
    """The steps that one call takes: ``num_draws * thin`` of them, numbered from `first_step`."""

    first_step: Any
    num_draws: Any
    thin: Any


@jax.tree_util.register_static
class StepsPerBatch(int):
    """The number of steps whose proposals are drawn at once, or 1 if steps are not batched.

    It is a static pytree node, so the host can read it from a program's output shapes.
    """


class Advanced(NamedTuple):
    """The result of advancing a block of chains by one chunk of steps.

    Attributes
    ----------
    states
        The chains' last states.
    stored, statistics
        The target's stored quantities and the kernel's statistics, with leading axes (chain, draw).
        Only the first ``chunk.num_draws`` draws are filled.
    moves
        Each chain's move counts.
    steps_per_batch
        The number of steps whose proposals were drawn at once.
    """

    states: PyTree
    stored: dict[str, Array]
    statistics: dict[str, Array]
    moves: Info
    steps_per_batch: StepsPerBatch


def advance(
    builder: KernelBuilder,
    to_store: Stored,
    problem: Problem,
    chains: Array,
    states: PyTree,
    chunk: Chunk,
    max_batch: int = _MAX_BATCH_STEPS,
) -> Advanced:
    """Advance a block of chains by a chunk of steps, and store the quantities in `to_store`.

    `chains` holds the chains' indices, from which their keys follow. The chunk's lengths are
    traced, so one compiled program serves both warm-up and sampling. Proposals that can be batched
    are drawn for at most `max_batch` steps at once.
    """
    kernel = builder(problem.target, problem.prepared, problem.tuning)
    keys = jax.vmap(lambda chain: subkey(chain_key(problem.seed, chain), 1))(chains)

    @jax.jit
    @jax.vmap
    def observe(draw: Draw) -> dict[str, Array]:
        observed = problem.target.observe(draw.position) | (draw.cached_quantities or {})
        return {name: observed[name] for name in to_store.quantities or observed}

    # Batched steps return only total counts, so statistics for each draw need single steps.
    if (batching := batching_of(kernel)) is None or to_store.statistics:

        def record(states: PyTree, info: Info) -> tuple[dict[str, Array], dict[str, Array]]:
            statistics = _divergences(info, len(chains))
            if to_store.statistics:
                log_density = jax.vmap(problem.target.logdensity)(positions_of(states))
                statistics |= {"lp": log_density} | _acceptance(info) | statistics_of(info)
            return observe(jax.vmap(Draw.of)(states)), statistics

        states, (stored, statistics), info = _draw_step_by_step(kernel, record, keys, states, chunk)
        return Advanced(states, stored, statistics, moves_of(info), StepsPerBatch(1))
    size = min(_steps_per_batch(len(chains), states), max_batch)
    states, draws, moves = draw_in_batches(batching, keys, states, *chunk, size)
    stored = observe(jax.tree.map(lambda x: x.reshape(len(chains) * size, *x.shape[2:]), draws))
    stored = {name: x.reshape(len(chains), size, *x.shape[1:]) for name, x in stored.items()}
    return Advanced(states, stored, {}, moves_of(moves), StepsPerBatch(size))


def _per_chain(counts: Array) -> Array:
    """Sum a move's counts over every axis but the first, which is that of the chains."""
    return jnp.sum(counts.reshape(len(counts), -1), axis=1)


def _divergences(info: Info, num_chains: int) -> dict[str, Array]:
    """The statistic ``diverging``: for each chain, whether any move's trajectory diverged."""
    each = (_per_chain(counts.divergent) for counts in moves_of(info).values())
    return {"diverging": sum(each, jnp.zeros(num_chains)) > 0}


def _acceptance(info: Info) -> dict[str, Array]:
    """Each move's acceptance rate in each chain, which is NaN where it was not proposed."""
    return {
        f"{name} acceptance": _per_chain(counts.accepted) / _per_chain(counts.proposed)
        for name, counts in moves_of(info).items()
        if not is_audit(name)
    }


def _steps_per_batch(num_chains: int, states: PyTree) -> int:
    """Choose how many steps to propose at once, from the device and the size of the states."""
    proposals = _ACCELERATOR_PROPOSALS if devices.on_accelerator() else _CPU_PROPOSALS
    numbers = sum(leaf.size for leaf in jax.tree.leaves(states))
    steps = min(proposals // num_chains, proposals * _MAX_NUMBERS_PER_PROPOSAL // numbers)
    return max(min(steps, _MAX_BATCH_STEPS), 1)


def _draw_step_by_step(
    kernel: Kernel, record: Any, keys: Array, states: PyTree, chunk: Chunk
) -> tuple[PyTree, Any, Info]:
    """Run a chunk one kernel step at a time, calling ``record(states, info)`` after each draw.

    Return the last states, the records with axes (chain, draw), and the summed info.
    """

    @jax.jit
    def step_all(number: Array, states: PyTree) -> tuple[PyTree, Info]:
        step = jax.vmap(lambda key, state: checked_step(kernel, subkey(key, number), state))
        return step(keys, states)

    def one_step(number: Array, carry: tuple[PyTree, Info]) -> tuple[PyTree, Info]:
        states, info = step_all(number, carry[0])
        return states, add_info(carry[1], info)

    def one_draw(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, stored, total = carry
        first = chunk.first_step + index * chunk.thin
        states, info = lax.fori_loop(first, first + chunk.thin, one_step, (states, empty_info))
        stored = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 1),
            stored,
            record(states, info),
        )
        return states, stored, add_info(total, info)

    record, empty_info = jax.jit(record), no_moves(step_all, chunk.first_step, states)
    buffers = jax.tree.map(
        lambda like: jnp.zeros((len(keys), _DRAWS_PER_CALL, *like.shape[1:]), like.dtype),
        record.eval_shape(states, empty_info),
    )
    return lax.fori_loop(0, chunk.num_draws, one_draw, (states, buffers, empty_info))
