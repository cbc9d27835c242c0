"""What every registered model and kernel must do. A new one is covered once it is registered."""

import json
from functools import partial

import blackjax
import jax
import numpy as np
import pytest

import cpjax
from cpjax.checks import check
from cpjax.checks.replicates import draw_problem
from cpjax.models import ANALYSES, MODELS
from cpjax.sampling import programs
from cpjax.sampling.specification import spec_of
from cpjax.sampling.states import start
from tests.support import by_tier

each_analysis = pytest.mark.parametrize("model", ANALYSES.values(), ids=ANALYSES)
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
KERNELS = {f"{m.name}-{name}": (m, name) for m in MODELS.values() for name in m.kernels}


@each_analysis
@pytest.mark.usefixtures("float64")
def test_every_default_passes_the_check_that_a_users_value_must(model):
    data = cpjax.load(model.example)
    for prior in ("default", "published"):
        settings = model.settings(data, prior)
        defaults = {name: settings[name] for name in model.schema if settings[name] is not None}
        assert model.check_settings(defaults) == defaults
        assert defaults["time_scale"] > 0


@pytest.mark.slow
@each_model
@pytest.mark.usefixtures("float64")
def test_the_design_simulates_problems_with_finite_densities(model):
    design = model.design({})

    def problem(key):
        target, truth, fits = draw_problem(key, design)
        at_start = target.logdensity(target.initial_position(key))
        return fits, (target.logdensity(truth), at_start), target.observe(truth)

    keys = jax.random.split(jax.random.key(0), 200)
    fits, densities, observed = jax.jit(jax.vmap(problem))(keys)
    assert fits.all()
    assert np.isfinite(densities).all()
    assert not any(np.isinf(values).any() for values in observed.values())
    assert all(observed[name].ndim == 1 + len(model.dims.get(name, ())) for name in observed)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.usefixtures("float64")
def test_a_kernel_lowers_for_cuda_with_its_data_as_arguments(name):
    model, kernel = KERNELS[name]
    data, builder = cpjax.load(model.example), model.kernels[kernel]
    target = model.target(data, model.settings(data))
    prepared = jax.eval_shape(builder.prepare, target)
    problem, chains = programs.Problem(target, prepared, dict(builder.tuning), 0), np.arange(4)
    states = jax.eval_shape(partial(start, builder), problem, chains).states
    traced = jax.jit(partial(programs.advance, builder, programs.Stored())).trace(
        problem, chains, states, programs.Chunk(0, 0, 0)
    )
    assert not traced.jaxpr.effects  # a host callback is one
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()
    reals = [leaf for leaf in jax.tree.leaves(states) if np.issubdtype(leaf.dtype, np.floating)]
    assert {leaf.dtype for leaf in reals} == {np.dtype(float)}


@pytest.mark.parametrize("name", by_tier(KERNELS, slow=["segments-published", "hazard-tuned"]))
@pytest.mark.usefixtures("float64")
def test_a_chain_is_the_same_under_blackjax_whatever_its_neighbours(name):
    model, kernel = KERNELS[name]
    builder, design = model.kernels[kernel], model.design({})

    @jax.jit
    @jax.vmap
    def run(key):
        target, truth, _ = draw_problem(key, design)
        algorithm = builder(target, builder.prepare(target), builder.tuning)
        state, _ = blackjax.util.run_inference_algorithm(key, algorithm, 30, initial_position=truth)
        return target.logdensity(truth), target.logdensity(state.position)

    keys = jax.random.split(jax.random.key(0), 15)
    (before, after), (_, elsewhere) = run(keys[:8]), run(keys[7:])
    assert np.all(before != after)
    np.testing.assert_allclose(after[7], elsewhere[0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_passes_the_check_on_the_small_problem(name):
    result = check(*KERNELS[name], larger=False)
    assert result.passed, result


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_passes_the_default_check(name):
    model, kernel = KERNELS[name]
    result = check(model, kernel)
    is_only_slow = all(x.startswith("On the larger problem, chains from") for x in result.reasons)
    assert result.passed or (kernel == "published" and is_only_slow), result


@pytest.mark.slow
@each_analysis
def test_a_default_fit_converges_and_survives_its_file(model, tmp_path):
    fit = cpjax.fit(model, cpjax.load(model.example))
    assert fit.converged, fit.verdict
    assert [warning for warning in fit.warnings if "diverged" in warning] == []
    if fit.run:
        with jax.enable_x64(True):
            assert spec_of(fit).with_brief(fit).warnings == fit.warnings
    fit.save(tmp_path / "fit.nc")
    loaded = cpjax.Fit.load(tmp_path / "fit.nc")
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(fit.to_dict())
    assert str(loaded) == str(fit)
    assert {axes.has_data() for axes in loaded.plot(tmp_path / "fit.png").axes} == {True}
