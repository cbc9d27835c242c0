import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cpjax
from cpjax import Counts, InputError, Measurements
from cpjax.sampling.diagnostics import summarise
from cpjax.sampling.nested import nested_r_hat
from tests.support import ROOT, blocks

COUNTS = Counts([3, 0, 5, 4, 0, 11, 9, 14], np.arange(1.0, 9.0))


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")  # of the Pareto shape at a change
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # ArviZ's own calls
def test_the_documented_example(tmp_path, monkeypatch):
    """It is a quick test, so that it runs with each Python's version of ArviZ."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(ROOT / "docs/arviz.md", "python")), names := {})
    assert plt.get_fignums()
    plt.close("all")
    assert np.isfinite(names["table"][["mean", "ess_tail", "r_hat"]].astype(float)).all(axis=None)
    terms = names["inference"].log_likelihood["observations"].values
    np.testing.assert_allclose(terms.sum(axis=2), names["fit"].posterior["log_likelihood"])
    loo = names["loo"]
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 0 < terms.sum(axis=2).mean() - elpd < 10


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "data", "settings"),
    [
        ("segments", COUNTS, {"likelihood": "negative_binomial", "intensity": "constant"}),
        ("segments", COUNTS, {}),
        ("segments", Measurements([0.1, 0.4, -0.2, 3.1, 2.7, 3.3]), {}),
        ("segments", cpjax.load("insulation"), {}),
        ("hazard", cpjax.load("insulation"), {}),
        ("two-stage", cpjax.load("motorettes"), {}),
    ],
)
def test_the_pointwise_terms_add_up_to_the_log_likelihood(model, data, settings, tmp_path):
    fit = cpjax.fit(model, data, chains=8, draws=20, **settings)
    fit.save(tmp_path / "fit.nc", log_likelihood=True)
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        terms = tree["log_likelihood"]["observations"].values
    size = data.count.sum() if data.kind == "lifetimes" else len(data.observations()[0])
    assert terms.shape[2] == size
    np.testing.assert_allclose(terms.sum(axis=2), fit.posterior["log_likelihood"], rtol=1e-7)
    if settings.get("likelihood"):
        own = np.sum(fit.posterior["change_times"] < 5.5, axis=2, keepdims=True)
        mean = np.exp(np.take_along_axis(fit.posterior["log_rate"], own, 2))[..., 0] / 8
        size = fit.posterior["extra_cv"] ** -2
        expected = stats.nbinom.logpmf(11, size, size / (size + mean))
        np.testing.assert_allclose(terms[..., 5], expected, rtol=1e-5)


def test_exact_times_have_no_pointwise_terms_but_a_summary_with_no_gaps(coal_fit):
    with pytest.raises(InputError, match="resolution"):
        coal_fit.to_arviz(log_likelihood=True)
    inference = coal_fit.to_arviz()
    assert np.isfinite(arviz.summary(inference)["mean"].astype(float)).all()
    assert "change_times" in inference["posterior_padded"]


def test_the_tail_ess_is_that_of_arviz():
    noise = np.random.default_rng(0).standard_t(3, (8, 3000))
    draws = np.apply_along_axis(np.convolve, 1, noise, np.ones(6), "valid")
    found = summarise({"x": draws})["x"]["ess_tail"]
    assert found == pytest.approx(
        float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.02
    )


def test_nested_r_hat_by_hand():
    # The superchains' means are 2 and 6, their chains' means vary by 2, and each chain by 2.
    draws = np.array([[0.0, 2], [2, 4], [4, 6], [6, 8]])
    assert nested_r_hat(draws, 2) == pytest.approx(np.sqrt(1 + 8 / (2 + 2)))
