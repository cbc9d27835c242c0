"""Default fits of simulated records that each have a nuisance, and whose truth is known."""

from pathlib import Path

import numpy as np
import pytest

import cpjax
from cpjax import sweeps

pytestmark = pytest.mark.slow


def read(name, **options):
    return cpjax.read(Path(__file__).parent / "records" / f"{name}.csv", **options)


def fitted(data, **settings):
    fit = cpjax.fit("segments", data, **settings)
    assert (fit.converged, fit.warnings) == (True, [])
    return fit, fit.to_dict()


def holds(interval, truth):
    low, _, high = list(interval.values())[:3]
    return low < truth < high


def test_a_yearly_cycle_is_no_change():
    fit, results = fitted(read("seasonal_months"))
    factors = np.exp(fit.settings["cycles"]["year"])
    assert (factors.min(), factors.max()) == pytest.approx((0.5, 1.5), abs=0.12)
    assert results["p_change"] < 0.9
    assert results["likeliest_count"] in (0, 2)


def test_quiet_weekends_are_no_change_and_enter_the_forecast(tmp_path):
    fit, results = fitted(read("weekend_errors"))
    assert (results["pattern"], results["allowed_for"][0]) == ("steady", "a cycle over the week")
    fit.save(tmp_path / "fit.nc")
    loaded = cpjax.Fit.load(tmp_path / "fit.nc")
    # The record ends on a Sunday.
    means = [loaded.forecast(days).to_dict()["failures"]["mean"] for days in (5, 7)]
    assert means == pytest.approx([150, 166], rel=0.04)
    assert loaded.check_model().passed


def test_a_step_shows_through_a_weekly_cycle():
    fit, results = fitted(read("weekend_errors_step"))
    (change,) = results["changes"]
    assert fit.probability_of_change("2025-02-25", "2025-03-04") > 0.95
    assert holds(change["size"]["ratio"], 1.4)
    assert results["latest_direction"] == "up"


def test_a_modest_step_is_not_steady():
    assert fitted(read("modest_step"))[1]["p_steady"] < 0.1


def test_a_smooth_rise_is_a_drift():
    fit, results = fitted(read("steady_rise"))
    assert (results["pattern"], results["p_steady"] < 0.001) == ("drifting", True)
    assert fit.plot(None).get_suptitle().splitlines()[1].startswith("Is it steady? No, it drifts")


def test_two_vintages_are_no_change():
    fit, results = fitted(read("fleet_two_vintages"))
    frailties, is_young = np.array(fit.settings["frailties"]), fit.data.ends < 500
    assert frailties[is_young].mean() / frailties[~is_young].mean() == pytest.approx(4, rel=0.3)
    assert results["pattern"] == "steady"
    assert fit.check_model().passed


def test_inspections_are_no_change():
    fit, results = fitted(read("inspected_lifetimes"))
    assert results["pattern"] == "steady"
    assert holds(results["level_now"], 0.0005)
    assert fit.settings["inspections"] == [250, 500, 750, 1000, 1250, 1500]
    assert fit.check_model().passed


def test_wear_out_is_a_drift_on_which_hazard_gives_no_verdict():
    fit, results = fitted(data := read("wearout_lifetimes"))
    assert results["pattern"] == "drifting"
    assert holds(fit.forecast(age=300).to_dict()["ages"][0]["reliability"], 0.975)
    wrong = cpjax.fit("hazard", data)
    assert wrong.to_dict()["p_change"] is None
    assert "segments" in wrong.to_dict()["withheld"]
    assert "Is there a change?" not in str(wrong)
    with pytest.raises(cpjax.InputError, match=r"no forecast.*segments"):
        wrong.forecast(age=300)


@pytest.mark.parametrize(
    ("name", "column", "part"),
    [
        ("benchmark_spikes", "runtime_s", "2 outliers"),
        ("ar1_vibration", "vibration", "correlated noise"),
        ("rounded_seconds", "build_minutes", "rounding to 1"),
    ],
)
def test_awkward_noise_is_no_change(name, column, part):
    fit, results = fitted(read(name, value=column))
    assert (results["likeliest_count"], results["allowed_for"][0]) == (0, part)
    assert holds(fit.forecast().to_dict()["value"], np.median(fit.data.values))
    if "correlation" in results["shared"]:
        assert holds(results["shared"]["correlation"], 0.7)


def test_wear_along_a_line_is_one_slope():
    fit, results = fitted(read("linear_wear", value="wear_mm"))
    assert results["pattern"] == "drifting"
    assert holds(results["segments"][0]["slope"], 0.0051)
    forecast = fit.forecast(100).to_dict()
    assert forecast["value"]["median"] - forecast["mean"]["median"] == pytest.approx(0.51, abs=0.02)
    assert fit.check_model().passed


def test_a_jump_in_the_scatter_is_a_change():
    fit, results = fitted(read("variance_jump", value="jitter_ms"))
    (change,) = results["changes"]
    assert fit.probability_of_change("2025-02-20", "2025-02-28") > 0.95
    assert holds(change["size"]["sd"]["before"], 1.1)
    assert holds(change["size"]["sd"]["after"], 4.4)


def test_coal_keeps_its_change():
    fit, results = fitted(cpjax.load("coal"))
    assert fit.probability_of_change("1884-01-01", "1898-01-01") > 0.95
    assert results["pattern"] == "stepped"


@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_the_prior_does_not_crush_a_short_and_intense_segment(factor):
    gaps = np.random.default_rng(0).exponential(np.repeat([1, 1 / factor], 100))
    _, results = fitted(cpjax.Events(gaps.cumsum()), intensity="constant")
    assert holds(results["level_now"], 1 / gaps[100:].mean())
    (change,) = [each for each in results["changes"] if each["probability"] > 0.5]
    assert change["time"]["q50"] == pytest.approx(gaps[:100].sum(), abs=0.1)


def test_forty_clear_changes_are_all_found():
    means = np.repeat(np.resize([10, 40], 41), 10)
    fit, results = fitted(
        cpjax.Counts(np.random.default_rng(0).poisson(means)), intensity="constant"
    )
    assert (results["likeliest_count"], fit.settings["likelihood"]) == (40, "poisson")


@pytest.mark.exhaustive
def test_a_cap_that_the_pilot_set_too_low_is_raised(monkeypatch, tmp_path):
    monkeypatch.setattr("cpjax.models.segments.auto.pilot.room_for", lambda *_: {"max_changes": 5})
    data = cpjax.Counts(np.repeat(np.resize([10, 60], 9), 5))
    named = {"likelihood": "poisson", "intensity": "constant"}
    fit, results = fitted(data, checkpoint=tmp_path / "fit.nc", **named)
    assert (results["likeliest_count"], fit.run["asked"]) == (8, {"max_changes": 5})
    again = cpjax.fit("segments", data, checkpoint=tmp_path / "fit.nc", **named)
    np.testing.assert_array_equal(again.posterior["log_rate"], fit.posterior["log_rate"])
    (row,) = sweeps.run(sweeps.grid("segments", data, **named), tmp_path / "sweep").itertuples()
    assert (row.latest_time, row.latest_direction, row.message) == (40, "down", None)
    assert row.latest_size == pytest.approx(1 / 6, rel=0.05)


def test_scattered_counts_get_the_negative_binomial_in_nhpp_growth():
    generator = np.random.default_rng(0)
    means = 40 * np.exp(-np.arange(60) / 20) * generator.gamma(3, 1 / 3, 60)
    results = cpjax.fit("nhpp-growth", cpjax.Counts(generator.poisson(means))).to_dict()
    assert (results["settings"]["likelihood"], results["warnings"]) == ("negative_binomial", [])
