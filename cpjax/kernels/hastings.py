"""Metropolis-Hastings kernels, with a proposal of the user's or a normal random walk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.kernels.base import Info, Kernel, accept
from cpjax.kernels.part import Getter, part_of
from cpjax.numerics.arrays import LogDensity, PyTree, require_alike, require_scalar, select
from cpjax.numerics.random import normal, subkey, uniform


class DensityState(NamedTuple):
    """A position with its cached log density, which `init` recomputes if the position is moved."""

    position: PyTree
    logdensity: Array

    kept = ()  # pyright: ignore


def density_init(logdensity_fn: LogDensity) -> Callable[..., DensityState]:
    """Make the `init` function of a kernel whose state is a `DensityState`."""

    def init(position: PyTree, rng_key: Array | None = None) -> DensityState:
        return DensityState(position, require_scalar(logdensity_fn(position), "A log density"))

    return init


def log_ratio(old: DensityState, new: DensityState, log_correction: ArrayLike) -> Array:
    """Compute log p(new) - log p(old) + `log_correction`, the log acceptance ratio.

    If the new state has no density, the result is minus infinity even where the sum would be NaN.
    """
    ratio = new.logdensity - old.logdensity + log_correction
    return jnp.where(new.logdensity == -jnp.inf, -jnp.inf, ratio)


def metropolis(
    logdensity_fn: LogDensity,
    propose: Callable[[Array, Any], tuple[PyTree, ArrayLike]],
    name: str = "metropolis",
) -> Kernel:
    r"""Build a Metropolis-Hastings kernel from a proposal.

    From the position $x$, a step draws $y \sim q(y \mid x)$. With $\pi$ for the target, it accepts
    $y$ with probability

    $$
    \min\left(1, \frac{\pi(y) \, q(x \mid y)}{\pi(x) \, q(y \mid x)}\right).
    $$

    A proposal where `logdensity_fn` is minus infinity is an ordinary rejection, whatever its
    correction. Any other whose ratio is NaN is rejected and counted as `nan`.

    Parameters
    ----------
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the target.
    propose
        `(rng_key, x) -> (y, log_correction)`. The proposal `y` is a whole position, with the
        structure, shapes and dtypes of `x`. The correction is the scalar
        $\log q(x \mid y) - \log q(y \mid x)$, in the coordinates of the position. It is 0 for a
        symmetric proposal.
    name
        The name of the move in the info.

    Returns
    -------
    Kernel
        A kernel for one chain. Its state has the fields `position` and `logdensity`, and its info
        has a `MoveInfo` under `name`.

    Raises
    ------
    InputError
        When the kernel is used, if either function returns a result of the wrong form.

    Examples
    --------
    A multiplicative walk $y = x e^u$ has the correction $\log(y / x) = u$. The target is
    exponential, with mean 1.

    >>> import jax, jax.numpy as jnp
    >>> from cpjax.kernels import metropolis
    >>> def propose(rng_key, x):
    ...     u = jax.random.normal(rng_key)
    ...     return x * jnp.exp(u), u
    >>> kernel = metropolis(lambda x: -x, propose)
    >>> def one_step(state, rng_key):
    ...     state, info = kernel.step(rng_key, state)
    ...     return state, state.position
    >>> with jax.enable_x64(True):
    ...     keys = jax.random.split(jax.random.key(0), 100_000)
    ...     _, draws = jax.lax.scan(one_step, kernel.init(jnp.ones(())), keys)
    ...     round(float(draws.mean()), 1)
    1.0

    References
    ----------
    Hastings (1970).
    """
    init = density_init(logdensity_fn)

    def step(rng_key: Array, state: DensityState) -> tuple[DensityState, Info]:
        result = propose(subkey(rng_key, 0), state.position)
        if type(result) is not tuple or len(result) != 2:
            raise InputError(f"{name!r} must propose a pair: a position, and a log correction.")
        position = result[0]
        log_correction = require_scalar(result[1], f"The log correction of {name!r}")
        require_alike(state.position, position, f"{name!r} must propose a whole position")
        proposal = init(position)
        is_accepted, info = accept(uniform(rng_key), log_ratio(state, proposal, log_correction))
        return select(is_accepted, proposal, state), {name: info}

    return Kernel(init, step)


def random_walk(
    logdensity_fn: LogDensity,
    step_size: ArrayLike,
    *,
    part: Getter | None = None,
    where: Getter | None = None,
    name: str = "walk",
) -> Kernel:
    r"""Build a random-walk Metropolis kernel with normal steps.

    A step proposes $y = x + \epsilon z$ for all the chosen entries at once, where $z$ is standard
    normal and $\epsilon$ is the step size. The proposal is symmetric, so with $\pi$ for the target
    it is accepted with probability $\min(1, \pi(y) / \pi(x))$. `adapt_step_sizes` can tune
    $\epsilon$.

    Parameters
    ----------
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the whole position.
    step_size
        The standard deviation of a step: a scalar, or a vector with an entry for each entry of the
        part, masked or not, in the order of `jax.flatten_util.ravel_pytree`.
    part
        `position -> arrays`, which picks whole floating-point leaves, singly or in a pytree. It is
        called on placeholders, so it must not index into a leaf or compute with one. None picks
        every leaf.
    where
        `position -> mask`, which is True for the entries to move, such as those that are not
        padding, and broadcasts to each picked array. It must not depend on the entries that move.
        None moves them all.
    name
        The name of the move in the info.

    Returns
    -------
    Kernel
        A kernel for one chain. Its state has the fields `position` and `logdensity`, and its info
        has a `MoveInfo` under `name`.

    Raises
    ------
    InputError
        When a step is traced, if `part`, `where` or `step_size` does not fit the position.

    Examples
    --------
    Move the first two entries of a padded vector, and leave its count and its padding alone.

    >>> import jax, jax.numpy as jnp
    >>> from cpjax.kernels import random_walk, repeat
    >>> walk = random_walk(
    ...     lambda x: -jnp.sum(x["values"] ** 2) / 2,
    ...     step_size=1.0,
    ...     part=lambda x: x["values"],
    ...     where=lambda x: jnp.arange(3) < x["count"],
    ... )
    >>> with jax.enable_x64(True):
    ...     start = walk.init({"count": jnp.array(2), "values": jnp.zeros(3)})
    ...     state, info = repeat(walk, 100).step(jax.random.key(0), start)
    >>> [value != 0 for value in state.position["values"].tolist()]
    [True, True, False]
    """

    def propose(rng_key: Array, position: PyTree) -> tuple[PyTree, float]:
        selected = part_of(position, part, where)
        flat, unravel = ravel_pytree(selected.values)
        if jnp.shape(step_size) not in ((), flat.shape):
            raise InputError(
                f"{name!r} needs one step size, or one for each of {flat.size} entries."
            )
        return selected.put(unravel(flat + step_size * normal(rng_key, flat.shape))), 0.0

    return metropolis(logdensity_fn, propose, name)
