"""Look-ups and loop bounds for code that is written for one chain and run under `vmap`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.numerics import devices

PyTree = Any
Tree = TypeVar("Tree")

LogDensity = Callable[[Any], Array]
"""A function `position -> scalar` that gives an unnormalised log density."""

# The terms that `sum_over_range` adds in each iteration. They are enough to fill a vector register,
# and few enough that a short range wastes little.
TERMS_PER_ITERATION = 16


def require_float64() -> None:
    """Raise `InputError` in single precision, where the likelihoods would be silently wrong."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "cpjax needs float64. Wrap the outermost call in `with jax.enable_x64(True):`."
        )


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer of a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def in_float64(*arguments: PyTree) -> AbstractContextManager[Any]:
    """Switch float64 on for a call, which is too late if its arguments are already being traced."""
    if is_traced(arguments):
        require_float64()
    return jax.enable_x64(True)


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any value is a JAX array, or else NumPy, which need not compile."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def require_alike(expected: PyTree, found: PyTree, rule: str) -> None:
    """Raise `InputError` unless `found` has the tree structure, shapes and dtypes of `expected`.

    The message opens with `rule`.
    """

    if (required := jax.tree.structure(expected)) != (got := jax.tree.structure(found)):
        raise InputError(f"{rule}: expected {required}, but got {got}.")
    for (path, one), other in zip(
        jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True
    ):
        forms = [(jnp.result_type(leaf), np.shape(leaf)) for leaf in (one, other)]
        if forms[0] != forms[1]:
            place = jax.tree_util.keystr(path) or "."
            required, got = (f"{kind}{list(shape)} at {place}" for kind, shape in forms)
            raise InputError(f"{rule}: expected {required}, but got {got}.")


def is_alike(expected: PyTree, found: PyTree) -> bool:
    """Whether two pytrees have the same structure, shapes and dtypes."""
    try:
        require_alike(expected, found, "")
    except InputError:
        return False
    return True


def require_scalar(value: ArrayLike, what: str) -> Array:
    """Convert `value` to a float scalar, or raise `InputError` in which `what` names it.

    The usual mistake is a log density that was not summed.
    """
    if jnp.ndim(value):
        raise InputError(f"{what} must be one number, not of shape {jnp.shape(value)}: add it up.")
    return jnp.asarray(value, float)


@jax.jit
def materialize(value: Array) -> Array:
    """Return `value` unchanged, but force XLA to compute it once and store it.

    On a CPU, XLA copies a chain of cheap operations into every consumer, and into every element of
    a wider one, which can slow a step tenfold. It never copies a division, so this divides by a 1
    that it cannot simplify away. (JAX 0.10 drops a plain optimisation barrier before it fuses.)
    """
    real = jnp.asarray(value, float)
    return (real / jnp.where(jnp.isnan(real), 2.0, 1.0)).astype(value.dtype)


def _flat_index(shape: tuple[int, ...], index: tuple[ArrayLike, ...]) -> Array:
    """Convert an index into an array of this shape to a row-major offset, in int32."""
    flat = jnp.asarray(index[0], jnp.int32)
    for size, entry in zip(shape[1:], index[1:], strict=True):
        flat = flat * size + jnp.asarray(entry, jnp.int32)
    return flat


@jax.jit
def take(table: ArrayLike, *index: ArrayLike) -> Array:
    """``table[index]`` for indices known to be in range, without the cost of checking."""
    table = jnp.asarray(table)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    flat = _flat_index(table.shape, index)[..., None]
    return lax.gather(table.ravel(), flat, numbers, (1,), mode="promise_in_bounds")


@jax.jit
def count_at_most(table: ArrayLike, value: ArrayLike, *row: ArrayLike) -> Array:
    """Count by binary search the entries of the sorted ``table[row]`` that are at most `value`.

    The last entry is never counted, so the result is always a valid index. Unlike
    `jnp.searchsorted` on a row of a table, this never copies the row.
    """
    table = jnp.asarray(table)
    size = table.shape[-1]
    first = _flat_index(table.shape, (*row, jnp.zeros(jnp.shape(value), jnp.int32)))

    def halve(iteration: Array, place: Array) -> Array:
        half = (((size - 1) >> iteration) + 1) >> 1
        return jnp.where(take(table.ravel(), place + (half - 1)) <= value, place + half, place)

    num_iterations = np.int32((size - 1).bit_length())
    return lax.fori_loop(np.int32(0), num_iterations, halve, first) - first


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of the same structure, by `jnp.where` on each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def unbatched(function: Callable[..., Any], *matrices: Array) -> Any:
    """Call a function of `jax.numpy.linalg` so that `vmap` gives it one matrix at a time.

    Given a batch, LAPACK's wrappers hand the work to XLA's threads and wait for it. If blocks of
    chains already hold all of those threads, that is a deadlock.
    """
    # The lambda hides the function's optional arguments, which `sequential_vmap` would trace.
    return sequential_vmap(lambda *each: function(*each))(*matrices)


@custom_vmap
def batch_max(value: Array) -> Array:
    """Return `value` for one chain, and under `vmap` its unbatched maximum over all the chains.

    A loop or branch on an unbatched value stays a real loop or branch, whereas one on a batched
    value masks its whole carry in each iteration, or runs both sides. The caller must make any
    extra iterations harmless, so that a chain's draws never depend on its neighbours.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(axis=0) if is_batched[0] else value), False


@jax.jit
def temper(value: ArrayLike, weight: ArrayLike) -> Array:
    """``weight * value``, which is 0 at a weight of 0 even if the value is not finite."""
    return jnp.where(jnp.greater(weight, 0), jnp.multiply(weight, value), 0.0)


@jax.custom_jvp
def log(value: ArrayLike) -> Array:
    """`jnp.log` in arithmetic alone, since before JAX 0.12 XLA takes float64 logs one at a time.

    The value is split into 2^e m, with m within a factor of root 2 of 1. The series for
    log m = 2 atanh((m - 1) / (m + 1)) then reaches rounding error in a few terms.
    """
    value = jnp.asarray(value, float)
    if value.dtype != jnp.float64:
        return jnp.log(value)
    return _log(value)


@jax.jit
def _log(value: Array) -> Array:
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio, series = (mantissa - 1) / (mantissa + 1), 0.0
    for power in range(19, 0, -2):
        series = series * ratio**2 + 2 / power
    special = jnp.where(value == 0, -np.inf, jnp.where(value > 0, np.inf, np.nan))
    is_ordinary = (value > 0) & (value < np.inf)
    return materialize(jnp.where(is_ordinary, exponent * np.log(2) + ratio * series, special))


log.defjvps(lambda tangent, _, value: tangent / value)


@jax.jit
def log_add_exp(first: Array, second: Array) -> Array:
    """`jnp.logaddexp` for values of which one is finite, with a log in place of the slow log1p."""
    return jnp.maximum(first, second) + log(1 + jnp.exp(-jnp.abs(first - second)))


def map_stacked(mapper: Callable[..., Any], function: Callable[..., Any], stacked: PyTree) -> Any:
    """``mapper(function, stacked)`` over a leading axis, with no loop or batch if its size is 1."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return mapper(function, stacked)
    result = function(jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)


def take_row(table: Array, *index: ArrayLike) -> Array:
    """``table[index]`` with no bounds check, for an index that may leave trailing axes."""
    table = jnp.asarray(table)
    if table.ndim == len(index):
        return take(table, *index)
    return table.at[index].get(mode="promise_in_bounds")


def get_row(tree: Tree, row: ArrayLike) -> Tree:
    """``leaf[row]`` for each leaf, for a row that is not negative."""
    get = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: get(leaf, row), tree)


def set_row(tree: Tree, row: ArrayLike, values: Tree) -> Tree:
    """``leaf.at[row].set(value)`` for each leaf, for a row that is not negative."""
    put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, value: put(leaf, value, row, 0), tree, values)


def sum_over_range(term: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Sum ``term(i)`` for first <= i < last, at a cost in proportion to the traced range.

    `term` is also called at `last`, and that value is discarded. The sum has forward-mode
    derivatives only.
    """
    offsets = jnp.arange(TERMS_PER_ITERATION, dtype=jnp.int32)

    def add(iteration: Array, total: Array) -> Array:
        index = first + iteration * TERMS_PER_ITERATION + offsets
        each = jax.vmap(term)(jnp.minimum(index, last))
        return total + jnp.sum(jnp.where(index < last, each, 0.0))

    num_iterations = batch_max((last - first + TERMS_PER_ITERATION - 1) // TERMS_PER_ITERATION)
    return lax.fori_loop(jnp.int32(0), num_iterations, add, jnp.zeros(()))


def sum_by_group(values: Array, groups: Array, num_groups: int) -> Array:
    """Add up an array's rows within its sorted `groups`, in an order that is the same in every run.

    A GPU's `segment_sum` adds in whichever order its threads arrive, so a seed would not fix the
    draws. There a scan takes its place. Groups from `num_groups` on are dropped.
    """
    if not devices.on_accelerator():
        return jax.ops.segment_sum(values, groups, num_groups, indices_are_sorted=True)

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], jnp.where(left[0] == right[0], (left[1] + right[1]).T, right[1].T).T

    _, running = lax.associative_scan(add, (groups, values))
    wanted = jnp.arange(num_groups)
    last = jnp.searchsorted(groups, wanted, side="right") - 1
    return jnp.where(groups[last] == wanted, running[last].T, 0).T
