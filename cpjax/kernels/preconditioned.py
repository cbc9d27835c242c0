"""Moves that take their shape from an approximation to the posterior."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.approximations.base import LogDensity
from cpjax.approximations.laplace import Laplace
from cpjax.approximations.student_t import StudentT
from cpjax.kernels.adapter import from_blackjax
from cpjax.kernels.base import Info, Kernel, stateless
from cpjax.kernels.hastings import metropolis
from cpjax.numerics.random import subkey, uniform


def student_t_moves(logdensity_fn: LogDensity, fit: StudentT) -> Kernel:
    """An independence proposal, then a step of random length for where the t fits badly."""

    def independent(rng_key: Array, position: Any) -> tuple[Any, Array]:
        old, unravel = ravel_pytree(position)
        new = fit.sample(rng_key)
        return unravel(new), fit.logdensity(old) - fit.logdensity(new)

    def walk(rng_key: Array, position: Any) -> tuple[Any, float]:
        flat, unravel = ravel_pytree(position)
        length = 2.5 * jnp.exp(-2.5 * uniform(rng_key))
        return unravel(flat + length * fit.step(subkey(rng_key, 0))), 0.0

    first = metropolis(logdensity_fn, independent, "fresh")
    second = metropolis(logdensity_fn, walk, "walk")

    def step(rng_key: Array, state: Any) -> tuple[Any, Info]:
        """Unlike `sequence`, this hands the density on from one move to the next."""
        state, of_first = first.step(subkey(rng_key, 0), state)
        state, of_second = second.step(subkey(rng_key, 1), state)
        return state, of_first | of_second

    return Kernel(first.init, step)


def whitened_nuts(
    logdensity_fn: Callable[[Any], Array], fit: Laplace, step_size: Array, max_doublings: int
) -> Kernel:
    """BlackJAX's NUTS, in coordinates where the approximation is a standard normal.

    A dense mass matrix would do the same, but is factorised at every step by a threaded library,
    which is slow and does not always round the same way.
    """
    import blackjax  # slow to import

    def move(rng_key: Array, position: Any) -> tuple[Any, Info]:
        flat, unravel = ravel_pytree(position)
        nuts = from_blackjax(
            blackjax.nuts,
            lambda white: logdensity_fn(unravel(flat + fit.spread @ white)),
            name="nuts",
            step_size=step_size,
            inverse_mass_matrix=jnp.ones_like(flat),
            max_num_doublings=max_doublings,
        )
        # NUTS is the same wherever the origin lies, so the position itself serves.
        state, info = nuts.step(rng_key, nuts.init(jnp.zeros_like(flat)))
        return unravel(flat + fit.spread @ state.position), info

    return stateless(move)
