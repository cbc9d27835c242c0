"""The samplers of the growth models.

A model with only a few parameters uses independence and random-walk proposals from a fitted Student
t. One with a random effect for each fix uses NUTS on the non-centred ``noise``, preconditioned by a
Laplace approximation. Some add Metropolis moves along directions that those explore slowly.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.approximations.laplace import Laplace, laplace
from cpjax.kernels import (
    Kernel,
    KernelBuilder,
    adapt_step_sizes,
    metropolis,
    repeat,
    sequence,
)
from cpjax.kernels.base import Tuning, WarmupWindow
from cpjax.kernels.preconditioned import student_t_sampler, whitened_nuts
from cpjax.models.growth.latent import LatentTarget
from cpjax.models.growth.rules import RuleTarget
from cpjax.models.growth.target import GrowthTarget, Position
from cpjax.numerics.random import normal, subkey

# Under vmap every chain waits for the longest NUTS trajectory, so this limit is low. A much lower
# one would stop trajectories before they cross the posterior.
_MAX_DOUBLINGS = 5
# The Laplace approximation's standard deviations are capped at this. A nearly flat direction would
# otherwise give steps so long that the parameters overflow when exponentiated.
_MAX_SD = 2.0
# The search for the mode holds the spread near its prior's scale over _SPREAD_DIVISOR, by a penalty
# on its log that amounts to a standard deviation of 1/4. A much weaker penalty would let it escape.
_SPREAD_DIVISOR, _SPREAD_PENALTY = 3, 8
# Only the prior limits a step in the logit of fix_probability, so the step is about as wide as a
# uniform prior is on that scale.
_RIDGE_STEP = 2
# Given n effects, their mean and log spread have posteriors about 1 / sqrt(n) wide, with the mean
# in units of the spread. Steps are this multiple of that: long, but still often accepted.
_CENTRED_STEP = 1.3
# These moves need no gradient, and so are cheap enough beside NUTS to repeat in each sweep.
_CENTRED_MOVES, _TREND_MOVES, _LONG_MOVES = 8, 4, 8
# A series padded to at most this length gets two sweeps per step. Its posterior keeps the prior's
# long tails, which mix slowly, and its sweeps are cheap.
_MAX_SHORT_LENGTH = 64

# A high acceptance rate keeps steps short enough for where the curvature exceeds the mode's. The
# spread of random effects makes a funnel, which needs shorter steps still to avoid divergences.
_adapt_nuts = adapt_step_sizes({"nuts": 0.95})
_adapt_nuts_to_funnel = adapt_step_sizes({"nuts": 0.98})


def _fit_laplace(target: GrowthTarget) -> Laplace:
    """Fit the Laplace approximation that preconditions NUTS, over the parameters and the noise."""
    start, unravel = ravel_pytree(target.initial_position(jax.random.key(0)))

    def penalised(flat: Array) -> Array:
        """Return the log density, with a penalty that keeps any ``spread`` at a typical value.

        The unpenalised mode has far too large a spread, since that lets the noise shrink towards 0.
        """
        position = unravel(flat)
        if "spread" not in position:
            return target.logdensity(position)
        excess = position["spread"] - jnp.log(target.priors["spread"].scale / _SPREAD_DIVISOR)
        return target.logdensity(position) - _SPREAD_PENALTY * excess**2

    return laplace(penalised, start, widest=_MAX_SD)


def _along_ridge(target: GrowthTarget) -> Kernel:
    """Build a Metropolis move along the ridge of the `goel-okumoto` likelihood.

    The data identify only rate * faults and rate * fix_probability. So the move multiplies
    ``fix_probability`` and ``faults`` by one factor, and divides ``rate`` by it.
    """

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        old = position["fix_probability"]
        new = old + _RIDGE_STEP * normal(rng_key)
        log_factor = jax.nn.log_sigmoid(new) - jax.nn.log_sigmoid(old)
        return {
            "fix_probability": new,
            "faults": position["faults"] + log_factor,
            "rate": position["rate"] - log_factor,
        }, 0.0

    return metropolis(target.logdensity, propose, "ridge")


def _same_effects(target: GrowthTarget) -> Kernel:
    """Build a move of ``growth`` and ``spread`` that holds every effect theta_i fixed.

    This is an update in the centred parameterisation. It complements NUTS, which works in the
    non-centred one and is slow where the data say much about the effects.
    """

    def propose(rng_key: Array, position: Position) -> tuple[Position, Array]:
        is_fix, spread = target.gaps.is_failure, jnp.exp(position["spread"])
        size = target.gaps.num_failures + 1
        shift, log_scaling = _CENTRED_STEP * normal(rng_key, (2,)) / jnp.sqrt(size)
        noise = jnp.where(
            is_fix, (position["noise"] - shift) / jnp.exp(log_scaling), position["noise"]
        )
        # The shift is in units of the current spread, so the reverse move needs a different one.
        log_proposal_ratio = size / _CENTRED_STEP**2 * shift**2 * -jnp.expm1(-2 * log_scaling) / 2
        moved = {
            "growth": position["growth"] + shift * spread,
            "spread": position["spread"] + log_scaling,
        }
        # The Jacobian has one factor for each fix's noise, and one for the shift.
        return position | moved | {"noise": noise}, log_proposal_ratio - size * log_scaling

    # The move leaves the likelihood unchanged, so the ratio needs only the prior.
    return repeat(metropolis(target.log_prior, propose, "same effects"), _CENTRED_MOVES)


def _same_trend(target: GrowthTarget) -> Kernel:
    """Build a move of ``spread`` that holds the noise, and the linear trend of the log rates.

    The log rate after i fixes is ``log rate - i growth - spread S_i``, where S_i is the sum of the
    noise so far. The move shifts ``rate`` and ``growth`` to cancel the least-squares line through
    the change in the last term.
    """

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        spread = position["spread"] + normal(rng_key)
        mask = target.gaps.is_live
        sums = jnp.cumulative_sum(position["noise"][0, :-1], include_initial=True)
        middle = target.gaps.num_failures / 2
        centred = jnp.where(mask, target.gaps.fixes - middle, 0.0)
        slope = centred @ sums / jnp.maximum(centred @ centred, 1.0)
        change = jnp.exp(spread) - jnp.exp(position["spread"])
        return position | {
            "spread": spread,
            "growth": position["growth"] - change * slope,
            "rate": position["rate"] + change * (jnp.mean(sums, where=mask) - slope * middle),
        }, 0.0

    return repeat(metropolis(target.logdensity, propose, "same trend"), _TREND_MOVES)


def _long_steps(target: GrowthTarget) -> Kernel:
    """Build a random walk with log-normal step sizes on the parameters of the `gaudoin` model.

    It reaches the posterior's long tails, which NUTS with the mode's scales explores slowly.
    """

    def propose(rng_key: Array, position: Position) -> tuple[Position, float]:
        steps = normal(rng_key, (3,)) * jnp.exp(normal(subkey(rng_key, 0), (3,)) - 1)
        names = ("rate", "ratio", "limit_rate")
        return position | {n: position[n] + step for n, step in zip(names, steps, strict=True)}, 0.0

    return repeat(metropolis(target.logdensity, propose, "leap"), _LONG_MOVES)


def _adapt(tuning: Tuning, window: WarmupWindow) -> Any:
    """Adapt the step size of NUTS, if the kernel uses NUTS."""
    return _adapt_nuts(tuning, window) if "nuts" in window.moves else tuning


def _with_nuts(*own_moves: Callable[[GrowthTarget], Kernel]) -> KernelBuilder:
    """Return a builder for NUTS over the parameters and the noise, followed by `own_moves`."""

    def build(target: GrowthTarget, fit: Laplace, tuning: Tuning) -> Kernel:
        nuts = whitened_nuts(target.logdensity, fit, tuning["nuts"], _MAX_DOUBLINGS)
        sweeps = 2 if len(target.gaps.lengths) <= _MAX_SHORT_LENGTH else 1
        return repeat(sequence(nuts, *(move(target) for move in own_moves)), sweeps)

    return KernelBuilder(build, prepare=_fit_laplace, **_RUN)


def _by_target_type(builders: Mapping[type, KernelBuilder]) -> KernelBuilder:
    """Return a builder that defers to one of `builders`, according to the class of the target."""
    return KernelBuilder(
        lambda target, *others: builders[type(target)].build(target, *others),
        prepare=lambda target: builders[type(target)].prepare(target),
        start=lambda target, *others: builders[type(target)].start(target, *others),
        **_RUN,
    )


# Stored chains of every growth model hold a step size for NUTS, whether or not they use it.
_RUN: dict[str, Any] = {
    "tuning": {"nuts": 0.3},
    "adapt": _adapt,
    "chains": 16,
    "warmup": 300,
    "check_size": (1000, 8, 8),
}

student_t = student_t_sampler(**_RUN)
goel_okumoto = student_t_sampler(_along_ridge, **_RUN)
# Kremer's likelihood is costly, so it gets fewer sweeps, and its check fits fewer problems.
kremer = replace(student_t_sampler(sweeps=2, **_RUN), check_size=(400, 16, 8))
gaudoin_lavergne_soler = replace(
    _with_nuts(_same_effects, _same_trend), adapt=_adapt_nuts_to_funnel
)
gaudoin = _by_target_type({RuleTarget: student_t, LatentTarget: _with_nuts(_long_steps)})
