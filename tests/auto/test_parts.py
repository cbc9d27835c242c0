"""Each part of the default model, against a sum over all partitions, and under the check."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import cpjax
from cpjax.checks import check
from tests.support import COARSE, assert_counts, assert_mean, exhaustive, slow

P_TREND, COUNT_WEIGHTS, EFFECTS = 0.4, [2.0, 1.0, 1.0], [0.3, -0.1, -0.4]
COMMON = {"change_prior": COUNT_WEIGHTS, "p_trend": P_TREND, "time_scale": 7.0}
CYCLE = np.resize(EFFECTS, 7)
EDGES = np.arange(8) / 7
MIDDLES = EDGES[1:] - 1 / 14


def grid(prior, low, high, size):
    """Nodes for the log of a positive parameter, as values, with the logs of their weights."""
    logs, step = np.linspace(low, high, size, retstep=True)
    return np.exp(logs), prior.logpdf(np.exp(logs)) + logs + np.log(step)


def enumerate_partitions(of_segment, log_weights=0.0):
    """P(k), P(steady) and the log evidence of seven evenly spaced rows.

    `of_segment(rows)` gives the log evidence if level and with a trend, at each shared node.
    """
    known = {(i, j): of_segment(slice(i, j)) for i, j in itertools.combinations(range(8), 2)}
    mixed = {
        x: np.logaddexp(a + np.log(1 - P_TREND), b + np.log(P_TREND)) for x, (a, b) in known.items()
    }
    by_count = []
    for count, weight in enumerate(COUNT_WEIGHTS):
        cuts = [(0, *inner, 7) for inner in itertools.combinations(range(1, 7), count)]
        priors = np.array([np.prod(np.diff(each)) for each in cuts])
        logs = [
            logsumexp(sum(map(mixed.get, itertools.pairwise(each))) + log_weights) for each in cuts
        ]
        by_count.append(logsumexp(logs, b=weight / sum(COUNT_WEIGHTS) * priors / priors.sum()))
    total = logsumexp(by_count)
    level = logsumexp(known[0, 7][0] + log_weights) + np.log((1 - P_TREND) / 2)
    return np.exp(by_count - total), np.exp(level - total), total


def failures(integral, likelihood, name):
    counts, is_noisy = np.array([2, 1, 3, 7, 4, 9, 14]), likelihood == "negative_binomial"
    rates, of_rates = grid(stats.gamma(2, scale=20), -1, 7, 70)
    shapes, of_shapes = grid(stats.gamma(3, scale=0.5), -4, 3, 60)
    cvs, of_cvs = grid(stats.gamma(3, scale=0.1), -5, 1, 25) if is_noisy else (np.ones(1), 0.0)
    increments = np.diff(integral(EDGES, np.append(1 + 1e-9, shapes)[:, None]))
    means, size = rates[:, None, None] * increments * np.exp(CYCLE), cvs[:, None, None, None] ** -2
    logs = (
        stats.nbinom.logpmf(counts, size, size / (size + means))
        if is_noisy
        else stats.poisson.logpmf(counts, means)[None]
    )

    def of_segment(rows):
        by_shape = logsumexp(logs[..., rows].sum(axis=-1) + of_rates[:, None], axis=1)
        return by_shape[:, 0], logsumexp(by_shape[:, 1:] + of_shapes, axis=1)

    settings = {
        "likelihood": likelihood,
        "intensity": name,
        "rate_prior": (2, 0.05),
        "shape_prior": (3, 2),
    }
    settings |= {"cycles": {3: EFFECTS}} | ({"extra_cv_prior": (3, 10)} if is_noisy else {})
    return cpjax.Counts(counts), settings, enumerate_partitions(of_segment, of_cvs)


def power_law():
    return failures(lambda t, b: t**b, "poisson", "power_law")


def log_linear():
    return failures(lambda t, b: (b**t - 1) / np.log(b), "poisson", "log_linear")


def linear():
    return failures(lambda t, b: t + (b - 1) * t**2 / 2, "poisson", "linear")


def negative_binomial():
    return failures(lambda t, b: t**b, "negative_binomial", "power_law")


def pass_rates(is_noisy):
    counts, trials = np.array([2, 1, 3, 7, 4, 9, 14]), np.array([30, 20, 30, 40, 30, 30, 35])
    odds, of_odds = grid(stats.betaprime(1.5, 5), -8, 3, 70)
    slopes, step = np.linspace(-14, 14, 57, retstep=True)
    cvs, of_cvs = grid(stats.gamma(3, scale=0.1), -5, 1, 25) if is_noisy else (np.ones(1), 0.0)
    p = expit(np.log(odds)[:, None, None] + np.append(0, slopes)[:, None] * (MIDDLES - 0.5) + CYCLE)
    size = cvs[:, None, None, None] ** -2
    logs = (
        stats.betabinom.logpmf(counts, trials, size / (1 - p), size / p)
        if is_noisy
        else stats.binom.logpmf(counts, trials, p)[None]
    )

    def of_segment(rows):
        by_slope = logsumexp(logs[..., rows].sum(axis=-1) + of_odds[:, None], axis=1)
        return by_slope[:, 0], logsumexp(
            by_slope[:, 1:], axis=1, b=step * stats.norm.pdf(slopes, 0, 3)
        )

    settings = {"likelihood": "binomial", "probability_prior": (1.5, 5), "cycles": {3: EFFECTS}}
    settings |= {"likelihood": "beta_binomial", "extra_cv_prior": (3, 10)} if is_noisy else {}
    return cpjax.Counts(counts, trials=trials), settings, enumerate_partitions(of_segment, of_cvs)


def binomial():
    return pass_rates(False)


def beta_binomial():
    return pass_rates(True)


def measurements(*, own_variance):
    """Row 2 is an outlier, and the noise is skewed, correlated and, if shared, rounded."""
    values, rounding = np.array([2.1, 1.9, 9.0, 2.9, 3.1, 5.5, 6.0]), 0.3 * (not own_variance)
    deviations, is_kept = np.log(values - 1) - CYCLE - 0.8, np.arange(7) != 2
    variances, of_variances = grid(stats.invgamma(3, scale=0.3), -6, 3, 60)
    phis = (np.arange(60) + 0.5) / 60

    def of_segment(rows):
        y, u = (x[rows][is_kept[rows]] for x in (deviations, MIDDLES))
        u = (u - (EDGES[rows.start] + EDGES[rows.stop]) / 2) / (
            EDGES[rows.stop] - EDGES[rows.start]
        )
        lags, found = abs(np.subtract.outer(*[np.arange(len(y))] * 2)), []
        for rise in (0, 20):
            # The level's prior variance, in units of the squared scatter, is 0.5 / (0.3 / 3).
            shapes = (
                phis[:, None, None] ** lags / (1 - phis[:, None, None]) + 5 + rise * np.outer(u, u)
            )
            scales = variances + rounding**2 / 12
            squares = np.linalg.solve(shapes, y) @ y if len(y) else 0 * phis
            logs = squares[:, None] / scales + len(y) * np.log(2 * np.pi * scales)
            logs = -(logs + np.linalg.slogdet(shapes)[1][:, None]) / 2
            found.append(
                logsumexp(logs + of_variances, axis=1, keepdims=True) if own_variance else logs
            )
        return found

    constant = stats.cauchy.logpdf(deviations[2], scale=0.5**0.5) - np.log(values - 1).sum()
    constant += (
        np.log(1 / 7) + 6 * np.log(6 / 7) + stats.beta.logpdf(phis, 2, 3)[:, None] - np.log(60)
    )
    settings = {"likelihood": "ar1", "bound": 1, "outliers": [2], "cycles": {3: EFFECTS}}
    settings |= {"mean_prior": (0.8, 0.5), "variance_prior": (3, 0.3), "correlation_prior": (2, 3)}
    settings |= {"own_variance": own_variance, "rounding": rounding}
    exact = enumerate_partitions(of_segment, constant + (0 if own_variance else of_variances))
    return cpjax.Measurements(values), settings, exact


def own_scatter():
    return measurements(own_variance=True)


def shared_scatter():
    return measurements(own_variance=False)


@pytest.mark.parametrize(
    "case",
    [
        *map(slow, [power_law, own_scatter]),
        *map(
            exhaustive,
            [log_linear, linear, negative_binomial, binomial, beta_binomial, shared_scatter],
        ),
    ],
    ids=lambda case: case.__name__,
)
def test_a_fit_and_its_evidence_match_the_sum_over_all_partitions(case):
    data, settings, (p_changes, p_steady, log_evidence) = case()
    fit = cpjax.fit("segments", data, **COMMON, **settings)
    counts, trends = (
        fit.posterior["num_changes"],
        fit.posterior.get("slope", fit.posterior.get("log_shape")),
    )
    assert fit.converged
    assert min(p_changes) > 0.02
    assert_counts(counts, p_changes, precision=0.005)
    assert_mean((counts == 0) & (trends[..., 0] == 0), p_steady, precision=0.005)
    assert fit.to_dict()["p_steady"] == pytest.approx(p_steady, abs=0.02)
    found = cpjax.evidence("segments", data, **COMMON, **settings)
    assert found.log_evidence == pytest.approx(log_evidence, abs=4.5 * found.error + 0.003)
    # Forecasts, residuals and the pointwise likelihood work from the stored draws alone.
    pointwise = fit.to_arviz(log_likelihood=True)["log_likelihood"]
    (terms,) = (np.asarray(pointwise[name]) for name in pointwise.data_vars)
    pattern = np.log(1 / 7) + 6 * np.log(6 / 7) if "outliers" in settings else 0
    np.testing.assert_allclose(
        terms.sum(axis=-1) + pattern, fit.posterior["log_likelihood"], atol=1e-4
    )
    assert fit.check_model().passed
    assert np.isfinite(fit.forecast(3).panels[0].layers[1].y).all()


AR1 = {"likelihood": "ar1", "bound": -1, "outliers": [3], "cycles": {0.9: EFFECTS}}


@pytest.mark.parametrize(
    "settings",
    [
        slow({"p_trend": 0.4}),
        slow(AR1 | {"own_variance": True}),
        exhaustive(AR1 | {"rounding": 1.0}),
        exhaustive({"likelihood": "ar1", "correlated": False}),
        exhaustive(
            {
                "data_kind": "counts",
                "intensity": "log_linear",
                "p_trend": 0.4,
                "cycles": {0.9: EFFECTS},
            }
        ),
        exhaustive(
            {"data_kind": "fleet", "intensity": "linear", "p_trend": 0.4, "frailties": [0.5, 1, 2]}
        ),
        exhaustive({"data_kind": "lifetimes", "intensity": "power_law", "p_trend": 0.4}),
        exhaustive({"likelihood": "negative_binomial", "p_trend": 0.4}),
        exhaustive({"likelihood": "beta_binomial", "p_trend": 0.4, "cycles": {0.9: EFFECTS}}),
    ],
    ids=str,
)
def test_a_part_passes_the_check(settings):
    result = check("segments", COARSE, replicates=400, larger=False, **settings)
    assert result.passed, result
