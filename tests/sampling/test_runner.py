import os
import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax.kernels.base import KernelBuilder, accept, stateless
from cpjax.models import Target
from cpjax.sampling import programs
from cpjax.sampling.runner import configure_run, sample
from cpjax.sampling.states import start
from tests.support import SEGMENTS, run_python, segments_target


class Odometer(Target):
    """A position that counts steps, beside its latest random number."""

    def sample_prior(self, rng_key):
        return {"distance": jnp.zeros(()), "noise": jax.random.uniform(rng_key)}

    def observe(self, position):
        return position

    log_prior = log_likelihood = simulate = None


def count_steps(_target, _prepared, tuning):
    def move(key, position):
        position = {
            "distance": position["distance"] + tuning["stride"],
            "noise": jax.random.uniform(key),
        }
        return position, {"good": accept(0.5, jnp.zeros(()))[1], "bad": accept(0.5, jnp.nan)[1]}

    return stateless(move)


COUNTER = KernelBuilder(
    count_steps,
    tuning={"stride": 1.0},
    adapt=lambda tuning, window: {"stride": 1.0 + window.number},
)


def test_warm_up_thinning_and_move_counts_are_exact():
    run = sample(Odometer(), COUNTER, chains=11, warmup=30, draws=300, thin=7)
    # Three stretches of warm-up, with strides 1, 2 and 3, and then a frozen stride of 4.
    expected = 60 + 4 * 7 * np.arange(1, 301)
    np.testing.assert_array_equal(run.draws["distance"], np.tile(expected, (11, 1)))
    assert [counts.tolist() for counts in run.moves["good"][:3]] == [
        [2100] * 11,
        [2100] * 11,
        [0] * 11,
    ]
    assert [counts.tolist() for counts in run.moves["bad"][:3]] == [
        [2100] * 11,
        [0] * 11,
        [2100] * 11,
    ]
    assert len(np.unique(run.draws["noise"])) == 11 * 300


def test_draws_follow_from_the_seed_however_the_work_is_cut(monkeypatch):
    def noise(**options):
        return sample(Odometer(), COUNTER, warmup=0, **options).draws["noise"]

    whole = noise(chains=9, draws=60)
    assert not np.any(whole == noise(chains=9, draws=60, seed=1))
    np.testing.assert_array_equal(noise(chains=3, draws=10, thin=6), whole[:3, 5::6])
    monkeypatch.setattr("cpjax.sampling.blocks._SECONDS_PER_CALL", 0.0)
    np.testing.assert_array_equal(noise(chains=3, draws=10, thin=6), whole[:3, 5::6])


def test_memory_follows_the_draws_and_not_the_steps():
    def peak(thin):
        tracemalloc.start()
        sample(Odometer(), COUNTER, chains=8, warmup=thin, draws=50, thin=thin)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    # A single byte kept per step would be 2 MB.
    assert peak(5000) < peak(1) + 500_000


def test_the_progress_bar_stays_out_of_pipes_unless_asked(capsys):
    sample(Odometer(), COUNTER, chains=8, draws=10)
    assert capsys.readouterr() == ("", "")
    sample(Odometer(), COUNTER, chains=8, draws=10, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "sampling" in printed.err) == ("", True)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kernel", SEGMENTS.kernels)
@pytest.mark.parametrize("intensity", ["power_law", "musa_okumoto"])
def test_the_programs_lower_for_cuda_with_no_host_callback(intensity, kernel):
    builder = SEGMENTS.kernels[kernel]
    target = segments_target(cpjax.load("coal"), intensity=intensity)

    def whole_run(target):
        problem = programs.Problem(target, builder.prepare(target), builder.tuning, 0)
        states = start(builder, problem, jnp.arange(4)).states
        return programs.advance(
            builder, programs.Stored(), problem, jnp.arange(4), states, programs.Chunk(0, 9, 2)
        )[1]

    module = jax.export.export(jax.jit(whole_run), platforms=["cuda"])(target).mlir_module()
    assert "stablehlo.while" in module
    assert "stablehlo.custom_call" not in module  # which is what a callback lowers to


FINGERPRINT = """
import hashlib, os
{prelude}
import jax, cpjax
fit = cpjax.fit("segments", cpjax.load("coal"), chains=16, draws=200, seed=3)
assert fit.summary["num_changes"]["ess"] > 400 and not jax.config.jax_enable_x64
digest = hashlib.sha256(b"".join(draws.tobytes() for draws in fit.posterior.values()))
print(digest.hexdigest(), jax.device_count())
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_one_seed_gives_the_same_draws_on_one_core_on_all_and_on_two_devices():
    one_core = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    run = partial(run_python, JAX_PLATFORMS="cpu")
    expected, _ = run(FINGERPRINT.format(prelude="")).split()
    assert run(FINGERPRINT.format(prelude=one_core)).split() == [expected, "1"]
    assert run(FINGERPRINT.format(prelude=""), JAX_NUM_CPU_DEVICES="2").split() == [expected, "2"]


@pytest.mark.slow
def test_fits_and_sweeps_use_every_device_or_else_the_default_one():
    code = """
import tempfile, jax
from cpjax import kernels, sweeps
from cpjax.sampling import blocks, runner
from cpjax.sweeps import batch
from tests.sampling.test_runner import COUNTER, Odometer
used, drive = set(), blocks.Chains._drive
def spy(chains, block, *others):
    used.add((jax.tree.leaves(block.states)[0].device.id, block.rows.start))
    return drive(chains, block, *others)
def begin_and_tell(*arguments, begin=batch.Sampler.begin):
    running = begin(*arguments)
    used.add((jax.tree.leaves(running.moving)[0].device.id, 0))
    return running
blocks.Chains._drive, batch.Sampler.begin = spy, begin_and_tell
def show(action):
    used.clear()
    action()
    print(sorted(used))
def sample():
    assert runner.sample(Odometer(), COUNTER, chains=10, draws=3).draws["noise"].shape == (10, 3)
def stay(*_):
    return kernels.gibbs(lambda key, position: position)
def sweep():
    with tempfile.TemporaryDirectory() as folder:
        sweeps.run(sweeps.grid("moranda", "ntds", kernel=stay, replicates=65), folder, most_draws=4)
show(sample), show(sweep)
with jax.default_device(jax.devices()[2]):
    show(sample), show(sweep)
"""
    printed = run_python(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="3")
    assert printed.splitlines() == [
        "[(0, 0), (1, 4), (2, 8)]",
        "[(0, 0), (1, 0), (2, 0)]",
        "[(2, 0), (2, 8)]",
        "[(2, 0)]",
    ]


@pytest.mark.usefixtures("float64")
def test_an_accelerator_gets_more_chains_and_few_loops_of_unknown_length(monkeypatch):
    builder, target = SEGMENTS.kernels["tuned"], segments_target(cpjax.load("coal"))
    monkeypatch.setattr("cpjax.numerics.devices.on_accelerator", lambda: True)
    assert configure_run(target, builder, chains=None)["chains"] == 1024
    assert configure_run(target, builder, chains=4)["chains"] == 4

    def advance(problem, chains):
        states = jax.eval_shape(lambda: start(builder, problem, chains)).states
        states = jax.tree.map(jnp.zeros_like, states)
        chunk = programs.Chunk(0, 9, 2)
        return programs.advance(builder, programs.Stored(), problem, chains, states, chunk)

    problem = programs.Problem(target, jax.eval_shape(builder.prepare, target), builder.tuning, 0)
    traced = jax.jit(advance).trace(problem, np.arange(1024))
    # One loop is over the batches of a call, and two are over the cells and segments of a proposal.
    assert str(traced.jaxpr).count(" while[") == 3
    assert traced.out_info.steps_per_batch == 256
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
