"""The paper's reversible-jump sampler, corrected: moves P, L, birth and death.

Under `vmap` every branch runs, so the four moves share one form. Each replaces a patch of one or
two segments with another, and one evaluation of the two patches serves whichever was chosen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels.base import Info, Kernel, KernelBuilder, Tuning, accept, stateless
from cpjax.kernels.partition.state import Patch, read_patch, stack_patches, write_patch
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.numerics.arrays import materialize, select, take
from cpjax.numerics.random import uniforms

_MOST_JUMPS = 0.9  # Green's bound on the chance of a birth or a death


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
    """``c min(1, p(k + 1) / p(k))`` and ``c min(1, p(k - 1) / p(k))``, with c at its largest."""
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
    p_parameters = jnp.where(num_changes > 0, (1 - p_jump) / 2, 1.0)
    bounds = (p_birth, p_jump, p_jump + p_parameters)
    number = materialize(sum((uniform >= bound for bound in bounds), jnp.zeros(())))
    return Choice(
        birth=number == 0, death=number == 1, parameters=number == 2, location=number == 3
    )


def _propose_shapes(move: Choice, old: Patch[Params], new: Patch[Params], uniform: Array) -> Array:
    """The new patch's log shapes. Jumps keep their mean, weighted by length."""
    (start, old_time, stop), (left, right) = old.boundaries, old.params.log_shape_or_zero
    left_share = (jnp.where(move.birth, new.boundaries[1], old_time) - start) / (stop - start)
    log_ratio = jnp.log(1 / uniform - 1)
    split = left + (left_share - 1) * log_ratio
    merged = left_share * left + (1 - left_share) * right
    return _outcome(move, left, right, uniform, split, log_ratio, merged)


def _propose_rates(move: Choice, old: Patch[Params], log_exposure: Array, uniform: Array) -> Array:
    """The new patch's log rates. Jumps keep its expected number of events."""
    (before, after), (left, right) = log_exposure, old.params.log_rate
    log_expected, log_ratio = left + before[0], jnp.log(1 / uniform - 1)
    two_sided = jnp.logaddexp(
        jnp.where(move.birth, after[0], log_expected),
        jnp.where(move.birth, log_ratio + after[1], right + before[1]),
    )
    split, merged = log_expected - two_sided, two_sided - after[0]
    return _outcome(move, left, right, uniform, split, log_ratio, merged)


def _outcome(
    move: Choice,
    left: Array,
    right: Array,
    uniform: Array,
    split: Array,
    log_ratio: Array,
    merged: Array,
) -> Array:
    """The pair of log parameters that the chosen move proposes."""
    walked = left + jnp.where(move.parameters, uniform - 0.5, 0.0)
    new_left = materialize(jnp.where(move.birth, split, jnp.where(move.death, merged, walked)))
    new_right = jnp.where(move.birth, new_left + log_ratio, right)
    return materialize(jnp.where(jnp.arange(2) == 0, new_left, new_right))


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
    count = position.num_changes
    was_split, birth_time = move.location | move.death, for_place * target.end
    picked = (for_place * jnp.where(was_split, count, count + 1)).astype(int)
    index = materialize(jnp.where(move.birth, position.segment_at(birth_time), picked))
    old = read_patch(position, index, was_split)
    start, _, stop = old.boundaries
    time = jnp.where(move.birth, birth_time, start + for_time * (stop - start))
    new = old.cut_at(time, move.location | move.birth)

    # The rates wait for the exposures, which depend on the new shapes.
    log_shape = _propose_shapes(move, old, new, for_shape) if target.intensity.has_shape else None
    both = stack_patches(old, new._replace(params=Params(old.params.log_rate, log_shape)))
    terms = target.terms(both.boundaries, both.params.log_shape_or_zero)
    new = new._replace(
        params=Params(_propose_rates(move, old, terms.log_exposure, for_rate), log_shape)
    )
    each = target.segment_logdensity(
        both.boundaries[:, :-1], both.boundaries[:, 1:], stack_patches(old, new).params, terms
    )
    before, after = materialize(jnp.where(both.is_segment, each, 0.0))

    # The rest of a birth's ratio, from the smaller count. A death's is its inverse.
    lower, pair = count - move.death, select(move.birth, new.params, old.params)
    odds = take(jumps.death, lower + move.birth + move.death) / take(jumps.birth, lower)
    birth_terms = (
        target.log_count_weight(lower + 1)
        - target.log_count_weight(lower)
        + jnp.log(odds * target.end / (lower + 1))
        + sum(map(_log_jacobian, jax.tree.leaves(pair)))
    )
    log_ratio = (after[0] + after[1]) - (before[0] + before[1])
    log_ratio += jnp.where(move.birth, birth_terms, jnp.where(move.death, -birth_terms, 0.0))
    return write_patch(position, index, was_split, new), log_ratio


def _log_jacobian(pair: Array) -> Array:
    """Of splitting a log parameter into a pair in the ratio (1 - u) / u: log 1 / (u (1 - u))."""
    distance = jnp.abs(pair[1] - pair[0])
    return distance + 2 * jnp.log(1 + jnp.exp(-distance))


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
