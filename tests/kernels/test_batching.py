"""Batching proposals changes no draw, and a run's constant tuning gives way when it must."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from cpjax import InputError, sweeps
from cpjax.checks import check
from cpjax.kernels import Kernel, KernelBuilder, independence, interleave, random_walk, repeat
from cpjax.kernels.batching import batching_of
from cpjax.numerics.random import normal
from cpjax.sampling.runner import sample
from cpjax.target import Target
from tests.support import assert_mean


class Shifted(Target):
    """A standard normal prior, and a posterior that is Normal(1, 1/2)."""

    def log_prior(self, position):
        return -(position**2) / 2

    def log_likelihood(self, position):
        return -((position - 2) ** 2) / 2

    def sample_prior(self, rng_key):
        return normal(rng_key)

    def simulate(self, rng_key, position):
        raise NotImplementedError


def from_the_prior(target, *_, power=1.0):
    def log_weight(position):
        return power * target.log_likelihood(position)

    def propose(rng_key):
        position = target.sample_prior(rng_key)
        return position, log_weight(position)

    return independence(propose, log_weight)


def walk(target):
    return random_walk(target.logdensity, 1.0)


NESTINGS = {
    "alone": lambda kernel, _: kernel,
    "interleaved": lambda kernel, other: interleave(kernel, other, 1),
    "all": lambda kernel, other: repeat(interleave(interleave(kernel, other, 300), other, 7), 3),
}


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_batches_give_the_draws_and_counts_of_single_steps(nest):
    def batched(target, *_):
        kernel = nest(from_the_prior(target), walk(target))
        assert batching_of(kernel)
        return kernel

    builders = KernelBuilder(batched), KernelBuilder(lambda *own: Kernel(*batched(*own)))
    for sizes in ({"draws": 700, "thin": 1}, {"draws": 130, "thin": 5}, {"draws": 3, "thin": 777}):
        ours, plain = (sample(Shifted(), each, chains=11, warmup=25, **sizes) for each in builders)
        np.testing.assert_allclose(ours.draws["position"], plain.draws["position"], atol=1e-12)
        for name, counts in plain.moves.items():
            np.testing.assert_array_equal(ours.moves[name], counts)
    draws = sample(Shifted(), builders[0], draws=2000).draws["position"]
    assert_mean(draws, 1.0, precision=0.02)
    assert_mean((draws - 1) ** 2, 0.5, precision=0.02)


@pytest.mark.usefixtures("float64")
def test_a_kernel_with_another_step_is_not_batched():
    kernel = from_the_prior(Shifted())
    assert batching_of(kernel._replace(step=walk(Shifted()).step)) is None


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (normal, "must propose a pair"),
        (lambda key: (normal(key, (2,)), 0.0), "must propose a whole position"),
        (lambda key: (normal(key), jnp.zeros(2)), "must be one number"),
    ],
)
def test_a_malformed_proposal_is_named(propose, message):
    with pytest.raises(InputError, match=message):
        sample(Shifted(), KernelBuilder(lambda *_: independence(propose, lambda _: 0.0)))


@pytest.mark.slow
def test_the_check_runs_the_batched_path():
    def wrong_only_in_batches(target, *_):
        kernel = from_the_prior(target)
        kernel.batching = from_the_prior(target, power=0.5).batching
        return kernel

    assert check("moranda", from_the_prior, replicates=1000, larger=False).joint.p_value > 0.001
    assert check("moranda", wrong_only_in_batches, replicates=1000).joint.p_value < 1e-6


def walking_if_rejected(limit):
    """A builder that compiles its walk only once too few of its proposals are accepted."""

    def build(target, _, tuning):
        if isinstance(tuning["every"], int):
            return from_the_prior(target)
        return interleave(from_the_prior(target), walk(target), tuning["every"])

    def adapt(tuning, window):
        return {"every": 2 if window.acceptance("independence") < limit else tuning["every"]}

    return KernelBuilder(build, tuning={"every": 1}, constant_tuning={"every": 0}, adapt=adapt)


@pytest.mark.parametrize(("limit", "moves"), [(0, {"independence"}), (1, {"independence", "walk"})])
def test_constant_tuning_lasts_until_it_is_adapted_and_a_run_resumes_either_way(limit, moves):
    builder = walking_if_rejected(limit)
    whole, first = (sample(Shifted(), builder, warmup=50, draws=n) for n in (300, 100))
    rest = sample(Shifted(), builder, warmup=50, draws=300, resume=first.snapshot)
    assert whole.moves.keys() == moves
    np.testing.assert_array_equal(rest.draws["position"], whole.draws["position"][:, 100:])


def test_a_copy_with_other_tuning_drops_the_constants():
    builder = walking_if_rejected(0)
    assert replace(builder, thin=2).constant_tuning == {"every": 0}
    assert replace(builder, tuning={"every": 5}).constant_tuning == {}
    assert replace(builder, adapt=lambda tuning, _: tuning).constant_tuning == {}


@pytest.mark.slow
def test_the_cells_of_a_sweep_are_tuned_apart(tmp_path):
    def adapt(_tuning, window):
        return {"every": int(1 + window.moves["independence"].accepted.sum() % 2)}

    builder = replace(walking_if_rejected(0), adapt=adapt, warmup=10)
    cells = sweeps.grid("moranda", "ntds", kernel=builder, replicates=8)

    def walks(fit, _):
        return {"walks": fit.acceptance["walk"]["proposed"]} | fit.run["tuning"]

    together, fewer = (
        sweeps.run(own, tmp_path / str(len(own)), most_draws=8, measure=walks)
        for own in (cells, cells[:1])
    )
    assert set(together["every"]) == {1, 2}
    assert set(together["walks"] * together["every"]) == {8 * 8}  # the chains and the draws
    assert together["ratio.mean"][0] == fewer["ratio.mean"][0]
