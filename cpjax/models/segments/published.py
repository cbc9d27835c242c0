"""The paper's reversible-jump sampler, corrected: moves P, L, birth and death.

Under `vmap` every branch runs, so the four moves share one form. Each replaces a patch of one or
two segments with another, and one evaluation of the two patches serves whichever was chosen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.kernels.base import Info, Kernel, KernelBuilder, Tuning, accept, stateless
from cpjax.kernels.partition.state import Patch, read_patch, write_patch
from cpjax.likelihoods.point_process import SegmentTerms
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.numerics.arrays import select, take
from cpjax.numerics.random import uniforms

_MOST_JUMPS = 0.9  # Green's bound on the chance of a birth or a death

Terms = tuple[SegmentTerms, SegmentTerms]


class JumpProbabilities(NamedTuple):
    """The chances b_k and d_k of proposing a birth and a death, for each count k."""

    birth: Array
    death: Array


class Choice(NamedTuple):
    """Which move a step makes. Exactly one field is true."""

    parameters: Array
    location: Array
    birth: Array
    death: Array


def jump_probabilities(target: SegmentsTarget) -> JumpProbabilities:
    """``c min(1, p(k + 1) / p(k))`` and ``c min(1, p(k - 1) / p(k))``, with the largest c allowed."""
    log_p = jnp.pad(target.prior.log_p_changes, 1, constant_values=-jnp.inf)
    birth, death = (
        jnp.where(jnp.isfinite(log_p[1:-1]), jnp.minimum(jnp.exp(other - log_p[1:-1]), 1.0), 0.0)
        for other in (log_p[2:], log_p[:-2])
    )
    scale = _MOST_JUMPS / jnp.maximum(jnp.max(birth + death), 1.0)
    return JumpProbabilities(scale * birth, scale * death)


def choose_move(uniform: Array, num_changes: Array, jumps: JumpProbabilities) -> Choice:
    """P and L share what the jumps leave; with no change to move, P takes it all."""
    p_birth = take(jumps.birth, num_changes)
    p_jump = p_birth + take(jumps.death, num_changes)
    is_jump = uniform < p_jump
    is_location = (num_changes > 0) & (uniform >= (1 + p_jump) / 2)
    return Choice(~is_jump & ~is_location, is_location, uniform < p_birth, is_jump & (uniform >= p_birth))


def _propose_shapes(
    move: Choice, old: Patch[Params], time: Array, log_ratio: Array, step: Array
) -> tuple[Array, Array]:
    """The new left and right log shapes. Jumps keep their mean, weighted by length."""
    left, right = old.left.log_shape, old.right.log_shape
    left_share = (jnp.where(move.birth, time, old.time) - old.start) / (old.stop - old.start)
    split = left + (left_share - 1) * log_ratio
    merged = left_share * left + (1 - left_share) * right
    walked = left + jnp.where(move.parameters, step, 0.0)
    new_left = jnp.where(move.birth, split, jnp.where(move.death, merged, walked))
    return new_left, jnp.where(move.birth, split + log_ratio, right)


def _propose_rates(
    move: Choice, old: Patch[Params], before: Terms, after: Terms, log_ratio: Array, step: Array
) -> tuple[Array, Array]:
    """The new left and right log rates. Jumps keep the patch's expected number of events."""
    left, right = old.left.log_rate, old.right.log_rate
    log_expected = left + before[0].log_exposure
    two_sided = jnp.logaddexp(
        jnp.where(move.birth, after[0].log_exposure, log_expected),
        jnp.where(move.birth, log_ratio + after[1].log_exposure, right + before[1].log_exposure),
    )
    split, merged = log_expected - two_sided, two_sided - after[0].log_exposure
    walked = left + jnp.where(move.parameters, step, 0.0)
    new_left = jnp.where(move.birth, split, jnp.where(move.death, merged, walked))
    return new_left, jnp.where(move.birth, split + log_ratio, right)


def _log_jacobian(log_ratio: Array) -> Array:
    """Of splitting a log parameter with the ratio (1 - u) / u: the log of 1 / (u (1 - u))."""
    distance = jnp.abs(log_ratio)
    return distance + 2 * jnp.log(1 + jnp.exp(-distance))


def _patch_logdensity(target: SegmentsTarget, patch: Patch[Params], terms: Terms) -> Array:
    left = target.segment_logdensity(patch.time - patch.start, patch.left, terms[0])
    right = target.segment_logdensity(patch.stop - patch.time, patch.right, terms[1])
    return left + jnp.where(patch.is_split, right, 0.0)


def propose(
    target: SegmentsTarget,
    jumps: JumpProbabilities,
    position: Position,
    move: Choice,
    for_place: Array,
    for_time: Array,
    for_rate: Array,
    for_shape: Array,
) -> tuple[Position, Array]:
    """The chosen move's proposal from four uniforms, and its log acceptance ratio."""
    count, has_shape = position.num_changes, target.intensity.has_shape
    was_split, is_split = move.location | move.death, move.location | move.birth
    birth_time = for_place * target.end
    picked = (for_place * jnp.where(was_split, count, count + 1)).astype(int)
    index = jnp.where(move.birth, position.segment_at(birth_time), picked)
    old = read_patch(position, index, was_split)
    moved_time = old.start + for_time * (old.stop - old.start)
    time = jnp.where(move.birth, birth_time, jnp.where(move.location, moved_time, old.stop))

    # The rates wait for the exposures, which depend on the new shapes.
    new = old._replace(is_split=is_split, time=time)
    shapes = old.left.log_shape, old.right.log_shape
    if has_shape:
        shapes = _propose_shapes(move, old, time, jnp.log(1 / for_shape - 1), for_shape - 0.5)
    new = new._replace(left=Params(old.left.log_rate, shapes[0]), right=Params(old.right.log_rate, shapes[1]))
    before, after = target.patch_terms(old), target.patch_terms(new)
    rates = _propose_rates(move, old, before, after, jnp.log(1 / for_rate - 1), for_rate - 0.5)
    new = new._replace(left=Params(rates[0], shapes[0]), right=Params(rates[1], shapes[1]))

    # The rest of a birth's ratio, from the smaller count. A death's is its inverse.
    lower, pair = count - move.death, select(move.birth, new, old)
    odds = take(jumps.death, lower + move.birth + move.death) / take(jumps.birth, lower)
    birth_terms = (
        target.log_count_weight(lower + 1)
        - target.log_count_weight(lower)
        + jnp.log(odds * target.end / (lower + 1))
        + _log_jacobian(pair.right.log_rate - pair.left.log_rate)
        + (_log_jacobian(pair.right.log_shape - pair.left.log_shape) if has_shape else 0.0)
    )
    log_ratio = _patch_logdensity(target, new, after) - _patch_logdensity(target, old, before)
    log_ratio += jnp.where(move.birth, birth_terms, jnp.where(move.death, -birth_terms, 0.0))
    return write_patch(position, index, was_split, new), log_ratio


def _build(target: SegmentsTarget, jumps: JumpProbabilities, _tuning: Tuning) -> Kernel:
    def step(rng_key: Array, position: Position) -> tuple[Position, Info]:
        for_move, for_accept, *for_proposal = uniforms(rng_key, 6)
        move = choose_move(for_move, position.num_changes, jumps)
        proposal, log_ratio = propose(target, jumps, position, move, *for_proposal)
        is_accepted, info = accept(for_accept, log_ratio)
        infos = {name: info.only_if(is_chosen) for name, is_chosen in move._asdict().items()}
        return select(is_accepted, proposal, position), infos

    return stateless(step)


published = KernelBuilder(
    _build, prepare=jump_probabilities, chains=16, warmup=50_000, draws=4000, thin=150
)
