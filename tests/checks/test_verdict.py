from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cpjax import InputError
from cpjax.checks import check
from cpjax.kernels import KernelBuilder, gibbs, metropolis, random_choice, sequence
from tests import toys
from tests.toys import POLYNOMIAL, jumps, walk


def check_recipe(spec, **options):
    return check(POLYNOMIAL, lambda target, _prepared, _tuning: spec(target), **options)


def test_p_values_of_a_correct_kernel_are_uniform_even_when_it_has_not_mixed():
    p_values = [
        check(POLYNOMIAL, seed=seed, replicates=500, steps=3).joint.p_value for seed in range(100)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_a_correct_kernel_passes_with_even_ranks(tmp_path):
    result = check(POLYNOMIAL, calibration=True)
    assert (result.verdict, result.reasons, result.false_alarm_rate) == ("passed", [], 0.02)
    assert {sum(counts) for counts in result.calibration.histograms.values()} == {500}
    figure = result.calibration.plot(tmp_path / "ranks.png")
    bars = [bar.get_height() for bar in figure.axes[0].containers[0]]
    assert bars == result.calibration.histograms[figure.axes[0].get_title("left").split(",")[0]]


def test_calibration_catches_a_warm_up_that_is_too_short():
    result = check(POLYNOMIAL, KernelBuilder(toys.jump_and_walk, warmup=0), calibration=True)
    assert result.joint.p_value > 0.001
    assert result.verdict == "failed"
    assert "longer warm-up" in result.reasons[-1]


def test_a_wrong_density_names_the_quantity_that_is_off():
    def spec(target):
        def tilted(at):
            return target.logdensity(at) + 0.7 * at["size"]

        return sequence(toys.reversible_jump(tilted, toys.GROW, toys.SHRINK), walk(target))

    result = check_recipe(spec)
    assert not result.passed
    assert "size drifted up" in str(result)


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
    assert "10,000 chains ended where the posterior has no density" in result.reasons[0]


def leap(target, by):
    def propose(_key, at):
        return at | {"terms": at["terms"] + by}, 0.0

    return sequence(jumps(target), walk(target), metropolis(target.logdensity, propose, "leap"))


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
