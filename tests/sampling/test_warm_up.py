"""Warm-up that sees the population, and what a run reports of its kernel."""

from dataclasses import replace
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax import Events, InputError, sweeps
from cpjax.checks import check
from cpjax.kernels import (
    Kernel,
    KernelBuilder,
    MoveInfo,
    from_blackjax,
    parallel_tempering,
    random_walk,
    sequence,
    stateless,
)
from cpjax.kernels.base import State
from cpjax.sampling.runner import sample
from tests import toys
from tests.kernels.test_blocks import Scales
from tests.models.test_two_stage import DATA as LIFETIMES_DATA
from tests.references import LIFETIMES
from tests.support import ROOT, assert_mean, run_python
from tests.toys import POLYNOMIAL, is_used, jumps, terms

DATA = Events([1.0])


def scaled_walk(target, _prepared, tuning):
    return random_walk(target.logdensity, tuning["scale"])


def test_adapt_sees_the_positions_and_tuning_takes_its_shape_from_the_target():
    builder = KernelBuilder(
        scaled_walk,
        tuning=lambda target: {"scale": target.ones()},
        adapt=lambda _tuning, window: {"scale": window.positions.std(axis=0)},
    )
    run = sample(Scales(), builder, chains=200, draws=10)
    np.testing.assert_allclose(run.tuning["scale"], [1e-3, 1e3], rtol=4.5 / np.sqrt(2 * 200))


class Counted(NamedTuple):
    position: Any
    count: Any


def test_tuning_that_takes_its_shape_from_the_target_can_be_tempered():
    builder = KernelBuilder(
        lambda target, _, tuning: random_walk(target.logdensity, tuning["walk"]),
        tuning=lambda target: {"walk": 1e-3 * target.ones()},
    )
    run = sample(Scales(), parallel_tempering(builder, (1, 0.5, 0)), warmup=0, draws=10)
    np.testing.assert_array_equal(run.tuning["walk"], np.full((3, 2), 1e-3))


def test_a_warm_up_of_ones_own_is_seeded_and_its_states_are_used():
    def step(_key, state):
        return state._replace(count=state.count + 1), {"stay": MoveInfo(1, 1), "count": state.count}

    def warm_up(_target, _prepared, _tuning, rng_key, positions, num_steps):
        states = Counted(jax.random.normal(rng_key, positions.shape), np.full(11, num_steps))
        return states, {"chains": len(positions)}

    kernel = Kernel(lambda at, rng_key=None: Counted(at, jnp.asarray(0)), step)
    builder = KernelBuilder(lambda *_: kernel, tuning={"chains": 0}, warm_up=warm_up, chains=11)
    first, again, other = (
        sample(Scales(), builder, seed=seed, warmup=70, draws=2, sample_stats=True)
        for seed in (0, 0, 1)
    )
    assert (first.tuning, first.statistics["count"].tolist()) == ({"chains": 11}, [[70, 71]] * 11)
    np.testing.assert_array_equal(first.draws["position"], again.draws["position"])
    assert len(np.unique([first.draws["position"], other.draws["position"]])) == 44


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda at, tuning: (at, tuning), "states that have a `position`"),
        (lambda at, _: (State(at), {}), "form of the tuning"),
        (lambda at, tuning: (State(at[0]), tuning), "a position for each chain"),
    ],
)
def test_a_mistake_in_a_warm_up_is_named(result, message):
    def warm_up(_target, _prepared, tuning, _key, positions, _steps):
        return result(positions, tuning)

    with pytest.raises(InputError, match=message):
        sample(Scales(), KernelBuilder(scaled_walk, tuning={"scale": 1.0}, warm_up=warm_up))


@pytest.mark.slow
def test_a_warm_up_of_ones_own_runs_in_a_sweep_and_in_the_check(tmp_path):
    def build(target, _prepared, tuning):
        return sequence(jumps(target), toys.walk(target, tuning["scale"]))

    def warm_up(_target, _prepared, _tuning, _key, positions, _steps):
        return State(positions), {"scale": jnp.std(terms(positions)[:, 0])}

    builder = KernelBuilder(build, tuning={"scale": 1e-9}, warm_up=warm_up, thin=5)
    table = sweeps.run(sweeps.grid(POLYNOMIAL, DATA, kernel=builder, replicates=2), tmp_path)
    assert table["status"].tolist() == ["ok", "ok"]
    result = check(POLYNOMIAL, builder, replicates=1000)
    assert (result.passed, result.others[0].tuning) == (True, "adapted"), result


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "kernel", ["window_adaptation.py:nuts", "meads.py:meads", "chees.py:chees"]
)
def test_blackjax_adaptations_converge_on_two_stage_from_a_short_file(kernel):
    path, case = ROOT / "examples" / kernel, LIFETIMES["posteriors"]["two_cdf"]
    lines = path.with_name(kernel.partition(":")[0]).read_text().splitlines()
    assert len(lines) <= (40 if "chees" in kernel else 20)
    fit = cpjax.fit("two-stage", cpjax.load("motorettes"), kernel=str(path))
    print(fit)
    assert fit.converged, fit.verdict
    settings = case["settings"] | {"reading": "two_cdf", "prior": "published"}
    fit = cpjax.fit("two-stage", LIFETIMES_DATA, kernel=str(path), **settings)
    for name, mean in case["means"].items():
        assert_mean(fit.posterior[name].reshape(fit.run["chains"], -1), mean, precision=0.02 * mean)


def too_bold(target, _prepared, _tuning):
    options = {"step_size": 1.2, "inverse_mass_matrix": jnp.ones(3), "num_integration_steps": 8}
    hmc = from_blackjax(
        blackjax.hmc,
        target.logdensity,
        part=terms,
        where=is_used,
        name="hmc",
        statistics=["energy"],
        **options,
    )
    return sequence(toys.jump_and_walk(target, None, {}), hmc)


@pytest.mark.slow
def test_divergences_are_counted_stored_and_warned_of_but_leave_the_verdict(tmp_path):
    fit = cpjax.fit(POLYNOMIAL, DATA, kernel=too_bold, draws=3000)
    count = fit.acceptance["hmc"]["divergent"]
    assert (count > 1000, fit.sample_stats["diverging"].sum(), fit.converged) == (True, count, True)
    assert any(f"{count:,} of 96,000 hmc trajectories diverged" in x for x in fit.warnings)
    assert list(fit.sample_stats) == ["diverging"]

    full = cpjax.fit(POLYNOMIAL, DATA, kernel=too_bold, draws=30, sample_stats=True)
    np.testing.assert_array_equal(full.posterior["terms"], fit.posterior["terms"][:, :30])
    assert full.sample_stats["walk acceptance"].sum() == full.acceptance["walk"]["accepted"]
    target = toys.Polynomial(values=toys.VALUES)
    with jax.enable_x64(True):
        at = {name: x[3, 7] for name, x in full.posterior.items()}
        assert full.sample_stats["lp"][3, 7] == pytest.approx(float(target.logdensity(at)))
    full.save(tmp_path / "fit.nc")
    longer = cpjax.Fit.load(tmp_path / "fit.nc", model=POLYNOMIAL, kernel=too_bold).extend(5)
    assert set(longer.sample_stats) >= {"lp", "energy", "diverging"}
    np.testing.assert_array_equal(longer.sample_stats["lp"][:, :30], full.sample_stats["lp"])


def test_chains_that_never_move_are_named():
    def build(target, *_):
        inner = toys.jump_and_walk(target, None, {})

        def move(key, at):
            state, info = inner.step(key, inner.init(at))
            is_trapped = terms(at)[0] == 9
            return jax.tree.map(lambda a, b: jnp.where(is_trapped, a, b), at, state.position), info

        return stateless(move)

    def start(target, _prepared, key):
        at = target.sample_prior(key)
        return at | {"terms": terms(at).at[0].set(jnp.where(terms(at)[0] > 1, 9.0, 0.0))}

    fit = cpjax.fit(POLYNOMIAL, DATA, kernel=KernelBuilder(build, start=start), draws=100)
    trapped = np.flatnonzero(fit.posterior["terms"][:, 0, 0] == 9).tolist()
    assert 0 < len(trapped) < 10
    assert fit.stuck_chains == trapped
    assert f"{len(trapped)} of 32 chains never moved" in str(fit)


def test_nested_r_hat_judges_thousands_of_chains_of_one_draw():
    def far(target, _prepared, key):
        at = target.sample_prior(key)
        return at | {"terms": 5 * terms(at)}

    builder = replace(KernelBuilder(toys.jump_and_walk), start=far)
    options = {"kernel": builder, "chains": 4096, "superchains": 16, "draws": 1}
    cold, warm = (cpjax.fit(POLYNOMIAL, DATA, warmup=steps, **options) for steps in (10, 500))
    assert (cold.converged, "nested R-hat" in cold.verdict, warm.converged) == (False, True, True)
    assert warm.summary["size"]["ess"] == pytest.approx(4096)
    assert_mean(warm.posterior["size"] == 1, toys.exact_posterior()[0][0], precision=0.01)
    assert warm.extend(1).run["superchains"] == 16
    with pytest.raises(InputError, match="equal superchains"):
        cpjax.fit(POLYNOMIAL, DATA, chains=100, superchains=16)


def test_a_key_in_a_state_is_restored_under_another_default_generator():
    code = """
import jax, numpy as np
from cpjax.sampling.snapshot import from_arrays, to_arrays
keys = [jax.random.key(1, impl="threefry2x32"), jax.random.key(2)]
restored = from_arrays(jax.eval_shape(lambda: keys), to_arrays(keys))
print(all(a == b for a, b in zip(keys, restored)))
"""
    assert run_python(code, JAX_DEFAULT_PRNG_IMPL="rbg") == "True"
