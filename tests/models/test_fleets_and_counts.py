import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import cpjax
from cpjax import Counts, Events, Fleet, InputError
from cpjax.checks import check
from cpjax.models.segments import crow_amsaa
from cpjax.sampling.runner import sample
from tests.support import SEGMENTS, assert_counts, assert_mean, exhaustive, segments_target, slow

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.usefixtures("plain_models")]
each_kernel = pytest.mark.parametrize("kernel", [exhaustive("tuned"), slow("published")])

AIRCRAFT = cpjax.load("aircraft")
FLEET = Fleet([Events([1, 2, 2.5, 7], 8), Events([], 3), Events([4.5, 9], 10, start=4)])
COUNTS = Counts([7, 3, 9, 1, 0, 2, 1], [1, 1.5, 3, 4, 4.5, 7, 8])
SMALL = {"max_changes": 3, "mean_changes": 1.5, "rate_prior": (2, 1), "time_scale": 1}


@jax.jit
def prior_draws(target):
    """Observed draws from the prior, whose likelihoods are importance weights."""
    keys = jax.random.split(jax.random.key(0), 64 * 2000)
    return jax.lax.map(lambda key: target.observe(target.sample_prior(key)), keys, batch_size=500)


def test_a_fleet_of_one_has_the_density_of_the_single_system():
    events = Events(AIRCRAFT.times, 5000, start=20)
    single, fleet = segments_target(events), segments_target(Fleet([events]))
    positions = jax.jit(jax.vmap(single.sample_prior))(jax.random.split(jax.random.key(0), 50))
    np.testing.assert_allclose(
        *(jax.jit(jax.vmap(t.logdensity))(positions) for t in (single, fleet))
    )


def test_a_fleets_likelihood_is_the_product_over_its_systems():
    draws = jax.tree.map(lambda x: np.asarray(x[:20]), prior_draws(segments_target(FLEET, **SMALL)))
    for i, count in enumerate(draws["num_changes"]):
        edges, total = np.array([0, *draws["change_times"][i, :count], 10]), 0
        rate, shape = (np.exp(draws[name][i, : count + 1]) for name in ("log_rate", "log_shape"))
        for system in FLEET.systems.values():
            own, seen = (
                np.searchsorted(edges, system.times) - 1,
                edges.clip(system.start, system.end),
            )
            total += np.sum(np.log((rate * shape)[own] * system.times ** (shape[own] - 1)))
            total -= rate @ (seen[1:] ** shape - seen[:-1] ** shape)
        assert draws["log_likelihood"][i] == pytest.approx(total)


@pytest.mark.exhaustive
@each_kernel
def test_a_fleets_posterior_matches_weighted_draws_from_its_prior(kernel):
    target = segments_target(FLEET, **SMALL)
    prior = prior_draws(target)
    weights, has_change = np.exp(prior["log_likelihood"]), np.asarray(prior["num_changes"]) > 0
    exact = np.average(has_change, weights=weights)
    error = np.linalg.norm(weights * (has_change - exact)) / weights.sum()
    found = sample(target, SEGMENTS.kernels[kernel], chains=32, draws=500).draws["num_changes"] > 0
    assert abs(found.mean() - exact) < 4.5 * np.hypot(error, found.mean(1).std() / 31**0.5) < 0.05


def enumerate_counts(data, min_length, has_shape):
    """P(data, k) for each k, over every set of boundaries, with the shape by quadrature."""
    edges, widths = data.edges, (data.edges[2:] - data.edges[:-2]) / 2
    log_shapes = np.linspace(-9, 3, 1201)[:, None] if has_shape else np.zeros((1, 1))
    shapes = np.exp(log_shapes)
    prior = (0.01 * stats.gamma.pdf(shapes, 2, scale=0.5) * shapes)[:, 0] if has_shape else [1]

    def evidence(first, last):
        counts, means = data.counts[first:last], np.diff(edges[first : last + 1] ** shapes)
        logs = np.log(means) @ counts - special.gammaln(counts + 1).sum()
        logs += special.gammaln(2 + counts.sum()) - (2 + counts.sum()) * np.log(1 + means.sum(1))
        return np.exp(logs) @ prior

    joint = []
    for count in range(4):
        sets = [[0, *inner, 7] for inner in itertools.combinations(range(1, 7), count)]
        weights = [
            np.prod(np.maximum(np.diff(edges[s]) - min_length, 0))
            * np.prod(widths[np.array(s[1:-1], int) - 1])
            for s in sets
        ]
        each = [np.prod([evidence(*pair) for pair in itertools.pairwise(s)]) for s in sets]
        joint.append(np.average(each, weights=weights) * stats.poisson.pmf(count, 1.5))
    return np.array(joint) / stats.poisson.cdf(3, 1.5)


@pytest.mark.exhaustive
@each_kernel
def test_counts_match_the_sum_over_all_boundaries(kernel):
    for min_length in (0, 1):
        joint = enumerate_counts(COUNTS, min_length, has_shape=True)
        target = segments_target(COUNTS, min_length=min_length, **SMALL)
        draws = sample(target, SEGMENTS.kernels[kernel], chains=32, draws=1000).draws
        assert_counts(draws["num_changes"], joint / joint.sum(), precision=0.01)
        times = draws["change_times"]
        assert set(times[np.isfinite(times)]) <= set(COUNTS.edges[1:-1])


@pytest.mark.parametrize("intensity", [slow("constant"), exhaustive("power_law")])
def test_the_evidence_of_counts_matches_that_sum(intensity):
    joint = enumerate_counts(COUNTS, 0, intensity == "power_law")
    exact = cpjax.quadrature("segments", COUNTS, intensity=intensity, **SMALL)
    assert exact.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-3)
    np.testing.assert_allclose(exact.p_changes, joint / joint.sum(), atol=1e-3)


@pytest.mark.exhaustive
def test_finer_counts_approach_the_posterior_of_the_exact_times():
    def p_changes(data):
        return cpjax.quadrature("segments", data, max_changes=3).p_changes

    exact, errors = p_changes(AIRCRAFT), []
    for periods in (40, 250):
        counts, edges = np.histogram(AIRCRAFT.times, periods, (0, AIRCRAFT.end))
        errors.append(np.abs(p_changes(Counts(counts, edges[1:])) - exact).max())
    assert errors[1] < min(errors[0] / 3, 0.005)  # the error goes as the length of a period


@each_kernel
@pytest.mark.parametrize(("kind", "settings"), [("fleet", {}), ("counts", {"min_length": 0.15})])
def test_fleets_and_counts_pass_the_check(kernel, kind, settings):
    result = check("segments", kernel, larger=kernel == "published", data_kind=kind, **settings)
    assert result.passed, result


@pytest.mark.slow
def test_the_prior_on_the_count_is_kept_when_periods_are_few():
    draws = prior_draws(segments_target(Counts([1, 2, 3]), **SMALL))["num_changes"].reshape(64, -1)
    odds = stats.poisson.pmf(range(3), 1.5)
    assert_mean(np.asarray(draws) == 2, odds[2] / odds.sum(), precision=0.002)
    assert draws.max() == 2
    with pytest.raises(InputError, match="room for at most 2 changes"):
        segments_target(Counts([1, 2, 3]), num_changes=3)


@pytest.mark.exhaustive
def test_dates_with_many_ties_do_not_turn_into_changes():
    days = np.repeat(np.arange(1, 201), np.random.default_rng(0).poisson(30, 200))
    events = Events(np.datetime64("2024-01-01") + days.astype("m8[D]"), start="2024-01-01")
    fit = cpjax.fit("segments", events, max_changes=3, draws=300)
    assert (fit.settings["resolution"], fit.converged) == (1, True)
    assert "rounded" in str(fit)
    assert fit.probability_of_change() < 0.1
    assert fit.check_model().passed
    assert SEGMENTS.settings(cpjax.load("coal"))["resolution"] == 0


@pytest.mark.slow
def test_a_fit_with_no_change_reports_crow_amsaa():
    fit = cpjax.fit("segments", cpjax.load("nist-growth"))
    found = fit.to_dict()["crow_amsaa"]
    assert (found["shape"], found["unbiased_shape"]) == pytest.approx(
        (0.537229, 0.483506), abs=1e-6
    )
    assert found["rate"] * 1500 ** found["shape"] == pytest.approx(10)
    assert "shape 0.537229" in str(fit)


def test_crow_amsaa_for_fleets_and_counts():
    alone, fleet = crow_amsaa.estimate(AIRCRAFT), crow_amsaa.estimate(Fleet([AIRCRAFT] * 2))
    assert fleet | {"unbiased_shape": 0} == pytest.approx(alone | {"unbiased_shape": 0}, rel=1e-6)

    def loss(logs):
        means = np.exp(logs[0]) * np.diff(COUNTS.edges ** np.exp(logs[1]))
        return -stats.poisson.logpmf(COUNTS.counts, means).sum()

    found = crow_amsaa.estimate(COUNTS)
    best = np.exp(optimize.minimize(loss, [1, 0]).x)
    assert [found["rate"], found["shape"]] == pytest.approx(best, rel=1e-4)
    assert crow_amsaa.estimate(Counts([4])) is crow_amsaa.estimate(Events([4])) is None
