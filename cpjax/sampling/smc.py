"""The evidence by sequential Monte Carlo with adaptive tempering (Del Moral et al. 2006).

Particles start as draws from the prior, and pass through the targets prior * likelihood^b as b
rises from 0 to 1. Each stage raises b by the largest increment d that keeps most of the effective
sample size, resamples the particles with weights likelihood^d, and moves them with the model's
kernel. The evidence is the product over the stages of the mean weight, so the prior's normalising
constant is never needed.

The particles are the chains of an ordinary run, and so use its compiled programs, its threads and
the builder's adaptation. They form islands that are resampled separately, and the variance between
the islands' estimates gives the error.
"""

import math
from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from cpjax.approximations.importance import Evidence
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels.base import KernelBuilder, WarmupWindow
from cpjax.kernels.info import Info
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.random import subkey
from cpjax.sampling.blocks import Chains
from cpjax.sampling.programs import Stored
from cpjax.sampling.runner import adapted, stored_shapes
from cpjax.sampling.snapshot import on_host
from cpjax.sampling.states import Problem
from cpjax.target import Target

# This is the default standard error of the log evidence, about 2.5% of the evidence itself. Halving
# it takes four times as many particles.
TARGET_ERROR = 0.025

# One run has this many islands, each with this many particles. Larger islands give steadier
# estimates, and more islands give a steadier error.
_ISLANDS, _PARTICLES = 16, 128
# The lower limit stops an error that is small by luck from ending the work after one run. The upper
# limit bounds the time.
_MIN_RUNS, _MAX_RUNS = 2, 16
# Each stage keeps this fraction of the effective sample size. A higher one gives more even weights,
# but needs more stages.
_KEPT_FRACTION = 0.8
# Each stage takes this many times the builder's `thin` in steps. That is about one autocorrelation
# time, so a few of them separate the copies that resampling makes.
_STEPS_PER_THIN = 3
# A run that needs more stages than this is abandoned, as its prior is too far from the data.
_MAX_STAGES = 500
# A move whose ratio is NaN in more than this fraction of its proposals is refused. A few NaNs are
# tolerated, since extreme draws from the prior can overflow.
_MAX_NAN = 0.05
# The search for an increment spans this range of logs, which is nearly all that float64 can hold.
# It stops at a relative precision far finer than the choice of an increment needs.
_LOG_RANGE, _LOG_TOLERANCE = 700, 1e-3


@lru_cache
def _from_the_prior(builder: KernelBuilder) -> KernelBuilder:
    """A copy of a builder whose chains start from prior draws, with no constant tuning."""
    return replace(
        builder, start=lambda target, _, key: target.sample_prior(key), constant_tuning={}
    )


@jax.jit
def _log_likelihoods(target: Target, positions: PyTree) -> Array:
    """The log likelihood of each particle, with minus infinity in place of NaN."""
    logs = jax.lax.map(target.log_likelihood, positions, batch_size=_PARTICLES)
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs)


@jax.jit
def _log_unit_jacobian(target: Target, position: PyTree) -> Array:
    """The log Jacobian that converts the log likelihood from rescaled time to the data's unit.

    It is the difference between the log likelihood that the target stores and the one it samples.
    """
    own = target.log_likelihood(position)
    return target.observe(position).get("log_likelihood", own) - own


@jax.jit
def _systematic(seed: Array, stage: Array, log_weights: Array) -> Array:
    """Resample each island systematically, and return every particle's parent as a flat index."""
    from blackjax.smc.resampling import systematic  # BlackJAX is slow to import.

    keys = jax.random.split(subkey(jax.random.key(seed), stage), len(log_weights))
    parents = jax.vmap(lambda key, own: systematic(key, own, _PARTICLES))(
        keys, jax.nn.softmax(log_weights)
    )
    return jnp.ravel(parents + _PARTICLES * jnp.arange(len(log_weights))[:, None])


def _next_increment(logs: Floats, max_increment: float) -> float:
    """The largest rise in the likelihood's weight that keeps `_KEPT_FRACTION` of the ESS.

    `logs` holds the particles' log likelihoods. The bisection is on the log of the increment,
    because under a vague prior the first increments are tiny.
    """
    logs = logs[np.isfinite(logs)]
    low, high = math.log(max_increment) - _LOG_RANGE, math.log(max_increment)

    def keeps_enough(log_increment: float) -> bool:
        weights = np.exp(math.exp(log_increment) * (logs - logs.max()))
        return weights.sum() ** 2 >= _KEPT_FRACTION * len(logs) * (weights @ weights)

    if keeps_enough(high):
        return max_increment
    while high - low > _LOG_TOLERANCE:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return math.exp(low)


def _require_tempered(moves: Info) -> None:
    """Raise `InputError` if a move often gives NaN acceptance ratios on the tempered target."""
    for name, counts in moves.items():
        if np.sum(counts.nan) > _MAX_NAN * np.sum(counts.proposed):
            raise InputError(
                f"The move {name!r} gives NaN ratios at a weakened likelihood, so it cannot move "
                "the particles. Choose a kernel that can be tempered, or a less vague prior."
            )


def _one_run(target: Target, builder: KernelBuilder, seed: int) -> Floats:
    """Temper from the prior to the target once, and return each island's log evidence."""

    def at(weight: float) -> Target:
        return target.tempered(np.float64(weight))

    problem = Problem(at(0.0), None, builder.first_tuning(target), seed)
    to_store = Stored(tuple(stored_shapes(target, None, 1, 1))[:1])
    chains = Chains(Compiler(), builder, on_host(problem), to_store, _ISLANDS * _PARTICLES, None)
    weight, final_weight, estimates = 0.0, float(target.likelihood_weight), np.zeros(_ISLANDS)
    positions = chains.positions()
    for stage in range(1, _MAX_STAGES + 1):
        logs = np.asarray(_log_likelihoods(target, positions)).reshape(_ISLANDS, _PARTICLES)
        if not np.isfinite(logs).any(axis=1).all() or np.isposinf(logs).any():
            break
        increment = _next_increment(logs, final_weight - weight)
        estimates += np.asarray(logsumexp(increment * logs, axis=1)) - math.log(_PARTICLES)
        if increment == final_weight - weight:
            best = jax.tree.map(lambda leaf, logs=logs: leaf[np.argmax(logs)], positions)
            return estimates + final_weight * float(_log_unit_jacobian(target, best))
        weight += increment
        chains.resample(np.asarray(_systematic(seed, stage, increment * logs)), on_host(at(weight)))
        moves = chains.advance(1, _STEPS_PER_THIN * builder.thin)
        _require_tempered(moves)
        positions = chains.positions()
        # The target changes at every stage, so adaptation is told that it is never more than
        # halfway through its windows.
        window = WarmupWindow(stage, 2 * _MAX_STAGES, moves, positions)
        chains.retune(adapted(builder, chains.tuning, window))
    raise InputError(
        "Draws from this prior are too far from the data for sequential Monte Carlo to bridge. "
        "Choose a less vague prior."
    )


def smc_evidence(
    target: Target, builder: KernelBuilder, seed: int = 0, error: float = TARGET_ERROR
) -> Evidence:
    """Estimate the evidence as the mean over islands, adding runs until the error is small enough.

    It stops when the standard error of the log is at most `error`, or after `_MAX_RUNS` runs.
    """
    if not target.likelihood_weight:
        return Evidence(0.0, 0.0)
    seeds, estimates = np.random.default_rng(seed).integers(2**62, size=_MAX_RUNS), np.empty(0)
    for number, own in enumerate(seeds.tolist(), 1):
        estimates = np.append(estimates, _one_run(target, _from_the_prior(builder), own))
        if number >= _MIN_RUNS and Evidence.from_log_weights(estimates).error <= error:
            break
    return Evidence.from_log_weights(estimates)
