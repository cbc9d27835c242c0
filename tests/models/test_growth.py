import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpjax
from cpjax import Events, InputError
from cpjax.checks import check
from cpjax.likelihoods import hidden_faults
from cpjax.likelihoods.gaps import pad_gaps
from cpjax.models import MODELS
from cpjax.models.growth.mle import maximum_likelihood
from cpjax.models.software import gap_lengths
from cpjax.sampling.runner import sample
from tests.references import SOFTWARE
from tests.support import assert_evidence, assert_mean, assert_quantiles, by_tier, exhaustive

NTDS = cpjax.load("ntds")
CASES = {
    "jelinski_moranda_n{}": ("jelinski-moranda", {}),
    "goel_okumoto_n{}_positive_rates": ("goel-okumoto", {}),
    "goel_okumoto_n{}_N_at_least_n": ("goel-okumoto", {"support": "fault_each"}),
    "moranda_geometric_n{}": ("moranda", {}),
}
NAMES = {"phi": "rate", "N": "faults", "p": "fix_probability", "delta": "ratio"}
pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("size", [exhaustive(26), 34])
@pytest.mark.parametrize(
    "case", by_tier(CASES, quick=["moranda_geometric_n{}"], slow=list(CASES)[:-1])
)
def test_the_posterior_and_evidence_match_quadrature(case, size):
    (name, given), exact = CASES[case], SOFTWARE["growth/" + case.format(size)]
    model, data = MODELS[name], Events(NTDS.times[:size])
    settings = model.settings(data, "published", **given)
    draws = sample(model.target(data, settings), model.kernels["tuned"], chains=64, draws=500).draws
    for symbol, ours in NAMES.items():
        if mean := exact.get(f"{symbol}_mean"):
            assert_mean(draws[ours], mean, precision=mean / 200)
        if sd := exact.get(f"{symbol}_sd"):
            assert_mean((draws[ours] - mean) ** 2, sd**2, precision=sd**2 / 20)
    assert_quantiles(draws["rate"], exact["phi_quantiles"])
    for left, probability in enumerate(exact.get("pmf_remaining_0_to_9", ())):
        assert_mean(draws["faults"] == size + left, probability, precision=0.004)
    if "prob_N_below_n" in exact:
        assert_mean(draws["faults"] < size, exact["prob_N_below_n"], precision=0.005)
    assert_evidence(model.evidence(data, settings), exact["log_evidence"], precision=0.01)


@pytest.mark.parametrize("size", [26, 34])
def test_the_maximum_likelihood_estimates(size):
    mle = maximum_likelihood(gap_lengths(Events(NTDS.times[:size])))
    exact = SOFTWARE[f"growth/jelinski_moranda_mle_n{size}"]
    for ours, suffix in ((mle, ""), (mle["whole"], "_integer")):
        found = [ours[name] for name in ("faults", "rate", "log_likelihood")]
        assert found == pytest.approx([exact[name + suffix] for name in ("N", "phi", "loglik")])


def test_gaps_with_no_growth_get_a_note_that_the_faults_are_not_identified():
    fit = cpjax.fit("jelinski-moranda", Events(np.cumsum(gap_lengths(NTDS)[-2::-1])))
    assert "not identified" in fit.warnings[0]
    assert fit.converged
    assert fit.to_dict()["mle"] is None
    assert not cpjax.fit("jelinski-moranda", NTDS).warnings


def test_kremers_filter_matches_the_reference_likelihoods():
    gaps, exact = pad_gaps(NTDS.times[:26], NTDS.times[25]), SOFTWARE["growth/kremer_loglik"]
    forms = {
        "unseen_births": hidden_faults.unseen_births(gaps, 0.001, 0.007),
        "step_at_failures": hidden_faults.steps_at_failures(
            gaps, 0.007, jnp.array([0.85, 0.1, 0.05])
        ),
    }
    for name, dynamics in forms.items():

        def log_likelihood(pool, others, dynamics=dynamics):
            faults = hidden_faults.Faults(jnp.asarray(pool), jnp.asarray(others))
            _, integrals, intensities = hidden_faults.filter_faults(faults, dynamics, gaps)
            return np.sum(np.log(intensities[:26])) - np.sum(integrals)

        number = np.arange(300)
        assert log_likelihood(0.0, 1.0 * (number == 30)) == pytest.approx(exact[name]["loglik"])
        spelled_out = log_likelihood(0.0, stats.poisson.pmf(number, 30))
        assert log_likelihood(30.0, 1.0 * (number == 0)) == pytest.approx(spelled_out)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("kremer", {}),
        ("gaudoin", {}),
        ("gaudoin", {"varying": True}),
        ("gaudoin-lavergne-soler", {}),
    ],
)
def test_a_model_with_no_reference_matches_weighted_draws_from_its_prior(name, given):

    model, data = MODELS[name], Events([0.05, 0.1, 0.1, 0.3, 0.45, 0.9], 1.5)
    target = model.target(data, model.test_settings(data, given))
    keys = jax.random.split(jax.random.key(0), 64 * 4000)
    prior = jax.lax.map(lambda key: target.observe(target.sample_prior(key)), keys, batch_size=100)
    draws = sample(target, model.kernels["tuned"], chains=32, draws=300).draws
    weights = np.exp(np.asarray(prior["log_likelihood"]))
    for parameter in target.priors:
        values = np.asarray(prior[parameter])
        mean = np.average(values, weights=weights)
        errors = (
            np.linalg.norm(weights * (values - mean)) / weights.sum(),
            draws[parameter].mean(axis=1).std() / 31**0.5,
        )
        assert abs(draws[parameter].mean() - mean) < 4.5 * np.hypot(*errors) < 0.15 * values.std()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("kremer", {"births": "unseen", "fault_prior": "geometric"}),
        ("gaudoin", {"varying": True}),
        ("goel-okumoto", {"support": "fault_each", "fault_prior": "geometric"}),
    ],
)
def test_other_settings_pass_the_check(name, given):
    result = check(name, replicates=400, steps=20, larger=False, **given)
    assert result.passed, result


@pytest.mark.exhaustive
@pytest.mark.parametrize("data", ["ntds", "musa-sys1"])
@pytest.mark.parametrize(
    ("name", "given"), [("gaudoin-lavergne-soler", {}), ("gaudoin", {"varying": True})]
)
def test_nuts_converges_with_no_warning_of_divergences(name, given, data):
    fit = cpjax.fit(name, cpjax.load(data), **given)
    assert (fit.converged, fit.warnings) == (True, [])


def test_the_best_time_to_stop_matches_the_closed_form():
    costs = {"mission": 100, "test_cost": 1, "fix_cost": 50, "field_cost": 3000}
    fit = cpjax.fit("jelinski-moranda", NTDS, **costs)
    left, rate = fit.posterior["faults"].reshape(-1, 1) - 34, fit.posterior["rate"].reshape(-1, 1)
    further = np.arange(1000.0)
    found, in_all = (
        np.mean(-left * np.expm1(-rate * wait), axis=0) for wait in (further, further + 100)
    )
    cost, answer = further + 50 * found + 3000 * (in_all - found), fit.to_dict()["release"]
    # 2,000 draws give the expected counts to about 3%.
    assert answer["expected_cost"] == pytest.approx(cost.min(), rel=0.1)
    assert cost[round(answer["further_test_time"])] < 1.02 * cost.min() < 0.7 * cost[0]
    assert answer["reliability"]["mean"] == pytest.approx(
        np.mean(np.exp(-100 * left * rate)), abs=0.03
    )


def test_kremers_settings_must_suit_its_form():
    with pytest.raises(InputError, match="only with births=unseen"):
        cpjax.fit("kremer", NTDS, birth_prior=(1, 1))
