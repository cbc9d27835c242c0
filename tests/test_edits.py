"""Code that is edited while Python runs, as in a notebook, never gives the answer of the old."""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax import Events, InputError, priors
from cpjax.kernels import gibbs
from cpjax.models import Model, Target

UNIT = 1.0


def exact_draw(target, _prepared, _tuning):
    return gibbs(lambda key, _: target.sample_prior(key))


def point_model(where):
    """A model whose draws are all `where()`, so that a fit shows which code it ran."""

    class Point(Target):
        def sample_prior(self, rng_key):
            return {"x": jnp.asarray(where(), float)}

        def log_prior(self, position):
            return jnp.zeros(())

        log_likelihood, simulate = log_prior, None

    class PointModel(Model):
        name, kernels, design = "point", {"exact": exact_draw}, None

        def target(self, _data, _settings):
            return Point()

    return PointModel


def fit(model, **options):
    return cpjax.fit(model, Events([1.0]), chains=2, warmup=0, draws=4, **options)


@pytest.fixture
def set_unit(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "UNIT", value)


@pytest.mark.parametrize("source", ["global", "jitted", "array", "environment", "file"])
def test_a_fit_follows_an_edit_and_compiles_only_then(source, set_unit, monkeypatch, tmp_path):
    array, path = np.ones(1), tmp_path / "unit.txt"
    where, edit = {
        "global": (lambda: UNIT, set_unit),
        "jitted": (jax.jit(lambda: UNIT), set_unit),
        "array": (lambda: array[0], array.fill),
        "environment": (lambda: float(os.environ["X"]), lambda x: monkeypatch.setenv("X", str(x))),
        "file": (lambda: float(path.read_text()), lambda x: path.write_text(str(x))),
    }[source]
    model = point_model(where)
    edit(1.0)
    first, again = fit(model()), fit(model())
    assert (again.summary["x"]["mean"], again.seconds["compile"]) == (1, 0)
    edit(10.0)
    assert fit(model()).summary["x"]["mean"] == 10
    with pytest.raises(InputError, match="made with other code"):
        first.extend(1)


def test_a_fit_follows_an_edit_to_its_kernel(set_unit):
    def kernel(*_):
        return gibbs(lambda key, _: {"x": jnp.asarray(UNIT)})

    model = point_model(lambda: 0.0)
    assert fit(model, kernel=kernel).summary["x"]["mean"] == 1
    set_unit(10.0)
    assert fit(model, kernel=kernel).summary["x"]["mean"] == 10


@pytest.mark.slow
def test_every_use_of_a_likelihood_follows_an_edit(set_unit):
    waits = cpjax.SegmentLikelihood(
        "waits",
        prior=lambda data, settings: {"mean": priors.LogNormalPrior(0.0, 5.0)},
        statistics=lambda y: y["value"] * UNIT,
        log_likelihood=lambda p, x: -x.size * jnp.log(p["mean"]) - x.totals / p["mean"],
        simulate=lambda key, p, y: {"value": p["mean"] * jax.random.exponential(key)},
    )
    values, options = np.linspace(0.5, 1.5, 50), {"max_changes": 1, "likelihood": waits}
    data = cpjax.Measurements(values)
    before = cpjax.fit("segments", data, **options)
    expected = cpjax.quadrature("segments", cpjax.Measurements(10 * values), **options)
    set_unit(10.0)
    # A copy is a new object, but it shares the functions that were compiled.
    found = cpjax.quadrature("segments", data, max_changes=1, likelihood=replace(waits))
    assert found.log_evidence == pytest.approx(expected.log_evidence)
    after = cpjax.fit("segments", data, **options)
    ratio = after.summary["mean_at[0]"]["q50"] / before.summary["mean_at[0]"]["q50"]
    assert ratio == pytest.approx(10, rel=0.05)
    with pytest.raises(InputError, match="other code for its posterior"):
        cpjax.compare([before, after])
