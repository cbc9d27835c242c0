"""`posterior`, `sample` and `log_evidence`, inside the transformations of JAX."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax import Counts, Events, InputError
from cpjax.models import MODELS
from cpjax.partition import ChangePrior, log_evidence
from tests.support import assert_counts, by_tier, slow

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.usefixtures("plain_models")]

CONSTANT = {"intensity": "constant"}
COUNTS = Counts([7, 5, 9, 4, 1, 0, 2, 1, 6, 3])
EVENTS = Events([0.2, 0.3, 0.5, 0.8, 0.9, 1.1, 1.2, 2.6, 4.3, 5.8], end=6)
READINGS = cpjax.Measurements([1.3, 0.8, 1.1, 3.9, 0.9, 2.9, 3.4, 2.6, 3.1, 2.4])


@pytest.mark.slow
def test_sample_gives_the_draws_of_a_fit_with_the_same_seed():
    sizes = {"chains": 8, "draws": 600}
    fit = cpjax.fit("segments", EVENTS, seed=5, **sizes, **CONSTANT)
    target = cpjax.posterior("segments", EVENTS, **CONSTANT)
    draws, info = jax.jit(lambda key: cpjax.sample(key, target, **sizes))(jax.random.key(5))
    assert draws.keys() == fit.posterior.keys()
    # Part of the table is in single precision, which the two programs round differently.
    for name, values in draws.items():
        np.testing.assert_allclose(values, fit.posterior[name], rtol=1e-6, atol=1e-6, err_msg=name)
    assert info["partition"].accepted.sum() == fit.acceptance["partition"]["accepted"]


@pytest.mark.parametrize("name", by_tier(MODELS, slow=["hazard", "jelinski-moranda"]))
def test_sample_serves_every_model_as_a_fit_does(name):
    data, sizes = cpjax.load(MODELS[name].example), {"chains": 8, "draws": 520, "warmup": 30}
    fit = cpjax.fit(name, data, thin=1, **sizes)
    draws, _ = cpjax.sample(jax.random.key(0), cpjax.posterior(name, data), thin=1, **sizes)
    # Rounding differs between the two programs, and a long trajectory would magnify it.
    for key in draws.keys() & fit.posterior.keys():
        if draws[key].ndim == 2:
            np.testing.assert_allclose(draws[key][:, 0], fit.posterior[key][:, 0], rtol=1e-3)


@pytest.mark.slow
def test_an_adapt_that_needs_numpy_runs_on_the_host_and_a_bare_kernel_serves():
    def adapt(tuning, window):
        return {"sweeps": 3 if float(window.acceptance("partition")) > 0 else 1}

    target, key = cpjax.posterior("segments", COUNTS, **CONSTANT), jax.random.key(0)
    _, info = cpjax.sample(key, target, replace(cpjax.partition.tuned, adapt=adapt), draws=10)
    assert info["partition"].proposed.tolist() == [30] * 4
    draws, _ = cpjax.sample(
        key, target, cpjax.kernels.gibbs(target.redraw_rates), warmup=0, draws=3
    )
    assert np.all(np.ptp(draws["num_changes"], axis=1) == 0)
    assert np.all(np.ptp(draws["log_rate"][..., 0], axis=1) > 0)


@pytest.mark.slow
def test_data_sets_of_very_different_sizes_are_sampled_together_under_vmap():
    each = [EVENTS, Events(np.random.default_rng(0).uniform(0, 1, 400) ** 1.15, end=1)]
    targets = cpjax.posterior("segments", each, max_changes=4, **CONSTANT)
    run = jax.vmap(lambda key, target: cpjax.sample(key, target, chains=32, draws=1000)[0])
    draws = run(jax.random.split(jax.random.key(0)), targets)
    for data, counts, found in zip(each, draws["num_changes"], log_evidence(targets), strict=True):
        exact = cpjax.quadrature("segments", data, max_changes=4, **CONSTANT)
        assert_counts(np.asarray(counts), exact.p_changes, precision=0.006)
        assert found == pytest.approx(exact.log_evidence, abs=0.005)


@pytest.mark.parametrize(
    ("data", "settings_at"),
    [
        (COUNTS, lambda x: CONSTANT | {"rate_prior": (x[0], x[1] / 20), "mean_changes": x[2]}),
        slow(EVENTS, lambda x: {"shape_prior": x[:2], "min_length": x[2] / 9, "max_changes": 3}),
        slow(READINGS, lambda x: {"mean_prior": x[:2], "change_prior": x}),
        slow(
            COUNTS,
            lambda x: (
                CONSTANT
                | {"change_prior": ChangePrior(log_length=lambda n: x[0] * jnp.log(n) - x[1] * n)}
            ),
        ),
    ],
)
def test_the_gradient_of_the_evidence_matches_finite_differences(data, settings_at):
    def score(x):
        return log_evidence(cpjax.posterior("segments", data, **settings_at(x)))

    at, steps = np.array([1.5, 0.8, 2.0]), 1e-4 * np.eye(3)
    both = jax.jit(jax.value_and_grad(score))
    value, gradient = both(at)
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient, differences, atol=2e-3)
    assert np.abs(gradient).max() > 0.05
    exact = cpjax.quadrature("segments", data, **settings_at(at))
    assert value == pytest.approx(exact.log_evidence, abs=0.003)


@pytest.mark.slow
def test_a_likelihood_with_no_quadrature_has_an_evidence_and_its_gradient():
    def score(mean):
        own = {"likelihood": "renewal", "mean_changes": mean, "max_changes": 30, **CONSTANT}
        return log_evidence(cpjax.posterior("segments", EVENTS, **own))

    value, slope = jax.value_and_grad(score)(2.0)
    settings = {"likelihood": "renewal", "mean_changes": 2.0, **CONSTANT}
    assert value == pytest.approx(
        cpjax.evidence("segments", EVENTS, **settings).log_evidence, abs=0.04
    )
    # Under a Poisson prior, the slope is the posterior mean of the count over the prior's, less 1.
    count = cpjax.fit("segments", EVENTS, **settings).summary["num_changes"]["mean"]
    assert slope == pytest.approx(count / 2 - 1, abs=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpjax.posterior("segments", []), "empty"),
        (lambda: cpjax.posterior("segments", [EVENTS, COUNTS]), "sets 1 and 2 need different"),
        (
            lambda: jax.jit(lambda x: cpjax.posterior("segments", EVENTS, time_scale=x))(2.0),
            "needs a value for time_scale",
        ),
        (lambda: cpjax.sample(cpjax.posterior("segments", EVENTS), None), "a key and then"),
        (
            lambda: cpjax.sample(jax.random.key(0), cpjax.posterior("segments", EVENTS), "tund"),
            "tuned",
        ),
        (
            lambda: cpjax.sample(jax.random.key(0), cpjax.posterior("segments", EVENTS), chains=0),
            "chains must be",
        ),
        (lambda: log_evidence(cpjax.posterior("hmm", EVENTS)), "use cpjax.evidence"),
    ],
)
def test_a_bad_call_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("name", cpjax.models.MODELS)
def test_every_prior_of_every_model_may_be_traced(name):
    data = cpjax.load((model := cpjax.models.MODELS[name]).example)
    settings = model.settings(data, "default").items()
    priors = {key: x for key, x in settings if key.endswith("_prior") and type(x) in (float, tuple)}
    with jax.enable_x64(True):
        traced = jax.jit(lambda own: cpjax.posterior(name, data, **own))(priors)
    plain = cpjax.posterior(name, data, **priors)
    for one, other in zip(*map(jax.tree.leaves, (traced, plain)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)


def test_a_trace_in_single_precision_is_refused():
    target = cpjax.posterior("segments", EVENTS)
    with jax.enable_x64(False), pytest.raises(InputError, match="needs float64"):
        jax.jit(cpjax.sample)(jax.random.key(0), target)
