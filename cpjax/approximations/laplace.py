"""Laplace's method: a normal approximation at the mode of a smooth density.

`laplace` is for one density of any size. `newton` is for thousands of small ones at once, where
Newton's method with unrolled linear algebra is far quicker than L-BFGS.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.approximations.tabulated import Axes
from cpjax.numerics.arrays import LogDensity, batch_max, materialize, select, unbatched
from cpjax.numerics.linalg import cholesky, invert_lower

# The fits shape proposals, so stopping short of the mode costs efficiency but not correctness. The
# caps on iterations bound the time spent on a density with no clear mode.
_MAX_LBFGS_STEPS = 100
_MAX_NEWTON_STEPS = 40

# L-BFGS stops once no entry of the gradient exceeds this. A tighter tolerance would take more steps
# to move the mode by a negligible part of a standard deviation.
_GRADIENT_TOLERANCE = 1e-3
# The past steps from which L-BFGS estimates curvature. More help when the density is badly
# conditioned, but each adds to the cost of a step.
_LBFGS_MEMORY = 6
# The line search can halve a step this often, enough to shrink it by 1e12 where the gradient is
# huge. It starts from a multiple of the last length, so that it soon recovers from a short step.
_MAX_BACKTRACKS, _BACKTRACK_FACTOR, _STEP_GROWTH = 40, 0.5, 4.0

# Newton's method stops once the squared Newton decrement is below this. The mode is then within
# half a standard deviation, and one last step, which needs no evaluation, covers nearly all of
# that.
_NEAR_ENOUGH = 0.25
# The longest step along any coordinate, in units of the scales. Longer ones overshoot where the
# curvature is slight, and shorter ones need more iterations to reach a distant mode.
_MAX_STEP = 2.0
# The damping is divided by the factor after a successful step. After a failure it is multiplied,
# and the increment lifts it from 0. Three failures then take it past 1, where the damped matrix is
# surely positive definite. Smaller values would waste more steps on the way.
_DAMPING_FACTOR, _DAMPING_INCREMENT = 8, 0.02
# No direction of a fit is wider than this many scales. A tighter limit would narrow good fits too,
# and a looser one would let a flat direction send most proposals outside the prior.
_MAX_WIDTH = 4


class Laplace(NamedTuple):
    """A normal approximation, with its `mode` and its `precision` matrix.

    `spread` is the symmetric square root of the covariance, so `mode + spread @ z` has this
    distribution if z is standard normal.
    """

    mode: Array
    precision: Array
    spread: Array


def laplace(logdensity_fn: Callable[[Array], Array], start: Array, widest: float) -> Laplace:
    """Find the mode of a density on vectors by L-BFGS, and fit a normal to the curvature there.

    The Hessian's eigenvalues are taken in absolute value, and raised where needed so that no
    direction has a standard deviation above `widest`.
    """
    import optax  # It is slow to import, and most fits do not need it.

    def loss(position: Array) -> Array:
        return jnp.nan_to_num(-logdensity_fn(position), nan=jnp.inf, posinf=jnp.inf)

    search = optax.scale_by_backtracking_linesearch(
        _MAX_BACKTRACKS, decrease_factor=_BACKTRACK_FACTOR, increase_factor=_STEP_GROWTH
    )
    solver = optax.lbfgs(memory_size=_LBFGS_MEMORY, linesearch=search)

    def iterate(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        number, position, state, is_done = carry
        value, gradient = jax.value_and_grad(loss)(position)
        step, moved = solver.update(
            gradient, state, position, value=value, grad=gradient, value_fn=loss
        )
        step = jnp.asarray(step)
        is_done |= ~(jnp.max(jnp.abs(gradient)) > _GRADIENT_TOLERANCE) | ~jnp.isfinite(step).all()
        return number + 1, *select(is_done, (position, state), (position + step, moved)), is_done

    first = (jnp.asarray(0), start, solver.init(start), jnp.asarray(False))
    mode = lax.while_loop(lambda c: (c[0] < _MAX_LBFGS_STEPS) & batch_max(~c[3]), iterate, first)[1]
    curvatures, axes = unbatched(jnp.linalg.eigh, jnp.nan_to_num(-jax.hessian(logdensity_fn)(mode)))
    curvatures = jnp.maximum(jnp.abs(curvatures), widest**-2)
    return Laplace(mode, (axes * curvatures) @ axes.T, (axes / jnp.sqrt(curvatures)) @ axes.T)


def newton(logdensity_fn: LogDensity, start: Array, scales: Array) -> Axes:
    """Find a density's mode by damped Newton steps, and the axes that whiten its curvature there.

    `scales` are roughly the standard deviations of the prior, and limit the length of a step.
    """
    identity = jnp.eye(len(start))

    def taylor_terms(point: Array) -> tuple[Array, Array, Array]:
        """The log density, its gradient and its negative Hessian, in units of the scales."""
        value, gradient, hessian = derivatives(lambda x: logdensity_fn(start + scales * x), point)
        return value, gradient, -hessian

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, point, terms, step, damping, is_done = carry
        trial = materialize(point + step)
        found = jax.tree.map(materialize, taylor_terms(trial))
        is_finite = jnp.isfinite(found[0] + jnp.sum(found[1]) + jnp.sum(found[2]))
        is_better = is_finite & (found[0] >= terms[0]) & ~is_done
        point, terms = select(is_better, (trial, found), (point, terms))
        damping = jnp.where(
            is_better, damping / _DAMPING_FACTOR, _DAMPING_FACTOR * damping + _DAMPING_INCREMENT
        )
        _, gradient, precision = terms
        # At a damping of 1 the matrix is diagonally dominant, and so positive definite.
        row_sums = jnp.sum(jnp.abs(precision), axis=1) + 1
        inverse = invert_lower(cholesky(precision + damping * row_sums * identity))
        whitened = jnp.sum(inverse * gradient, axis=1)
        new = jnp.sum(inverse.T * whitened, axis=1)
        new /= jnp.maximum(jnp.max(jnp.abs(new)) / _MAX_STEP, 1.0)
        is_near = jnp.sum(whitened**2) * (1 + damping) < _NEAR_ENOUGH
        return number + 1, point, terms, jnp.where(is_done, step, new), damping, is_done | is_near

    # With no step and no density, the first iteration just evaluates the starting point.
    zeros = jnp.zeros_like(start)
    terms = (jnp.full((), -jnp.inf), zeros, identity)
    first = (jnp.asarray(0), zeros, terms, zeros, jnp.zeros(()), jnp.asarray(False))
    _, point, (_, _, precision), step, _, is_done = lax.while_loop(
        lambda carry: (carry[0] < _MAX_NEWTON_STEPS) & batch_max(~carry[-1]), iterate, first
    )
    precision += identity / _MAX_WIDTH**2
    is_definite = jnp.isfinite(cholesky(precision)).all()
    precision = jnp.where(is_definite, precision, (jnp.abs(precision) + 1) * identity)
    root = scales[:, None] * invert_lower(cholesky(precision)).T
    return Axes(start + scales * (point + jnp.where(is_done, step, 0.0)), root)


def derivatives(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """Return a function's value, gradient and Hessian, in forward mode, which allows loops."""

    def gradient_at(at: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_at, has_aux=True)(point)
    return value, gradient, hessian
