import jax
import numpy as np
import pytest
from scipy import integrate, special

import cpjax
from cpjax import Events, InputError
from cpjax.bench.series import stepped_events
from cpjax.cli import main
from cpjax.models.binary import marginals
from tests.references import BINARY
from tests.support import MAX_ERRORS

TRENDS = ("p_constant", "p_improving", "p_deteriorating")


def run(events, **settings):
    fit = cpjax.fit("binary-segmentation", events, **settings)
    assert fit.converged, fit.verdict
    return fit.to_dict()["tests"]


def assert_matches(test, reference):
    assert test["bayes_factor"] == pytest.approx(reference["bayes_factor"], rel=0.005)
    # The references have errors of their own, of up to 3e-4.
    assert abs(test["bayes_factor"] / reference["bayes_factor"] - 1) < test["error"] + 3e-4
    assert [test[name] for name in TRENDS] == pytest.approx(reference["trends"], abs=0.001)
    since_start, length = test["change_time"] - test["start"], test["end"] - test["start"]
    assert since_start == pytest.approx(reference["since_start"], abs=5e-4 * length)


@pytest.mark.parametrize("case", BINARY["coal"], ids=lambda case: str(case["rate_prior"]))
def test_coal_matches_the_references(case):
    coal = cpjax.load("coal", start="1851-03-15", end="1962-03-22")
    tests = run(coal, prior="published", rate_prior=case["rate_prior"])
    assert [test["failures"] for test in tests] == [190, 124, 66]
    for test, reference in zip(tests, case["tests"], strict=True):
        assert_matches(test, reference)


def test_aircraft_matches_its_reference():
    events = Events(cpjax.load("aircraft").times / 1000)
    (test,) = run(events, prior="published", rate_prior=(1, 1))
    assert_matches(test, BINARY["aircraft_kilohours"])


SMALL = Events([0.02, 0.03, 0.03, 0.05, 0.08, 0.1, 0.12, 0.33, 0.5])


def likelihood(first, second, change):
    """Of SMALL, with M ~ Gamma(1, 0.05) integrated out."""
    shapes = np.where(SMALL.times <= change[:, None], first[:, None], second[:, None])
    exposure = change**first + 0.5**second - change**second
    return np.prod(shapes * SMALL.times ** (shapes - 1), axis=1) / (0.05 + exposure) ** 10


@pytest.mark.exhaustive
def test_a_window_below_1_with_its_two_branches_matches_plain_monte_carlo():
    rng = np.random.default_rng(0)
    first, second = 1 / np.sqrt(rng.random((2, 2_000_000))) - 1
    changes = rng.uniform(0, 0.5, len(first))
    values = likelihood(first, second, changes)

    def integral(prior, low, high):
        def integrand(b):
            return prior(b) * likelihood(np.array([b]), np.array([b]), np.array([0.2]))[0]

        return integrate.quad(integrand, low, high)[0]

    without = integral(lambda b: 2 / (1 + b) ** 3, 0, 30)
    test = run(SMALL, time_scale=1, rate_prior=(1, 0.05), max_changes=0)[0]
    error = MAX_ERRORS * values.std() / np.sqrt(len(values))
    assert error < 0.02 * values.mean()
    assert test["bayes_factor"] * without == pytest.approx(values.mean(), abs=error)
    assert test["change_time"] == pytest.approx(np.average(changes, weights=values), rel=0.02)
    trends = np.array(
        [
            1 / 0.55**10,
            integral(lambda b: 1 / (np.log(2) * (1 + b)), 0, 1),
            integral(lambda b: 2 / (np.log(4 / 3) * b * (1 + b) * (2 + b)), 1, 30),
        ]
    )
    assert [test[name] for name in TRENDS] == pytest.approx(trends / trends.sum(), abs=1e-6)
    alone = cpjax.fit("trend", SMALL, time_scale=1, rate_prior=(1, 0.05)).to_dict()["tests"][0]
    assert [alone[name] for name in (*TRENDS, "bayes_factor")] == [*map(test.get, TRENDS), None]


@pytest.mark.usefixtures("float64")
def test_a_ridge_that_folds_back_over_the_first_shape_matches_a_dense_grid():
    events, log_end = stepped_events(334, [0.47], [1.0, 0.5]), np.log(1e-3)
    logs, (shape, rate), cut = np.log(events.times) + log_end, (0.01, 1e-40), 113
    log_share = np.log(events.times[cut - 1 : cut + 1].mean())

    def on_grid(x, own):
        return (len(own) + 1) * x + np.expm1(x) * own.sum() + np.log(2 / (1 + np.exp(x)) ** 3)

    first, second = np.linspace(-2, 1, 601)[:, None], np.linspace(-25, 1, 5201)
    exposure = np.exp(np.exp(first) * (log_end + log_share))
    exposure = exposure - np.exp(np.exp(second) * log_end) * np.expm1(np.exp(second) * log_share)
    dense = on_grid(first, logs[:cut]) + on_grid(second, logs[cut:])
    expected = special.logsumexp(dense - (shape + len(logs)) * np.log(rate + exposure), b=0.005**2)
    series = marginals.Series(len(logs), logs.sum(), log_end, shape, rate)
    change = marginals.Change(*np.array([[np.log(-log_share)], [cut], [logs[:cut].sum()]]))
    found = jax.jit(marginals.with_change, static_argnums=(0, 1))(56, True, series, change)
    assert found[0] == pytest.approx(expected, abs=1e-3)


def steps(rates, count=60):
    gaps = np.random.default_rng(0).exponential(np.repeat(1 / np.array(rates), count))
    return Events(np.cumsum(gaps))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["default", "published"])
@pytest.mark.parametrize("rates", [(1, 0.1, 1), (0.1, 1, 0.1)])
def test_two_clear_changes_are_both_found(prior, rates):
    events = steps(rates)
    fit = cpjax.fit("binary-segmentation", events, prior=prior)
    failures_before = np.searchsorted(events.times, fit.to_dict()["change_times"])
    assert all(np.min(np.abs(failures_before - true)) <= 4 for true in (60, 120))
    # The paper's threshold of 1 also splits on weak evidence, and the first cut, which is a mean,
    # may fall between the two changes.
    assert sum((test["bayes_factor"] or 0) > 20 for test in fit.to_dict()["tests"]) in (2, 3)


@pytest.mark.slow
def test_a_tie_at_the_end_is_no_change():
    fit = cpjax.fit("binary-segmentation", Events([*range(1, 40), 40, 40]))
    assert (fit.converged, fit.to_dict()["change_times"]) == (True, [])
    assert "ends on tied failures" in fit.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("rates", "counts"), [((1, 10), (45, 50)), ((1, 4), (30, 120))])
def test_the_default_prior_finds_a_rise_as_one_change(rates, counts):
    events = steps(rates, counts)
    (found,) = cpjax.fit("binary-segmentation", events).to_dict()["change_times"]
    assert abs(np.searchsorted(events.times, found) - counts[0]) <= 4


def test_the_default_prior_ignores_the_time_unit_and_the_origin():
    events = steps((1, 10), 15)
    first, second = run(events), run(Events(7 + 3600 * events.times, start=7))
    assert len(first) > 1
    for one, other in zip(first, second, strict=True):
        assert other["bayes_factor"] == pytest.approx(one["bayes_factor"], rel=1e-4)


def test_a_search_that_is_cut_short_says_so():
    fit = cpjax.fit("binary-segmentation", steps((1, 10), 15), max_changes=0, draws=5)
    assert [("max_changes" in text, "draws" in text) for text in fit.warnings] == [(1, 0), (0, 1)]


@pytest.mark.parametrize("name", ["binary-segmentation", "trend"])
@pytest.mark.parametrize("times", [[], [10], [1, 2, 10, 10]])
def test_little_data_give_an_answer_that_survives_its_file(name, times, tmp_path):
    fit = cpjax.fit(name, Events(times, end=10))
    assert fit.converged
    # So few failures can rule out no trend.
    assert min(fit.to_dict()["tests"][0][trend] for trend in TRENDS) > 0.01
    fit.save(tmp_path / "fit.nc")
    loaded = cpjax.Fit.load(tmp_path / "fit.nc")
    assert (loaded.to_dict(), str(loaded)) == (fit.to_dict(), str(fit))
    assert loaded.plot(tmp_path / "fit.png").axes


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        ([1, 2, 5, 5], {"prior": "published"}, "2 tied failures at 5 make the posterior improper"),
        ([1, 1, 1, 5], {"prior": "published"}, "3 tied failures at 1"),
        ([1, 2, 5], {"kernel": "tuned"}, "no kernels"),
        ([1, 2, 5], {"prior": "published", "rescale": True}, "needs the default prior"),
        (range(1, 30_000), {}, "up to 20,000 failures"),
    ],
)
def test_what_cannot_be_computed_is_refused(times, settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("binary-segmentation", Events(list(times)), **settings)


@pytest.mark.parametrize("command", ["check", "bench"])
def test_there_is_no_sampler_to_check_or_time(command, capsys):
    assert main([command, "binary-segmentation"]) == 2
    assert "no sampler" in capsys.readouterr().err
