import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cpjax
from cpjax import Counts, Events, Fit, Fleet, InputError, Lifetimes
from cpjax.cli import main

NTDS = cpjax.load("ntds")
STEADY = {
    "likelihood": "poisson",
    "intensity": "constant",
    "num_changes": 0,
    "rate_prior": (2, 3),
    "time_scale": 1,
}


def test_a_constant_rate_has_the_forecast_of_its_closed_form():
    fit = cpjax.fit("segments", NTDS, **STEADY)
    found, (shape, rate) = fit.forecast(300, level=0.9).to_dict(), (2 + 34, 3 + 849)
    # Quantiles of 2,000 draws, of a quantity that varies by 17%, are good to about 1%.
    for name, law in {
        "intensity": stats.gamma(shape, scale=1 / rate),
        "mtbf": stats.invgamma(shape, scale=rate),
        "time_to_next": stats.lomax(shape, scale=rate),
    }.items():
        assert list(found[name].values()) == pytest.approx(law.ppf([0.05, 0.5, 0.95]), rel=0.04)
    counts = stats.nbinom(shape, rate / (rate + 300))
    assert [*found["failures"].values()][:3] == pytest.approx(counts.ppf([0.05, 0.5, 0.95]), abs=1)


@pytest.mark.exhaustive
def test_a_fleets_forecast_adds_up_its_systems_and_a_hazards_matches_its_closed_form():
    fleet = cpjax.fit("segments", Fleet([Events([1, 2], 5), Events([], 3)]), **STEADY)
    assert fleet.forecast(1).to_dict()["failures"]["p_none"] == pytest.approx(
        (11 / 13) ** 4, abs=0.02
    )
    lives = cpjax.fit("segments", Lifetimes([1, 2, 5], [1, 1, 0]), **STEADY)
    reliability = lives.forecast(age=2).to_dict()["ages"][0]["reliability"]
    assert reliability["mean"] == pytest.approx((11 / 13) ** 4, abs=0.02)
    assert "extrapolates" in lives.forecast(age=[2, 9]).warnings[-1]


@pytest.mark.slow
def test_a_saved_fit_forecasts_and_is_checked_from_the_command_line(coal_fit, tmp_path, capsys):
    coal_fit.save(tmp_path / "fit.nc")
    assert main(["forecast", str(tmp_path), "--horizon", "1973-01-01", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == coal_fit.forecast(3653).to_dict()
    assert main(["diagnose", str(tmp_path), "--out", str(tmp_path)]) == 0
    assert "No sign of misfit" in capsys.readouterr().out
    assert {path.stem for path in tmp_path.glob("*.png")} == {"residuals", "trace", "ranks"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": "1950-01-01"}, "not after the end"),
        ({"horizon": -1}, "positive"),
        ({"age": 5}, "for lifetimes"),
        ({"at": 5}, "no covariates"),
        ({"level": 90}, "below 1"),
    ],
)
def test_a_bad_question_is_refused(coal_fit, options, message):
    with pytest.raises(InputError, match=message):
        coal_fit.forecast(**options)


def test_a_fit_with_no_draws_points_to_a_model_that_forecasts():
    with pytest.raises(InputError, match=r"no draws to forecast from.*segments"):
        cpjax.fit("trend", NTDS).forecast()


def test_the_check_flags_clusters_regularity_and_a_missed_change():
    generator = np.random.default_rng(0)
    clustered = np.cumsum(generator.gamma(0.3, size=150))
    for times, words in {
        tuple(clustered): "clustered",
        tuple(np.cumsum(generator.gamma(4, size=150))): "more regular",
        tuple(cpjax.load("coal").times / 365): "runs ahead",
    }.items():
        result = cpjax.fit("segments", Events(times), **STEADY).check_model()
        assert (result.passed, words in result.to_dict()["verdict"]) == (False, True)


@pytest.mark.exhaustive
def test_the_check_of_lifetimes_tells_wear_out_from_a_constant_hazard():
    for shape in (1, 3):
        ages = np.random.default_rng(0).weibull(shape, 60)
        lives = Lifetimes(np.minimum(ages, 1.2), ages < 1.2)
        assert cpjax.fit("segments", lives, **STEADY).check_model().passed == (shape == 1)


def test_one_step_ahead_scores_equal_their_closed_form():
    priors = {"near": (2, 60), "far": (40, 40)}
    fits = {n: cpjax.fit("segments", NTDS, **STEADY | {"rate_prior": p}) for n, p in priors.items()}
    result, gaps, seen = cpjax.compare(fits, last=3), np.diff(NTDS.times)[-3:], np.arange(31, 34)
    assert (result.best, result.to_dict()["method"]) == ("near", "one-step-ahead")
    exact = stats.lomax.logpdf(gaps, 2 + seen, scale=60 + NTDS.times[seen - 1]).sum()
    # The longest gap's density varies by a factor of about 15 between 2,000 draws.
    assert result.to_dict()["fits"][0]["score"] == pytest.approx(exact, abs=0.5)
    with pytest.raises(InputError, match="same data"):
        cpjax.compare([fits["near"], dataclasses.replace(fits["far"], data=Events([1]))])


@pytest.mark.exhaustive
def test_the_evidence_is_used_where_every_model_has_it():
    fits = [cpjax.fit(name, NTDS, prior="published") for name in ("moranda", "jelinski-moranda")]
    result = cpjax.compare(fits)
    assert (result.best, result.to_dict()["method"]) == ("jelinski-moranda", "evidence")
    chance = result.to_dict()["fits"][0]["probability"]
    assert chance == pytest.approx(1 / (1 + np.exp(130.8372 - 133.3501)), abs=0.003)
    hmm = cpjax.fit("hmm", NTDS, prior="published", rate_prior=(1, 10))
    ranked = cpjax.compare([fits[0], hmm], method="evidence").to_dict()["fits"]
    assert (ranked[0]["name"], ranked[0]["score"]) == ("hmm", pytest.approx(-133.0027, abs=0.1))
    with pytest.raises(InputError, match=r"cannot be used for hmm.*all but improper"):
        cpjax.compare([fits[0], cpjax.fit("hmm", NTDS, prior="published")], method="evidence")


@pytest.mark.exhaustive
def test_the_plot_of_a_comparison_names_its_fits_as_text(tmp_path):
    fits = {f"${name}_$": cpjax.fit(name, NTDS) for name in ("moranda", "jelinski-moranda")}
    (axes,) = cpjax.compare(fits).plot(tmp_path / "comparison.png").axes
    assert [x.get_text() for x in axes.get_xticklabels()] == ["$jelinski-moranda_$", "$moranda_$"]


@pytest.mark.exhaustive
def test_leave_one_out_scores_equal_their_closed_form():
    lives = cpjax.load("insulation")
    fits = [cpjax.fit("segments", lives, **STEADY), cpjax.fit("hazard", lives)]
    result = cpjax.compare(fits).to_dict()
    exact = stats.lomax.logpdf(lives.times, 13, scale=3 + lives.exposure - lives.times).sum()
    scores = {entry["name"]: entry["score"] for entry in result["fits"]}
    assert (result["method"], scores["segments"]) == (
        "leave-one-out",
        pytest.approx(exact, abs=0.1),
    )
    with_last = cpjax.compare(fits, last=5).to_dict()
    assert with_last["fits"] == result["fits"]
    (added,) = set(with_last["warnings"]) - set(result["warnings"])
    assert "last is ignored" in added


@pytest.mark.slow
def test_a_users_text_stays_text_in_plots_and_notebooks(tmp_path):
    motors, name = cpjax.load("motorettes"), r"<b>$\oops{$</b>"
    lives = Lifetimes(motors.times, motors.event, covariates={name: motors.covariates["temp_c"]})
    fit = cpjax.fit("two-stage", lives, draws=50)
    for result in (fit, fit.forecast(at=150)):
        assert "<b>" not in result._repr_html_()
        assert "&lt;b&gt;" in result._repr_html_()
    for plot in (fit.plot_trace, fit.plot_ranks):
        assert name in plot(tmp_path / "a.png", [f"coefficient[{name}]"]).axes[0].get_title("left")
    assert fit.check_model().plot(tmp_path / "b.png").axes[0].get_title("left").startswith("Cox")


def test_a_notebook_shows_the_answer_and_the_figure(coal_fit):
    shown = dataclasses.replace(coal_fit, model="<b>$x^$")._repr_html_()
    assert ("Is there a change?" in shown, "data:image/png" in shown, "<b>" in shown) == (1, 1, 0)


ages = st.lists(st.floats(1e-3, 1e6), min_size=1, max_size=6)
names = st.text(max_size=6)
dates = st.lists(st.datetimes(), min_size=2, max_size=5, unique=True)
events = ages.map(Events) | dates.map(Events)
any_data = st.one_of(
    events,
    st.dictionaries(names, ages.map(Events), min_size=1, max_size=3).map(Fleet),
    st.lists(dates.map(Events), min_size=1, max_size=3).map(Fleet),
    st.lists(st.integers(0, 10**9), min_size=1, max_size=6).map(Counts),
    st.builds(lambda times, name: Lifetimes(times, covariates={name: times}), ages, names),
)


@given(any_data, st.lists(st.floats(), min_size=4, max_size=4), names)
@settings(max_examples=30)
def test_any_data_and_draws_survive_the_file(coal_fit, tmp_path_factory, data, draws, note):
    path, data.notes = tmp_path_factory.getbasetemp() / "any.nc", (note,)
    small = {"posterior": {"x": np.reshape(draws, (2, 2))}, "dims": {"x": []}, "snapshot": None}
    fit = dataclasses.replace(coal_fit, data=data, **small)
    fit.save(path)
    loaded = Fit.load(path)
    assert (loaded.to_dict(), loaded.data.fingerprint()) == (fit.to_dict(), data.fingerprint())
    np.testing.assert_equal(loaded.posterior, fit.posterior)
