"""What can differ on a GPU: precision, seeds, checkpoints and memory. `make test-gpu` runs these.

With no GPU they run on the CPU, through the code that cpjax keeps for accelerators.
"""

import contextlib
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax.bench import SUITE, series
from cpjax.kernels import gibbs
from cpjax.numerics import devices
from cpjax.numerics.arrays import sum_by_group
from cpjax.numerics.compiler import forget_programs
from cpjax.sampling import blocks
from cpjax.sampling.runner import MAX_STORED_BYTES, configure_run, sample, stored_shapes
from tests.sampling.test_runner import COUNTER, Odometer
from tests.support import SEGMENTS, assert_mean, run_python, segments_target, slow

COUNTS = cpjax.Counts([4, 19, 7, 2, 25, 9, 3, 16, 11, 5, 22, 6])
BY_GROUP = {
    "negative_binomial": (COUNTS, {"likelihood": "negative_binomial"}),
    "student_t": (series.measurements(), {"likelihood": "student_t"}),
}


@pytest.fixture(scope="module", autouse=True)
def accelerator():
    """Unless the CPU is asked for by name, take the default device for an accelerator."""
    with pytest.MonkeyPatch.context() as patch:
        if not devices.on_accelerator():
            patch.setattr(
                devices, "on_accelerator", lambda: jax.config.values["jax_default_device"] != "cpu"
            )
        forget_programs()
        yield
    forget_programs()


def on(device):
    return jax.default_device("cpu") if device == "cpu" else contextlib.nullcontext()


def test_a_kernel_computes_in_float64_and_the_callers_precision_is_kept():
    def nudge(*_):
        return gibbs(lambda key, at: at | {"distance": 1 + jnp.exp(at["noise"] * 0) * 1e-12})

    run = sample(Odometer(), cpjax.kernels.KernelBuilder(nudge), warmup=0, draws=1)
    np.testing.assert_array_equal(run.draws["distance"], 1 + 1e-12)
    assert jnp.ones(()).dtype == np.float32


def test_the_random_numbers_of_a_seed_are_those_of_the_cpu():
    def noise(device):
        with on(device):
            return sample(Odometer(), COUNTER, seed=5, chains=9, warmup=0, draws=50).draws["noise"]

    np.testing.assert_array_equal(noise("accelerator"), noise("cpu"))


@pytest.mark.parametrize("name", [slow("coal-constant"), slow("faults")])
def test_a_fit_matches_the_known_answers(name):
    problem = SUITE[name]
    fit = cpjax.fit(problem.model, problem.data(), chains=64, draws=512, **problem.settings)
    for answer in problem.answers:
        assert_mean(answer.holds(fit.posterior), answer.probability, precision=0.01)


@pytest.mark.usefixtures("float64")
def test_sums_by_group_are_right_however_far_apart_their_sizes():
    groups, values = np.array([0, 0, 2, 2, 2, 3, 5]), np.array([1e18, 2e18, 1, 2, 4, -np.inf, 9])
    found = jax.jit(sum_by_group, static_argnums=2)(values, groups, 5)
    assert found.tolist() == [3e18, 0, 7, -np.inf, 0]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", BY_GROUP)
def test_no_table_adds_real_numbers_in_an_order_that_a_gpu_may_choose(name):
    data, settings = BY_GROUP[name]
    traced = jax.make_jaxpr(SEGMENTS.kernels["tuned"].prepare)(segments_target(data, **settings))
    additions = [line for line in str(traced).splitlines() if "= scatter-add" in line]
    assert not [line for line in additions if ":f64[" in line]


@pytest.mark.slow
def test_a_seed_fixes_the_draws():
    data, settings = BY_GROUP["student_t"]
    fit = partial(cpjax.fit, "segments", data, chains=8, draws=100, **settings)
    np.testing.assert_equal(fit().posterior, fit().posterior)


@pytest.mark.slow
@pytest.mark.parametrize("order", [("cpu", "accelerator"), ("accelerator", "cpu")])
def test_a_default_checkpoint_goes_on_on_the_other_device(order, tmp_path):
    problem, fits = SUITE["faults"], []
    options = {"checkpoint": tmp_path / "fit.nc", **problem.settings}
    for device, draws in zip(order, (10, 400), strict=True):
        with on(device):
            fits.append(cpjax.fit(problem.model, problem.data(), draws=draws, **options))
    np.testing.assert_array_equal(fits[1].posterior["faults"][:, :10], fits[0].posterior["faults"])
    for answer in problem.answers:
        assert_mean(answer.holds(fits[1].posterior), answer.probability, precision=0.01)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("draws", [1000, 20_000, 200_000])
def test_the_default_chains_leave_room_for_the_draws_that_are_asked_for(draws):
    target = segments_target(cpjax.load("coal"))
    plan = configure_run(target, SEGMENTS.kernels["tuned"], chains=None, draws=draws)
    size = sum(x.size * x.dtype.itemsize for x in stored_shapes(target, None, 1, 1).values())
    assert plan["chains"] >= 32
    assert plan["chains"] * draws * size <= MAX_STORED_BYTES


def test_the_draws_do_not_stay_on_the_device():
    def held(draws):
        sizes = []

        def watch(_run):
            sizes.append(sum(array.nbytes for array in jax.live_arrays()))

        sample(Odometer(), COUNTER, chains=64, warmup=0, draws=draws, watch=watch)
        return max(sizes)

    # The longer run's draws take 4 MB.
    assert held(200) + 100_000 > held(4000)


def test_the_time_of_a_run_includes_that_spent_waiting_for_the_device(monkeypatch):
    drive = blocks.Chains._drive
    monkeypatch.setattr(blocks.Chains, "_drive", lambda *all: time.sleep(0.2) or drive(*all))
    run = sample(Odometer(), COUNTER, chains=8, warmup=0, draws=1)
    assert run.cpu_seconds["sample"] >= 0.2


@pytest.mark.parametrize(
    "start",
    [
        "sys.argv[1:] = ['models']; cpjax.cli.main()",
        "cpjax.sweeps.script_parser('__main__', 'study.py', None)",
        "cpjax.sweeps.executors._on_device(None, 0, int)",
    ],
    ids=["command", "experiment", "worker"],
)
def test_a_process_leaves_the_card_to_others(start):
    code = f"""
import os, sys
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
import cpjax.cli, cpjax.sweeps, jax
assert not jax._src.xla_bridge.backends_are_initialized()
{start}
jax.numpy.ones(1).block_until_ready()
held = (jax.devices()[0].memory_stats() or {{}}).get("pool_bytes") or 0
print(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"), held < 2**30)
"""
    assert run_python(code).splitlines()[-1] == "false True"
