"""States keep their memory in every combinator, and their caches are never stale."""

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
    gibbs,
    independence,
    interleave,
    lifted_jump,
    parallel_tempering,
    random_choice,
    repeat,
    sequence,
)
from cpjax.kernels.base import take_steps
from cpjax.kernels.memory import without_audits
from cpjax.sampling.runner import sample
from tests import toys
from tests.kernels.test_blocks import Scales, TwoModes, tuned_walk
from tests.support import assert_mean
from tests.toys import POLYNOMIAL, walk

pytestmark = pytest.mark.usefixtures("float64")

KEY, DONE = jax.random.key(0), {"own": MoveInfo(1, 1)}
ADD_ONE = gibbs(lambda _key, at: at + jnp.array([0.0, 1.0]), "other")
NESTS = {
    "sequence": lambda kernel: sequence(ADD_ONE, kernel),
    "twice": lambda kernel: sequence(ADD_ONE, repeat(sequence(kernel), 1)),
    "choice": lambda kernel: sequence(ADD_ONE, random_choice(kernel, ADD_ONE, weights=[1, 0])),
    "main": lambda kernel: interleave(kernel, ADD_ONE, 1),
    "occasional": lambda kernel: interleave(ADD_ONE, kernel, 1),
    "main in a sequence": lambda kernel: sequence(interleave(kernel, ADD_ONE, 1)),
    "tempered": lambda kernel: sequence(
        ADD_ONE, parallel_tempering(lambda *_: kernel, (1, 0), settle=0)(Scales(), None, {})
    ),
}


class Walker(NamedTuple):
    position: Any
    doubled: Any
    heading: Any


def walker(state_type=Walker, first_heading=lambda _position, _key: jnp.asarray(1)):
    """Steps there and back in the first entry, and reports how stale its cache was."""

    def init(position, rng_key=None):
        return state_type(position, 2 * position[1], first_heading(position, rng_key))

    def step(_rng_key, state):
        stale = state.doubled - 2 * state.position[1]
        position = state.position.at[0].add(state.heading + stale)
        return state_type(position, state.doubled, -state.heading), DONE | {"stale": stale}

    return Kernel(init, step)


def run(kernel, steps):
    state, info = take_steps(kernel, KEY, kernel.init(jnp.zeros(2), KEY), steps)
    return state.position, without_audits(info)


@pytest.mark.parametrize("nest", NESTS)
def test_a_direction_is_kept_and_a_cache_is_made_again(nest):
    kernel = NESTS[nest](walker())
    reached = [run(kernel, steps) for steps in (3, 4)]
    assert [position[0] for position, _ in reached] == [1, 0]
    assert [info["stale"] for _, info in reached] == [0, 0]


@jax.tree_util.register_pytree_node_class
class Anonymous:
    """A pytree whose parts have no names."""

    def __init__(self, *parts):
        self.position, self.doubled, self.heading = self.parts = parts

    def tree_flatten(self):
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _, parts):
        return cls(*parts)


@jax.tree_util.register_pytree_node_class
class DeclaredAnonymous(Anonymous):
    kept = ("heading",)


@pytest.mark.parametrize("state_type", [Anonymous, DeclaredAnonymous])
def test_a_state_need_not_name_its_fields(state_type):
    assert [run(sequence(ADD_ONE, walker(state_type)), n)[0][0] for n in (3, 4)] == [1, 0]


def test_a_field_that_is_made_of_the_tuning_follows_it():
    def build(_target, _prepared, tuning):
        def step(_rng_key, state):
            return state._replace(position=jnp.full(2, state.doubled)), DONE

        return sequence(Kernel(lambda at, rng_key=None: Walker(at, 2 * tuning["x"], None), step))

    builder = KernelBuilder(build, tuning={"x": 1.0}, adapt=lambda *_: {"x": 4.0}, warmup=10)
    assert np.all(sample(Scales(), builder, draws=2).draws["position"] == 8)


@pytest.mark.slow
def test_generalised_hmc_starts_with_a_momentum_of_its_own_scale():
    def build(target, *_):
        options = {"step_size": 0.5, "alpha": 0.05, "delta": 0.1, "part": toys.terms}
        options |= {"where": toys.is_used, "momentum_inverse_scale": jnp.full(3, 0.3)}
        return sequence(
            toys.jumps(target), from_blackjax(blackjax.ghmc, target.logdensity, **options)
        )

    assert check(POLYNOMIAL, build, replicates=4000, steps=20).passed


class Declared(Walker):
    kept = ("heading",)


UNCLEAR = {
    "both the position and the key": lambda at, key: jnp.sign(at[1] + jax.random.uniform(key)),
    "a step then alters it": lambda at, _: jnp.where(at[1] < 0, -1, 1),
}


@pytest.mark.parametrize("reason", UNCLEAR)
@pytest.mark.parametrize("nest", ["sequence", "main"])
def test_an_unclear_field_is_refused_until_it_is_declared(reason, nest):
    with pytest.raises(InputError, match=rf"'\w*\.?heading'.*{reason}.*kept = \("):
        run(NESTS[nest](walker(first_heading=UNCLEAR[reason])), 4)
    assert run(NESTS[nest](walker(Declared, UNCLEAR[reason])), 4)[0][0] == 0


def test_a_cache_that_is_filled_only_by_a_step_is_refused():
    def step(_rng_key, state):
        position = state.position + state.doubled
        return Walker(position, 2 * position[1], state.heading), DONE

    lazy = Kernel(lambda position, rng_key=None: Walker(position, jnp.zeros(()), 1), step)
    with pytest.raises(InputError, match=r"'doubled'.*starts as a constant"):
        run(sequence(ADD_ONE, lazy), 1)


def test_weights_that_follow_the_position_need_to_reverse_a_memory():
    with pytest.raises(InputError, match=r"reverse\(\)"):
        run(random_choice(walker(), ADD_ONE, weights=lambda at: at + 1), 1)


def test_a_blackjax_sampler_keeps_its_momentum():
    """With no refreshment and no force, it moves in a straight line."""
    options = {"step_size": 0.1, "momentum_inverse_scale": jnp.ones(2), "alpha": 0.0, "delta": 0.0}
    kernel = sequence(from_blackjax(blackjax.ghmc, lambda at: 0.0 * at[0], **options), ADD_ONE)
    assert float(run(kernel, 8)[0][0] / run(kernel, 1)[0][0]) == pytest.approx(8, rel=1e-9)


def test_a_cache_follows_the_tuning():
    def build(_target, _prepared, tuning):
        def log_weight(_position):
            return tuning["offset"]

        return independence(lambda key: (jax.random.normal(key, (2,)), log_weight(0)), log_weight)

    def lower(tuning, _window):
        return {"offset": tuning["offset"] - 100}

    builder = KernelBuilder(build, tuning={"offset": 0.0}, adapt=lower, warmup=20, draws=10)
    assert np.all(sample(Scales(), builder).moves["independence"].accepted == 10)


def lifted(target):
    return lifted_jump(target.logdensity, toys.GROW, toys.SHRINK)


LIFTED = {
    "sequence": lambda t, *_: sequence(lifted(t), walk(t)),
    "random_choice": lambda t, *_: random_choice(lifted(t), walk(t)),
    "interleave": lambda t, *_: interleave(lifted(t), walk(t), 2),
    "occasional": lambda t, *_: interleave(walk(t), lifted(t), 2),
}


def count_turns(fit):
    """The jumps, and those which did not keep to the rule of the direction."""
    each = zip(fit.sample_stats["grow direction"], fit.posterior["size"], strict=True)
    jumps = wrong = 0
    for direction, size in each:
        steps = np.flatnonzero(~np.isnan(direction))
        before, after, moved = direction[steps[:-1]], direction[steps[1:]], np.diff(size[steps])
        jumps += len(moved)
        wrong += np.sum(
            np.where(moved == 0, after != -before, (moved != before) | (after != before))
        )
    return jumps, wrong


@pytest.mark.parametrize("nest", LIFTED)
def test_a_lifted_sampler_keeps_its_direction_across_a_checkpoint(nest, tmp_path):
    options = {"kernel": LIFTED[nest], "chains": 8, "warmup": 20, "sample_stats": True}
    path, data = tmp_path / "fit.nc", Events([1.0])
    cpjax.fit(POLYNOMIAL, data, draws=51, checkpoint=path, **options)
    resumed = cpjax.fit(POLYNOMIAL, data, draws=100, checkpoint=path, **options)
    jumps, wrong = count_turns(resumed)
    assert (jumps > 300, wrong) == (True, 0)
    whole = cpjax.fit(POLYNOMIAL, data, draws=100, **options)
    np.testing.assert_array_equal(resumed.posterior["terms"], whole.posterior["terms"])


@pytest.mark.slow
def test_a_lifted_sampler_keeps_its_direction_in_a_sweep(tmp_path):
    def doubling_back(fit, _truth):
        """A reversible chain may undo a jump at once. A lifted one must first be rejected."""
        moves = np.diff(fit.posterior["size"])
        return {"doubled back": int(np.sum(moves[:, 1:] * moves[:, :-1] < 0))}

    kernels = {"lifted": LIFTED["sequence"], "reversible": toys.jump_and_walk}
    cells = sweeps.grid(POLYNOMIAL, Events([1.0]), kernel=kernels, replicates=2)
    table = sweeps.run(cells, tmp_path, measure=doubling_back, ess=1e6, most_draws=600)
    counts = table.groupby("kernel")["doubled back"]
    assert (counts.max()["lifted"], counts.min()["reversible"] > 100) == (0, True)


def test_adapting_a_ladder_evens_out_its_swaps():
    weights = (1, 0.9, 0.8, 0.7, 0.001)
    builder = replace(parallel_tempering(tuned_walk, weights, adapt_weights=True), windows=25)
    result = sample(TwoModes(), builder, chains=64)
    rates = result.moves["swap"].accepted.sum(axis=0) / result.moves["swap"].proposed.sum(axis=0)
    assert np.ptp(rates) < 0.06
    assert result.tuning["likelihood_weights"][[0, -1]].tolist() == [1, 0.001]
    assert_mean(result.draws["position"] > 0, 0.75, precision=0.005)
