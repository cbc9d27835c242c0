"""Files that a release stored open whole. Never write these again: add new ones beside them."""

import json
import lzma
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import cpjax
from cpjax import Fit, InputError, sweeps
from cpjax.cli import main
from cpjax.models import MODELS
from tests.released import own_code, record
from tests.support import MAX_ERRORS, assert_mean, by_tier

HERE = Path(__file__).parent
RELEASES = ["28deedf", "12c3940"]
CONTENTS = {
    f"{release}/{name}": contents
    for release in RELEASES
    for name, contents in json.loads((HERE / release / "contents.json").read_text()).items()
}
SAMPLED = [name for name in CONTENTS if record.FITS.get(Path(name).name, [None])[0] in MODELS]

pytestmark = pytest.mark.filterwarnings("ignore:.*other library versions")


@pytest.fixture
def stored(tmp_path):
    """The path of a copy of a fit file that a release wrote, by its name."""

    def unpack(name):
        path = tmp_path / "stored.nc"
        path.write_bytes(lzma.decompress((HERE / f"{name}.nc.xz").read_bytes()))
        return path

    return unpack


def test_a_fit_of_format_1_opens_whole():
    fit = Fit.load(HERE / "fit_1.nc")
    assert (fit.model, len(fit.data), fit.num_draws, fit.snapshot.step) == ("moranda", 34, 20, 320)
    assert fit.summary["ratio"]["mean"] == pytest.approx(fit.posterior["ratio"].mean())
    assert "The next failure comes after" in str(fit)
    assert fit.forecast(100).to_dict()["failures"]["high"] > 0


def test_a_sweep_of_format_1_opens_and_counts_as_finished(tmp_path):
    folder = shutil.copytree(HERE / "sweep_1", tmp_path / "sweep")
    cells = sweeps.grid("moranda", "ntds", replicates=2)
    table = sweeps.run(cells, folder, warmup=20, scheduler="never asked")
    assert table["seed"].tolist() == [cell.seed(0) for cell in cells]
    assert table["status"].tolist() == ["ok", "ok"]


@pytest.mark.parametrize("name", CONTENTS)
def test_a_stored_fit_says_what_it_said(name, stored, tmp_path):
    fit = Fit.load(stored(name))
    assert record.contents(fit) == CONTENTS[name]
    fit.save(tmp_path / "again.nc")
    assert record.contents(Fit.load(tmp_path / "again.nc")) == CONTENTS[name]


@pytest.mark.filterwarnings("ignore:This fit is from another version")
@pytest.mark.parametrize(
    "name",
    by_tier(
        SAMPLED,
        slow=[
            *(f"28deedf/{name}" for name in ("segments_events", "hazard", "hmm", "growth")),
            *(f"12c3940/{name}" for name in ("segments_events", "hazard", "hmm", "growth")),
            "12c3940/own_likelihood",
        ],
    ),
)
def test_a_stored_fit_forecasts_and_extends_with_draws_from_its_posterior(name, stored, tmp_path):
    model, data, settings = record.FITS[Path(name).name]
    own = {"likelihood": own_code.waits} if "own" in name else {}
    fit = Fit.load(stored(name), **own)
    assert len(fit.plot(tmp_path / "fit.png").axes) == len(fit.report.panels)
    if fit.data.kind != "measurements" and "pass_rates" not in name:
        values = fit.forecast().to_dict()
        band = values["failures"] if "failures" in values else values["ages"][0]["reliability"]
        assert band["low"] < band["high"]

    longer = fit.extend(1000)
    for quantity, draws in fit.posterior.items():
        np.testing.assert_array_equal(longer.posterior[quantity][:, :5], draws)
    if model == "segments":  # A stored fit keeps its model, which a new one now has to name.
        settings = {
            x: fit.settings[x] for x in ("likelihood", "intensity") if x in fit.settings
        } | settings
    new = cpjax.fit(model, record.load(data), chains=8, draws=1000, seed=1, **settings)
    ours, theirs = (each.summary["log_likelihood"] for each in (longer, new))
    error = np.hypot(ours["mcse"], theirs["mcse"])
    assert abs(ours["mean"] - theirs["mean"]) < MAX_ERRORS * error < ours["sd"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_checkpoint_runs_on_to_the_right_posterior(release, stored):
    path, data = stored(f"{release}/checkpoint"), cpjax.load("aircraft")
    assert 0 < Fit.load(path).snapshot.step < record.CHECKPOINTED["warmup"]
    fit = cpjax.fit("segments", data, checkpoint=path, **record.CHECKPOINTED)
    assert (fit.num_draws, fit.converged) == (300, True)
    exact = cpjax.quadrature(
        "segments", data, max_changes=3, likelihood="poisson", intensity="power_law"
    ).p_changes[0]
    assert_mean(fit.posterior["num_changes"] == 0, exact, precision=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_an_unfinished_sweep_keeps_its_rows_and_gains_the_rest(release, tmp_path):
    folder = shutil.copytree(HERE / release / "sweep", tmp_path / "sweep")
    before = sweeps.load(folder)
    table = sweeps.run(record.study(), folder, **record.STUDY_OPTIONS)
    assert (len(before), list(table["kernel"])) == (1, ["tuned", "published"])
    kept = before.drop(columns="message")
    assert table.iloc[:1][kept.columns].equals(kept)
    error = np.sqrt(np.sum(0.25 / table["ess"]))
    assert abs(np.diff(table["p_change"])[0]) < MAX_ERRORS * error < 0.15


@pytest.mark.slow
def test_a_sweep_of_ones_own_code_goes_on_with_a_warning_and_then_knows_that_code(tmp_path):
    folder = shutil.copytree(HERE / "12c3940/own_sweep", tmp_path / "sweep")
    before = sweeps.load(folder)
    with pytest.warns(UserWarning, match="another version of cpjax|other library versions") as seen:
        table = record.run_own_study(folder)
    assert sum("by name only" in str(each.message) for each in seen) == 2
    assert (len(before), len(table), table["covers"].count()) == (1, 33, 33)
    assert table["ratio.mean"].iloc[-1] == before["ratio.mean"].item()

    def covers(fit, truth):
        return {"covers": 1.0}

    assert len(record.run_own_study(folder)) == 33
    with pytest.raises(InputError, match="other code for its measure"):
        record.run_own_study(folder, covers)


def test_the_commands_that_made_an_out_folder_may_replace_it(tmp_path, capsys):
    with tarfile.open(HERE / "12c3940/out.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    out = tmp_path / "out"
    fit, forecast, _ = (command.format(out=out).split() for command in record.OUT_COMMANDS)
    assert main([*fit, "--seed", "1"]) == 2
    assert "differs in seed" in capsys.readouterr().err
    assert (main(forecast), main(fit)) == (0, 0)
    assert sorted(path.name for path in out.iterdir()) == ["fit.nc", "fit.png", "summary.json"]


def test_a_fit_whose_code_cannot_be_compared_is_not_replaced(stored, tmp_path, capsys):
    stored("12c3940/own_likelihood").rename(tmp_path / "fit.nc")
    (tmp_path / "waits.csv").write_text("value\n9\n12\n7\n15\n0.4\n1\n0.2\n0.6\n")
    command = (
        f"fit segments {tmp_path}/waits.csv --value value --chains 8 --draws 5 --out {tmp_path}"
    )
    assert main([*command.split(), "--set", f"likelihood={own_code.__file__}:waits"]) == 2
    assert "no telling whether it has the same code" in capsys.readouterr().err
