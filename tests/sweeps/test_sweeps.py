import json
import shutil
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import cpjax
from cpjax import Events, InputError, sweeps
from cpjax.kernels.base import KernelBuilder, stateless
from cpjax.kernels.tempering import parallel_tempering
from cpjax.sampling.runner import sample
from cpjax.sweeps.batch import Batch, Sampler
from tests.references import SOFTWARE
from tests.sampling.test_runner import COUNTER, Odometer
from tests.support import MAX_ERRORS, slow
from tests.sweeps.study import series

PRIORS = [(1, 5), (20, 5)]
run = partial(sweeps.run, warmup=20)


def unlucky(seed):
    if seed % 2:
        raise ZeroDivisionError("an odd seed")
    return series(seed)


@pytest.fixture(scope="module")
def cells():
    data = {"=ntds": cpjax.load("ntds"), "series": series}
    return sweeps.grid("moranda", data, prior="published", rate_prior=PRIORS, replicates=3)


@pytest.fixture(scope="module")
def out(cells, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    run(cells, folder)
    return folder


def test_each_cell_of_a_batch_has_its_own_posterior(out):
    table, exact = sweeps.load(out), SOFTWARE["growth/moranda_geometric_n34"]
    assert (len(table), set(table["status"]), table["seed"].nunique()) == (12, {"ok"}, 12)
    assert table["ess"].min() >= 400
    assert table["truth.rate"].tolist()[6:] == [1] * 6
    errors = (table["rate.mean"] - exact["phi_mean"]) / table["rate.sd"] * np.sqrt(table["ess"])
    assert (errors.abs() < MAX_ERRORS).tolist() == [True] * 3 + [False] * 9


def test_a_cell_is_the_same_whatever_the_order_and_its_neighbours(cells, out, tmp_path):
    others = run(cells[::-5], tmp_path).drop(columns="seconds")
    assert set(others["status"]) == {"ok"}
    same = sweeps.load(out).iloc[::-5].reset_index(drop=True)[others.columns]
    pd.testing.assert_frame_equal(others, same, rtol=1e-9, check_dtype=False)


def test_every_prior_sees_the_same_simulated_data(cells):
    prints = [cell.make_data(0)[0].fingerprint() for cell in cells[6:]]
    assert prints[:3] == prints[3:]
    assert len({*prints, cells[6].make_data(1)[0].fingerprint()}) == 4


def test_a_finished_study_is_read_back_and_its_text_stays_text(cells, out):
    before = (out / "results.csv").read_text()
    assert len(run(cells, out, scheduler="never asked")) == 12
    assert (out / "results.csv").read_text() == before
    assert ",'=ntds," in before


def test_another_study_is_refused(cells, out):
    changed = [cell._replace(source=Events([1, 2])) for cell in cells]
    for name, attempt in {
        "seed": partial(run, cells, seed=1),
        "cells": partial(run, cells[:-1]),
        "settings": partial(run, cells[:6]),
        "data": partial(run, changed),
    }.items():
        with pytest.raises(InputError, match=f"another study, which differs in its {name}"):
            attempt(out)


def test_versions_of_the_format_and_of_the_libraries(cells, out, tmp_path):
    path = shutil.copytree(out, tmp_path / "copy") / "study.json"
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"versions": {"jax": "0.1"}}))
    with pytest.warns(UserWarning, match="other library versions"):
        run(cells, path.parent)
    path.write_text(json.dumps(stored | {"cpjax_sweep_format_version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        sweeps.load(path.parent)
    path.unlink()
    with pytest.raises(InputError, match="results from elsewhere"):
        run(cells, path.parent)


def test_cells_that_fail_or_do_not_converge_are_recorded_and_the_rest_go_on(tmp_path):
    cells = sweeps.grid("moranda", {"unlucky": unlucky, "lives": "insulation"}, replicates=6)
    table = run(cells, tmp_path, most_draws=16, measure=lambda fit, truth: {"n": len(fit.data)})
    assert set(table["status"][:6]) == {"failed", "not converged"}
    assert set(table["n"][table["status"] != "failed"]) == {12}
    assert "ZeroDivisionError: an odd seed" in set(table["message"])
    assert table["message"][6:].str.contains("fits events").all()


def test_an_error_in_measure_fails_the_cell_and_keeps_its_estimates(cells, out, tmp_path):
    (row,) = run(cells[:1], tmp_path, measure=lambda fit, truth: truth["x"]).to_dict("records")
    assert (row["status"], row["message"][:13]) == ("failed", "KeyError: 'x'")
    assert row["rate.mean"] == pytest.approx(sweeps.load(out)["rate.mean"][0])


def test_a_cell_gives_the_data_that_were_fitted_though_jax_simulates_them(tmp_path):
    def steady(seed):
        return Events(np.cumsum(jax.random.exponential(jax.random.key(seed), (12,))))

    (cell,) = sweeps.grid("moranda", {"steady": steady})
    table = run([cell], tmp_path, measure=lambda fit, truth: {"end": fit.data.end})
    assert table["end"].item() == cell.make_data(0)[0].end


BUNCHED = cpjax.Counts(np.random.default_rng(0).negative_binomial(2, 0.05, 40))


@pytest.mark.parametrize(
    ("model", "data", "settings", "words"),
    [
        (
            "segments",
            BUNCHED,
            {"likelihood": "poisson", "intensity": "constant"},
            "The failures bunch",
        ),
        slow("segments", cpjax.Measurements([1.0, 1.3, 0.8]), {}, "so few observations"),
        ("moranda", Events([1.0, 3.0]), {}, "failures"),
        slow("nhpp-growth", cpjax.Counts([1, 2]), {}, "So few periods"),
        slow("hmm", Events([1.0, 3.0]), {"states": "unknown", "max_states": 2}, "most states"),
    ],
)
def test_a_row_has_its_fits_warnings_with_or_without_reports(
    model, data, settings, words, tmp_path, caplog
):
    cells = sweeps.grid(model, data, **settings)
    brief, whole = (run(cells, tmp_path / str(each), reports=each) for each in (False, True))
    assert words in brief["message"].item() == whole["message"].item()
    assert "1 of 1 cells have a warning" in caplog.text


def test_a_folder_notices_another_cpjax_of_the_same_version(cells, out, monkeypatch):
    monkeypatch.setattr("cpjax.sweeps.folder.source_hash", lambda: "another")
    with pytest.warns(UserWarning, match="other library versions"):
        run(cells, out)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda _: sweeps.grid("segments", "coal", max_change=3), "Did you mean 'max_changes'"),
        (lambda _: sweeps.grid("segments", "coal", rate_prior=[1, 2]), "two positive numbers"),
        (lambda _: sweeps.grid("segments", series), "a name"),
        (lambda _: sweeps.grid([], "coal"), "empty"),
        (lambda out: run(sweeps.grid("moranda", "ntds") * 2, out), "twice"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(attempt, message, tmp_path):
    with pytest.raises(InputError, match=message):
        attempt(tmp_path)


def test_a_scheduler_without_dask_says_how_to_install_it(cells, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'dask\[distributed\]'"):
        run(cells, tmp_path, scheduler="127.0.0.1:1")


@pytest.mark.usefixtures("float64")
def test_a_sweep_runs_the_prepare_of_a_copied_builder_and_not_the_rough_one_it_replaced():
    def build(target, prepared, _tuning):
        return stateless(lambda _key, at: (at | {"distance": prepared}, {}))

    def distance(builder):
        plan = {"chains": 2, "warmup": 0, "draws": 1, "thin": 1}
        return (
            Batch(Sampler(builder, plan, Odometer()), [Odometer()], [0])
            .extend([0], 1)[0]
            .draws["distance"][0, 0]
        )

    builder = KernelBuilder(build, prepare=lambda _: 1.0, prepare_roughly=lambda _: 2.0)
    copies = [builder, replace(builder, thin=2), replace(builder, prepare=lambda _: 3.0)]
    assert list(map(distance, copies)) == [2, 2, 3]
    assert parallel_tempering(builder).prepare_roughly is None


@pytest.mark.usefixtures("float64")
def test_a_cell_of_a_sweep_has_the_draws_of_a_fit_with_its_seed():
    plan = {"chains": 3, "warmup": 30, "draws": 300, "thin": 2}
    batch = Batch(Sampler(COUNTER, plan, Odometer()), [Odometer()] * 3, [5, 4, 6])
    batch.extend([0, 1, 2], 256)
    runs = batch.extend([0, 2], 300)
    for seed, batched in zip((5, 6), runs, strict=True):
        np.testing.assert_equal(batched.draws, sample(Odometer(), COUNTER, seed=seed, **plan).draws)
