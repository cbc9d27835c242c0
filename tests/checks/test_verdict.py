from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cpjax import Events, InputError
from cpjax.checks import check, retesting
from cpjax.checks.drift import z_score
from cpjax.checks.replicates import Paths, joined
from cpjax.kernels import (
    KernelBuilder,
    MoveInfo,
    gibbs,
    metropolis,
    random_choice,
    sequence,
    stateless,
)
from cpjax.numerics.arrays import select
from experiments.check_false_alarms import simulated_failures
from tests import toys
from tests.toys import POLYNOMIAL, jumps, walk


def check_recipe(spec, **options):
    return check(POLYNOMIAL, lambda target, _prepared, _tuning: spec(target), **options)


@pytest.mark.exhaustive
def test_p_values_of_a_correct_kernel_are_uniform_even_when_it_has_not_mixed():
    p_values = [
        check(POLYNOMIAL, seed=seed, replicates=500, steps=3).joint.p_value for seed in range(100)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_correct_kernel_passes_with_even_ranks(tmp_path):
    result = check(POLYNOMIAL, calibration=True)
    assert (result.verdict, result.reasons, result.false_alarm_rate < 1e-4) == ("passed", [], True)
    assert all(stats.chisquare(x).pvalue > 1e-4 for x in result.calibration.histograms.values())
    figure = result.calibration.plot(tmp_path / "ranks.png")
    bars = [bar.get_height() for bar in figure.axes[0].containers[0]]
    assert bars == result.calibration.histograms[figure.axes[0].get_title("left").split(",")[0]]


@pytest.mark.slow
def test_calibration_catches_a_warm_up_that_is_too_short():
    result = check(POLYNOMIAL, KernelBuilder(toys.jump_and_walk, warmup=0), calibration=True)
    assert result.joint.p_value > 0.001
    assert result.verdict == "failed"
    assert "longer warm-up" in result.reasons[-1]


@pytest.mark.slow
def test_a_wrong_density_names_the_quantity_that_is_off():
    def spec(target):
        def tilted(at):
            return target.logdensity(at) + 0.7 * at["size"]

        return sequence(toys.reversible_jump(tilted, toys.GROW, toys.SHRINK), walk(target))

    result = check_recipe(spec)
    assert not result.passed
    assert "size drifted up" in result.reasons[0]
    assert result.suspects == ["grow", "shrink"]


def test_a_jump_that_its_reverse_does_not_undo_fails():
    def shrink(position, nothing):
        shrunk, drawn = toys.shrink(position, nothing)
        return shrunk, 1.01 * drawn

    result = check_recipe(
        lambda t: sequence(jumps(t, toys.GROW, replace(toys.SHRINK, apply=shrink)), walk(t))
    )
    assert result.verdict == "failed"
    assert "round trip of grow" in result.reasons[0]


def test_a_chain_that_leaves_the_support_fails():
    result = check_recipe(lambda _: gibbs(lambda _key, at: at | {"size": jnp.full((), 4)}))
    assert "20,000 chains ended where the posterior has no density" in result.reasons[0]


def leap(target, by):
    def propose(_key, at):
        return at | {"terms": at["terms"] + by}, 0.0

    return sequence(jumps(target), walk(target), metropolis(target.logdensity, propose, "leap"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        (lambda t: gibbs(lambda _key, at: at), "hardly moved"),
        (lambda t: walk(t, 1e-3), "hardly moved"),
        (walk, "size hardly moved"),
        (lambda t: leap(t, 100.0), "leap was accepted only 0 times"),
        (
            lambda t: random_choice(toys.jump_and_walk(t, None, {}), leap(t, 1.0), weights=[1, 0]),
            "leap was never proposed",
        ),
        (lambda t: leap(t, np.nan), "NaN ratio"),
    ],
)
def test_a_kernel_that_is_not_exercised_is_inconclusive(spec, reason):
    result = check_recipe(spec)
    assert (result.verdict, result.to_dict()["passed"]) == ("inconclusive", False)
    assert reason in result.reasons[0]


@pytest.mark.parametrize("option", [{"replicates": 10}, {"steps": 0}, {"seed": -1}, {"size": 1}])
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(InputError, match=next(iter(option))):
        check(POLYNOMIAL, **option)


def test_the_rule_fails_a_correct_kernel_as_seldom_as_it_says():
    count = 2_000_000
    assert stats.binomtest(simulated_failures(count, 0), count, retesting.LEVEL).pvalue > 0.001


def test_a_skewed_change_does_not_inflate_the_tails():
    """As for a rare state: it is left in a few replicates, and briefly visited in many."""
    generator = np.random.default_rng(0)
    leaves, visits = (generator.random((10_000, 1000)) < p for p in (0.04, 0.64))
    z_scores = np.array([z_score(each) for each in visits / 16 - leaves])
    assert (
        stats.binomtest(int(np.sum(z_scores > 2.5)), 10_000, stats.norm.sf(2.5), "greater").pvalue
        > 0.001
    )


@pytest.mark.slow
def test_a_faint_fault_is_confirmed_by_a_retest():
    def spec(target):
        tilted = lambda at: target.logdensity(at) + 0.07 * at["size"]  # noqa: E731
        return sequence(toys.reversible_jump(tilted, toys.GROW, toys.SHRINK), walk(target))

    result = check_recipe(spec)
    assert (result.verdict, result.joint.p_value > 1e-9) == ("failed", True), result
    assert "again in a retest" in result.reasons[0]


def test_chains_that_never_leave_their_start_are_inconclusive():
    def build(target, *_):
        inner = toys.jump_and_walk(target, None, {})

        def move(key, at):
            state, info = inner.step(key, inner.init(at))
            return select(at["terms"][0] > 50, at, state.position), info

        return stateless(move)

    def start(target, _prepared, key):
        at = target.sample_prior(key)
        return at | {"terms": at["terms"].at[0].add(99.0 * (at["terms"][0] > 0))}

    result = check(POLYNOMIAL, KernelBuilder(build, start=start), replicates=2000, steps=20)
    assert (result.verdict, len(result.reasons)) == ("inconclusive", 1)
    assert "dispersed starts had not reached the posterior after 1,280 steps" in result.reasons[0]


@pytest.mark.exhaustive
def test_given_data_expose_a_fault_that_only_they_bring_out():
    def on_these_values(tilt):
        def build(target, *_):
            def tilted(at):
                return (
                    target.logdensity(at)
                    + tilt * jnp.all(target.values == toys.VALUES) * at["size"]
                )

            return sequence(toys.reversible_jump(tilted, toys.GROW, toys.SHRINK), walk(target))

        builder = KernelBuilder(build, thin=5, check_size=(1000, 1, 30))
        return check(POLYNOMIAL, builder, data=Events([1.0]))

    assert on_these_values(0.0).passed
    result = on_these_values(0.1)
    assert (result.verdict, result.joint.has_failed) == ("failed", False)
    assert "differs from the kernel plain: P(" in result.reasons[0]
    assert result.to_dict()["posterior"]["references"] == ["the kernel plain"]


def test_blocks_that_ran_different_moves_are_joined():
    ones = np.ones((2, 1))
    blocks = [
        Paths(
            None,
            {"log_likelihood": ones},
            dict.fromkeys(names, MoveInfo(*[ones] * 4, divergent=ones)),
        )
        for names in ("a", "ab")
    ]
    assert {name: n.proposed for name, n in joined(blocks, 3).moves.items()} == {"a": 3, "b": 1}
