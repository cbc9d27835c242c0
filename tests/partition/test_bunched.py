"""The likelihoods for failures that bunch, and exposure, as users meet them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpjax
from cpjax import Counts, Events, Fit, Fleet, InputError, Lifetimes
from cpjax.cli import main
from cpjax.kernels.partition import Partition
from cpjax.partition.likelihoods.poisson.lifetimes import as_fitted
from tests.support import MAX_ERRORS, SEGMENTS, segments_target

pytestmark = pytest.mark.usefixtures("plain_models")

TIMES = np.array([0.2, 0.3, 0.5, 0.8, 0.8, 1.1, 1.2, 2.6, 4.3, 5.8, *np.arange(6.0, 9.0, 0.25)])
EVENTS = Events(TIMES, 9.5)
COUNTS = Counts(
    [7, 5, 0, 4, 1, 0, 900], [0.4, 1.2, 2, 4.3, 5, 6, 9.5], exposure=[3, 1, 0, 2, 2, 1, 99]
)


def log_likelihood(data, shared, **settings):
    """At one partition, whose changes are at failures and at the ends of periods."""
    target = segments_target(data, num_changes=2, time_scale=2, **settings)
    own = {"log_rate": jnp.array([2.0, 0.3, 1.1]), "log_shape": jnp.array([-0.3, 0.2, 0.4])}
    params = target.to_params({name: own[name] for name in target.priors})
    # Under renewal a change takes effect at the next failure.
    changes = [1.15, 4.0] if settings["likelihood"] == "renewal" else [1.2, 4.3]
    boundaries = jnp.array([0, *changes, 9.5]) / 2
    position = Partition(jnp.array(2), boundaries, params, jax.tree.map(jnp.asarray, shared))
    return float(jax.jit(type(target).log_likelihood)(target, position))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("likelihood", "intensity", "data", "name", "limit"),
    [
        ("renewal", "constant", EVENTS, "gap_shape", 0.0),
        ("renewal", "power_law", EVENTS, "gap_shape", 0.0),
        ("hawkes", "constant", EVENTS, "branching_ratio", -50.0),
        ("negative_binomial", "constant", COUNTS, "extra_cv", -17.0),
        ("negative_binomial", "power_law", COUNTS, "extra_cv", -17.0),
    ],
)
def test_each_likelihood_has_the_poisson_one_as_its_limit(likelihood, intensity, data, name, limit):
    """The shared parameters are given by their coordinates: a log, or a logit."""
    rest = {"delay": 0.3} if likelihood == "hawkes" else {}
    poisson = log_likelihood(data, {}, likelihood="poisson", intensity=intensity)
    at_limit, elsewhere = (
        log_likelihood(data, rest | {name: x}, likelihood=likelihood, intensity=intensity)
        for x in (limit, -1.0)
    )
    assert at_limit == pytest.approx(poisson, abs=1e-7)
    assert abs(elsewhere - poisson) > 0.05


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (EVENTS, {"likelihood": "negative_binomial"}, "--set resolution=1"),
        (COUNTS, {"likelihood": "renewal"}, "likelihood=negative_binomial"),
        (Fleet([EVENTS, EVENTS]), {"likelihood": "hawkes"}, "negative_binomial --set resolution="),
        (EVENTS, {"likelihood": "hawkes", "intensity": "power_law"}, "constant rate"),
        (EVENTS, {"likelihood": "renewal", "resolution": 1}, "resolution applies only with"),
        (EVENTS, {"extra_cv_prior": (1, 1)}, "only with likelihood=negative_binomial"),
        (EVENTS, {"likelihood": "hawkes", "delay_range": (2, 1)}, "the shorter first"),
        (Events(np.ceil(TIMES)), {"likelihood": "renewal"}, "are tied.*negative_binomial"),
        (Events(np.arange(1.0, 20)), {"likelihood": "renewal"}, "all equal"),
    ],
)
def test_what_a_likelihood_cannot_take_is_refused_with_the_remedy(data, settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("segments", data, **settings)


def test_an_inspected_unit_fails_halfway_through_the_period_that_found_it():
    data = Lifetimes([10, 20, 20, 25], [1, 1, 1, 0], entry=[0, 0, 16, 0])
    assert as_fitted(data, {"resolution": 10}).times.tolist() == [5, 15, 18, 25]


@pytest.fixture(scope="module")
def scattered():
    """A steady rate of 0.01 in a fleet that grows fivefold, under Poisson and its own model."""
    generator, exposures = np.random.default_rng(0), np.repeat([1000.0, 5000.0], 30)
    data = Counts(
        generator.poisson(exposures * generator.gamma(6, 0.01 / 6, 60)), exposure=exposures
    )
    return [
        cpjax.fit("segments", data, intensity="constant", likelihood=name)
        for name in ("poisson", "negative_binomial")
    ]


@pytest.mark.exhaustive
def test_the_warning_leads_to_a_fit_that_is_level_and_better(scattered):
    poisson, own = (fit.to_dict() for fit in scattered)
    assert (poisson["p_change"] > 0.9, poisson["bunching"]["is_found"]) == (True, True)
    assert "--set likelihood=negative_binomial" in poisson["warnings"][0]
    assert (own["p_change"] < 0.5, own["converged"], own["warnings"]) == (True, True, [])
    assert own["shared"]["extra_cv"]["q2.5"] < 6**-0.5 < own["shared"]["extra_cv"]["q97.5"]
    rate = own["segments"][0]["mean_intensity"]
    assert rate["q2.5"] < 0.01 < rate["q97.5"]
    assert "per unit of exposure" in str(scattered[1])
    assert cpjax.compare(scattered).best == "segments, negative_binomial"
    assert scattered[1].check_model().passed


@pytest.mark.exhaustive
def test_a_forecast_takes_the_exposure_to_come(scattered, tmp_path, capsys):
    fit = scattered[1]
    fit.save(tmp_path / "fit.nc")
    main(["forecast", str(tmp_path), "--horizon", "1", "--exposure", "20000", "--json"])
    found = json.loads(capsys.readouterr().out)
    last = fit.posterior["num_changes"][..., None]
    rates = np.exp(np.take_along_axis(fit.posterior["log_rate"], last, -1)).ravel() / 60
    sizes = fit.posterior["extra_cv"].ravel() ** -2
    counts = stats.nbinom(sizes, sizes / (sizes + 20_000 * rates))
    for name, level in (("low", 0.025), ("median", 0.5), ("high", 0.975)):
        error = MAX_ERRORS * np.sqrt(level * (1 - level) / 2000)
        below, up_to = (counts.cdf(found["failures"][name] + step).mean() for step in (-1, 0))
        assert below - error < level < up_to + error
    assert found["intensity"]["median"] == pytest.approx(np.median(rates), rel=0.01)
    assert Fit.load(tmp_path / "fit.nc").forecast(3).values["exposure"] == 15_000


def test_an_exposure_to_come_is_refused_for_failure_times(coal_fit):
    with pytest.raises(InputError, match="exposure to come is for counts"):
        coal_fit.forecast(exposure=5)


@pytest.mark.exhaustive
def test_fits_that_treat_the_times_differently_are_not_compared(coal_fit):
    settings = {"likelihood": "negative_binomial", "intensity": "constant", "resolution": 730}
    counted = cpjax.fit("segments", coal_fit.data, **settings)
    with pytest.raises(InputError, match=r"takes them as exact.*periods of 730"):
        cpjax.compare([coal_fit, counted])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("settings", "dispersion"),
    [
        ({"likelihood": "negative_binomial", "resolution": 1, "extra_cv_prior": (1e6, 4e6)}, 3.5),
        ({"likelihood": "renewal", "gap_shape_prior": (np.log(0.4), 1e-9)}, 2.5),
        (
            {"likelihood": "hawkes", "branching_prior": (4e5, 6e5), "delay_range": (1e-4, 2e-4)},
            0.6**-2,
        ),
    ],
)
def test_simulated_series_have_the_mean_and_the_variance_of_their_model(settings, dispersion):
    steady = {"intensity": "constant", "num_changes": 0, "rate_prior": (4e6, 1e5), "time_scale": 1}
    data, _ = cpjax.simulate("segments", end=1000, **steady, **settings)
    counts = data.counts if data.kind == "counts" else np.histogram(data.times, 1000, (0, 1000))[0]
    squares = (counts - 40) ** 2
    assert abs(counts.mean() - 40) < MAX_ERRORS * stats.sem(counts) < 2
    assert abs(squares.mean() - 40 * dispersion) < MAX_ERRORS * stats.sem(squares) < 10 * dispersion


@pytest.mark.exhaustive
def test_a_change_in_the_trend_is_not_called_a_step():
    """The intensity is level until 0.5, and then grows from that level as t^3."""
    totals = np.sort(np.random.default_rng(0).uniform(0, 2.375, 3000))
    times = np.where(totals < 0.5, totals, (np.maximum(totals - 0.375, 0) / 2) ** 0.25)
    fit = cpjax.fit("segments", Events(times, 1), num_changes=1)
    (change,) = fit.to_dict()["changes"]
    assert change["time"]["q2.5"] < 0.5 < change["time"]["q97.5"]
    assert change["size"]["kind"] == "trend"
    assert "the trend turned up" in str(fit)


@pytest.mark.exhaustive
def test_with_no_failure_no_bound_is_bolder_than_the_classical_one():
    fit = cpjax.fit("segments", Events([], 10_000), intensity="constant", num_changes=0)
    assert "classical 90% lower bound on a constant MTBF is 4,343" in str(fit)
    assert "replaces" not in str(fit.forecast(level=0.8))
    bold = cpjax.fit(
        "segments", fit.data, intensity="constant", num_changes=0, rate_prior=(0.5, 0.5)
    )
    forecast = bold.forecast(level=0.8)
    assert forecast.values["mtbf"]["low"] == pytest.approx(10_000 / np.log(10))
    assert "replaces" in str(forecast)
    survivors = cpjax.fit("hazard", Lifetimes([1000], [0], count=[50]))
    (at_end,) = survivors.forecast(age=1000, level=0.8).values["ages"]
    assert at_end["reliability"]["low"] <= 0.1 ** (1 / 50) + 1e-12


def test_a_simulator_keeps_the_ordinary_default_prior():
    window = Events([], 10)
    after_none = SEGMENTS.settings(window)["rate_prior"]
    window.is_blank = True
    assert (after_none, SEGMENTS.settings(window)["rate_prior"]) == ((1.25, 0.1), (0.5, 0.5))
