"""Both kernels and the quadrature against posteriors that were computed apart from cpjax."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cpjax
from cpjax.sampling.runner import sample
from tests.references import PARTITION
from tests.support import (
    SEGMENTS,
    assert_counts,
    assert_mean,
    by_tier,
    exhaustive,
    segments_target,
    slow,
)

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.usefixtures("plain_models")]

MAIN = ["aircraft_power_law_hours", "coal_power_law_years"]
RUNS = {
    "tuned": {"chains": 64, "draws": 4000},
    "published": {"chains": 64, "warmup": 30_000, "draws": 1500, "thin": 50},
}
LONG_WALK = {"chains": 64, "warmup": 100_000, "draws": 1500, "thin": 150}
PRECISION = {"tuned": 0.002, "published": 0.01}

each_kernel = pytest.mark.parametrize("kernel", ["tuned", exhaustive("published")])


def draws_of(kernel, events, run=None, **settings):
    run = sample(
        segments_target(events, **settings), SEGMENTS.kernels[kernel], **run or RUNS[kernel]
    )
    assert not any(counts.nan.any() for counts in run.moves.values())
    return run.draws


@pytest.mark.parametrize(
    ("name", "kernel"),
    [(name, "tuned") if name in MAIN else slow(name, "tuned") for name in PARTITION]
    + [(slow if name == MAIN[0] else exhaustive)(name, "published") for name in PARTITION],
)
def test_kernels_match_the_references(name, kernel):
    case = PARTITION[name]
    run = LONG_WALK if kernel == "published" else None
    if run and name == "aircraft_power_law_hundred_hours":
        # The walk is slow to cross a shape's long tail, on which its variance rests.
        run = run | {"chains": 512}
    draws = draws_of(kernel, case.events, run, **case.settings)
    assert_counts(draws["num_changes"], case.p_changes, precision=PRECISION[kernel])

    given, has_one, time = (
        case.given_one_change,
        draws["num_changes"] == 1,
        draws["change_times"][..., 0],
    )
    assert_mean(time, given["time_mean"], precision=0.01 * case.events.end, where=has_one)
    for level, quantile in zip((0.025, 0.5, 0.975), given["time_quantiles"], strict=True):
        assert_mean(time <= quantile, level, precision=0.02, where=has_one)
    for j, (mean, sd) in enumerate(
        zip(given.get("shape_mean", ()), given.get("shape_sd", ()), strict=True)
    ):
        shape = np.exp(draws["log_shape"][..., j])
        assert_mean(shape, mean, precision=0.05 * sd, where=has_one)
        assert_mean((shape - mean) ** 2, sd**2, precision=0.1 * sd**2, where=has_one)


@pytest.mark.parametrize("name", by_tier(PARTITION, slow=MAIN))
def test_quadrature_matches_the_references(name):
    case = PARTITION[name]
    result = cpjax.quadrature("segments", case.events, **case.settings)
    np.testing.assert_allclose(result.p_changes, case.p_changes, rtol=0, atol=1e-3)
    np.testing.assert_allclose(
        result.log_evidence_by_count, case.log_evidence_by_count, rtol=0, atol=1e-3
    )
    log_p = stats.poisson.logpmf(np.arange(len(case.p_changes)), case.settings["mean_changes"])
    evidence = special.logsumexp(special.log_softmax(log_p) + case.log_evidence_by_count)
    assert abs(result.log_evidence - evidence) <= result.error + 1e-5 < 2e-3


@pytest.mark.exhaustive
@each_kernel
@pytest.mark.parametrize(
    ("settings", "odds"),
    [
        ({"mean_changes": 1}, stats.poisson.pmf(range(11), 1)),
        ({"mean_changes": 9}, stats.poisson.pmf(range(11), 9)),
        ({"mean_changes": 5, "count_prior": "geometric"}, (5 / 6) ** np.arange(11)),
        (
            {"mean_changes": 3, "min_length": 1000},
            stats.poisson.pmf(range(11), 3) * (np.arange(11) < 4),
        ),
        ({"num_changes": 10}, np.arange(11) == 10),
    ],
    ids=["mass at 0", "mass at the cap", "geometric", "minimum length", "fixed"],
)
def test_without_the_likelihood_kernels_return_the_prior(kernel, settings, odds):
    priors = {"time_scale": 4596, "rate_prior": (0.7, 0.1), "shape_prior": (3, 2)}
    # Most L proposals break a minimum length, so the random walk needs longer there.
    run = LONG_WALK if kernel == "published" and "min_length" in settings else None
    draws = draws_of(
        kernel,
        cpjax.load("aircraft"),
        run,
        prior="published",
        prior_only=True,
        **priors,
        **settings,
    )
    assert_counts(draws["num_changes"], odds / odds.sum(), precision=0.005)
    assert_mean(np.exp(draws["log_rate"][..., 0]), 7, precision=0.15)
    assert_mean(np.exp(draws["log_shape"][..., 0]), 1.5, precision=0.015)
    # The first segment is the minimum plus a Beta(2, 2k) share of the slack.
    count, least = draws["num_changes"], settings.get("min_length", 0)
    share = (draws["change_times"][..., 0] - least) / (4596 - (count + 1) * least)
    assert_mean(stats.beta.cdf(share, 2, 2 * count) < 0.2, 0.2, precision=0.01, where=count > 0)


STEPS = cpjax.Events([0.4, 0.6, 1.0, 1.0, 1.0, 1.0, 1.2, 3.0, 5.6], end=6)
STEP_SETTINGS = {
    "intensity": "constant",
    "time_scale": 2,
    "rate_prior": (1.5, 0.5),
    "count_prior": "geometric",
    "mean_changes": 2,
    "max_changes": 2,
    "min_length": 0.5,
}


def step_evidence():
    """p(STEPS | k) for k up to 2, summed over a fine grid in the user's units."""
    shape, rate = 1.5, 0.5 * 2

    def segment(start, stop):
        count = np.searchsorted(STEPS.times, stop, "right") - np.searchsorted(
            STEPS.times, start, "right"
        )
        length = np.maximum(stop - start, 0.5)
        marginal = (
            special.poch(shape, count.clip(0)) * rate**shape / (rate + length) ** (shape + count)
        )
        return (length - 0.5) * marginal

    width = 0.005
    t = np.arange(width / 2, 6, width)
    one = np.sum(segment(0, t) * segment(t, 6)) * width
    two = segment(0, t) @ segment(t[:, None], t) @ segment(t, 6) * width**2
    return np.array([segment(0, 6) / 5.5, 6 * one / 5**3, 120 * two / 4.5**5])


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [*RUNS, "quadrature"])
def test_a_minimum_length_and_a_geometric_prior_match_brute_force(method):
    evidence = step_evidence()
    joint = evidence * (2 / 3) ** np.arange(3)
    if method == "quadrature":
        result = cpjax.quadrature("segments", STEPS, **STEP_SETTINGS)
        np.testing.assert_allclose(result.log_evidence_by_count, np.log(evidence), atol=1e-3)
        return
    draws = draws_of(method, STEPS, **STEP_SETTINGS)
    assert_counts(draws["num_changes"], joint / joint.sum(), precision=0.002)
    ends = np.pad(
        np.nan_to_num(draws["change_times"], nan=6),
        ((0, 0), (0, 0), (1, 1)),
        constant_values=(0, 6),
    )
    assert np.diff(ends)[np.isfinite(draws["log_rate"])].min() > 0.5


@pytest.mark.slow
@each_kernel
def test_with_no_change_the_rate_has_its_gamma_posterior(kernel):
    draws = draws_of(kernel, STEPS, **STEP_SETTINGS | {"num_changes": 0})
    assert not draws["num_changes"].any()
    exact = stats.gamma(1.5 + 9, scale=1 / (1.0 + 6))
    for level in (0.05, 0.5, 0.95):
        assert_mean(
            np.exp(draws["log_intensity"][..., 0]) < exact.ppf(level), level, precision=0.005
        )


OWN_POWER_LAW = cpjax.Intensity(
    "own", lambda t, shape: jnp.log(shape) + (shape - 1) * jnp.log(t), lambda t, shape: t**shape
)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [*RUNS, "quadrature"])
def test_a_users_own_family_needs_only_two_functions(method):
    case = PARTITION["aircraft_power_law_kilohours"]
    settings = case.settings | {"intensity": OWN_POWER_LAW}
    if method == "quadrature":
        result = cpjax.quadrature("segments", case.events, **settings)
        np.testing.assert_allclose(result.p_changes, case.p_changes, rtol=0, atol=1e-3)
        return
    run = sample(segments_target(case.events, **settings), SEGMENTS.kernels[method], **RUNS[method])
    assert_counts(run.draws["num_changes"], case.p_changes, precision=PRECISION[method])
