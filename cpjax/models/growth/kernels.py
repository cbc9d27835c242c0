"""The sampler of the growth models: moves from a fitted ellipse, or NUTS if there is noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.kernels import (
    Kernel,
    KernelBuilder,
    adapt_step_sizes,
    metropolis,
    repeat,
    sequence,
)
from cpjax.kernels.base import Tuning, WarmupWindow
from cpjax.kernels.ellipse import Ellipse, ellipse_moves, fit_ellipse, weighted_draws
from cpjax.kernels.laplace import Laplace, laplace, whitened_nuts
from cpjax.models.growth.kremer import KremerTarget
from cpjax.models.growth.latent import (
    GaudoinLavergneSolerTarget,
    LatentTarget,
    VaryingGaudoinTarget,
)
from cpjax.models.growth.target import GoelOkumotoTarget, GrowthTarget, Position
from cpjax.models.software import DESIGN_CAPACITY
from cpjax.numerics.random import normal, subkey

_MOST_DOUBLINGS = 5  # under vmap, every chain waits for the longest trajectory

_steer = adapt_step_sizes({"nuts": 0.85})


def _is_small(target: GrowthTarget) -> bool:
    """Whether this is one of the checks' thousands of problems."""
    return len(target.gaps.lengths) <= DESIGN_CAPACITY


def ellipse_for(target: GrowthTarget) -> Ellipse:
    """The ellipse of a model with no noise."""
    count, rounds = (32, 2) if _is_small(target) else (512, 16)
    return fit_ellipse(target.logdensity, target.initial_position, count, rounds)


def _prepare(target: GrowthTarget) -> Ellipse | Laplace:
    if not isinstance(target, LatentTarget):
        return ellipse_for(target)
    start, unravel = ravel_pytree(target.initial_position(jax.random.key(0)))

    def tethered(flat: Array) -> Array:
        """The joint mode has far too large a spread, which spares the noise. So hold that down."""
        position = unravel(flat)
        if "spread" not in position:
            return target.logdensity(position)
        excess = position["spread"] - jnp.log(target.priors["spread"].scale / 3)
        return target.logdensity(position) - 8 * excess**2

    return laplace(tethered, start, widest=2.0)


def _start(target: GrowthTarget, fit: Ellipse | Laplace, rng_key: Array) -> Position:
    """A draw from the fit, which is wider than the posterior, unless it has no density."""
    rough = target.initial_position(subkey(rng_key, 0))
    if isinstance(fit, Laplace):
        return rough
    points, logs = weighted_draws(subkey(rng_key, 1), target.logdensity, fit, rough, 8)
    is_possible = logs > -jnp.inf
    flat, unravel = ravel_pytree(rough)
    return unravel(jnp.where(is_possible.any(), points[jnp.argmax(is_possible)], flat))


def _along_ridge(target: GoelOkumotoTarget) -> Kernel:
    """The data tell only rate * faults and rate * fix_probability, so keep those."""

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        old = position["fix_probability"]
        new = old + 2 * normal(rng_key)
        gain = jax.nn.log_sigmoid(new) - jax.nn.log_sigmoid(old)
        return {
            "fix_probability": new,
            "faults": position["faults"] + gain,
            "rate": position["rate"] - gain,
        }, 0.0

    return metropolis(target.logdensity, propose, "ridge")


def _same_effects(target: GaudoinLavergneSolerTarget) -> Kernel:
    """Move the growth and the spread with every theta_i held, where NUTS holds the noise."""

    def propose(rng_key: Array, position: Position) -> tuple[Position, Array]:
        is_fix, spread = target.gaps.is_failure, jnp.exp(position["spread"])
        shift, stretch = 1.3 * normal(rng_key, (2,)) / jnp.sqrt(target.gaps.num_failures + 1)
        noise = jnp.where(is_fix, (position["noise"] - shift) / jnp.exp(stretch), position["noise"])
        # The shift is in units of the old spread, so the way back is longer or shorter.
        back = (target.gaps.num_failures + 1) / 1.3**2 * shift**2 * -jnp.expm1(-2 * stretch) / 2
        moved = {
            "growth": position["growth"] + shift * spread,
            "spread": position["spread"] + stretch,
        }
        return position | moved | {"noise": noise}, back - (target.gaps.num_failures + 1) * stretch

    # The likelihood is the same on both sides.
    return repeat(metropolis(target.log_prior, propose, "same effects"), 8)


def _same_trend(target: GaudoinLavergneSolerTarget) -> Kernel:
    """Move the spread with the noise held, and make up for the line that best fits its sums."""

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        spread = position["spread"] + normal(rng_key)
        is_live = target.gaps.is_live
        sums = jnp.cumulative_sum(position["noise"][0, :-1], include_initial=True)
        middle = target.gaps.num_failures / 2
        centred = jnp.where(is_live, target.gaps.fixes - middle, 0.0)
        slope = centred @ sums / jnp.maximum(centred @ centred, 1.0)
        gain = jnp.exp(spread) - jnp.exp(position["spread"])
        return position | {
            "spread": spread,
            "growth": position["growth"] - gain * slope,
            "rate": position["rate"] + gain * (jnp.mean(sums, where=is_live) - slope * middle),
        }, 0.0

    return repeat(metropolis(target.logdensity, propose, "same trend"), 4)


def _leaps(target: VaryingGaudoinTarget) -> Kernel:
    """Long steps in the parameters, whose tails are too far from the mode for NUTS alone."""

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        steps = normal(rng_key, (3,)) * jnp.exp(normal(subkey(rng_key, 0), (3,)) - 1)
        names = ("rate", "ratio", "limit_rate")
        return position | {n: position[n] + step for n, step in zip(names, steps, strict=True)}, 0.0

    return repeat(metropolis(target.logdensity, propose, "leap"), 8)


def _build(target: GrowthTarget, fit: Ellipse | Laplace, tuning: Tuning) -> Kernel:
    is_small = _is_small(target)
    if isinstance(fit, Ellipse):
        moves = ellipse_moves(target.logdensity, fit)
        if isinstance(target, GoelOkumotoTarget):
            moves = sequence(moves, _along_ridge(target))
        return repeat(moves, 2 if is_small or isinstance(target, KremerTarget) else 6)
    moves = whitened_nuts(
        target.logdensity, fit, tuning["nuts"], 3 if is_small else _MOST_DOUBLINGS
    )
    if isinstance(target, GaudoinLavergneSolerTarget):
        moves = sequence(moves, _same_effects(target), _same_trend(target))
    # In a short series the prior's long tails show, and a step is cheap.
    if isinstance(target, VaryingGaudoinTarget):
        moves = sequence(moves, _leaps(target))
    return repeat(moves, 2 if not is_small and len(target.gaps.lengths) <= 64 else 1)


def _adapt(tuning: Tuning, window: WarmupWindow) -> Any:
    return _steer(tuning, window) if "nuts" in window.moves else tuning


tuned = KernelBuilder(
    _build,
    prepare=_prepare,
    start=_start,
    tuning={"nuts": 0.3},
    adapt=_adapt,
    chains=16,
    warmup=300,
)
