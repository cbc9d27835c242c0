"""The published birth and death use closed forms. The generic jump derives them by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpjax.checks.replicates import draw_problem
from cpjax.kernels import Index, Jump, Uniform
from cpjax.kernels.jump import follow
from cpjax.likelihoods import INTENSITIES
from cpjax.models.segments import Params
from cpjax.models.segments.published import Choice, jump_probabilities, propose
from tests.support import SEGMENTS, by_tier


def birth_and_death(target, chances):
    """The paper's maps, on the natural scale of M and beta."""
    has_shape = target.intensity.has_shape

    def natural(params):
        return jnp.exp(params.log_rate), jnp.exp(params.log_shape_or_zero)

    def params(rate, shape):
        return Params(jnp.log(rate), jnp.log(shape) if target.intensity.has_shape else None)

    def exposure(start, stop, shape):
        return jnp.exp(target.intensity.log_increment(start, stop, shape))

    def birth(at, drawn):
        time, index = drawn[0], at.segment_at(drawn[0])
        start, stop = at.boundaries[index], at.boundaries[index + 1]
        rate, shape = natural(at.segment(index))
        rate_ratio, shape_ratio = 1 / drawn[1] - 1, 1 / drawn[2] - 1 if has_shape else 1.0
        first = shape * shape_ratio ** ((time - start) / (stop - start) - 1)
        second = shape_ratio * first
        parts = exposure(start, time, first) + rate_ratio * exposure(time, stop, second)
        rate = rate * exposure(start, stop, shape) / parts
        return at.split(time, params(rate, first), params(rate_ratio * rate, second)), index

    def pair(at, index):
        return at.boundaries[index + 1], at.segment(index), at.segment(index + 1)

    def death(at, index):
        start, time, stop = (at.boundaries[index + i] for i in range(3))
        (rate1, shape1), (rate2, shape2) = map(natural, pair(at, index)[1:])
        share = (time - start) / (stop - start)
        shape = shape1**share * shape2 ** (1 - share)
        expected = rate1 * exposure(start, time, shape1) + rate2 * exposure(time, stop, shape2)
        drawn = (time, rate1 / (rate1 + rate2), shape1 / (shape1 + shape2))[: 2 + has_shape]
        return at.merge(index, params(expected / exposure(start, stop, shape), shape)), drawn

    uniforms = (Uniform(0.0, target.end), Uniform(0.0, 1.0), Uniform(0.0, 1.0))[: 2 + has_shape]
    return (
        Jump(
            "birth",
            lambda _: uniforms,
            birth,
            lambda at, drawn: at.segment(at.segment_at(drawn[0])),
            chance=lambda at: chances.birth[at.num_changes],
        ),
        Jump(
            "death",
            lambda at: Index(at.num_changes),
            death,
            pair,
            chance=lambda at: chances.death[at.num_changes],
        ),
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("family", by_tier(INTENSITIES, slow=["power_law"]))
def test_the_closed_forms_equal_the_generic_jump(family):
    design = SEGMENTS.design({"intensity": family})

    def both(key, numbers):
        target, at, _ = draw_problem(key, design)
        chances, count = jump_probabilities(target), at.num_changes
        is_birth = (count == 0) | ((numbers[0] < 0.5) & (count < target.max_changes))
        move = Choice(jnp.bool(False), jnp.bool(False), is_birth, ~is_birth)
        closed = propose(target, chances, at, move, *numbers[1:])
        drawn = (numbers[1] * target.end, *numbers[3:])[: 2 + target.intensity.has_shape]
        index = (numbers[1] * count).astype(int)
        outcome = follow(*birth_and_death(target, chances), is_birth, at, drawn, index)
        change = target.logdensity(outcome.position) - target.logdensity(at)
        return (
            closed,
            (outcome.position, change + outcome.log_correction),
            outcome.returns,
            is_birth,
        )

    numbers = np.random.default_rng(0).uniform(0.05, 0.95, (300, 5))
    keys = jax.random.split(jax.random.key(0), len(numbers))
    closed, generic, returns, is_birth = jax.jit(jax.vmap(both))(keys, numbers)
    assert returns.all()
    assert 100 < is_birth.sum() < 200
    assert np.isfinite(closed[1]).all()
    for ours, derived in zip(jax.tree.leaves(closed), jax.tree.leaves(generic), strict=True):
        np.testing.assert_allclose(ours, derived, rtol=1e-7, atol=1e-8)
