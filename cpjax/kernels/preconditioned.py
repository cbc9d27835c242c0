"""Kernels that are preconditioned by an approximation to the posterior.

A Student t fit gives an independence proposal and the covariance of a random walk. A Laplace
approximation gives the coordinates in which NUTS runs.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.approximations.laplace import Laplace
from cpjax.approximations.student_t import (
    DEFAULT_FIT_SIZE,
    StudentT,
    StudentTMixture,
    fit_student_t,
    weighted_draws,
)
from cpjax.kernels.adapter import from_blackjax
from cpjax.kernels.base import Info, Kernel, KernelBuilder, Tuning, stateless
from cpjax.kernels.compose import repeat, sequence
from cpjax.kernels.hastings import metropolis
from cpjax.numerics.arrays import LogDensity
from cpjax.numerics.random import subkey, uniform
from cpjax.target import Target

# A random-walk step is the fit's scale times a log-uniform factor, from 2.5 down to 2.5 exp(-2.5),
# or about 0.2. The long steps suit a good fit in few dimensions, and the short ones still get
# accepted where the fit is too wide. A wider range would spend fewer steps at any useful size.
_MAX_WALK_SCALE, _WALK_LOG_RANGE = 2.5, 2.5
# The draws among which a chain looks for a start that has a density. With fewer, more chains would
# fall back on the target's own rough start. Each costs one evaluation of the density.
_START_CANDIDATES = 8
# Chains start near the posterior and have nothing to tune, so the warm-up is short. A check must
# fit a Student t for each of its problems, so it takes few problems with several chains on each.
_RUN_DEFAULTS: dict[str, Any] = {"chains": 16, "warmup": 300, "check_size": (1000, 8, 8)}


def student_t_proposals(
    fit: StudentT | StudentTMixture,
) -> dict[str, Callable[[Array, Any], tuple[Any, Any]]]:
    """Make two proposals for `metropolis` from a Student t fit, keyed by the names of their moves.

    "fresh" is an independence proposal from the fit. "walk" is a random walk with the fit's shape
    and a random step size, which keeps the chain moving where the fit is poor.
    """

    def independent(rng_key: Array, position: Any) -> tuple[Any, Array]:
        old, unravel = ravel_pytree(position)
        new = fit.sample(rng_key)
        return unravel(new), fit.logdensity(old) - fit.logdensity(new)

    def walk(rng_key: Array, position: Any) -> tuple[Any, float]:
        flat, unravel = ravel_pytree(position)
        length = _MAX_WALK_SCALE * jnp.exp(-_WALK_LOG_RANGE * uniform(rng_key))
        return unravel(flat + length * fit.step(subkey(rng_key, 0))), 0.0

    return {"fresh": independent, "walk": walk}


def student_t_moves(logdensity_fn: LogDensity, fit: StudentT) -> Kernel:
    """Build a kernel that makes an independence move from a Student t fit, then a random walk."""
    proposals = student_t_proposals(fit)
    first, second = (metropolis(logdensity_fn, each, name) for name, each in proposals.items())

    def step(rng_key: Array, state: Any) -> tuple[Any, Info]:
        """Take both moves, and hand on the log density, which `sequence` would recompute."""
        state, first_info = first.step(subkey(rng_key, 0), state)
        state, second_info = second.step(subkey(rng_key, 1), state)
        return state, first_info | second_info

    return Kernel(first.init, step)


def _start_from_fit(target: Target, fit: StudentT, rng_key: Array) -> Any:
    """Draw a starting position from the fit, which is more dispersed than the posterior.

    It is the first of a few draws that has a density, or else the target's `initial_position`.
    """
    fallback = target.initial_position(subkey(rng_key, 0))
    points, log_weights = weighted_draws(
        subkey(rng_key, 1), target.logdensity, fit, fallback, _START_CANDIDATES
    )
    is_possible = log_weights > -jnp.inf
    flat, unravel = ravel_pytree(fallback)
    return unravel(jnp.where(is_possible.any(), points[jnp.argmax(is_possible)], flat))


def student_t_sampler(
    *own_moves: Callable[[Any], Kernel],
    sweeps: int = 6,
    fit_size: tuple[int, int] = DEFAULT_FIT_SIZE,
    **options: Any,
) -> KernelBuilder:
    """Make the builder for a target with a few real parameters, based on a Student t fit to it.

    A sweep is `student_t_moves` and then each of `own_moves`, which are functions
    `target -> Kernel`. A step is `sweeps` of them: more make the draws less correlated, at a
    proportional cost. `fit_size` is the draws in each round of `fit_student_t` and the number of
    rounds, and `options` are other fields of the `KernelBuilder`.
    """

    def prepare(target: Target) -> StudentT:
        return fit_student_t(target.logdensity, target.initial_position, *fit_size)

    def build(target: Target, fit: StudentT, _tuning: Tuning) -> Kernel:
        moves = student_t_moves(target.logdensity, fit)
        if own_moves:
            moves = sequence(moves, *(move(target) for move in own_moves))
        return repeat(moves, sweeps)

    run = _RUN_DEFAULTS | options
    return KernelBuilder(build, prepare=prepare, start=_start_from_fit, **run)


def whitened_nuts(
    logdensity_fn: Callable[[Any], Array], fit: Laplace, step_size: Array, max_doublings: int
) -> Kernel:
    """Build a NUTS kernel in the coordinates where a Laplace approximation is standard normal.

    A dense mass matrix would be equivalent, but BlackJAX factorises it at every step with a
    threaded library, which is slow and does not always round the same way.
    """
    import blackjax  # It is slow to import, and most fits do not need it.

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
        # NUTS is invariant to translation, so centring on the position saves whitening it.
        state, info = nuts.step(rng_key, nuts.init(jnp.zeros_like(flat)))
        return unravel(flat + fit.spread @ state.position), info

    return stateless(move)
