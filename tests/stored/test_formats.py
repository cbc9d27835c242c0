"""Files in each released format. Never write these again: add new ones beside them."""

import shutil
from pathlib import Path

import pytest

from cpjax import Fit, sweeps

HERE = Path(__file__).parent


def test_a_fit_of_format_1_opens_whole():
    fit = Fit.load(HERE / "fit_1.nc")
    assert (fit.model, len(fit.data), fit.num_draws, fit.snapshot.step) == ("moranda", 34, 20, 320)
    assert fit.summary["ratio"]["mean"] == pytest.approx(fit.posterior["ratio"].mean())
    assert "The next failure comes after" in str(fit)
    assert fit.forecast(100).to_dict()["failures"]["high"] > 0


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_sweep_of_format_1_opens_and_counts_as_finished(tmp_path):
    folder = shutil.copytree(HERE / "sweep_1", tmp_path / "sweep")
    cells = sweeps.grid("moranda", "ntds", replicates=2)
    table = sweeps.run(cells, folder, warmup=20, scheduler="never asked")
    assert table["seed"].tolist() == [cell.seed(0) for cell in cells]
    assert table["status"].tolist() == ["ok", "ok"]
