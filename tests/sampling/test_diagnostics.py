import blackjax
import jax
import numpy as np
import pytest
from scipy import signal

from cpjax.sampling.diagnostics import summarise, verdict

SHAPE = (8, 4000)
PLAN = {"draws": 4000, "thin": 2, "warmup": 500}


def autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=SHAPE) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise)


def mixing(draws):
    row = summarise({"x": draws})["x"]
    return row["r_hat"], row["ess"], row["mcse"]


def verdict_on(counts):
    return verdict(summarise({"num_changes": counts, "other": autoregression(0.0)}), PLAN)


def test_ess_and_mcse_are_those_of_an_autoregression():
    r_hat, ess, mcse = mixing(autoregression(0.6))
    exact = np.prod(SHAPE) * 0.4 / 1.6
    # Such an estimate has a relative error near sqrt(4 lags / draws), which is 3.5%.
    assert (r_hat < 1.01, ess, mcse) == (
        True,
        pytest.approx(exact, rel=0.15),
        pytest.approx(exact**-0.5, rel=0.08),
    )


def test_a_count_that_never_moves_or_hardly_ever_is_no_alarm():
    counts = np.ones(SHAPE, int)
    assert mixing(counts) == (1, counts.size, 0)
    assert verdict_on(counts)[0]
    counts[3, 100:103] = 2
    assert verdict_on(counts)[0]


def test_a_count_split_exactly_in_half_is_no_alarm():
    halves = np.random.default_rng(0).permutation(np.arange(np.prod(SHAPE)) % 2)
    assert verdict_on(halves.reshape(SHAPE))[0]


@pytest.mark.parametrize("stuck", [1, 4])
def test_chains_stuck_on_different_counts_are_an_alarm(stuck):
    counts = np.ones(SHAPE, int)
    counts[:stuck] = 2
    converged, advice = verdict_on(counts)
    assert not converged
    assert "stuck on different values of num_changes" in advice


@pytest.mark.parametrize(
    ("draws", "advice"),
    [
        (autoregression(0.999), "times as long: --thin"),
        (np.zeros(SHAPE), "no chain ever moved"),
        (np.full(SHAPE, np.nan), "not finite"),
    ],
)
def test_a_bad_run_is_told_what_to_do(draws, advice):
    converged, text = verdict(summarise({"x": draws}), PLAN)
    assert (converged, advice in text) == (False, True)


def test_too_few_draws_never_count_as_converged():
    converged, text = verdict(summarise({"x": np.ones((500, 3))}), PLAN | {"draws": 3})
    assert (converged, "too few" in text) == (False, True)


@pytest.mark.usefixtures("float64")
def test_the_diagnostics_equal_blackjaxs():
    theirs = jax.jit(lambda draws: (blackjax.rhat(draws), blackjax.ess_bulk(draws)))
    apart = autoregression(0.5) * np.linspace(1, 2, 8)[:, None]
    for draws in (autoregression(0.9), autoregression(-0.3), apart, np.round(autoregression(0.7))):
        assert mixing(draws)[:2] == pytest.approx(tuple(map(float, theirs(draws))), rel=1e-3)


def awkward_scalars():
    stuck = np.arange(SHAPE[0])[:, None] * np.ones(SHAPE)
    each = [autoregression(rho) for rho in (-0.3, 0.5, 0.99)]
    return np.stack([*each, np.round(each[1]), np.ones(SHAPE), stuck, np.full(SHAPE, np.nan)], -1)


def test_scalars_that_are_summarised_together_do_not_affect_each_other(monkeypatch):
    monkeypatch.setattr("cpjax.sampling.diagnostics._HOST_GROUP", 10**7)
    draws = awkward_scalars()
    for index, row in enumerate(summarise({"x": draws}).values()):
        assert row == pytest.approx(summarise({"x": draws[..., index]})["x"], nan_ok=True)


def test_an_accelerator_makes_the_same_summary(monkeypatch):
    draws = {"x": awkward_scalars()}
    expected = summarise(draws)
    monkeypatch.setattr("cpjax.sampling.diagnostics.on_accelerator", lambda: True)
    monkeypatch.setattr("cpjax.sampling.diagnostics._ACCELERATOR_GROUP", 4 * np.prod(SHAPE))
    monkeypatch.setattr(np, "sort", None)
    for name, row in summarise(draws).items():
        assert row == pytest.approx(expected[name], nan_ok=True)
