import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import cpjax
from cpjax import Events, InputError
from cpjax.approximations.importance import importance_evidence
from cpjax.checks import check
from cpjax.likelihoods import markov
from cpjax.likelihoods.gaps import pad_gaps
from cpjax.models import MODELS
from cpjax.models.hmm.target import States
from cpjax.sampling.runner import sample
from tests.references import SOFTWARE
from tests.support import assert_evidence, assert_mean, by_tier, exhaustive, slow

HMM, NTDS = MODELS["hmm"], cpjax.load("ntds")
LAST_12 = Events(NTDS.times[-12:] - NTDS.times[-13])
PRIORS = {"0.01_0.01": (0.01, 0.01), "1_10": (1, 10)}
INITIALS = {
    "y1_uniform": "uniform",
    "y0_high": "after_highest",
    "y0_low": "after_lowest",
    "y0_uniform": "after_uniform",
    "stationary": "stationary",
}
each_kernel = pytest.mark.parametrize("kernel", [slow("tuned"), slow("published")])
each_start = pytest.mark.parametrize("start", by_tier(INITIALS, quick=["y1_uniform"]))


def make_target(data, **settings):
    return HMM.target(data, HMM.settings(data, "published", **settings))


@pytest.mark.usefixtures("float64")
def test_the_filter_and_smoother_equal_a_sum_over_all_paths():
    lengths, rates = np.array([0.3, 0.0, 2.0, 0.7, 1.5]), np.array([3.0, 1.0, 0.2])
    first, moves = np.array([0.2, 0.8, 0.0]), np.array([[6, 3, 1], [0, 5, 5], [2, 0, 8]]) / 10
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    weights = first[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= rates[paths[:, :-1]].prod(axis=1) * np.exp(-rates[paths] @ lengths)
    gaps = pad_gaps(np.cumsum(lengths)[:-1], lengths.sum())
    chain = markov.HiddenChain(*map(jnp.asarray, (first, moves, np.log(rates))))
    smoothed, tally, log_likelihood = markov.smooth(chain, gaps)
    assert log_likelihood == pytest.approx(np.log(weights.sum()))
    expected = np.einsum("p,pgs->gs", weights / weights.sum(), np.eye(3)[paths])
    np.testing.assert_allclose(smoothed[:5], expected, atol=1e-12)
    np.testing.assert_allclose(tally.exposure, lengths @ expected)
    np.testing.assert_allclose(tally.moves.sum(axis=0), expected[1:].sum(axis=0))


@each_kernel
@each_start
def test_two_states_match_the_exact_posterior(kernel, start):
    for name, rate_prior in PRIORS.items():
        exact = SOFTWARE[f"hmm/k2_gamma_{name}_{start}"]
        settings = {"rate_prior": rate_prior, "initial": INITIALS[start], "chains": 64}
        fit = cpjax.fit("hmm", NTDS, prior="published", kernel=kernel, **settings)
        for i, side in enumerate(("high", "low")):
            mean = exact[f"lam_{side}_mean"]
            assert_mean(fit.posterior["rate"][..., i], mean, precision=mean / 200)
            stays = fit.posterior["transition"][..., i, i]
            assert_mean(stays, exact[f"P{i + 1}{i + 1}_mean"], precision=0.003)
        # A mean of 16,000 nearly independent probabilities, whose deviation is under 0.35.
        p_high = np.array(fit.to_dict()["p_state"])[:, 0]
        np.testing.assert_allclose(p_high, exact["p_high"], atol=4.5 * 0.35 / np.sqrt(16_000))


class FixedCount:
    """A target over the real parts of a position alone."""

    def __init__(self, target):
        self.target = target

    def initial_position(self, key):
        return self.target.initial_position(key)[1:]

    def logdensity(self, reals):
        return self.target.logdensity(States(jnp.asarray(self.target.size), *reals))


jax.tree_util.register_pytree_node(
    FixedCount, lambda t: ([t.target], None), lambda _, t: FixedCount(*t)
)


@each_start
@pytest.mark.usefixtures("float64")
def test_the_density_integrates_to_the_exact_evidence(start):
    for name, rate_prior in PRIORS.items():
        target = make_target(NTDS, rate_prior=rate_prior, initial=INITIALS[start])
        evidence = importance_evidence(FixedCount(target), 0.0, 65_536)
        assert_evidence(
            evidence, SOFTWARE[f"hmm/k2_gamma_{name}_{start}"]["log_evidence"], precision=0.01
        )


@pytest.mark.parametrize("kernel", by_tier(HMM.kernels, slow=["tuned"]))
@pytest.mark.parametrize("prior", by_tier(PRIORS, slow=["1_10"]))
@pytest.mark.parametrize(("part", "data"), [exhaustive("", NTDS), ("_last12", LAST_12)])
@pytest.mark.usefixtures("float64")
def test_the_number_of_states_matches_the_exact_posterior(kernel, prior, part, data):
    target = make_target(data, rate_prior=PRIORS[prior], max_states=3)
    run = sample(target, HMM.kernels[kernel], chains=64, warmup=1000, thin=4, keep=("num_states",))
    exact = SOFTWARE[f"hmm/evidence{part}_gamma_{prior}"]["posterior_k123"]
    for count in (2, 3):
        assert_mean(run.draws["num_states"] == count, exact[count - 1], precision=0.01)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("states", [1, 2, 3])
def test_the_prior_constants_give_the_exact_evidence_for_each_number_of_states(states):
    target = make_target(LAST_12, rate_prior=(1, 10), states=states)
    exact = SOFTWARE["hmm/evidence_last12_gamma_1_10"]["log_evidence_k123"][states - 1]
    assert_evidence(importance_evidence(FixedCount(target), 0.0, 65_536), exact, precision=0.03)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kernel", "settings"),
    [
        ("tuned", {"states": 3, "transitions": "upper", "initial": "highest"}),
        ("published", {"states": 3, "transitions": "tridiagonal", "initial": "stationary"}),
        ("tuned", {"max_states": 3, "initial": "after_lowest", "transition_prior": 0.7}),
    ],
)
def test_other_settings_pass_the_check(kernel, settings):
    result = check("hmm", kernel, larger=False, **settings)
    assert result.passed, result


@pytest.mark.exhaustive
def test_six_states_under_a_vague_prior_stay_finite():
    fit = cpjax.fit("hmm", NTDS, prior="published", states=6)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    assert fit.acceptance["gibbs"]["nan"] == 0
    np.testing.assert_allclose(np.sum(fit.to_dict()["p_state"], axis=1), 1)


@pytest.mark.slow
def test_the_time_after_the_last_failure_points_to_the_low_state():
    ended, waited = (cpjax.fit("hmm", Events(NTDS.times, end)) for end in (849, 949))
    assert ended.to_dict()["p_state_now"][1] < 0.8 < 0.99 < waited.to_dict()["p_state_now"][1]
    density = waited.to_dict()["next_gap"]
    rates, p_now = (waited.posterior[name].reshape(-1, 2) for name in ("rate", "p_now"))
    wait = density["waits"][50]
    exact = np.exp(logsumexp(-rates * wait, b=p_now * rates)) / len(rates)
    assert density["density"][50] == pytest.approx(exact, rel=0.02)


def test_em_finds_the_reference_maxima():
    result = cpjax.fit("hmm-em", NTDS).to_dict()
    found = {f"k{each['states']}_{each['transitions']}": each for each in result["candidates"]}
    assert found.keys() == SOFTWARE["hmm/em_bic"].keys()
    for name, exact in SOFTWARE["hmm/em_bic"].items():
        assert found[name]["bic"] == pytest.approx(exact["bic"], abs=1e-4)
        np.testing.assert_allclose(found[name]["rates"], exact["rates"], rtol=2e-3)
        np.testing.assert_allclose(found[name]["transition_matrix"], exact["P"], atol=2e-3)
    assert result["best"] == found["k2_upper"]
    assert not found["k3_upper"]["is_ordered"]


def test_em_orders_exchangeable_states_whichever_start_wins():
    """The best start changes with the unit of time, by rounding, but the maximum does not."""
    exact = SOFTWARE["hmm/em_bic"]["k3_full"]
    for time_scale in (1, 3, 10, 30, 100, 300):
        fit = cpjax.fit("hmm-em", NTDS, states=3, transitions="full", time_scale=time_scale)
        result = fit.to_dict()
        np.testing.assert_allclose(result["best"]["rates"], exact["rates"], rtol=2e-3)
        np.testing.assert_allclose(result["best"]["transition_matrix"], exact["P"], atol=2e-3)
        assert not any("out of order" in warning for warning in fit.warnings)
        # At a maximum, each rate is the state's expected failures over its expected exposure.
        p_state, gaps = np.array(result["p_state"]), np.diff(NTDS.times, prepend=0)
        np.testing.assert_allclose(
            p_state.sum(axis=0) / (gaps @ p_state), exact["rates"], rtol=2e-3
        )


def test_em_discards_and_reports_starts_that_collapse_onto_zero_gaps():
    times = np.sort(np.append(NTDS.times, [NTDS.times[9]] * 2))
    fit = cpjax.fit("hmm-em", Events(times))
    candidates = fit.to_dict()["candidates"]
    assert sum(each["starts_collapsed"] for each in candidates) > 0
    assert max(max(each["rates"]) for each in candidates if each["starts_at_best"]) < 50
    assert "collapsed" in fit.warnings[-1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": "many"}, "whole number or unknown"),
        ({"states": 2, "max_states": 4}, "only with states=unknown"),
        ({"states": "unknown", "transitions": "upper"}, "hmm-em"),
        ({"transitions": "upper", "initial": "stationary"}, "never leaves"),
        ({"test_cost": 1, "mission": 5}, "set field_cost"),
    ],
)
def test_settings_that_conflict_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("hmm", NTDS, **settings)
