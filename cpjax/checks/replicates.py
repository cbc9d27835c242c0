"""Independent simulated problems, each with its own true parameters, data and chains.

The problems are simulated from a "design": a target whose prior and array shapes define a test
problem. As in a fit, one compiled program prepares what a problem's chains share, and another takes
their steps.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from cpjax.errors import InputError
from cpjax.kernels.base import KernelBuilder, Tuning
from cpjax.kernels.batching import take_steps_as_a_run_does
from cpjax.kernels.info import Info, moves_of
from cpjax.kernels.memory import without_audits
from cpjax.numerics.arrays import PyTree, batch_max, select
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.devices import available_cores, map_posteriors
from cpjax.numerics.random import subkey, uniform_array
from cpjax.sampling.blocks import specialised
from cpjax.target import Target

DENSITIES = ("log_likelihood", "log_prior")

# Simulated data that overflow their padding are redrawn up to this many times. That is enough if a
# tenth of them fit, and it ends the loop for a prior under which hardly any do.
_MAX_REDRAWS = 200
# More candidates from the prior make the starts of a problem's chains more varied, at the cost of a
# likelihood each. The starts are exact draws for any number.
_CANDIDATES_PER_CHAIN = 32
# The chains in one call of a program: a wide block for a check with many replicates, and otherwise
# a narrow one. Width spreads the overhead of a call, but each problem's prepared work takes memory.
_MANY_REPLICATES, _WIDE_BLOCK, _NARROW_BLOCK = 2000, 128, 32
# The minimum number of problems in a call, so that it stays worth its overhead.
_MIN_BLOCK = 8

Quantities = dict[str, NDArray[Any]]
Item = TypeVar("Item")
Result = TypeVar("Result")


def draw_problem(rng_key: Array, design: Target) -> tuple[Target, PyTree, Array]:
    """Draw parameters from the prior and data given them.

    Returns the target with those data, the true parameters, and whether the data fit their padded
    arrays. Data that do not fit are redrawn along with their parameters. That conditions on the
    data alone, and so leaves the posterior as it is, whereas truncating them would not.
    """

    @jax.jit
    def attempt(number: Array) -> tuple[Target, PyTree, Array]:
        key = subkey(rng_key, number)
        truth = design.sample_prior(subkey(key, 0))
        target, fits = design.simulate(subkey(key, 1), truth)
        return target, truth, jnp.asarray(fits, bool)

    def retry(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        number, kept = carry
        return number + 1, select(kept[2], kept, attempt(number))

    first = jnp.zeros((), int)
    zeros = jax.tree.map(jnp.zeros_like, attempt.eval_shape(first))
    return lax.while_loop(
        lambda carry: (carry[0] < _MAX_REDRAWS) & batch_max(~carry[1][2]), retry, (first, zeros)
    )[1]


def _exact_draws(rng_key: Array, target: Target, truth: PyTree, count: int) -> PyTree:
    """Return `count` exact, though dependent, posterior draws, of which the first is the truth.

    Each further draw is one step of conditional importance resampling from the truth: it picks
    among the truth and some draws from the prior, in proportion to their likelihoods.
    """
    candidates = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), truth)
    if count == 1:
        return candidates
    keys = jax.vmap(subkey, (None, 0))(rng_key, jnp.arange(_CANDIDATES_PER_CHAIN * count))
    drawn = jax.vmap(target.sample_prior)(keys)
    candidates = jax.tree.map(lambda *both: jnp.concatenate(both), candidates, drawn)
    logs = target.weigh(jax.vmap(target.log_likelihood)(candidates))
    cdf = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isnan(logs), -jnp.inf, logs)))
    picked = jnp.sum(cdf[:-1] < uniform_array(rng_key, (count, 1)), axis=1).at[0].set(0)
    return jax.tree.map(lambda leaf: leaf[picked], candidates)


class Problems(NamedTuple):
    """A block of simulated problems. Positions have leading axes (problem, chain).

    Attributes
    ----------
    exact
        Positions drawn from the posterior. Each problem's first is its true parameters.
    dispersed
        The positions at which a fit's chains would start.
    keys
        Each problem's random key for its chains.
    """

    target: Target
    prepared: PyTree
    exact: PyTree
    dispersed: PyTree
    keys: Array


def _simulate(
    builder: KernelBuilder, chains: int, design: Target, tuning: Tuning, seed: Array, numbers: Array
) -> tuple[Problems, Array]:
    """Simulate and prepare a block of problems, and say whether each one's data fit their padding.

    `numbers` has a row for each problem, with the indices of the keys for its data and its chains.
    """
    root = jax.random.key(seed, impl="threefry2x32")
    for_data, for_chains = jax.vmap(jax.vmap(subkey, (None, 0)), (None, 1))(root, numbers)

    def with_draws(key: Array) -> tuple[Target, PyTree, Array]:
        target, truth, fits = draw_problem(subkey(key, 0), design)
        return target, _exact_draws(subkey(key, 1), target, truth, chains), fits

    def starts(target: Target, prepared: PyTree, key: Array) -> PyTree:
        keys = jax.vmap(subkey, (None, 0))(subkey(key, 2), jnp.arange(chains))
        return jax.vmap(lambda own: builder.start(target, prepared, own))(keys)

    targets, exact, fits = jax.vmap(with_draws)(for_data)
    prepared = map_posteriors(lambda target: builder.prepared(target, tuning), targets)
    dispersed = jax.vmap(starts)(targets, prepared, for_chains)
    return Problems(targets, prepared, exact, dispersed, for_chains), fits


def quantities(target: Target, position: PyTree) -> dict[str, Array]:
    """Evaluate what the checks test at a position: the stored quantities and the log densities."""
    densities = (target.log_likelihood(position), target.log_prior(position))
    named = dict(zip(DENSITIES, densities, strict=True))
    return target.observe(position) | named | target.log_prior_parts(position)


class Paths(NamedTuple):
    """The output of a block of chains, with leading axes (problem, chain).

    Attributes
    ----------
    positions
        The final positions, or None if they were dropped.
    values
        The `quantities` after each chunk of steps, with the chunks along a third axis.
    moves
        The counts of each move, summed over the chunks.
    """

    positions: Any
    values: Quantities
    moves: Info


def _advance(
    builder: KernelBuilder, problems: Problems, tuning: Tuning, lengths: Array, stream: Array
) -> Paths:
    """Run each chain from ``problems.exact``, and record the quantities after each chunk."""

    def one_problem(target: Target, prepared: PyTree, positions: PyTree, key: Array) -> Paths:
        kernel = builder(target, prepared, tuning)

        def one_chain(position: PyTree, number: Array) -> Paths:
            own = subkey(subkey(subkey(key, 3), stream), number)

            def chunk(state: Any, index: Array) -> tuple[Any, tuple[Any, Info]]:
                state, info = take_steps_as_a_run_does(
                    kernel, subkey(own, 1 + index), state, lengths[index]
                )
                return state, (quantities(target, state.position), moves_of(info))

            first = kernel.init(position, subkey(own, 0))
            last, (values, moves) = lax.scan(chunk, first, jnp.arange(len(lengths)))
            return Paths(last.position, values, jax.tree.map(lambda n: n.sum(axis=0), moves))

        return jax.vmap(one_chain)(positions, jnp.arange(len(jax.tree.leaves(positions)[0])))

    return jax.vmap(one_problem)(problems.target, problems.prepared, problems.exact, problems.keys)


@dataclass(frozen=True)
class Replicates:
    """The problems that a seed simulates from a test problem, and the kernel to run on them.

    Attributes
    ----------
    name
        What the report calls the test problem: "small" or "larger".
    design
        The target from whose prior and simulator the problems are drawn.
    count, chains, steps
        The number of problems in a test's first stage, the chains on each, and their steps.
    """

    name: str
    design: Target
    builder: KernelBuilder
    seed: int
    count: int
    chains: int
    steps: int
    compiler: Compiler

    @property
    def block_size(self) -> int:
        """The number of problems in one call of a compiled program.

        A builder asks for few replicates when each is costly to prepare and large to hold, so those
        go in smaller blocks.
        """
        width = _WIDE_BLOCK if self.count >= _MANY_REPLICATES else _NARROW_BLOCK
        return max(width // self.chains, _MIN_BLOCK)

    def blocks(self, stream: int, count: int) -> list[NDArray[np.int64]]:
        """Return blocks of indices for at least `count` problems. No two streams share one."""
        firsts = range(stream << 32, (stream << 32) + count, self.block_size)
        return [first + np.arange(self.block_size) for first in firsts]

    def simulate(
        self, numbers: NDArray[np.int64], tuning: Tuning, *, same_data: bool = False
    ) -> Problems:
        """Simulate and prepare the block of problems with these numbers.

        With `same_data`, all of them have the data of the first, but each has its own chains.
        """
        pairs = np.stack([np.full_like(numbers, numbers[0]) if same_data else numbers, numbers], 1)
        tuning = tuning if self.builder.reprepare else {}
        arguments = jax.tree.map(np.asarray, (self.design, dict(tuning), self.seed, pairs))
        with self.compiler.together() as begin:
            pending = begin(_simulate, (self.builder, self.chains), *arguments, effort="light")
        problems, fits = pending.program.result()(*arguments)
        if not np.all(fits):
            raise InputError(
                "Data simulated from this prior are almost always too large for the checks. "
                "Choose a prior that expects less data."
            )
        return problems

    def advance(
        self,
        problems: Problems,
        positions: PyTree,
        tuning: Tuning,
        lengths: Sequence[int] | NDArray[Any],
        stream: int,
        builder: KernelBuilder | None = None,
    ) -> Paths:
        """Take chunks of steps from `positions`, with the kernel that a fit builds at this tuning.

        `lengths` gives the steps in each chunk, and `stream` selects the chains' random numbers.
        """
        builder = builder or specialised(self.builder, jax.tree.map(np.atleast_1d, dict(tuning)))
        arguments = (
            problems._replace(exact=positions, dispersed=None),
            *jax.tree.map(np.asarray, (dict(tuning), np.asarray(lengths), stream)),
        )
        last, values, moves = self.compiler(_advance, (builder,), *arguments)(*arguments)
        values, moves = jax.tree.map(np.asarray, (values, moves))
        return Paths(last, values, without_audits(moves))


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map a function over items on every core, in float64.

    The first item runs alone, since it compiles the programs that the others need.
    """

    def run(item: Item) -> Result:
        with jax.enable_x64(True):  # Each thread has its own setting.
            return function(item)

    first, *others = items
    with ThreadPoolExecutor(available_cores()) as pool:
        return [run(first), *pool.map(run, others)]


def joined(blocks: Sequence[Paths], count: int) -> Paths:
    """Concatenate the values of the first `count` problems of some blocks, and sum their moves.

    Blocks at different tunings may have run different moves.
    """
    size = len(blocks[0].values[DENSITIES[0]])
    values = jax.tree.map(lambda *rows: np.concatenate(rows)[:count], *(x.values for x in blocks))
    moves: Info = {}
    for number, block in enumerate(blocks):
        own = jax.tree.map(lambda n, used=count - number * size: np.sum(n[:used]), block.moves)
        moves |= {
            name: jax.tree.map(np.add, moves[name], n) if name in moves else n
            for name, n in own.items()
        }
    return Paths(None, values, moves)
