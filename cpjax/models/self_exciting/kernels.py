"""The samplers of the self-exciting process with power laws.

`published` is Ruggeri and Soyer's Gibbs sampler, with the corrections in docs/errata.md. `tuned` is
partially collapsed: it integrates out M and p to update the Z_j, and M for its random walks.
"""

import operator
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.kernels import Kernel, KernelBuilder, gibbs, metropolis, random_walk, repeat, sequence
from cpjax.kernels.adaptation import adapt_step_sizes
from cpjax.kernels.base import Tuning, WarmupWindow
from cpjax.models.self_exciting.bugs import Position
from cpjax.models.self_exciting.target import SelfExcitingTarget
from cpjax.numerics.arrays import LogDensity, batch_max, materialize
from cpjax.numerics.random import normal, subkey, uniform_array

# Each random walk's name, with the entry of the position that it moves.
_WALKS = {"shape": "log_shape", "decay": "logit_decay"}
# A sweep spends most of its time on logs, so this many factors are multiplied before each is taken.
# It must divide the padded length, and a much larger product could overflow.
_FACTORS_PER_LOG = 4
# A random-walk step is cheap beside a sweep over the bugs, so the tuned kernel repeats each one.
_WALKS_PER_SWEEP = 2
# This is the usual optimal acceptance rate for a random walk in one dimension.
_TARGET_ACCEPTANCE = 0.44


def bug_log_odds(
    target: SelfExcitingTarget, position: Position, added: Array, without: Array, extra: Array
) -> Array:
    """Return the log likelihood ratio for one fix's having added a bug, given M.

    `without` is the intensity at each failure without that bug, and `added` is what the bug adds,
    on the same scale. `extra` is what it adds to the exposure B.
    """
    gains = reduce(operator.mul, jnp.split(1 + added / without, _FACTORS_PER_LOG))
    return target.weigh(jnp.sum(jnp.log(gains)) - jnp.exp(position["log_rate"]) * extra)


def redraw_bugs(
    target: SelfExcitingTarget, is_collapsed: bool, rng_key: Array, position: Position
) -> Position:
    """Draw each indicator Z_j in turn from its conditional given the others.

    If `is_collapsed`, M and p are integrated out. Running totals of the intensities, the exposure
    and the number of bugs keep a sweep to quadratic time.
    """
    extras = target.extra_exposure(position)
    size = target.gaps.lengths.shape
    thresholds = jax.scipy.special.logit(uniform_array(rng_key, size))
    a, b, _ = target.bug_prior
    logits = jnp.broadcast_to(position["logit_bug"], size)
    is_fix = target.gaps.is_failure

    def redraw(fix: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bugs, relative, exposure, count = carry
        added = materialize(target.excitation(position, fix))
        had = bugs[fix] & is_fix[fix]
        # The program's own term is 1, so only rounding could take the remainder below that.
        relative = jnp.maximum(relative - jnp.where(had, added, 0.0), 1.0)
        exposure, count = exposure - had * extras[fix], count - had
        if is_collapsed:
            without, with_bug = map(target.rate_conditional, (exposure, exposure + extras[fix]))
            others = (count, target.gaps.num_failures - 1 - count) if target.is_shared else (0, 0)
            log_odds = bug_log_odds(target, position, added, relative, jnp.zeros(()))
            log_odds += jnp.log((a + others[0]) / (b + others[1]))
            log_odds += with_bug.log_rate_factor - without.log_rate_factor
        else:
            log_odds = logits[fix] + bug_log_odds(target, position, added, relative, extras[fix])
        has = materialize((thresholds[fix] < log_odds) & is_fix[fix])
        bugs = bugs.at[fix].set(jnp.where(is_fix[fix], has, bugs[fix]))
        return (
            bugs,
            relative + jnp.where(has, added, 0.0),
            exposure + has * extras[fix],
            count + has,
        )

    bugs = position["added_bug"]
    start = (
        bugs,
        target.relative_intensity(position),
        target.exposure(position),
        jnp.sum(bugs & is_fix),
    )
    return position | {
        "added_bug": lax.fori_loop(0, batch_max(target.gaps.num_failures), redraw, start)[0]
    }


def _walks(target: SelfExcitingTarget, logdensity_fn: LogDensity, tuning: Tuning) -> list[Kernel]:
    """Return random-walk kernels for log beta and, if there is decay, for logit rho."""
    return [
        random_walk(logdensity_fn, tuning[name], part=operator.itemgetter(field), name=name)
        for name, field in _WALKS.items()
        if name == "shape" or target.decay_prior
    ]


def _published(target: SelfExcitingTarget, _prepared: None, tuning: Tuning) -> Kernel:
    return sequence(
        gibbs(partial(redraw_bugs, target, False), "bugs"),
        gibbs(target.redraw_chances, "chances"),
        gibbs(target.redraw_rate, "rate"),
        *_walks(target, target.logdensity, tuning),
    )


def _noncentred_move(target: SelfExcitingTarget, step_size: Array) -> Kernel:
    """Build a random walk on a shared p that carries all the Z_j with it.

    Write Z_j = [U_j < p] for uniform U_j. The move draws the U_j given the Z_j, and holds them
    while p steps. A Gibbs update is slow by comparison, as the number of bugs pins p down.
    """

    def propose(rng_key: Array, position: Position) -> tuple[Position, Array]:
        bugs, old = position["added_bug"], position["logit_bug"]
        new = old + step_size * normal(subkey(rng_key, 0))
        p_bug = jax.nn.sigmoid(old)
        within = uniform_array(rng_key, bugs.shape)
        uniforms = jnp.where(bugs, within * p_bug, p_bug + within * (1 - p_bug))
        moved = position | {"logit_bug": new, "added_bug": uniforms < jax.nn.sigmoid(new)}
        return moved, target.log_bug_prior(position) - target.log_bug_prior(moved)

    return metropolis(target.collapsed_logdensity, propose, "all bugs")


def _tuned(target: SelfExcitingTarget, _prepared: None, tuning: Tuning) -> Kernel:
    """Build the partially collapsed Gibbs sampler.

    The order matters: whatever an update integrates out must be redrawn before another uses it.
    """
    walks = _walks(target, target.collapsed_logdensity, tuning)
    walks += [_noncentred_move(target, tuning["all bugs"])] if target.is_shared else []
    return sequence(
        gibbs(partial(redraw_bugs, target, True), "bugs"),
        gibbs(target.redraw_chances, "chances"),
        *(repeat(walk, _WALKS_PER_SWEEP) for walk in walks),
        gibbs(target.redraw_rate, "rate"),
    )


def _adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Adapt the step sizes of those random walks that the kernel has."""
    acceptance = {name: _TARGET_ACCEPTANCE for name in tuning if name in window.moves}
    return adapt_step_sizes(acceptance)(tuning, window)


# These step sizes are only where warm-up starts from.
_TUNING = {"shape": 0.4, "decay": 1.5, "all bugs": 1.0}

published = KernelBuilder(
    _published,
    tuning=_TUNING,
    adapt=_adapt,
    chains=16,
    check_size=(6000, 1, 32),
    warmup=2000,
    thin=12,
)
tuned = KernelBuilder(
    _tuned, tuning=_TUNING, adapt=_adapt, chains=16, check_size=(6000, 1, 32), warmup=500, thin=3
)
