import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammainc, logsumexp

import cpjax
from cpjax import Counts, Events, InputError
from cpjax.checks import check
from cpjax.models import MODELS
from cpjax.models.nhpp_growth.means import MEANS, S_SHAPED
from cpjax.models.segments import Params
from tests.support import assert_evidence, assert_mean, exhaustive

MODEL = MODELS["nhpp-growth"]
TIMES = Events([3, 5, 9, 9, 14, 22, 23, 41], end=60)
COUNTS = Counts(
    [5, 9, 0, 3, 4, 0, 1], [5, 10, 15, 20, 30, 45, 60], exposure=[5, 5, 0, 5, 10, 15, 15]
)
PRIOR = {"time_scale": 10, "size_prior": (2, 0.1), "detection_prior": (2, 3)}
FORMS = {
    "exponential": (lambda x: gammainc(1, x), stats.expon.pdf),
    "s_shaped": (lambda x: gammainc(2, x), stats.gamma(2).pdf),
    "musa_okumoto": (np.log1p, lambda x: 1 / (1 + x)),
}


def quadrature(data, mean, likelihood):
    """On a grid of the logs of the parameters, in the unit of the data."""
    axes = {"size": np.geomspace(0.5, 400, 120), "detection_rate": np.geomspace(2e-5, 1, 160)}
    priors = {"size": stats.gamma(2, scale=10), "detection_rate": stats.gamma(2, scale=1 / 30)}
    if likelihood != "poisson":
        axes["extra_cv"], priors["extra_cv"] = np.geomspace(1e-4, 6, 50), stats.expon(scale=0.5)
    grid = dict(zip(axes, np.meshgrid(*axes.values()), strict=True))
    logs = sum(
        priors[n].logpdf(x) + np.log(x * np.log(axes[n][1] / axes[n][0])) for n, x in grid.items()
    )
    (integral, slope), a, b = (
        FORMS[mean],
        grid["size"][..., None],
        grid["detection_rate"][..., None],
    )
    with np.errstate(divide="ignore"):
        if isinstance(data, Events):
            terms = np.log(a * b * slope(b * data.times)) - a * integral(b * data.end) / len(data)
        else:
            means = np.maximum(a * np.diff(integral(b * data.edges)), 1e-300)
            terms = stats.poisson.logpmf(data.counts, means)
            if likelihood != "poisson":
                size = grid["extra_cv"][..., None] ** -2
                terms = stats.nbinom.logpmf(data.counts, size, size / (size + means))
            terms = terms[..., data.exposures > 0]
    logs = logs + terms.sum(axis=-1)
    grid["current_rate"] = (a * b * slope(b * data.end))[..., 0]
    if mean != "musa_okumoto":
        grid["expected_left"] = (a * (1 - integral(b * data.end)))[..., 0]
    return logsumexp(logs), np.exp(logs - logsumexp(logs)), grid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "mean", "likelihood"),
    [
        (TIMES, "exponential", "poisson"),
        exhaustive(TIMES, "s_shaped", "poisson"),
        exhaustive(TIMES, "musa_okumoto", "poisson"),
        exhaustive(COUNTS, "exponential", "poisson"),
        exhaustive(COUNTS, "s_shaped", "poisson"),
        exhaustive(COUNTS, "musa_okumoto", "poisson"),
        exhaustive(COUNTS, "s_shaped", "negative_binomial"),
    ],
    ids=lambda x: getattr(x, "kind", x),
)
def test_the_posterior_and_the_evidence_match_quadrature(data, mean, likelihood):
    settings = PRIOR | {"mean": mean, "likelihood": likelihood}
    fit, (log_evidence, mass, grid) = (
        cpjax.fit(MODEL, data, chains=64, draws=4000, **settings),
        quadrature(data, mean, likelihood),
    )
    for name, values in grid.items():
        exact = np.sum(mass * values)
        assert_mean(fit.posterior[name], exact, precision=0.01 * exact)
    assert_evidence(cpjax.evidence(MODEL, data, **settings), log_evidence, precision=0.01)
    if "expected_left" in grid and likelihood == "poisson":
        # A report simulates from 2,000 draws, which gives a standard error of at most 0.011.
        p_none = np.sum(mass * np.exp(-grid["expected_left"]))
        assert fit.to_dict()["faults_left"]["p_none"] == pytest.approx(p_none, abs=0.03)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("data", [TIMES, COUNTS], ids=["times", "counts"])
def test_musa_okumoto_is_that_family_of_segments_with_no_change(data):
    target, segments = (
        MODEL.target(data, MODEL.settings(data, mean="musa_okumoto")),
        MODELS["segments"],
    )
    plain = segments.target(data, segments.settings(data, intensity="musa_okumoto", max_changes=0))
    position = {"log_expected": 2.0, "log_detection": 1.3}
    own = target.partition(position)
    same = own.with_params(Params(own.params["log_rate"], -own.params["log_shape"]))
    assert jax.jit(target.log_likelihood)(position) == pytest.approx(
        jax.jit(plain.log_likelihood)(same)
    )


@pytest.mark.usefixtures("float64")
def test_the_families_are_consistent_and_the_s_shape_keeps_its_digits():
    segments = MODELS["segments"]
    assert all(segments.check_settings({"intensity": x})["intensity"] is x for x in MEANS.values())
    x = np.geomspace(1e-12, 30, 200)
    np.testing.assert_allclose(S_SHAPED.integral(x, 1.0), gammainc(2, x), rtol=1e-9)
    assert S_SHAPED.log_increment(800.0, 2000.0, 1.0) == pytest.approx(np.log(801) - 800)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"mean": "s_shaped", "data_kind": "counts"},
        {"mean": "musa_okumoto"},
        {"likelihood": "negative_binomial", "data_kind": "counts"},
    ],
)
def test_other_forms_pass_the_check(settings):
    result = check(MODEL, larger=False, **settings)
    assert result.passed, result


@pytest.mark.exhaustive
def test_it_warns_of_scatter_and_of_no_growth_and_otherwise_decides_the_release():
    generator, means = np.random.default_rng(0), 30 * np.exp(-np.arange(60) / 20)
    costs = {"mission": 10, "test_cost": 1, "field_cost": 20}
    fit = cpjax.fit(MODEL, Counts(generator.poisson(means)), **costs)
    assert not fit.warnings
    # The cost is least where the failures that a longer test spares the mission repay it.
    size, rate = (fit.summary[name]["mean"] for name in ("size", "detection_rate"))
    best = np.log(20 * size * rate * -np.expm1(-10 * rate)) / rate - 60
    assert fit.to_dict()["release"]["further_test_time"] == pytest.approx(best, rel=0.03)
    assert fit.to_arviz(log_likelihood=True)["log_likelihood"].sizes["draw"] == 1000

    (warning,) = cpjax.fit(
        MODEL, Counts(generator.poisson(means * generator.gamma(3, 1 / 3, 60)))
    ).warnings
    assert "--set likelihood=negative_binomial" in warning
    (warning,) = cpjax.fit(MODEL, Counts(generator.poisson(5, 60))).warnings
    assert "depends on size_prior" in warning
    burst = Counts([300, 200, 135, 90, 60, 40, 27, 18, 12, 8, 5, 40])
    assert cpjax.fit(MODEL, burst).to_dict()["dispersion"]["is_found"]
    assert "So few periods" in " ".join(cpjax.fit(MODEL, Counts([30])).warnings)


def test_an_exposure_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="give its running total as the time"):
        cpjax.fit(MODEL, Counts([3, 2, 1], exposure=[5, 8, 2]))
