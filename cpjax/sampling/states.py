"""The compiled programs that make chains' states: at the start, after retuning, and by warm-up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.errors import InputError
from cpjax.kernels.base import KernelBuilder, Tuning
from cpjax.kernels.memory import declared, moved_to
from cpjax.numerics.arrays import PyTree, is_alike, require_alike
from cpjax.numerics.dependence import dependence
from cpjax.numerics.random import subkey
from cpjax.target import Target


class Problem(NamedTuple):
    """Everything that one posterior's chains share.

    It is an argument of each compiled program, never a constant in one, so other data and prior
    values reuse the program. `prepared` is the result of the builder's `prepare`. Consecutive
    chains share a starting position in groups of `group_size`, which form the superchains.
    """

    target: Target
    prepared: PyTree
    tuning: Tuning
    seed: Any
    group_size: Any = 1


@jax.tree_util.register_static
class CachesTuning(int):
    """Whether a state caches anything that must be recomputed when the tuning changes.

    It is a static pytree node, so the host can read it from a program's output shapes.
    """


class Started(NamedTuple):
    """New states for a block of chains, and whether their caches depend on the tuning."""

    states: PyTree
    caches_tuning: CachesTuning


def chain_key(seed: Array, chain: Array) -> Array:
    """The root key of one chain, which does not depend on how chains are divided into blocks.

    Its subkey 0 is for the start, 1 for the steps, 2 for a restart and 3 for a refresh.
    """
    return subkey(jax.random.key(seed, impl="threefry2x32"), chain)


def prepare_problem(builder: KernelBuilder, problem: Problem) -> Problem:
    """Fill in a problem's `prepared` field."""
    return problem._replace(prepared=builder.prepared(problem.target, problem.tuning))


def _states_at(
    builder: KernelBuilder, problem: Problem, chains: Array, positions: PyTree, stream: int
) -> Started:
    """Initialise each chain's state at its position, with keys from the subkey `stream`."""
    keys = jax.vmap(lambda chain: subkey(subkey(chain_key(problem.seed, chain), stream), 1))(chains)

    @jax.jit  # The two uses below then share one trace.
    def init(tuning: Tuning, prepared: PyTree) -> PyTree:
        return jax.vmap(builder(problem.target, prepared, tuning).init)(positions, keys)

    # `changing` indexes the arguments of `init` that retuning alters.
    shared, changing = (problem.tuning, problem.prepared), {0, 1} if builder.reprepare else {0}
    states, sources = init(*shared), dependence(init, *shared)
    pairs = zip(sources, declared(states), strict=True)
    return Started(states, CachesTuning(any(own & changing and not kept for own, kept in pairs)))


def start(builder: KernelBuilder, problem: Problem, chains: Array) -> Started:
    """Draw a starting position for each chain whose index is in `chains`, and make its state."""

    def position_of(chain: Array) -> PyTree:
        key = subkey(chain_key(problem.seed, chain - chain % problem.group_size), 0)
        return builder.start(problem.target, problem.prepared, subkey(key, 0))

    return _states_at(builder, problem, chains, jax.vmap(position_of)(chains), 0)


def restart(builder: KernelBuilder, problem: Problem, chains: Array, states: PyTree) -> Started:
    """Make new states at the positions of old ones, discarding all else that those hold."""
    return _states_at(builder, problem, chains, positions_of(states), 2)


def refresh(builder: KernelBuilder, problem: Problem, chains: Array, states: PyTree) -> PyTree:
    """Recompute the states' caches for the present problem, keeping memory such as momenta."""
    kernel = builder(problem.target, problem.prepared, problem.tuning)

    def one_chain(chain: Array, state: Any) -> PyTree:
        return moved_to(kernel, subkey(chain_key(problem.seed, chain), 3), state, state.position)

    return jax.vmap(one_chain)(chains, states)


def positions_of(states: PyTree) -> PyTree:
    """The positions of a batch of states."""
    return jax.vmap(lambda state: state.position)(states)


def own_warm_up(
    builder: KernelBuilder, num_steps: int, problem: Problem, positions: PyTree
) -> tuple[Any, Tuning]:
    """Call the builder's own `warm_up` on all chains, and validate its states and tuning."""
    assert builder.warm_up is not None
    # No chain has the index -1, so this key is independent of theirs.
    key = chain_key(problem.seed, jnp.asarray(-1))
    result = builder.warm_up(*problem[:3], key, positions, num_steps)
    warmed, tuning = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    if not hasattr(warmed, "position") or not isinstance(tuning, Mapping):
        raise InputError("A warm_up must return states that have a `position`, and a tuning dict.")
    require_alike(problem.tuning, dict(tuning), "A warm_up must keep the form of the tuning")
    require_alike(positions, warmed.position, "A warm_up must return a position for each chain")  # pyright: ignore
    return warmed, dict(tuning)


def warm_up(
    builder: KernelBuilder, num_steps: int, problem: Problem, chains: Array, states: PyTree
) -> tuple[PyTree, Tuning]:
    """Run the builder's own warm-up, and return the kernel's states and the new tuning.

    If the warm-up returns states of another type, only their positions are used.
    """
    warmed, tuning = own_warm_up(builder, num_steps, problem, positions_of(states))
    problem = problem._replace(tuning=tuning)
    if builder.reprepare:
        problem = prepare_problem(builder, problem)
    if is_alike(states, warmed):
        return refresh(builder, problem, chains, warmed), problem.tuning
    return _states_at(builder, problem, chains, warmed.position, 2).states, problem.tuning
