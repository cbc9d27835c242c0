"""Each likelihood's sampler and quadrature against brute force, and its joint-distribution test."""

from dataclasses import replace
from functools import cache
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpjax
from cpjax import Counts, Events, Fleet, Lifetimes, Measurements, SegmentLikelihood
from cpjax.checks import check
from cpjax.likelihoods import CONSTANT, Piecewise, simulate
from cpjax.partition import tuned
from cpjax.partition.likelihoods import LIKELIHOODS
from cpjax.priors import GammaPrior, LogNormalPrior
from tests.partition import exact
from tests.support import (
    COARSE,
    ROOT,
    assert_counts,
    assert_evidence,
    assert_mean,
    by_tier,
    exhaustive,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("plain_models")]

WEIBULL = f"{ROOT}/examples/weibull.py:weibull"
TABLES = {"coarse": COARSE, "full": tuned}
FAILURES = np.array([0.2, 0.3, 0.5, 0.8, 0.9, 1.1, 1.2, 2.6, 4.3, 5.8])
TIMES = np.array([1.0, 2, 3, 5, 6, 7, 8, 11, 12, 13])
EDGES = np.array([0.5, 1.5, 2.5, 4, 5.5, 6.5, 7.5, 9.5, 11.5, 12.5, 13.5])
VALUES = np.array([1.3, 0.8, 1.1, 3.9, 0.9, 2.9, 3.4, 2.6, 3.1, 2.4])
READINGS = Measurements(VALUES, TIMES)
COUNTS = np.array([7, 5, 9, 4, 1, 0, 2, 1, 6, 3])
TRIALS = np.array([20, 12, 25, 10, 18, 0, 30, 22, 15, 9])
POISSON = {"rate_prior": (2, 1), "time_scale": 1}
LOG_SHAPES, SHAPE_MASSES = exact.grid(-7, 2.5, 96, exact.log_of_gamma(2, 2))
LOG_SDS, SD_MASSES = exact.grid(
    -2.5, 3, 111, lambda x: np.log(2) + exact.log_of_gamma(2, 0.5)(-2 * x)
)
LEVELS, LEVEL_MASSES = exact.grid(-8, 12, 501, stats.norm(2, 1.5).logpdf)


def inside(times, start, stop):
    return (times > start[:, None]) & (times <= stop[:, None])


def power_law(windows):
    def evidence(start, stop):
        shapes, is_inside = np.exp(LOG_SHAPES), inside(FAILURES, start, stop)
        count, log_sum = is_inside.sum(1)[:, None], (is_inside @ np.log(FAILURES))[:, None]
        exposure = sum(
            stop.clip(*window)[:, None] ** shapes - start.clip(*window)[:, None] ** shapes
            for window in windows
        )
        at_failures = shapes**count * np.exp((shapes - 1) * log_sum)
        return (at_failures * exact.rate_integral(count, exposure)) @ SHAPE_MASSES

    return exact.integrate_two_changes(6.0, evidence)


def events():
    return Events(FAILURES, 6), POISSON, power_law([(0, 6)])


def fleet():
    systems = [
        Events(FAILURES[:8:2], 2),
        Events([*FAILURES[1:8:2], 4.3], 5),
        Events([5.8], 6, start=3),
    ]
    return Fleet(systems), POISSON, power_law([(0, 2), (0, 5), (3, 6)])


def lifetimes():
    ages, failed = np.append(FAILURES[:-1], 6.0), np.arange(10) % 5 < 4
    entry = np.where(ages > 2, 1.0, 0.0)

    def evidence(start, stop):
        at_risk = ages.clip(start[:, None], stop[:, None]) - entry.clip(
            start[:, None], stop[:, None]
        )
        return exact.rate_integral(inside(ages[failed], start, stop).sum(1), at_risk.sum(1))

    return Lifetimes(ages, failed, entry=entry), POISSON, exact.integrate_two_changes(6.0, evidence)


def counts():
    edges = (EDGES - 0.5) / 4
    log_rates, rate_masses = exact.grid(-9, 4, 261, exact.log_of_gamma(2, 1))
    increments = np.diff(edges ** np.exp(LOG_SHAPES)[:, None])
    means = (np.exp(log_rates)[:, None, None] * increments).reshape(1, -1, 10)
    masses = np.outer(rate_masses, SHAPE_MASSES).ravel()
    own = {"log_rate": np.repeat(log_rates, len(LOG_SHAPES))}
    posterior = exact.enumerate_partitions(edges, stats.poisson.pmf(COUNTS, means), masses, own)
    return Counts(COUNTS, edges[1:]), POISSON, posterior


def binomial():
    nodes, weights = np.polynomial.legendre.leggauss(200)
    p = (nodes + 1) / 2
    densities = stats.binom.pmf(COUNTS, TRIALS, p[None, :, None])
    masses = weights / 2 * stats.beta.pdf(p, 2, 5)
    posterior = exact.enumerate_partitions(EDGES, densities, masses, {"probability": p})
    return (
        Counts(COUNTS, EDGES[1:], start=0.5, trials=TRIALS),
        {"probability_prior": (2, 5)},
        posterior,
    )


def around_a_level(distribution, level, scale):
    densities = distribution.pdf((VALUES - LEVELS[:, None]) / np.exp(LOG_SDS)[:, None, None])
    densities /= np.exp(LOG_SDS)[:, None, None]
    shared = {scale: np.exp(LOG_SDS)}
    return exact.enumerate_partitions(
        EDGES, densities, LEVEL_MASSES, {level: LEVELS}, SD_MASSES, shared
    )


NOISE = {"variance_prior": (2, 0.5)}


def normal():
    return READINGS, NOISE | {"mean_prior": (2, 2.25)}, around_a_level(stats.norm, "mean", "sd")


def student_t():
    settings = NOISE | {"likelihood": "student_t", "location_prior": (2, 2.25)}
    return READINGS, settings, around_a_level(stats.t(3), "location", "scale")


def own_variance():
    sds, levels = (x.ravel() for x in np.meshgrid(np.exp(LOG_SDS), LEVELS, indexing="ij"))
    densities = stats.norm.pdf(VALUES, levels[None, :, None], sds[None, :, None])
    masses, own = np.outer(SD_MASSES, LEVEL_MASSES).ravel(), {"mean": levels, "sd": sds}
    settings = NOISE | {"mean_prior": (2, 2.25), "own_variance": True}
    return READINGS, settings, exact.enumerate_partitions(EDGES, densities, masses, own)


def weibull():
    centre = np.log(np.median(VALUES))
    log_scales, of_scale = exact.grid(centre - 6, centre + 6, 601, stats.norm(centre, 1).logpdf)
    log_shapes, of_shape = exact.grid(-2.5, 3.5, 81, stats.norm(0.5, 0.5).logpdf)
    scales, shapes = (np.exp(x).ravel() for x in np.meshgrid(log_scales, log_shapes, indexing="ij"))
    densities = stats.weibull_min.pdf(VALUES, shapes[None, :, None], scale=scales[None, :, None])
    masses, own = np.outer(of_scale, of_shape).ravel(), {"scale": scales, "shape": shapes}
    posterior = exact.enumerate_partitions(EDGES, densities, masses, own)
    return READINGS, {"likelihood": WEIBULL}, posterior


def _simulate_background(rng_key, series, boundaries, params):
    log_rates = jnp.log(params["rate"] + params["background"])
    process = Piecewise(boundaries, log_rates, jnp.zeros_like(log_rates))
    simulated, fits = simulate(rng_key, CONSTANT, process, len(series.times))
    return series._replace(times=simulated.times), fits


BACKGROUND = SegmentLikelihood(
    "background",
    prior=lambda data, settings: {"rate": GammaPrior(2, 1)},
    shared_prior=lambda data, settings: {"background": LogNormalPrior(-1.0, 0.7)},
    log_likelihood=lambda params, segment: (
        segment.size * jnp.log(params["rate"] + params["background"])
        - params["rate"] * (segment.stop - segment.start)
    ),
    log_shared_likelihood=lambda shared, series: -shared["background"] * series.end,
    simulate_series=_simulate_background,
    data_kinds=["events"],
)
"""A user's likelihood in continuous time, with a shared parameter and a term of no segment."""


def background():
    log_rates, rate_masses = exact.grid(-8, 3.5, 58, exact.log_of_gamma(2, 1))
    logs, masses = exact.grid(-4.5, 2.5, 21, stats.norm(-1, 0.7).logpdf)

    def given(level):
        def evidence(start, stop):
            count, total = inside(FAILURES, start, stop).sum(1)[:, None], np.exp(log_rates) + level
            return np.exp(count * np.log(total) - total * (stop - start)[:, None]) @ rate_masses

        return exact.integrate_two_changes(6.0, evidence)

    posterior = exact.mixture(list(map(given, np.exp(logs))), masses, {"background": np.exp(logs)})
    return Events(FAILURES, 6), {"likelihood": BACKGROUND, "time_scale": 1}, posterior


def negative_binomial(log_shapes=LOG_SHAPES[::2], shape_masses=2 * SHAPE_MASSES[::2], **settings):
    """With an exposure, of which one period has none."""
    edges, exposures = (EDGES - 0.5) / 4, TRIALS / 60
    log_rates, rate_masses = exact.grid(-8, 4.5, 84, exact.log_of_gamma(2, 0.25))
    logs, masses = exact.grid(-5, 1.5, 27, exact.log_of_gamma(3, 5))
    mean_g = np.diff(edges ** np.exp(log_shapes)[:, None]) / np.diff(edges)
    means = (np.exp(log_rates)[:, None, None] * mean_g * exposures).reshape(1, -1, 10)
    sizes = np.exp(-2 * logs)[:, None, None]
    posterior = exact.enumerate_partitions(
        edges,
        stats.nbinom.pmf(COUNTS, sizes, sizes / (sizes + means)),
        np.outer(rate_masses, shape_masses).ravel(),
        {"log_rate": np.repeat(log_rates, len(log_shapes))},
        masses,
        {"extra_cv": np.exp(logs)},
    )
    priors = {"rate_prior": (2, 0.25), "extra_cv_prior": (3, 5), "time_scale": 1}
    data = Counts(COUNTS, edges[1:], exposure=exposures)
    return data, {"likelihood": "negative_binomial"} | priors | settings, posterior


def level_negative_binomial():
    return negative_binomial(np.zeros(1), np.ones(1), intensity="constant")


def renewal(log_shapes=LOG_SHAPES, shape_masses=SHAPE_MASSES, **settings):
    """A gap belongs to the segment in which it begins, and the last one is censored."""
    log_rates, rate_masses = exact.grid(-8, 3.5, 116, exact.log_of_gamma(2, 1))
    logs, masses = exact.grid(-2.5, 2.5, 21, stats.norm(0, 0.5).logpdf)
    rates, shapes = np.exp(log_rates)[:, None, None], np.exp(log_shapes)[:, None]
    integrals = rates * np.diff(np.concatenate([[0], FAILURES, [6]]) ** shapes)
    log_intensities = np.log(rates * shapes * FAILURES ** (shapes - 1))
    own_masses, begins = np.outer(rate_masses, shape_masses), np.append(1e-9, FAILURES)

    def given(kappa):
        gap = stats.gamma(kappa, scale=1 / kappa)
        complete = gap.logpdf(integrals[..., :-1]) + log_intensities
        terms = np.dstack([complete, gap.logsf(integrals[..., -1])])
        table = np.array(
            [
                [np.sum(own_masses * np.exp(terms[..., i:j].sum(-1))) for j in range(12)]
                for i in range(12)
            ]
        )
        return exact.integrate_two_changes(
            6.0, lambda *ends: table[tuple(np.searchsorted(begins, x) for x in ends)]
        )

    posterior = exact.mixture(list(map(given, np.exp(logs))), masses, {"gap_shape": np.exp(logs)})
    own = {"likelihood": "renewal", "gap_shape_prior": (0, 0.25)}
    return Events(FAILURES, 6), POISSON | own | settings, posterior


def level_renewal():
    return renewal(np.zeros(1), np.ones(1), intensity="constant")


def hawkes():
    log_rates, rate_masses = exact.grid(-7, 3.5, 43, exact.log_of_gamma(2, 1))
    nodes, weights = np.polynomial.legendre.leggauss(7)
    shares, waits = (nodes + 1) / 2, FAILURES[:, None] - FAILURES
    ratios, delays = (x.ravel() for x in np.meshgrid(shares, 0.1 * 10**shares, indexing="ij"))
    masses = np.outer(weights * stats.beta.pdf(shares, 2, 4), weights).ravel() / 4

    def given(ratio, delay):
        excited = ratio * np.sum((waits > 0) * stats.expon.pdf(waits, scale=delay), axis=1)
        backgrounds = (1 - ratio) * np.exp(log_rates)
        logs = np.log(backgrounds + excited[:, None])

        def evidence(start, stop):
            exposed = np.outer(stop - start, backgrounds)
            return np.exp(inside(FAILURES, start, stop) @ logs - exposed) @ rate_masses

        return exact.integrate_two_changes(6.0, evidence)

    masses *= np.exp(-ratios * stats.expon.cdf(6 - FAILURES, scale=delays[:, None]).sum(axis=1))
    shared = {"branching_ratio": ratios, "delay": delays}
    own = {"likelihood": "hawkes", "branching_prior": (2, 4), "delay_range": (0.1, 1)}
    return (
        Events(FAILURES, 6),
        POISSON | own,
        exact.mixture(list(map(given, ratios, delays)), masses, shared),
    )


BUNCHED = [negative_binomial, level_negative_binomial, renewal, level_renewal, hawkes]
CASES = [
    events,
    fleet,
    lifetimes,
    counts,
    binomial,
    normal,
    own_variance,
    student_t,
    weibull,
    background,
]


@cache
def problem(case):
    data, settings, posterior = case()
    count = {"mean_changes": exact.MEAN_CHANGES, "max_changes": len(posterior.p_changes) - 1}
    return data, settings | count, posterior


@pytest.mark.parametrize(
    "case",
    by_tier(
        CASES + BUNCHED, slow=[binomial, normal, student_t, negative_binomial, renewal, hawkes]
    ),
    ids=attrgetter("__name__"),
)
def test_the_sampler_matches_brute_force(case):
    data, settings, posterior = problem(case)
    fit = cpjax.fit("segments", data, chains=56, draws=1500, **settings)
    draws = fit.posterior
    assert (fit.converged, [move["nan"] for move in fit.acceptance.values() if move["nan"]]) == (
        True,
        [],
    )
    assert_counts(draws["num_changes"], posterior.p_changes, precision=0.004)
    for time, probability in posterior.p_at.items():
        assert_mean(
            np.isclose(draws["change_times"], time).any(axis=-1), probability, precision=0.004
        )
    for name, mean in posterior.means.items():
        first = draws[name].reshape(56, 1500, -1)[..., 0]
        assert_mean(first, mean, precision=0.01 * first.std())


@pytest.mark.parametrize(
    "case", by_tier(CASES, slow=[binomial, normal]), ids=attrgetter("__name__")
)
def test_quadrature_matches_brute_force(case):
    data, settings, posterior = problem(case)
    found = cpjax.quadrature("segments", data, **settings)
    np.testing.assert_allclose(found.p_changes, posterior.p_changes, rtol=0, atol=1e-3)
    assert found.log_evidence == pytest.approx(posterior.log_evidence, abs=1e-3)
    assert found.error < 5e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    BUNCHED,
    ids=attrgetter("__name__"),
)
def test_the_evidence_of_bunched_failures_matches_brute_force(case):
    data, settings, posterior = problem(case)
    found = cpjax.evidence("segments", data, **settings)
    assert_evidence(found, posterior.log_evidence, precision=0.02, own_error=3e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"likelihood": "binomial"},
        {"likelihood": "normal"},
        exhaustive({"likelihood": "normal", "own_variance": True, "min_length": 0.25}),
        # Each replicate of these two makes five tables by quadrature, in each of three rounds.
        {"likelihood": "student_t", "replicates": 2000},
        exhaustive({"likelihood": BACKGROUND, "replicates": 2000}),
    ],
    ids=["binomial", "normal", "own_variance", "student_t", "background"],
)
@pytest.mark.parametrize("table", by_tier(TABLES, slow=["coarse"]))
def test_a_likelihood_passes_the_check(settings, table):
    result = check("segments", TABLES[table], larger=False, **settings)
    assert result.passed, result


@pytest.mark.parametrize(
    ("likelihood", "intensity"),
    [
        ("negative_binomial", "power_law"),
        exhaustive("negative_binomial", "constant"),
        ("renewal", "power_law"),
        exhaustive("renewal", "constant"),
        ("hawkes", "constant"),
    ],
)
@pytest.mark.parametrize("table", by_tier(TABLES, slow=["coarse"]))
def test_a_likelihood_for_bunched_failures_passes_the_check(likelihood, intensity, table):
    settings = {"likelihood": likelihood, "intensity": intensity}
    result = check("segments", TABLES[table], replicates=400, larger=False, **settings)
    assert result.passed, result


@pytest.mark.exhaustive
def test_the_check_fails_a_simulator_that_disagrees_with_its_density():
    def too_wide(rng_key, params, _):
        return {"value": params["mean"] + 1.2 * params["sd"] * jax.random.normal(rng_key)}

    wrong = replace(LIKELIHOODS["normal"], simulate=too_wide)
    result = check("segments", likelihood=wrong, replicates=400, larger=False)
    assert (result.verdict, result.joint.p_value < 1e-5) == ("failed", True), result
