"""A normal approximation at the mode of a smooth density, to start chains and to scale steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from cpjax.kernels.adapter import from_blackjax
from cpjax.kernels.base import Info, Kernel, stateless
from cpjax.numerics.arrays import batch_max, select, unbatched

_MOST_ITERATIONS, _FLAT = 100, 1e-3


class Laplace(NamedTuple):
    """The mode, and the precision there with its inverse's symmetric square root."""

    mode: Array
    precision: Array
    spread: Array


def laplace(logdensity_fn: Callable[[Array], Array], start: Array, widest: float) -> Laplace:
    """Climb by L-BFGS. However flat a direction is, its standard deviation is at most `widest`."""
    import optax  # slow to import

    def loss(position: Array) -> Array:
        return jnp.nan_to_num(-logdensity_fn(position), nan=jnp.inf, posinf=jnp.inf)

    search = optax.scale_by_backtracking_linesearch(40, decrease_factor=0.5, increase_factor=4.0)
    solver = optax.lbfgs(memory_size=6, linesearch=search)

    def climb(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        number, position, state, is_done = carry
        value, slope = jax.value_and_grad(loss)(position)
        step, moved = solver.update(slope, state, position, value=value, grad=slope, value_fn=loss)
        step = jnp.asarray(step)
        is_done |= ~(jnp.max(jnp.abs(slope)) > _FLAT) | ~jnp.isfinite(step).all()
        return number + 1, *select(is_done, (position, state), (position + step, moved)), is_done

    first = (jnp.asarray(0), start, solver.init(start), jnp.asarray(False))
    mode = lax.while_loop(lambda c: (c[0] < _MOST_ITERATIONS) & batch_max(~c[3]), climb, first)[1]
    curvatures, axes = unbatched(jnp.linalg.eigh, jnp.nan_to_num(-jax.hessian(logdensity_fn)(mode)))
    curvatures = jnp.maximum(jnp.abs(curvatures), widest**-2)
    return Laplace(mode, (axes * curvatures) @ axes.T, (axes / jnp.sqrt(curvatures)) @ axes.T)


def whitened_nuts(
    logdensity_fn: Callable[[Any], Array], fit: Laplace, step_size: Array, most_doublings: int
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
            max_num_doublings=most_doublings,
        )
        # NUTS is the same wherever the origin lies, so the position itself serves.
        state, info = nuts.step(rng_key, nuts.init(jnp.zeros_like(flat)))
        return unravel(flat + fit.spread @ state.position), info

    return stateless(move)
