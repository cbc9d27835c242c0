"""The built-in likelihoods for measurements and for pass-or-fail batches, as users meet them."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cpjax
from cpjax import Counts, Fit, InputError, Measurements, sweeps
from cpjax.cli import main
from tests.support import MAX_ERRORS, assert_counts

pytestmark = pytest.mark.usefixtures("plain_models")

YEARS = np.arange(1951, 2011)
WEAR = np.random.default_rng(0).normal(np.where(YEARS <= 1975, 10.0, 7.0), 0.6)


@pytest.fixture(scope="module")
def wear_fit():
    return cpjax.fit("segments", Measurements(WEAR, YEARS, name="wear $x$"))


@pytest.mark.slow
def test_a_normal_fit_speaks_of_its_mean_in_the_unit_of_the_data(wear_fit):
    found, text = wear_fit.to_dict(), str(wear_fit)
    assert (found["settings"]["likelihood"], found["converged"]) == ("normal", True)
    assert found["change_times"][0]["q50"] == 1975.5
    size = found["change_sizes"][0]["mean"]
    assert size["before"]["q50"] == pytest.approx(WEAR[:25].mean(), abs=0.02)
    assert size["difference"]["q2.5"] < -3 < size["difference"]["q97.5"]
    assert found["shared"]["sd"]["q2.5"] < 0.6 < found["shared"]["sd"]["q97.5"]
    assert "Between 1975 and 1976" in text
    assert "the mean fell" in text
    assert not {"failure", "intensity", "MTBF"} & set(text.replace(":", " ").split())
    assert wear_fit.report.panels[0].y_label == "wear $x$"


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (-1e6, 0), (1, 1e9)])
def test_the_default_prior_ignores_the_unit_and_the_origin(wear_fit, scale, shift):
    fit = cpjax.fit("segments", Measurements(scale * WEAR + shift, 60 * YEARS), seed=1)
    for name, factor, offset in (
        ("num_changes", 1, 0),
        ("mean_at[0]", scale, shift),
        ("sd", abs(scale), 0),
    ):
        ours, base = fit.summary[name], wear_fit.summary[name]
        error = np.hypot(ours["mcse"] / factor, base["mcse"])
        assert abs((ours["mean"] - offset) / factor - base["mean"]) < MAX_ERRORS * error < 0.03


def test_a_fit_of_measurements_survives_its_file_and_extends_as_one_run(wear_fit, tmp_path):
    cpjax.fit("segments", wear_fit.data, draws=600).save(tmp_path / "fit.nc")
    longer = Fit.load(tmp_path / "fit.nc").extend(400)
    np.testing.assert_equal(longer.posterior, wear_fit.posterior)
    assert longer.to_dict() | {"seconds": 0} == wear_fit.to_dict() | {"seconds": 0}
    assert len(longer.plot(tmp_path / "fit.png").axes) == 4


def test_chains_that_other_code_stored_keep_nothing_but_their_positions(wear_fit):
    """A weight that was cached under another table would hold a chain for ever."""
    stored = wear_fit.snapshot
    is_weight = [leaf.ndim == 1 and leaf.dtype == float for leaf in stored.states]
    weight = np.flatnonzero(is_weight)[-2]  # the log likelihood follows it
    states = [leaf + 1e6 if i == weight else leaf for i, leaf in enumerate(stored.states)]

    def accepted(source):
        snapshot = stored._replace(states=states, source=source)
        longer = Fit.from_record(replace(wear_fit, snapshot=snapshot)).extend(5)
        return np.mean(np.diff(longer.posterior["sd"][:, -6:]) != 0)

    assert accepted(stored.source) < 0.3 < 0.6 < accepted("")


def test_what_is_for_failures_is_refused_plainly(wear_fit):
    for attempt, message in [
        (lambda: wear_fit.forecast(exposure=3), "exposure to come is for counts"),
        (lambda: wear_fit.forecast(age=3), "An age is for lifetimes"),
        (lambda: cpjax.simulate("segments", end=9.5, likelihood="normal"), "a whole number"),
        (lambda: cpjax.fit("hazard", wear_fit.data), "fits lifetimes"),
        (lambda: cpjax.compare([wear_fit] * 2, method="predictive"), "Predictive scores need"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (WEAR, {"intensity": "constant"}, "intensity applies only with likelihood=poisson"),
        (
            WEAR,
            {"degrees_of_freedom": 4},
            "only with likelihood=student_t, and this fit's is normal",
        ),
        (WEAR, {"likelihood": "student_t", "own_variance": True}, "only with likelihood=normal"),
        (WEAR, {"prior": "published"}, "published prior is for an intensity"),
        (WEAR, {"kernel": "published"}, "published kernel is for likelihood=poisson"),
        (WEAR, {"likelihood": "poisson"}, "fits events or fleet or counts or lifetimes"),
        (WEAR, {"likelihood": "student"}, "Did you mean 'student_t'"),
        (WEAR, {"likelihood": 3}, "must be a name or a cpjax.SegmentLikelihood"),
        (WEAR, {"variance_prior": (1, 0)}, "variance_prior must be two positive numbers"),
        ([5.0] * 9, {}, "from 5 to 5, which gives the default prior no usable scale"),
        ([1.0, 2.0], {"num_changes": 2}, "room for at most 1 changes"),
        (Counts([1, 2]), {"likelihood": "binomial"}, "needs the number of trials"),
        (cpjax.load("coal"), {"likelihood": "normal"}, "fits measurements, but these data are"),
    ],
)
def test_settings_and_data_that_do_not_go_together_are_refused(data, settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("segments", data if hasattr(data, "kind") else Measurements(data), **settings)


@pytest.mark.parametrize(
    ("values", "times"),
    [
        ([1.0, 2.0], None),
        ([5.0] * 30 + [6.0] * 30, None),
        (np.round(WEAR), None),
        (WEAR, np.repeat(np.arange(20), 3)),
        (WEAR + 1e5 * (YEARS > 1990), None),
        (WEAR, np.datetime64("2024-01-01") + (np.arange(60) ** 2).astype("m8[D]")),
    ],
    ids=["two", "no noise", "rounded", "shared times", "a vast step", "dates"],
)
def test_awkward_series_converge(values, times):
    fit = cpjax.fit("segments", data := Measurements(values, times))
    assert fit.converged, fit.verdict
    assert "null" not in json.dumps([fit.to_dict()[key] for key in ("summary", "segments")])
    changes = np.unique(fit.change_times[np.isfinite(fit.change_times)])
    assert np.isclose(changes[:, None], data.boundaries()[1:-1]).any(axis=1).all()


def test_measurements_from_the_command_line(tmp_path, capsys):
    rows = "".join(f"{year};{value:.2f};x\n" for year, value in zip(YEARS, WEAR, strict=True))
    (path := tmp_path / "wear.csv").write_text("Year;Wear (mm);Note\n" + rows)
    assert main(["fit", "segments", str(path), "--value", "wear", "--out", str(tmp_path)]) == 0
    assert "60 measurements of Wear (mm) from 1951 to 2010" in capsys.readouterr().out
    assert main(["forecast", str(tmp_path)]) == 0
    assert "The next measurement" in capsys.readouterr().out


WITH_OUTLIERS = Measurements(WEAR + 12 * np.isin(YEARS, (1960, 1992, 2001)), YEARS)


@pytest.mark.exhaustive
def test_student_t_passes_over_outliers_that_normal_takes_for_changes():
    fit = cpjax.fit("segments", WITH_OUTLIERS, likelihood="student_t")
    assert (fit.converged, fit.to_dict()["likeliest_count"]) == (True, 1)
    assert fit.probability_of_change(1975, 1976) > 0.9
    normal = cpjax.quadrature("segments", WITH_OUTLIERS, likelihood="normal")
    assert np.argmax(normal.p_changes) == 7  # two more for each outlier


@pytest.mark.exhaustive
def test_chains_leave_the_minor_mode_in_which_outliers_pass_for_a_wide_noise():
    fit = cpjax.fit("segments", WITH_OUTLIERS)
    exact = cpjax.quadrature("segments", WITH_OUTLIERS)
    assert_counts(fit.posterior["num_changes"], exact.p_changes, precision=0.01)


@pytest.mark.exhaustive
def test_student_t_resolves_a_step_that_dwarfs_the_noise():
    data = Measurements(WEAR + 1e4 * (YEARS > 1990), YEARS)
    fit = cpjax.fit("segments", data, likelihood="student_t")
    assert (fit.converged, fit.acceptance["partition"]["rate"] > 0.5) == (True, True)
    assert fit.probability_of_change(1990, 1991) == 1


@pytest.mark.exhaustive
def test_batches_from_the_command_line(tmp_path, capsys):
    failed = np.random.default_rng(0).binomial(200, np.repeat([0.02, 0.1], 12))
    rows = "".join(f"{lot},{count},200\n" for lot, count in enumerate(failed, 1))
    (path := tmp_path / "lots.csv").write_text("lot,bad,tested\n" + rows)
    command = ["fit", "segments", str(path), "--count", "bad", "--trials", "tested"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert "the failure probability rose" in capsys.readouterr().out
    fit = Fit.load(tmp_path / "fit.nc")
    assert (fit.to_dict()["change_times"][0]["q50"], fit.data.trials.sum()) == (12, 4800)
    assert main([*command, "--set", "likelihood=poisson", "--set", "intensity=constant"]) == 0
    assert "does not use the trials" in capsys.readouterr().out


def steady(seed):
    return Measurements(np.random.default_rng(seed).normal(50, 3, 100))


@pytest.mark.exhaustive
def test_steady_series_seldom_show_a_change(tmp_path):
    table = sweeps.run(sweeps.grid("segments", {"steady": steady}, replicates=200), tmp_path)
    assert set(table["status"]) == {"ok"}
    assert np.mean(table["p_change"] > 0.9) <= 0.03
    assert "failures" not in table
