"""At its default settings, the check must fail each of these wrong samplers of `segments`."""

import importlib
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import pytest

from cpjax.checks import check
from cpjax.kernels import gibbs, independent, sequence
from cpjax.likelihoods.conjugate import gamma_poisson
from cpjax.models.segments import published, tuned
from cpjax.numerics.random import log_gamma
from cpjax.partition.refinement import Resolution, make_table
from experiments._planted_faults import FAULTS

pytestmark = pytest.mark.slow

PUBLISHED = importlib.import_module("cpjax.models.segments.published")


def assert_caught(builder):
    result = check("segments", replace(builder))  # a copy, so that it is compiled afresh
    assert result.verdict == "failed", result
    assert result.joint.worst in result.reasons[-1]
    # Well clear of the threshold, so that it is no luck of the seed.
    assert result.joint.p_value < 1e-5, result
    return result.suspects


def drop_from_ratio(monkeypatch, term):
    propose = PUBLISHED.propose

    def faulty(target, jumps, position, move, *uniforms):
        proposal, log_ratio = propose(target, jumps, position, move, *uniforms)
        return proposal, log_ratio - term(target, jumps, move, position, proposal)

    monkeypatch.setattr(PUBLISHED, "propose", faulty)


def test_a_dropped_jacobian(monkeypatch):
    monkeypatch.setattr(PUBLISHED, "_log_jacobian", lambda *_: 0.0)
    assert_caught(published)


def test_a_missing_proposal_ratio(monkeypatch):
    def proposal_ratio(target, jumps, move, old, new):
        lower = jnp.minimum(old.num_changes, new.num_changes)
        log_ratio = jnp.log(jumps.death[lower + 1] / jumps.birth[lower] * target.end / (lower + 1))
        return jnp.where(move.birth, log_ratio, jnp.where(move.death, -log_ratio, 0.0))

    drop_from_ratio(monkeypatch, proposal_ratio)
    assert_caught(published)


def test_a_missing_order_statistics_factor_in_the_l_move(monkeypatch):
    def factor(_target, _jumps, move, old, new):
        before, after = (
            jnp.sum(jnp.log(jnp.diff(at.boundaries)), where=at.is_segment) for at in (old, new)
        )
        return jnp.where(move.location, after - before, 0.0)

    drop_from_ratio(monkeypatch, factor)
    assert assert_caught(published) == ["location"]


def test_a_birth_always_proposed_with_no_change(monkeypatch):
    choose_move = PUBLISHED.choose_move
    monkeypatch.setattr(
        PUBLISHED,
        "choose_move",
        lambda uniform, count, jumps: choose_move(
            jnp.where(count == 0, 0.0, uniform), count, jumps
        ),
    )
    assert_caught(published)


@pytest.mark.parametrize("error", [-1, 1])
def test_a_gamma_shape_that_is_off_by_one(error):
    def draw(target, key, at):
        count, _, log_exposure = target.terms(at.boundaries, at.params.log_shape)
        shape, log_total = gamma_poisson(*target.prior.rate[:2], count, log_exposure, is_log=True)
        return at.with_params(
            at.params._replace(log_rate=log_gamma(key, shape + error) - log_total)
        )

    def build(target, *others):
        return sequence(gibbs(partial(draw, target)), published(target, *others))

    assert assert_caught(replace(published, build=build)) == ["gibbs"]


def test_a_coarse_table_with_no_correction(monkeypatch):
    def accept_all_possible(proposed, _current, _log_uniform):
        return jnp.where(proposed > -jnp.inf, 1.0, -1.0)

    monkeypatch.setattr(independent, "_margin", accept_all_possible)
    assert_caught(
        replace(
            tuned, prepare=partial(make_table, resolution=Resolution(2, 16, 8, 1.0, max_rounds=1))
        )
    )


OUTCOMES = {
    "birth ratio 5% high": ("small problem at first tuning", "Look first at birth and death"),
    "death among the first four": ("larger problem", "Look first at birth and death"),
    "Gibbs on the first 128 events": ("larger problem", "Look first at rates"),
    "never between none and one": ("no chain passed between num_changes = 0 and 1",),
    "density of the first step size": ("at adapted tuning", "Look first at walk"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_a_small_short_test_misses(fault):
    result = check("segments", FAULTS[fault])
    assert all(words in result.reasons[0] for words in OUTCOMES[fault]), result
