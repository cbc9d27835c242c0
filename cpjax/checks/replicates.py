"""Independent simulated problems, each with its own true parameters, data and chain."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.errors import InputError
from cpjax.kernels.base import Kernel, KernelBuilder
from cpjax.numerics.arrays import PyTree, batch_max, select
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.devices import available_cores
from cpjax.numerics.random import subkey
from cpjax.target import Target

_PER_BLOCK = 125
_MAX_REDRAWS = 200

Experiment = Callable[[Array, Target, Kernel, PyTree, PyTree, Any], PyTree]
"""``(rng_key, target, kernel, true position, a start, options) -> results`` for one replicate."""


def draw_problem(rng_key: Array, design: Target) -> tuple[Target, PyTree, Array]:
    """Parameters from the prior and data given them, and whether the data fitted their padding.

    Data that do not fit are redrawn along with their parameters. That conditions on the data
    alone, and so leaves the posterior as it is; cutting them short would not.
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
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(first))
    return lax.while_loop(
        lambda carry: (carry[0] < _MAX_REDRAWS) & batch_max(~carry[1][2]), retry, (first, blank)
    )[1]


def _block(
    experiment: Experiment,
    builder: KernelBuilder,
    design: Target,
    tuning: Any,
    options: Any,
    seed: Array,
    numbers: Array,
) -> PyTree:
    def one(number: Array) -> PyTree:
        key = subkey(jax.random.key(seed, impl="threefry2x32"), number)
        target, truth, fits = draw_problem(subkey(key, 0), design)
        prepared = builder.prepare(target)
        kernel = builder(target, prepared, tuning)
        start = builder.start(target, prepared, subkey(key, 2))
        return fits, experiment(subkey(key, 1), target, kernel, truth, start, options)

    return jax.vmap(one)(numbers)


def run_replicates(
    experiment: Experiment,
    design: Target,
    builder: KernelBuilder,
    options: Any,
    *,
    seed: int,
    numbers: range,
    compiler: Compiler,
) -> Any:
    """The experiment's results as NumPy arrays, with a row for each numbered replicate."""
    with jax.enable_x64(True):
        shared = jax.tree.map(np.asarray, (design, dict(builder.tuning), options, seed))
        blocks = [np.arange(_PER_BLOCK) + first for first in numbers[::_PER_BLOCK]]
        program = compiler(_block, (experiment, builder), *shared, blocks[0])

    def run(block: Any) -> PyTree:
        with jax.enable_x64(True):  # the setting belongs to the thread
            return jax.tree.map(np.asarray, program(*shared, block))

    with ThreadPoolExecutor(available_cores()) as pool:
        parts = list(pool.map(run, blocks))
    fits, results = jax.tree.map(lambda *rows: np.concatenate(rows)[: len(numbers)], *parts)
    if not fits.all():
        raise InputError(
            "Data simulated from this prior are almost always too large for the checks. "
            "Choose a prior that expects less data."
        )
    return results
