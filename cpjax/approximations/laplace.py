"""Laplace's method: a normal approximation at the mode of a smooth density.

`laplace` is for one density of any size. `laplace_student_t` is for thousands of small ones at
once, where Newton's steps with written-out linear algebra are far quicker than L-BFGS.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.approximations.base import LogDensity
from cpjax.approximations.student_t import LightTailedT, StudentT
from cpjax.numerics.arrays import batch_max, materialize, select, unbatched
from cpjax.numerics.linalg import cholesky, invert_lower

_MAX_ITERATIONS, _FLAT = 100, 1e-3
_MAX_NEWTON_STEPS = 40
_NEGLIGIBLE_GAIN = 0.005  # in the log density; a proposal needs no more
_LONGEST_STEP = 2.0  # in units of the scales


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
    mode = lax.while_loop(lambda c: (c[0] < _MAX_ITERATIONS) & batch_max(~c[3]), climb, first)[1]
    curvatures, axes = unbatched(jnp.linalg.eigh, jnp.nan_to_num(-jax.hessian(logdensity_fn)(mode)))
    curvatures = jnp.maximum(jnp.abs(curvatures), widest**-2)
    return Laplace(mode, (axes * curvatures) @ axes.T, (axes / jnp.sqrt(curvatures)) @ axes.T)


def laplace_student_t(
    logdensity_fn: LogDensity, start: Array, scales: Array
) -> tuple[Array, StudentT]:
    """An estimate of the log integral, and a Student t with the mode and curvature of the density.

    Newton's steps are damped as Levenberg and Marquardt's are. The density needs forward-mode
    derivatives only. `scales` are the widths of its prior, which the fit never far exceeds.
    """
    identity = jnp.eye(len(start))

    def expand(point: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope and its precision, in units of the scales."""

        def slope(at: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(
                lambda x: (logdensity_fn(start + scales * x),) * 2, has_aux=True
            )(at)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
        return value, gradient, -hessian

    def climb(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, point, (value, gradient, precision), damping, is_done = carry
        # At a damping of 1 the matrix is diagonally dominant, and so positive definite.
        sizes = jnp.sum(jnp.abs(precision), axis=1) + 1
        inverse = invert_lower(cholesky(precision + damping * sizes * identity))
        whitened = jnp.sum(inverse * gradient, axis=1)
        step = jnp.sum(inverse.T * whitened, axis=1)
        trial = materialize(point + step / jnp.maximum(jnp.max(jnp.abs(step)) / _LONGEST_STEP, 1.0))
        found = jax.tree.map(materialize, expand(trial))
        is_finite = jnp.isfinite(found[0] + jnp.sum(found[1]) + jnp.sum(found[2]))
        is_better = is_finite & (found[0] >= value) & ~is_done
        is_done |= (value > -jnp.inf) & (jnp.sum(whitened**2) * (1 + damping) < _NEGLIGIBLE_GAIN)
        kept = select(is_better, (trial, found), carry[1:3])
        return number + 1, *kept, jnp.where(is_better, damping / 8, 8 * damping + 0.02), is_done

    zeros = jnp.zeros_like(start)
    first = (
        jnp.asarray(0),
        zeros,
        (jnp.full((), -jnp.inf), zeros, identity),
        jnp.zeros(()),
        jnp.asarray(False),
    )
    _, point, (value, _, precision), _, _ = lax.while_loop(
        lambda carry: (carry[0] < _MAX_NEWTON_STEPS) & batch_max(~carry[-1]), climb, first
    )
    precision += identity / 16  # so that no direction is over four times as wide as the prior
    is_definite = jnp.isfinite(cholesky(precision)).all()
    precision = jnp.where(is_definite, precision, (jnp.abs(precision) + 1) * identity)
    fit = LightTailedT.from_precision(start + scales * point, precision / jnp.outer(scales, scales))
    return value + fit.log_volume + len(start) * math.log(2 * math.pi) / 2, fit
