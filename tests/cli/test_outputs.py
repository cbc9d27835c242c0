"""A command replaces only its own results, and leaves nothing stale beside a new fit."""

import json
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
import xarray as xr

from cpjax import Fit
from cpjax.cli import main
from cpjax.sampling import blocks

FIT = "fit moranda ntds --chains 8 --draws 20"
FIT_FILES = {"fit.nc", "fit.png", "summary.json"}


def run(command, out):
    return main([*command.split(), "--out", str(out)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert [run(each, out) for each in (FIT, f"forecast {out}", f"diagnose {out}")] == [0, 0, 0]
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


@pytest.fixture
def assert_refused(monkeypatch, capsys):
    def check(command, out, message):
        before = contents(out)
        with monkeypatch.context() as patch:
            patch.setattr(blocks.Chains, "__init__", lambda *_: pytest.fail("it began to sample"))
            assert run(command, out) == 2
        (line,) = capsys.readouterr().err.splitlines()[-1:]
        assert (message in line, "--overwrite" in line) == (True, True), line
        assert contents(out) == before

    return check


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (FIT.replace("ntds", "aircraft"), "differs in data"),
        (FIT.replace("moranda", "goel-okumoto"), "differs in model"),
        (f"{FIT} --set ratio_prior=9,1", "differs in ratio_prior"),
        (f"{FIT} --seed 1", "differs in seed"),
        (FIT.replace("20", "10"), "already holds 20 draws"),
        ("fit trend aircraft", "differs in model"),
    ],
)
def test_another_fit_is_refused_before_it_samples(command, message, out, assert_refused):
    assert_refused(command, out, message)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((FIT, name) for name in sorted(FIT_FILES)),
        ("forecast {fit}", "forecast.json"),
        ("diagnose {fit}", "trace.png"),
        ("compare {fit} {fit}/fit.nc", "comparison.json"),
        ("check moranda --calibration", "ranks.png"),
        ("bench moranda", "bench.json"),
        ("bench --suite", "suite.png"),
    ],
)
def test_a_users_own_file_is_refused(command, name, finished, tmp_path, assert_refused):
    (tmp_path / name).write_text('{"model": "mine"}')
    assert_refused(command.format(fit=finished), tmp_path, name)


def test_so_is_a_users_figure_beside_cpjaxs_results(out, assert_refused):
    plt.figure().savefig(out / "fit.png")
    plt.close("all")
    assert_refused(FIT, out, "fit.png was not written by this command")


@pytest.mark.parametrize("command", [FIT, FIT.replace("20", "30"), f"{FIT} --seed 1 --overwrite"])
def test_a_new_fit_leaves_no_old_result_and_every_other_file(command, out):
    (out / "notes.txt").write_text("mine")
    assert run(command, out) == 0
    assert set(contents(out)) == FIT_FILES | {"notes.txt"}
    assert json.loads((out / "summary.json").read_text()) == Fit.load(out / "fit.nc").to_dict()


def test_results_of_two_fits_do_not_mix(out, tmp_path, assert_refused):
    other = tmp_path / "other"
    assert run(f"{FIT} --seed 1", other) == 0
    assert run(f"forecast {out} --horizon 50", out) == 0
    assert_refused(f"forecast {other}", out, "differs in seed")
    (out / "fit.nc").unlink()
    assert_refused(f"{FIT} --seed 1", out, "summary.json is that of another fit")
    (out / "summary.json").unlink()
    assert_refused(f"forecast {other}", out, "forecast.json comes from another fit")


def test_a_second_fit_is_refused_while_the_first_runs(tmp_path, monkeypatch, capsys):
    advance, statuses = blocks.Chains.advance, []

    def start_another(*arguments):
        monkeypatch.undo()
        statuses.append(run(f"{FIT} --seed 1", tmp_path))
        return advance(*arguments)

    monkeypatch.setattr(blocks.Chains, "advance", start_another)
    assert (run(FIT, tmp_path), statuses) == (0, [2])
    assert "Another cpjax command is writing" in capsys.readouterr().err
    assert Fit.load(tmp_path / "fit.nc").run["seed"] == 0


def test_a_comparison_is_deleted_with_its_fit(out, finished, assert_refused):
    compare = f"compare {out} {finished}"
    assert run(compare, out) == 0
    assert run(f"{FIT} --seed 1 --overwrite", out) == 0
    assert set(contents(out)) == FIT_FILES
    assert run(compare, out) == 0
    plt.figure().savefig(out / "comparison.png", dpi=130)
    plt.close("all")
    assert_refused(compare, out, "comparison.png")


def test_a_folder_may_be_tidied_by_hand(out):
    for name in ("trace.png", "residuals.json"):
        (out / name).unlink()
    assert run(f"diagnose {out}", out) == 0


def test_a_checkpoint_may_be_the_folders_own_fit(tmp_path):
    for draws in ("20", "30"):
        assert run(f"{FIT.replace('20', draws)} --checkpoint {tmp_path}/fit.nc", tmp_path) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["run"]["draws"] == 30
    assert main([*FIT.replace("20", "40").split(), "--checkpoint", f"{tmp_path}/fit.nc"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["run"]["draws"] == 40


@pytest.mark.parametrize("name", ["", "fit.nc"])
def test_extend_renews_the_results_beside_the_fit(name, out):
    assert main(["extend", str(out / name), "--draws", "5"]) == 0
    assert json.loads((out / "summary.json").read_text())["run"]["draws"] == 25
    assert set(contents(out)) == FIT_FILES


@pytest.mark.parametrize("name", ["out/fit.nc", "alone.nc"])
def test_extend_keeps_the_pointwise_log_likelihood(name, tmp_path):
    assert run("fit hazard insulation --draws 20 --log-likelihood", tmp_path / "out") == 0
    shutil.copy(tmp_path / "out/fit.nc", tmp_path / "alone.nc")
    assert main(["extend", str(tmp_path / name), "--draws", "5"]) == 0
    with xr.open_datatree(tmp_path / name, engine="h5netcdf") as tree:
        assert tree["log_likelihood"].sizes["draw"] == 25


@pytest.mark.slow
def test_a_write_that_fails_gives_one_line_and_changes_nothing(out, tmp_path):
    before = contents(out)
    command = (
        f"ulimit -f 20; exec {sys.executable} -B -m cpjax {FIT} --seed 1 --overwrite --out out"
    )
    environment = {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": plt.matplotlib.get_cachedir()}
    done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (
        2,
        b"cpjax: Cannot write out/fit.nc: File too large.\n",
    )
    assert contents(out) == before


def test_so_does_output_that_cannot_be_written(tmp_path):
    command = f"ulimit -f 0; exec {sys.executable} -B -m cpjax read coal > {tmp_path}/full"
    done = subprocess.run(command, shell=True, capture_output=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
