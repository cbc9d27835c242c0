"""The reversible-jump sampler of Ruggeri and Sivaganesan (2005), section 5.2, with corrections.

Its four moves update a segment's parameters (the paper's P), relocate a change (L), add a change
(birth) and remove one (death).

Under `vmap` every branch runs, so the four moves share one form. Each replaces a patch of one or
two segments with another, and one evaluation of the two patches serves whichever move was chosen. A
patch's two sides are kept as separate scalars, because XLA vectorises scalars over the chains but
does not vectorise short rows.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.errors import InputError
from cpjax.kernels.base import Info, Kernel, KernelBuilder, Tuning, accept, stateless
from cpjax.kernels.partition import Patch, read_patch, write_patch
from cpjax.likelihoods.point_process import Cut, SegmentTerms
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.numerics.arrays import log_add_exp, materialize, select, take
from cpjax.numerics.random import uniforms
from cpjax.partition.coordinates import has_spike

# Green's (1995) bound on the probability of a birth or a death, which leaves at least a tenth of
# the steps to the moves that keep the number of changes.
_MAX_JUMP_PROBABILITY = 0.9

Pair = Sequence[Array]
"""The log of one parameter in the left segment of a patch, and in the right."""


class JumpProbabilities(NamedTuple):
    """The probabilities b_k and d_k of proposing a birth and a death, for each count k.

    `log_birth_ratio` is the part of a birth's log acceptance ratio that depends on k alone.
    """

    birth: Array
    death: Array
    log_birth_ratio: Array


class Choice(NamedTuple):
    """Which move a step makes. Exactly one field is true."""

    parameters: Array
    location: Array
    birth: Array
    death: Array


def jump_probabilities(target: SegmentsTarget) -> JumpProbabilities:
    """Tabulate ``b_k = c min(1, p(k + 1) / p(k))`` and ``d_k = c min(1, p(k - 1) / p(k))``.

    Here p is the prior of the number of changes, and c is the largest constant, up to 0.9, that
    keeps every ``b_k + d_k`` within 0.9.
    """
    if not isinstance(target, SegmentsTarget):
        raise InputError(
            "The published kernel is for likelihood=poisson. Use the default kernel, tuned."
        )
    if has_spike(target.priors):
        raise InputError("The published kernel gives every segment a trend. Leave out p_trend.")
    log_p = jnp.pad(target.changes.log_p_changes, 1, constant_values=-jnp.inf)
    birth, death = (
        jnp.where(jnp.isfinite(log_p[1:-1]), jnp.minimum(jnp.exp(other - log_p[1:-1]), 1.0), 0.0)
        for other in (log_p[2:], log_p[:-2])
    )
    scale = _MAX_JUMP_PROBABILITY / jnp.maximum(jnp.max(birth + death), 1.0)
    counts = jnp.arange(len(birth))
    of_prior = target.changes.log_count_weight(counts + 1) - target.changes.log_count_weight(counts)
    of_proposals = jnp.log(jnp.append(death[1:], 0.0) / birth * target.end / (counts + 1))
    return JumpProbabilities(scale * birth, scale * death, of_prior + of_proposals)


def choose_move(uniform: Array, num_changes: Array, jumps: JumpProbabilities) -> Choice:
    """Choose a step's move from one uniform number.

    The parameter and location moves divide equally the probability that births and deaths leave.
    With no change to relocate, the parameter move takes all of it.
    """
    p_birth = take(jumps.birth, num_changes)
    p_jump = p_birth + take(jumps.death, num_changes)
    p_parameters = jnp.where(num_changes > 0, (1 - p_jump) / 2, 1.0)
    bounds = (p_birth, p_jump, p_jump + p_parameters)
    number = materialize(sum((uniform >= bound for bound in bounds), jnp.zeros(())))
    return Choice(
        birth=number == 0, death=number == 1, parameters=number == 2, location=number == 3
    )


def _outcome(
    move: Choice, old: Pair, uniform: Array, split: Array, log_ratio: Array, merged: Array
) -> Pair:
    """Select the pair of log parameters that the chosen move proposes.

    A birth gives `split` and ``split + log_ratio``, and a death gives `merged`. The parameter move
    adds the paper's uniform step on (-0.5, 0.5), and the location move alters nothing.
    """
    perturbed = old[0] + jnp.where(move.parameters, uniform - 0.5, 0.0)
    left = materialize(jnp.where(move.birth, split, jnp.where(move.death, merged, perturbed)))
    return left, materialize(jnp.where(move.birth, left + log_ratio, old[1]))


def _propose_shapes(move: Choice, old: Pair, left_fraction: Array, uniform: Array) -> Pair:
    """Propose the log shapes. A birth or a death preserves their mean, weighted by length."""
    log_ratio = jnp.log(1 / uniform - 1)
    split = old[0] + (left_fraction - 1) * log_ratio
    merged = left_fraction * old[0] + (1 - left_fraction) * old[1]
    return _outcome(move, old, uniform, split, log_ratio, merged)


def _propose_rates(
    move: Choice, old: Pair, before: list[SegmentTerms], after: list[SegmentTerms], uniform: Array
) -> Pair:
    """Propose the log rates. A birth or a death preserves the expected number of failures."""
    log_expected = old[0] + before[0].log_exposure
    log_ratio = jnp.log(1 / uniform - 1)
    two_sided = log_add_exp(
        jnp.where(move.birth, after[0].log_exposure, log_expected),
        jnp.where(move.birth, log_ratio + after[1].log_exposure, old[1] + before[1].log_exposure),
    )
    split, merged = log_expected - two_sided, two_sided - after[0].log_exposure
    return _outcome(move, old, uniform, split, log_ratio, merged)


def _log_jacobian(move: Choice, old: Pair, new: Pair) -> Array:
    """The log Jacobian of splitting one log parameter into two, which is ``-log(u (1 - u))``.

    The two parameters are in the ratio ``(1 - u) / u``, so u is recovered from their distance.
    """
    distance = jnp.abs(jnp.where(move.birth, new[1] - new[0], old[1] - old[0]))
    return distance + 2 * jnp.log(1 + jnp.exp(-distance))


def _terms(target: SegmentsTarget, cuts: Sequence[Cut], log_shapes: Pair) -> list[SegmentTerms]:
    return [target.terms_between(cuts[i], cuts[i + 1], log_shapes[i]) for i in range(2)]


def _logdensity(target: SegmentsTarget, patch: Patch[Params], terms: list[SegmentTerms]) -> Array:
    """The terms of the log posterior that belong to the one or two segments of a patch."""

    def side(i: int) -> Array:
        start, stop = map(target.changes.snap, patch.boundaries[i : i + 2])
        params = jax.tree.map(itemgetter(i), patch.params)
        log_prior = target.changes.log_length_weight(start, stop)
        log_prior += target.log_coordinates_prior(target.from_params(params))
        return log_prior + target.weigh(terms[i].log_likelihood(params.log_rate))

    return side(0) + jnp.where(patch.is_split, side(1), 0.0)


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
    """Make the chosen move's proposal, and return it with its log acceptance ratio.

    The last four arguments are uniform numbers. `for_place` picks the segment, the change or the
    time of a birth, and `for_time` the new time of a relocated change. `for_rate` and `for_shape`
    perturb or split the parameters.
    """
    count, birth_time = position.num_changes, for_place * target.end
    was_split, is_split = move.location | move.death, move.location | move.birth
    picked = (for_place * jnp.where(was_split, count, count + 1)).astype(int)
    index = materialize(jnp.where(move.birth, position.segment_at(birth_time), picked))
    old = read_patch(position, index, was_split)
    start, old_time, stop = old.boundaries
    time = jnp.where(move.birth, birth_time, start + for_time * (stop - start))
    new_time = materialize(jnp.where(is_split, time, stop))
    first, old_cut, new_cut, last = map(target.locate, (start, old_time, new_time, stop))

    old_rates, old_shapes = tuple(old.params.log_rate), tuple(old.params.log_shape_or_zero)
    shapes, log_jacobian = old_shapes, 0.0
    if target.intensity.has_shape:
        left_fraction = (jnp.where(move.birth, new_time, old_time) - start) / (stop - start)
        shapes = _propose_shapes(move, old_shapes, left_fraction, for_shape)
        log_jacobian = _log_jacobian(move, old_shapes, shapes)
    # The rates are proposed last, because they need the exposures under the new shapes.
    before = _terms(target, (first, old_cut, last), old_shapes)
    after = _terms(target, (first, new_cut, last), shapes)
    rates = _propose_rates(move, old_rates, before, after, for_rate)
    log_jacobian += _log_jacobian(move, old_rates, rates)
    params = Params(jnp.stack(rates), jnp.stack(shapes) if target.intensity.has_shape else None)
    new = Patch(is_split, jnp.stack([start, new_time, stop]), params)

    # A death's ratio is the inverse of that of the birth which undoes it.
    of_birth = take(jumps.log_birth_ratio, count - move.death) + log_jacobian
    log_ratio = _logdensity(target, new, after) - _logdensity(target, old, before)
    log_ratio += jnp.where(move.birth, of_birth, jnp.where(move.death, -of_birth, 0.0))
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


# A step is cheap but alters at most two segments, so the default run is long and heavily thinned.
published = KernelBuilder(
    _build, prepare=jump_probabilities, chains=16, warmup=50_000, draws=4000, thin=150
)
r"""The builder of the paper's reversible-jump kernel for a `SegmentsTarget`, with corrections.

Each step makes one of four moves, which its info counts under these names:

| Move | Proposal |
|---|---|
| `parameters` | Add uniform steps on $(-0.5, 0.5)$ to one segment's $\log M$ and $\log \beta$ |
| `location` | Move one change to a uniform time between its neighbours |
| `birth` | Split a segment at a uniform time in the window |
| `death` | Merge the two segments beside one change |

A birth or a death preserves the expected number of failures, and the mean of $\log \beta$ over
time. With $k$ changes, whose prior is $p(k)$, they are proposed with the probabilities

$$
b_k = c \min\left(1, \frac{p(k + 1)}{p(k)}\right), \qquad
d_k = c \min\left(1, \frac{p(k - 1)}{p(k)}\right),
$$

where $c$ is the largest constant, up to 0.9, that keeps every $b_k + d_k$ within 0.9. The other two
moves divide the rest equally, and `parameters` takes all of it when $k = 0$.

The kernel has no tuning, and serves only the Poisson likelihood. It mixes far more slowly than
`tuned`. Choose it with `kernel="published"` in `cpjax.fit`, or build it to combine with a new move.

Examples
--------
>>> import jax
>>> import cpjax
>>> from cpjax.models.segments import Segments, published
>>> model, aircraft = Segments(), cpjax.load("aircraft")
>>> with jax.enable_x64(True):
...     target = model.target(aircraft, model.settings(aircraft))
...     kernel = published(target, published.prepare(target), {})
...     state = kernel.init(jax.jit(target.sample_prior)(jax.random.key(0)))
...     state, info = jax.jit(kernel.step)(jax.random.key(1), state)
>>> sorted(info)
['birth', 'death', 'location', 'parameters']
>>> sum(int(move.proposed) for move in info.values())
1

References
----------
Ruggeri and Sivaganesan (2005), section 5.2. Green (1995).
"""
