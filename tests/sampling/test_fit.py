import dataclasses
import json
import warnings

import h5py
import numpy as np
import pytest
import xarray as xr

import cpjax
from cpjax import Fit, InputError


def test_the_summary_answers_the_question_first(coal_fit):
    lines = str(coal_fit).splitlines()
    assert lines[2].startswith("Is there a change?  Yes")
    assert "Most likely 1" in lines[3]
    assert lines[4].startswith("With other priors?  >0.999 if sceptical")
    assert lines[6].startswith("Now, and before?    The intensity is 0.")
    assert "At 1890-" in lines[10]
    assert "fell" in lines[11]
    for part in (
        "Converged",
        "r_hat",
        "t^(shape - 1)",
        "Prior (default)",
        "Rescaled time",
        "partition 0.",
    ):
        assert part in str(coal_fit)


def test_the_dictionary_is_strict_json_in_the_users_units(coal_fit):
    result = json.loads(json.dumps(coal_fit.to_dict(), allow_nan=False))
    assert (result["model"], result["kernel"], result["converged"]) == ("segments", "tuned", True)
    assert (result["data"]["failures"], result["data"]["censored"]) == (191, 0)
    assert set(result["seconds"]) == {"compile", "sample"}
    columns = {"mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess", "r_hat", "hpd_low", "hpd_high"}
    assert set(result["summary"]["num_changes"]) == columns | {"ess_tail"}
    mean_count = np.arange(len(result["p_changes"])) @ result["p_changes"]
    assert mean_count == pytest.approx(coal_fit.posterior["num_changes"].mean())
    change = result["change_times"][0]["q50"]
    assert result["change_dates"][0]["q50"].startswith("1890")
    # Each segment's mean intensity is close to its failures per day.
    before = np.sum(coal_fit.data.times <= change)
    means = [segment["mean_intensity"]["q50"] for segment in result["segments"]]
    assert means == pytest.approx([before / change, (191 - before) / (40907 - change)], rel=0.05)


def test_the_probability_of_a_change_in_an_interval(coal_fit):
    result, probability = coal_fit.to_dict(), coal_fit.probability_of_change
    assert probability() == np.mean(coal_fit.posterior["num_changes"] > 0)
    low, _, high = result["change_times"][0].values()
    assert probability(low, high, num_changes=1) == pytest.approx(0.95, abs=0.001)
    assert probability("1880-01-01", "1900-01-01") == probability(10592, 17897) > 0.9
    assert probability("1851-01-01", "1855-01-01") < 0.01
    with pytest.raises(InputError, match="after its end"):
        probability(5, 1)
    with pytest.raises(InputError, match="No draw"):
        probability(num_changes=99)


def test_a_short_run_says_that_it_has_not_converged():
    fit = cpjax.fit("segments", cpjax.load("coal"), warmup=0, draws=5, chains=1)
    assert not fit.converged
    assert fit.warnings[0].startswith("Not converged")
    assert "Warning: Not converged" in str(fit)


def test_nan_ratios_are_reported(coal_fit):
    counts = {"birth": {"proposed": 10, "accepted": 1, "nan": 2, "broken": 0, "rate": 0.1}}
    assert "2 of 10 birth" in dataclasses.replace(coal_fit, acceptance=counts).warnings[0]


@pytest.fixture(scope="module")
def saved(coal_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    coal_fit.save(path)
    return path


def assert_same_fit(loaded, fit):
    assert (loaded.to_dict(), str(loaded), loaded.report) == (fit.to_dict(), str(fit), fit.report)
    assert (loaded.dims, loaded.settings, loaded.data.origin) == (
        fit.dims,
        fit.settings,
        fit.data.origin,
    )
    np.testing.assert_equal(loaded.posterior, fit.posterior)
    np.testing.assert_equal(loaded.data.times, fit.data.times)


def test_a_saved_fit_opens_whole(coal_fit, saved):
    assert_same_fit(Fit.load(saved), coal_fit)


def test_a_fit_with_no_events_and_undefined_diagnostics_opens_whole(tmp_path):
    fit = cpjax.fit("segments", cpjax.Events([5], start=5, end=9), draws=2, seed=2**62)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(Fit.load(tmp_path / "fit.nc"), fit)


def test_arviz_opens_the_file_and_agrees(coal_fit, saved):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its own future
        import arviz

        ess = arviz.ess(arviz.from_netcdf(saved), var_names=["num_changes"])
    assert float(ess["num_changes"]) == pytest.approx(
        coal_fit.summary["num_changes"]["ess"], rel=0.01
    )


def test_a_failed_save_leaves_the_old_file(coal_fit, tmp_path, monkeypatch):
    def fail_part_way(_file):
        raise OSError(28, "disk full")

    path = tmp_path / "fit.nc"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", fail_part_way)
    with pytest.raises(OSError, match="disk full"):
        coal_fit.save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_other_files_get_a_clear_message(saved, tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(InputError, match="no file"):
        Fit.load(path)
    path.write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        Fit.load(path)
    xr.Dataset({"x": ("i", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not a cpjax fit"):
        Fit.load(path)
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["cpjax_format_version"] = 99
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Fit.load(path)
