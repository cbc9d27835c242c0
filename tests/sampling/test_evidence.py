"""`cpjax.evidence` against answers that owe nothing to sequential Monte Carlo."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import cpjax
from cpjax import Events, InputError, Lifetimes
from cpjax.approximations.importance import Evidence
from cpjax.models import MODELS
from tests import toys
from tests.models import test_hmm, test_self_exciting, test_two_stage
from tests.references import LIFETIMES, SOFTWARE
from tests.support import assert_evidence, by_tier

pytestmark = pytest.mark.usefixtures("plain_models")

NTDS, INSULATION = cpjax.load("ntds"), cpjax.load("insulation")


def reference_cases():
    """By name: the model, data, settings and log evidence in the unit of those data."""
    known = LIFETIMES["log_evidence"]
    for name, case in LIFETIMES["hazard"].items():
        times, limit = INSULATION.times, case["censored_at"]
        # One reference is for times in hundreds.
        exact = known[f"hazard/{name}"] - len(times) * np.log(case["settings"]["time_scale"])
        data = Lifetimes(np.minimum(times, limit), times <= limit)
        yield f"hazard/{name}", ("hazard", data, case["settings"], exact)
    two = {"early_prior": (2, 100), "late_prior": (2, 200), "thresholds": 2}
    yield "hazard/two_thresholds", ("hazard", INSULATION, two, known["hazard/two_thresholds"])
    for reading, case in LIFETIMES["posteriors"].items():
        name, settings = f"twostage/{reading}_posterior", case["settings"] | {"reading": reading}
        yield name, ("two-stage", test_two_stage.DATA, settings, known[name])
    for start, initial in test_hmm.INITIALS.items():
        for label, rate_prior in test_hmm.PRIORS.items():
            name = f"hmm/k2_gamma_{label}_{start}"
            settings = {"rate_prior": rate_prior, "initial": initial}
            yield name, ("hmm", NTDS, settings, SOFTWARE[name]["log_evidence"])
    for case, (data, settings) in test_self_exciting.CASES.items():
        name = f"selfexciting/{case}"
        yield name, ("self-exciting", data, settings, SOFTWARE[name]["log_evidence"])


CASES = dict(reference_cases())
VAGUE = [name for name in CASES if "paper_prior" in name or "0.01_0.01" in name]


@pytest.mark.slow
def test_the_evidence_of_a_model_of_unknown_dimension():
    marginals = [
        stats.multivariate_normal.logpdf(toys.VALUES, cov=np.eye(5) + basis @ basis.T)
        for basis in (toys.BASIS[:, :size] for size in (1, 2, 3))
    ]
    # The toy's likelihood leaves out the normal constant.
    exact = special.logsumexp(marginals, b=toys.P_SIZE) + 5 * np.log(2 * np.pi) / 2
    found = [cpjax.evidence(toys.POLYNOMIAL, Events([1.0]), seed=seed) for seed in range(20)]
    z_scores = [(each.log_evidence - exact) / each.error for each in found]
    assert max(each.error for each in found) < 0.03
    assert stats.kstest(z_scores, "norm").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    by_tier(
        [name for name in CASES if name not in VAGUE],
        slow=["hazard/constant_proper"],
    ),
)
def test_the_references(name):
    model, data, settings, exact = CASES[name]
    found = cpjax.evidence(model, data, prior="published", **settings)
    assert_evidence(found, exact, precision=0.03)
    assert found.log_evidence == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("name", [VAGUE[0], VAGUE[-1]])
def test_a_prior_that_is_all_but_improper_is_refused(name):
    model, data, settings, _ = CASES[name]
    with pytest.raises(InputError, match=r"_prior has the shape .* all but improper"):
        cpjax.evidence(model, data, prior="published", **settings)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("data", "intensity"), [("coal", "constant"), ("aircraft", "power_law")])
def test_segments_match_their_quadrature(data, intensity):
    exact = cpjax.quadrature("segments", cpjax.load(data), intensity=intensity)
    found = cpjax.evidence("segments", cpjax.load(data), method="smc", intensity=intensity)
    assert_evidence(found, exact.log_evidence, precision=0.03, own_error=exact.error)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["hierarchical", "dynamic", "spike-slab"])
@pytest.mark.usefixtures("float64")
def test_the_per_failure_models_match_importance_sampling_from_the_prior(name):
    data, model = Events(cpjax.load("aircraft").times[:5]), MODELS[name]
    target = model.target(data, settings := model.settings(data))
    keys = jax.random.split(jax.random.key(0), 1_000_000)
    logs = jax.lax.map(
        lambda key: target.log_likelihood(target.sample_prior(key)), keys, batch_size=500
    )
    plain = Evidence.from_log_weights(
        np.nan_to_num(logs, nan=-np.inf) - 5 * np.log(settings["time_scale"])
    )
    found = cpjax.evidence(name, data)
    assert plain.error < 0.01
    assert_evidence(found, plain.log_evidence, precision=0.03, own_error=plain.error)


@pytest.mark.slow
def test_a_kernel_that_cannot_be_tempered_is_named():
    with pytest.raises(InputError, match="'gibbs' gives NaN ratios at a weakened likelihood"):
        cpjax.evidence("hmm", NTDS, kernel="published")


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="method"):
        cpjax.evidence("hmm", NTDS, method="harmonic mean")
