"""Posteriors that a table of few cells resolves badly unless it takes care."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

import cpjax
from benchmarks.answers import gamma_evidence, log_sums, nodes_in_gaps
from benchmarks.bunched import long_series
from cpjax.bench.series import stepped_events
from cpjax.models import MODELS
from cpjax.partition import tuned
from cpjax.partition.expansions import TOLERANCE
from cpjax.partition.refinement import Resolution, make_table
from cpjax.partition.whole import propose
from experiments.random_posteriors import random_problem
from tests.support import assert_counts, assert_mean, exhaustive, slow

pytestmark = pytest.mark.usefixtures("plain_models")


def with_a_tie(tied):
    """Even gaps, so that nothing but the tie looks like a change."""
    return cpjax.Events(np.sort(np.append(np.arange(0.5, 2000), [800.0] * tied)), end=2000)


@pytest.mark.exhaustive
def test_the_spike_on_a_heavy_tie_is_resolved_and_the_user_is_told_of_it(caplog):
    tied, shape, rate = 40, 0.5, 0.005
    settings = {"intensity": "constant", "time_scale": 1, "rate_prior": (shape, rate)}
    fit = cpjax.fit("segments", with_a_tie(tied), **settings)
    assert "40 failures share the time 800" in caplog.text
    assert "--set min_length=20." in caplog.text
    assert fit.converged
    assert fit.acceptance["partition"]["rate"] > 0.1

    def log_factor(count, length):
        return np.log(length) - (shape + count) * np.log(rate + length)

    offsets = np.linspace(0, rate, 1001)[1::2]
    before, after = offsets[:, None], offsets
    outside = log_factor(800, 800 - before) + log_factor(1200, 1200 - after)
    mass = special.softmax(outside + log_factor(tied, before + after))
    widths, has_two = np.diff(fit.change_times[..., :2])[..., 0], fit.posterior["num_changes"] == 2
    assert_mean(widths, np.sum(mass * (before + after)), where=has_two, precision=1e-5)


@pytest.mark.exhaustive
def test_a_minimum_length_that_leaves_many_changes_little_room_traps_no_chain():
    changes, levels = [0.26, 0.31, 0.37, 0.42, 0.48, 0.55], [0.01, 0.05, 0.12, 0.5, 0.9, 1.5, 1.0]
    events, settings = stepped_events(3000, changes, levels), {"intensity": "constant"}
    fit = cpjax.fit("segments", events, min_length=0.048, **settings)
    assert fit.converged

    # `cpjax.quadrature` has no edge at each of so many events, and is too rough a reference.
    nodes, counts = nodes_in_gaps(events.times, 1.0, 2, len(events)), np.arange(13)
    totals = np.searchsorted(events.times, nodes.times, "right")
    evidence = gamma_evidence(totals, nodes.times, *fit.settings["rate_prior"])

    def with_minimum(start, stops):
        spare_share = 1 - 0.048 / (nodes.times[stops] - nodes.times[start])
        return evidence(start, stops) + np.log(np.maximum(spare_share, 1e-200))

    log_joint = np.logaddexp.reduce(log_sums(nodes, with_minimum, counts[-1], len(nodes.times)))
    log_joint += special.gammaln(2 * counts + 2) - (2 * counts + 1) * np.log(0.952 - 0.048 * counts)
    exact = special.softmax(log_joint + stats.poisson.logpmf(counts, np.log(2)))
    assert_counts(fit.posterior["num_changes"], exact, precision=0.01)


def with_a_burst(seed):
    """2,000 steady events, a burst that is on the edge of showing, and the times around it."""
    generator = np.random.default_rng(seed)
    ratio = np.exp(generator.uniform(np.log(3), np.log(200)))
    size = int(generator.uniform(17, 32) / (np.log(ratio) - 1 + 1 / ratio)) + 2
    start, length = generator.uniform(0.05, 0.9), size / ratio / 2000
    steady, extra = generator.random(2000), generator.random(round(size * (1 - 1 / ratio)))
    times = np.sort(np.append(steady, start + length * extra))
    return cpjax.Events(times, end=1), (start - 0.01, start + length + 0.01)


def odds_of_a_burst(events, around, shape, rate):
    """The odds of two changes between those times against none, from 24 nodes in each gap."""
    times = events.times
    knots = np.r_[around[0], times[(times > around[0]) & (times < around[1])], around[1]]
    fractions, weights = np.polynomial.legendre.leggauss(24)
    nodes = (knots[:-1, None] + np.outer(np.diff(knots), fractions + 1) / 2).ravel()
    weights, before = np.outer(np.diff(knots), weights / 2).ravel(), np.searchsorted(times, nodes)

    def log_factor(count, length):
        constant = shape * np.log(rate) - special.gammaln(shape) + special.gammaln(shape + count)
        return np.log(length) + constant - (shape + count) * np.log(rate + length)

    i, j = np.triu_indices(len(nodes), 1)
    first, last = log_factor(before, nodes), log_factor(len(times) - before, 1 - nodes)
    logs = first[i] + log_factor(before[j] - before[i], nodes[j] - nodes[i]) + last[j]
    prior_odds = np.log(2) ** 2 / 2 * 120
    return prior_odds * np.sum(weights[i] * weights[j] * np.exp(logs - log_factor(len(times), 1)))


@pytest.mark.slow
def test_short_bursts_get_their_exact_probabilities():
    problems = [with_a_burst(seed) for seed in range(100, 150)]
    exact = [odds_of_a_burst(*problem, 0.5, 0.00025) for problem in problems]
    doubtful = [each for each in zip(problems, exact, strict=True) if 0.02 < each[1] < 1000]
    assert doubtful
    for (events, (low, high)), odds in doubtful:
        fit = cpjax.fit("segments", events, intensity="constant", rate_prior=(0.5, 0.00025))
        counts, times = fit.posterior["num_changes"], fit.change_times
        is_burst = (counts == 2) & (times[..., 0] > low) & (times[..., 1] < high)
        assert_mean(is_burst, odds / (1 + odds), where=is_burst | (counts == 0), precision=0.01)


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize(("size", "high"), [(150, 1215), slow(900, 1245)])
def test_one_high_period_is_found_with_or_without_a_large_step_elsewhere(size, high, step):
    counts = np.repeat([1000, 1000 * step], [size - 40, 40])
    counts[70] = high
    data = cpjax.Counts(counts)
    fit = cpjax.fit("segments", data, intensity="constant")
    exact = cpjax.quadrature("segments", data, intensity="constant").p_changes
    assert exact[2 + (step > 1)] > 0.02
    assert_counts(fit.posterior["num_changes"], exact, precision=0.005)


@pytest.mark.slow
def test_a_grid_that_is_longer_than_its_band_forces_no_change():
    data = cpjax.Events(np.random.default_rng(0).random(200), end=1)
    crowded = partial(make_table, resolution=Resolution(100, 208, 8, 0.03, band=64))
    fit = cpjax.fit("segments", data, kernel=replace(tuned, prepare=crowded), intensity="constant")
    exact = cpjax.quadrature("segments", data, intensity="constant")
    assert_counts(fit.posterior["num_changes"], exact.p_changes, precision=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [3e5, 1e9])
def test_steady_counts_that_are_very_large_show_no_change(mean):
    fit = cpjax.fit("segments", cpjax.Counts(np.random.default_rng(0).poisson(mean, 100)))
    assert (fit.converged, fit.probability_of_change() < 0.01) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [12_158, 12_182])
def test_steps_that_mimic_a_trend_in_huge_counts_are_each_resolved(seed):
    problem = random_problem(seed)
    fit = cpjax.fit("segments", problem.data, **problem.settings | {"max_changes": 20})
    assert fit.converged
    assert fit.acceptance["partition"]["rate"] > 0.8


@pytest.mark.exhaustive
def test_a_trend_in_huge_counts_has_the_same_posterior_by_quadrature():
    data = random_problem(12_260).data
    settings = {"likelihood": "poisson", "intensity": "power_law"}
    exact = cpjax.quadrature("segments", data, **settings)
    # This is from a sum over all partitions, with 4,001 nodes for each segment's shape.
    assert exact.p_changes[9] == pytest.approx(0.926, abs=exact.error + 0.001)
    fit = cpjax.fit("segments", data, **settings)
    assert_mean(fit.posterior["num_changes"] == 9, 0.926, precision=0.005)


@pytest.mark.slow
def test_hundreds_of_changes_match_their_exact_posterior():
    """The counts are so unlike that each step is certain, and spare changes are the only doubt."""
    counts = np.random.default_rng(0).poisson(np.tile(np.repeat([5, 60], 3), 110))
    settings = {"intensity": "constant", "max_changes": 280, "mean_changes": 100}
    fit = cpjax.fit("segments", cpjax.Counts(counts), draws=400, **settings)
    exact = cpjax.quadrature("segments", cpjax.Counts(counts), **settings).p_changes
    assert exact[219:].sum() > 0.999
    assert_mean(fit.posterior["num_changes"], exact @ np.arange(281), precision=0.1)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "likelihood", [slow("hawkes"), exhaustive("renewal"), exhaustive("negative_binomial")]
)
def test_a_long_series_is_summed_by_polynomials_to_their_tolerance(likelihood):
    target = cpjax.posterior("segments", long_series(likelihood, 30_000), likelihood=likelihood)

    @jax.jit
    def compare(keys):
        table = make_table(target)
        positions, weights, cached = jax.vmap(partial(propose, target, table))(keys)
        direct = jax.lax.map(target.log_likelihood, positions) + target.log_unit_jacobian
        return weights, cached["log_likelihood"] - direct, table.expansions

    weights, errors, expansions = compare(jax.random.split(jax.random.key(0), 200))
    assert np.abs(errors[np.isfinite(weights)]).max() < 10 * TOLERANCE
    assert np.mean(np.diff(expansions.sums[0, :300, 0]) != 0) > 0.9


def bunched(size):
    return cpjax.Events(np.cumsum(np.random.default_rng(0).gamma(0.5, size=size)))


@pytest.mark.parametrize(
    ("name", "data", "settings", "remedy"),
    [
        ("segments", with_a_tie(9), {}, ""),
        ("segments", with_a_tie(10), {}, "min_length=20"),
        ("segments", with_a_tie(10), {"min_length": 20}, ""),
        ("segments", with_a_tie(10), {"resolution": 1}, ""),
        ("segments", cpjax.Lifetimes([5, 10], [1, 0], count=[12, 90]), {}, "min_length=0.1"),
        ("segments", cpjax.Lifetimes([5, 10], [1, 0], count=[2, 90]), {}, ""),
        ("segments", bunched(3000), {}, "likelihood=negative_binomial"),
        ("segments", bunched(3000), {"likelihood": "renewal"}, ""),
        ("segments", bunched(100), {}, ""),
        ("spike-slab", with_a_tie(0), {}, "model segments"),
        ("spike-slab", cpjax.load("coal"), {}, ""),
    ],
)
def test_advice_is_given_only_where_a_fit_would_be_slow(name, data, settings, remedy):
    advice = MODELS[name].advice(data, MODELS[name].settings(data, **settings))
    assert remedy in advice
    assert bool(advice) == bool(remedy)
