import dataclasses
from functools import partial

import numpy as np
import pytest

import cpjax
from cpjax import Fit, InputError
from cpjax.cli import main
from cpjax.models import MODELS
from cpjax.sampling import blocks

fit_coal = partial(cpjax.fit, "segments", cpjax.load("coal"))


def assert_same_run(fit, other):
    np.testing.assert_equal(fit.posterior, other.posterior)
    assert fit.to_dict() | {"seconds": 0} == other.to_dict() | {"seconds": 0}


def test_more_draws_for_a_saved_fit_equal_a_longer_run(tmp_path):
    fit_coal(chains=5, draws=30, thin=2).save(tmp_path / "fit.nc")
    assert main(["extend", str(tmp_path / "fit.nc"), "--draws", "70"]) == 0
    assert_same_run(Fit.load(tmp_path / "fit.nc"), fit_coal(chains=5, draws=100, thin=2))


def test_a_fit_that_is_stopped_after_warm_up_and_again_later_equals_one_left_alone(
    tmp_path, monkeypatch
):
    path, advance, stops = tmp_path / "checkpoint.nc", blocks.Chains.advance, [64, 64 + 256]

    def advance_or_stop(chains, *arguments):
        if stops and chains.step >= stops[0]:
            stops.pop(0)
            raise KeyboardInterrupt
        return advance(chains, *arguments)

    for name in ("_SECONDS_BETWEEN_CHECKPOINTS", "_MIN_INTERVAL_IN_WRITES"):
        monkeypatch.setattr(f"cpjax.sampling.resume.{name}", 0)
    monkeypatch.setattr(blocks.Chains, "advance", advance_or_stop)
    for step in tuple(stops):
        with pytest.raises(KeyboardInterrupt):
            fit_coal(draws=260, checkpoint=path)
        assert Fit.load(path).snapshot.step == step
        assert "Unfinished" in str(Fit.load(path))
    assert_same_run(fit_coal(draws=260, checkpoint=path), fit_coal(draws=260))
    assert_same_run(fit_coal(draws=260, checkpoint=path), Fit.load(path))
    for other, message in (({"seed": 1}, "in seed"), ({"max_changes": 3}, "in max_changes")):
        with pytest.raises(InputError, match=message):
            fit_coal(draws=260, checkpoint=path, **other)


def test_a_name_in_a_file_never_leads_to_code(coal_fit, tmp_path):
    (tmp_path / "trap.py").write_text("raise SystemExit")
    for field in ("model", "kernel"):
        dataclasses.replace(coal_fit, **{field: f"{tmp_path}/trap.py:x"}).save(tmp_path / "fit.nc")
        with pytest.raises(InputError, match=f"not a built-in {field}"):
            Fit.load(tmp_path / "fit.nc").extend(1)
    dataclasses.replace(coal_fit, own_code={"kernel": print}).save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="'tuned' is not a built-in kernel"):
        Fit.load(tmp_path / "fit.nc").extend(1)
    named = Fit.load(tmp_path / "fit.nc", kernel=MODELS["segments"].kernels["tuned"])
    assert named.extend(1).num_draws == coal_fit.num_draws + 1
