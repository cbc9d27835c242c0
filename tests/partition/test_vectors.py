"""Vector parameters, several columns, covariates and a user's prior on the changes."""

import itertools
import runpy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cpjax
from cpjax import Counts, Events, InputError, Measurements
from cpjax.checks import check
from cpjax.models import PosteriorPredictive
from cpjax.partition import ChangePrior
from cpjax.priors import GammaPrior, NormalPrior
from tests.partition import exact
from tests.partition.test_exact import BACKGROUND, COUNTS, FAILURES
from tests.support import ROOT, assert_counts, assert_evidence, assert_mean, exhaustive

pytestmark = pytest.mark.usefixtures("plain_models")

LOAD = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
WEAR = np.array([1.9, 0.6, 2.3, 0.8, 1.4, 0.1, 2.6, 1.2])
LOADED = Measurements(WEAR, covariates={"load": LOAD})
PANEL = Measurements(
    pd.DataFrame({"left": WEAR, "right": [0.3, 0.1, 0.4, 0.2, 1.9, 2.2, 1.7, 2.4]})
)
LOG_SDS, SD_MASSES = exact.grid(
    -3, 2.5, 56, lambda x: np.log(2) + exact.log_of_gamma(2, 0.5)(-2 * x)
)
SMALL = {"mean_changes": exact.MEAN_CHANGES, "max_changes": 7}


def partitions(size):
    return [
        (0, *inner, size)
        for k in range(size)
        for inner in itertools.combinations(range(1, size), k)
    ]


def green_prior(size):
    """The default prior of each partition of evenly spaced observations."""
    weights = np.array([np.prod(np.diff(cuts)) for cuts in partitions(size)], float)
    counts = np.array([len(cuts) - 2 for cuts in partitions(size)])
    return weights / np.bincount(counts, weights)[counts] * exact.count_prior(size - 1)[counts]


def by_sd(values, design, mean, covariance):
    """The normal marginal likelihood of each partition (row) at each noise level (column)."""

    def of_segment(rows, sd):
        spread = design[rows] @ covariance @ design[rows].T + sd**2 * np.eye(len(values[rows]))
        return stats.multivariate_normal.pdf(values[rows], design[rows] @ mean, spread)

    table = {
        pair: np.array([of_segment(slice(*pair), sd) for sd in np.exp(LOG_SDS)])
        for pair in itertools.combinations(range(len(values) + 1), 2)
    }
    return np.array(
        [np.prod([table[x] for x in itertools.pairwise(cuts)], axis=0) for cuts in partitions(8)]
    )


def assert_matches(data, settings, joint):
    """Compare a fit and the evidence with the joint probability of the data and each partition."""
    each = partitions(len(data.boundaries()) - 1)
    fit, p = cpjax.fit("segments", data, **settings), joint / joint.sum()
    assert fit.converged
    counts = np.bincount([len(cuts) - 2 for cuts in each], p)
    assert_counts(fit.posterior["num_changes"], counts, precision=0.008)
    for index, time in enumerate(data.boundaries()[1:-1], 1):
        is_at = np.isclose(fit.change_times, time).any(axis=-1)
        assert_mean(is_at, p @ [index in cuts for cuts in each], precision=0.008)
    found = cpjax.evidence("segments", data, **settings)
    assert_evidence(found, np.log(joint.sum()), precision=0.02, own_error=1e-3)
    return fit


@pytest.mark.slow
def test_the_built_in_regression_matches_an_enumeration():
    design = np.column_stack([np.ones(8), LOAD - LOAD.mean()])
    covariance = np.diag([2.0, (2 * WEAR.std() / LOAD.std()) ** 2])
    joint = green_prior(8) * (by_sd(WEAR, design, [1.0, 0], covariance) @ SD_MASSES)
    fit = assert_matches(LOADED, SMALL | {"mean_prior": (1, 2), "variance_prior": (2, 0.5)}, joint)
    assert "slope in load" in str(fit)
    assert fit.posterior["slopes"].shape == (32, 1000, 8, 1)


@pytest.mark.slow
def test_a_users_regression_with_a_vector_parameter_matches_an_enumeration(tmp_path):
    likelihood = f"{ROOT}/examples/regression.py:regression"
    design = np.column_stack([np.ones(8), LOAD])
    joint = green_prior(8) * (by_sd(WEAR, design, np.zeros(2), 9 * np.eye(2)) @ SD_MASSES)
    fit = assert_matches(LOADED, SMALL | {"likelihood": likelihood}, joint)
    fit.save(tmp_path / "fit.nc")
    again = cpjax.Fit.load(tmp_path / "fit.nc")
    assert (str(again), again.data.covariates["load"].tolist()) == (str(fit), LOAD.tolist())


@pytest.mark.slow
def test_a_panel_whose_series_each_have_their_own_noise_matches_an_enumeration(tmp_path):
    columns = [by_sd(x, np.ones((8, 1)), [1.0], 2 * np.eye(1)) @ SD_MASSES for x in PANEL.values.T]
    joint = green_prior(8) * np.prod(columns, axis=0)
    fit = assert_matches(PANEL, SMALL | {"mean_prior": (1, 2), "variance_prior": (2, 0.5)}, joint)
    assert "the mean of right rose" in str(fit)
    assert fit.to_dict()["shared"].keys() == {"sd[0]", "sd[1]"}
    fit.save(tmp_path / "fit.nc")
    assert cpjax.Fit.load(tmp_path / "fit.nc").data.columns == ("left", "right")


def lasting(length):
    return jax.scipy.stats.nbinom.logpmf(length - 1, 2, 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, [1, 0, 2, 1]])
def test_a_negative_binomial_prior_on_lengths_matches_an_enumeration(count):
    survival = jnp.asarray(stats.nbinom.logsf(np.arange(11) - 2, 2, 0.4))
    own = ChangePrior(
        count=count, log_length=lasting, log_last_length=lambda n: survival[n.astype(int)]
    )
    prior, likelihood, counts = [], [], np.array([len(cuts) - 2 for cuts in partitions(10)])
    for cuts in partitions(10):
        lengths, totals = np.diff(cuts), np.add.reduceat(COUNTS, cuts[:-1])
        prior.append(
            stats.nbinom.pmf(lengths[:-1] - 1, 2, 0.4).prod() * np.exp(survival[lengths[-1]])
        )
        likelihood.append(
            exact.rate_integral(totals, lengths).prod() / special.factorial(COUNTS).prod()
        )
    if count:
        prior *= (np.pad(count, (0, 6)) / 4 / np.bincount(counts, prior))[counts]
    settings = {"change_prior": own, "intensity": "constant", "rate_prior": (2, 1), "time_scale": 1}
    fit = assert_matches(Counts(COUNTS), settings, np.multiply(prior, likelihood))
    odds, results = 1 / prior[0] - 1, fit.to_dict()
    expected = results["p_change"] / (1 - results["p_change"]) / odds
    assert results["prior_sensitivity"]["bayes_factor"] == pytest.approx(expected)


def test_exponential_lengths_in_continuous_time_make_the_count_poisson():
    own = ChangePrior(log_length=lambda n: np.log(0.5) - n / 2, log_last_length=lambda n: -n / 2)
    target = cpjax.posterior("segments", Events(FAILURES, 6), change_prior=own, max_changes=5)
    expected = special.softmax(stats.poisson.logpmf(np.arange(6), 3))
    np.testing.assert_allclose(np.exp(target.changes.log_p_changes), expected, atol=1e-4)


def test_lengths_on_a_long_series_are_summed_in_runs_of_boundaries():
    own = ChangePrior(log_length=lambda n: np.log(1e-3) + 0 * n, log_last_length=lambda n: 0 * n)
    target = cpjax.posterior("segments", Counts(np.ones(5001)), change_prior=own, max_changes=4)
    expected = special.softmax(np.log(special.comb(5000, np.arange(5)) * 1e-3 ** np.arange(5)))
    np.testing.assert_allclose(np.exp(target.changes.log_p_changes), expected, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regression", exhaustive("panel")])
def test_the_examples_with_vector_parameters_converge(name, capsys):
    runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert "Converged" in printed
    assert "Most likely 1." in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"likelihood": "regression"},
        {
            "likelihood": "binomial",
            "change_prior": ChangePrior(log_length=lambda n: 3 * jnp.log(n)),
        },
        exhaustive({"change_prior": ChangePrior(count=[1, 2, 2], log_length=lambda n: -(n**2))}),
        exhaustive({"likelihood": f"{ROOT}/examples/regression.py:regression"}),
        exhaustive({"likelihood": f"{ROOT}/examples/panel.py:panel"}),
    ],
    ids=lambda settings: ",".join(settings),
)
def test_the_sampler_passes_the_check(settings):
    result = check("segments", larger=False, replicates=400, **settings)
    assert result.passed, result


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"change_prior": [1, -1]}, "0 or more"),
        ({"change_prior": "poisson"}, "must be a ChangePrior"),
        ({"change_prior": [1, 1], "mean_changes": 2}, "does not apply with a change_prior"),
        ({"change_prior": [1, 0], "num_changes": 1}, "gives no weight"),
        ({"likelihood": "regression"}, "needs one column of values, and covariates"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.posterior("segments", PANEL, **settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": {"a": [1, 2], "b": [1, np.nan]}}, "b"),
        ({"values": {"a": [1, 2], "b": [1, 2, 3]}}, "differ in length"),
        ({"values": [1, 2], "covariates": {"time": [1, 2]}}, "cannot be called 'time'"),
        ({"values": [1, 2], "covariates": {"x": [1, 2, 3]}}, "x has 3 rows"),
        ({"values": [1, 2], "covariates": [1, 2]}, "by name"),
    ],
)
def test_bad_columns_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        Measurements(**arguments)


def test_columns_and_covariates_are_sorted_with_their_times():
    data = Measurements([[1, 10], [2, 20], [3, 30]], [3, 1, 2], covariates={"x": [7, 8, 9]})
    assert (data.values[:, 1].tolist(), data.covariates["x"].tolist()) == ([20, 30, 10], [8, 9, 7])


@pytest.mark.usefixtures("float64")
def test_a_prior_with_array_values_draws_independent_entries():
    keys = jax.random.split(jax.random.key(0), 4000)
    for prior in (NormalPrior(np.zeros(2), 1.0), GammaPrior(2.0, np.ones(2))):
        assert abs(np.corrcoef(jax.vmap(prior.sample)(keys).T)[0, 1]) < 4.5 / np.sqrt(4000)


@pytest.mark.slow
def test_data_are_simulated_from_any_likelihood():
    data, truth = cpjax.simulate("segments", end=400, likelihood="normal", num_changes=0)
    assert (data.kind, len(data)) == ("measurements", 400)
    assert stats.kstest(data.values, stats.norm(truth["mean"][0], truth["sd"]).cdf).pvalue > 0.001
    data, truth = cpjax.simulate("segments", like=PANEL, num_changes=2)
    assert (data.columns, truth["mean"].shape) == (PANEL.columns, (3, 2))
    data, _ = cpjax.simulate("segments", like=Counts([1, 0, 3], trials=[5, 0, 9]))
    assert (data.trials.tolist(), data.counts[1]) == ([5, 0, 9], 0)
    data, _ = cpjax.simulate("segments", end=50, likelihood=BACKGROUND)
    assert (data.kind, data.end) == ("events", 50)


class Steady(PosteriorPredictive):
    def __init__(self, rates):
        self.rates = rates[:, None]

    def hazards(self, waits):
        return self.rates * np.ones_like(waits), self.rates * waits

    def counts(self, generator, waits, max_count):
        return generator.poisson(self.rates * np.diff(waits, prepend=0)).cumsum(axis=1)


@pytest.mark.slow
def test_a_users_likelihood_forecasts_and_gives_residuals():
    def rates(chosen):
        return chosen["rate"][:, 0] + chosen["background"]

    own = replace(
        BACKGROUND,
        future=lambda data, settings, chosen: Steady(rates(chosen)),
        residuals=lambda data, settings, chosen: np.outer(
            rates(chosen), np.diff(data.times, prepend=0, append=data.end)
        ),
    )
    data = Events(np.arange(1, 40) / 4, 10)
    fit = cpjax.fit("segments", data, likelihood=own, num_changes=0, time_scale=1)
    rate = np.mean(fit.posterior["rate"][..., 0] + fit.posterior["background"])
    assert fit.forecast(horizon=100).to_dict()["failures"]["mean"] == pytest.approx(
        100 * rate, rel=0.02
    )
    assert "more regular" in str(fit.check_model())
