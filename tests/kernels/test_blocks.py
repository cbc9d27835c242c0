"""Each building block against a closed form, and under the joint-distribution test."""

from dataclasses import replace
from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpjax import InputError
from cpjax.checks import check
from cpjax.kernels import (
    Jump,
    KernelBuilder,
    Normal,
    adapt_step_sizes,
    from_blackjax,
    gibbs,
    interleave,
    lifted_jump,
    metropolis,
    multiple_try_jump,
    parallel_tempering,
    random_choice,
    random_walk,
    repeat,
    reversible_jump,
    sequence,
)
from cpjax.kernels.base import take_steps
from cpjax.models import Target
from cpjax.sampling.diagnostics import acceptance
from cpjax.sampling.runner import sample
from tests import toys
from tests.support import MAX_ERRORS, assert_mean, by_tier
from tests.toys import BASIS, POLYNOMIAL, VALUES, Polynomial, is_used, jumps, terms, walk

pytestmark = pytest.mark.usefixtures("float64")

TARGET = Polynomial(values=VALUES)


def conjugate_draw(target):
    def draw(key, position):
        basis, weight = BASIS * is_used(position), target.likelihood_weight
        covariance = jnp.linalg.inv(jnp.eye(3) + weight * basis.T @ basis)
        drawn = jax.random.multivariate_normal(
            key, covariance @ (weight * basis.T @ target.values), covariance
        )
        return position | {"terms": drawn * is_used(position)}

    return gibbs(draw)


def lopsided(target):
    def propose(key, position):
        step = (0.3 + 0.6 * jax.random.normal(key, (3,))) * is_used(position)
        log_correction = jnp.sum((step - 0.3) ** 2 - (-step - 0.3) ** 2) / (2 * 0.6**2)
        return position | {"terms": position["terms"] + step}, log_correction

    return metropolis(target.logdensity, propose)


def stretch(target):
    """A jump that is its own reverse."""

    def apply(position, log_factor):
        scaled = position["terms"].at[0].multiply(jnp.exp(log_factor))
        return position | {"terms": scaled}, -log_factor

    jump = Jump("stretch", lambda _: Normal(0.2, 0.6), apply, lambda at, _: at["terms"][0])
    return sequence(reversible_jump(target.logdensity, jump, jump), walk(target))


def adapted(algorithm, logdensity_fn, **parameters):
    return from_blackjax(algorithm, logdensity_fn, part=terms, where=is_used, **parameters)


WITHIN = {
    "walk": walk,
    "gibbs": conjugate_draw,
    "asymmetric": lopsided,
    "own reverse": stretch,
    "nuts": lambda t: adapted(
        blackjax.nuts, t.logdensity, step_size=0.4, inverse_mass_matrix=jnp.ones(3)
    ),
    "slice": lambda t: adapted(blackjax.slice_sampling, t.logdensity),
    "elliptical": lambda t: adapted(
        blackjax.elliptical_slice, t.log_likelihood, mean=jnp.zeros(3), cov=jnp.ones(3)
    ),
}
RECIPES = {name: lambda t, own=own: sequence(jumps(t), own(t)) for name, own in WITHIN.items()} | {
    "chances by state": lambda t: sequence(
        walk(t),
        jumps(
            t,
            replace(toys.GROW, chance=lambda at: (3 - at["size"]) / 2),
            replace(toys.SHRINK, chance=lambda at: (at["size"] - 1) / 3),
        ),
    ),
    "lifted": lambda t: sequence(lifted_jump(t.logdensity, toys.GROW, toys.SHRINK), walk(t)),
    "lifted, weights by state": lambda t: sequence(
        walk(t),
        random_choice(
            lifted_jump(t.logdensity, toys.GROW, toys.SHRINK),
            walk(t),
            weights=lambda at: jnp.array([at["size"] ** 2, 1.0]),
        ),
    ),
    "multiple try": lambda t: sequence(
        walk(t),
        multiple_try_jump(
            t.logdensity, replace(toys.GROW, chance=lambda at: (3 - at["size"]) / 3), toys.SHRINK, 5
        ),
    ),
    "tempered in a sequence": lambda t: sequence(
        walk(t), parallel_tempering(toys.jump_and_walk, (1, 0.3), settle=100)(t, None, {})
    ),
    "weights by state": lambda t: random_choice(
        sequence(jumps(t), walk(t)),
        repeat(walk(t), 2),
        weights=lambda at: jnp.array([at["size"] ** 2, 2 * jnp.exp(at["terms"][0])]),
    ),
}
BUILDERS = {
    name: KernelBuilder(lambda target, _prepared, _tuning, spec=spec: spec(target))
    for name, spec in RECIPES.items()
} | {"tempering": parallel_tempering(toys.jump_and_walk, (1, 0.3, 0))}
MAIN = ["gibbs", "nuts", "lifted", "multiple try", "weights by state", "tempering"]


@pytest.mark.parametrize("name", by_tier(BUILDERS, quick=["walk"], slow=MAIN))
def test_blocks_match_the_closed_form(name):
    run = sample(TARGET, BUILDERS[name], chains=64, warmup=300, draws=3000, thin=2)
    p_size, means, squares = toys.exact_posterior()
    for index in range(3):
        assert_mean(run.draws["size"] == index + 1, p_size[index], precision=0.005)
        assert_mean(run.draws["terms"][..., index], means[index], precision=0.01)
        assert_mean(run.draws["terms"][..., index] ** 2, squares[index], precision=0.02)
    assert not any(n["nan"] or n["broken"] for n in acceptance(run.moves).values())


@pytest.mark.parametrize("name", by_tier(BUILDERS, slow=["lifted", "multiple try", "tempering"]))
def test_blocks_keep_the_joint_law(name):
    result = check(POLYNOMIAL, BUILDERS[name], replicates=10_000, steps=30)
    assert result.passed, result
    assert min(result.joint.movement.values()) > 0.1


def test_weights_that_depend_on_the_state_are_exact_around_a_sweep():
    """Correcting once after a sweep that is not reversible would be wrong here."""
    p, weights = np.array([0.2, 0.3, 0.5]), np.array([[0.9, 0.1], [0.1, 0.9], [0.5, 0.5]])

    def exchange(a, b):
        def propose(_key, at):
            return jnp.where(at == a, b, jnp.where(at == b, a, at)), 0.0

        return metropolis(lambda at: jnp.log(p)[at], propose, f"{a}{b}")

    kernel = random_choice(
        sequence(exchange(0, 1), exchange(1, 2)),
        exchange(0, 2),
        weights=lambda at: jnp.asarray(weights)[at],
    )
    starts = np.repeat(np.arange(3), 100_000)
    keys = jax.random.split(jax.random.key(0), len(starts))
    states, info = jax.jit(jax.vmap(lambda key, at: kernel.step(key, kernel.init(at))))(
        keys, starts
    )
    ends = np.asarray(states.position).reshape(3, -1)
    flow = p @ np.array([np.bincount(row, minlength=3) / len(row) for row in ends])
    np.testing.assert_allclose(flow, p, atol=MAX_ERRORS * np.sqrt(p @ p / 4 / 100_000))
    chosen = np.asarray(info["02"].proposed).reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(chosen, weights[:, 1], atol=MAX_ERRORS * np.sqrt(0.25 / 100_000))


class Scales(Target):
    def log_prior(self, position):
        return -jnp.sum((position / np.array([1e-3, 1e3])) ** 2) / 2

    def log_likelihood(self, _position):
        return jnp.zeros(())

    def sample_prior(self, rng_key):
        return jax.random.normal(rng_key, (2,)) * np.array([1e-3, 1e3])

    simulate = None


def test_step_sizes_adapt_across_scales_and_only_in_warm_up():
    def build(target, _prepared, tuning):
        return sequence(
            *(
                random_walk(target.logdensity, tuning[name], where=lambda _, m=mask: m, name=name)
                for name, mask in zip(tuning, np.eye(2, dtype=bool), strict=True)
            )
        )

    adapt = adapt_step_sizes({"fine": 0.44, "wide": 0.2})
    builder = KernelBuilder(build, tuning={"fine": 1.0, "wide": 1.0}, adapt=adapt)
    run = sample(Scales(), builder)
    # A walk of step s on a standard normal accepts (2 / pi) arctan(2 / s) of its proposals.
    for name, scale, wanted in (("fine", 1e-3, 0.44), ("wide", 1e3, 0.2)):
        frozen = 2 / np.pi * np.arctan(2 * scale / run.tuning[name])
        assert frozen == pytest.approx(wanted, abs=MAX_ERRORS * np.sqrt(0.25 / 16_000))
        assert_mean(run.moves[name].accepted[:, None] / 1000, frozen, precision=0.005)
    assert sample(Scales(), builder, warmup=0).tuning == builder.tuning


class TwoModes(Target):
    def log_prior(self, position):
        return -((position / 6) ** 2) / 2

    def log_likelihood(self, position):
        return jnp.logaddexp(-2 * (position + 5) ** 2, np.log(3) - 2 * (position - 5) ** 2)

    def sample_prior(self, rng_key):
        return 6 * jax.random.normal(rng_key)

    simulate = None


tuned_walk = KernelBuilder(
    lambda target, _, tuning: random_walk(target.logdensity, tuning["walk"]),
    tuning={"walk": 0.5},
    adapt=adapt_step_sizes({"walk": 0.44}),
)


def test_tempering_crosses_between_modes_that_trap_a_walk():
    is_right = sample(TwoModes(), tuned_walk).draws["position"] > 0
    assert np.all(is_right == is_right[:, :1])
    run = sample(TwoModes(), parallel_tempering(tuned_walk), chains=64)
    assert_mean(run.draws["position"] > 0, 0.75, precision=0.005)
    assert np.all(np.diff(run.tuning["walk"]) > 0)


def test_kernels_run_under_blackjax():
    kernel = BUILDERS["weights by state"](TARGET, None, {})
    start = TARGET.sample_prior(jax.random.key(0))
    _, (states, info) = blackjax.util.run_inference_algorithm(
        jax.random.PRNGKey(1), kernel, 50, initial_position=start
    )
    assert len(np.unique(states.position["terms"][:, 0])) > 10
    assert info["walk"].proposed.sum() >= 50


@pytest.mark.parametrize(
    "nest",
    [
        lambda kernel: kernel,
        lambda kernel: sequence(sequence(kernel)),
        lambda kernel: random_choice(kernel, weights=lambda _: [1.0]),
        lambda kernel: interleave(kernel, gibbs(lambda _key, at: at), 7),
        lambda kernel: interleave(gibbs(lambda _key, at: at), kernel, 1),
        lambda kernel: parallel_tempering(lambda *_: kernel, settle=0)(Scales(), None, {}),
    ],
)
def test_a_schedule_survives_nesting(nest):
    stay = partial(gibbs, lambda _key, at: at)
    kernel, key = nest(interleave(stay("main"), stay("rare"), 50)), jax.random.key(0)
    info = take_steps(kernel, key, kernel.init(jnp.ones(2)), 120)[1]
    assert (info["main"].proposed, info["rare"].proposed) == (120, 3)


def test_a_nan_is_rejected_and_counted():
    kernel = sequence(
        gibbs(lambda _key, at: at * jnp.nan),
        metropolis(lambda at: jnp.log(at), lambda _key, at: (-at, 0.0)),
    )
    state, info = take_steps(kernel, jax.random.key(0), kernel.init(jnp.ones(())), 3)
    assert state.position == 1
    assert [tuple(map(int, counts)) for counts in info.values()] == [(3, 0, 3, 0, 0)] * 2


def with_grow(**fields):
    return lambda t: jumps(t, replace(toys.GROW, **fields))


MISTAKES = {
    "neither can undo the other": with_grow(changes=lambda at, _: ()),
    "a position and auxiliary values": with_grow(apply=lambda at, _: at),
    "like those that its reverse draws": with_grow(apply=lambda at, drawn: (at, drawn)),
    "must return a whole position": with_grow(apply=lambda at, _: (at["terms"], ())),
    "chance of a jump": with_grow(chance=-1.0),
    "choose them with `part`": lambda t: random_walk(t.logdensity, 1.0),
    "must pick whole arrays": lambda t: random_walk(t.logdensity, 1, part=lambda at: terms(at)[0]),
    "one step size": lambda t: walk(t, jnp.ones(2)),
    "`where` must fit": lambda t: random_walk(
        t.logdensity, 1, part=terms, where=lambda _: np.ones(2)
    ),
    "must be one number": lambda t: random_walk(terms, 1.0, part=terms),
    "must propose a pair": lambda t: metropolis(t.logdensity, lambda _key, at: at),
    "log correction of": lambda t: metropolis(t.logdensity, lambda _key, at: (at, terms(at))),
    "separate arguments": lambda t: sequence([walk(t), walk(t)]),
    "one weight for each": lambda t: random_choice(walk(t), weights=[1, 2]),
    "not all 0": lambda t: random_choice(walk(t), walk(t), weights=[1, -1]),
    r"expected int64\[\] at \['size'\]": lambda t: gibbs(lambda _, at: at | {"size": 1.0}),
    "from_blackjax": lambda t: blackjax.irmh(t.logdensity, t.sample_prior),
    "must return a Kernel": lambda t: None,
    "tries must be": lambda t: multiple_try_jump(t.logdensity, toys.GROW, toys.SHRINK, 1),
    "must fall from 1": lambda t: parallel_tempering(toys.jump_and_walk, (1, 2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_a_recipe_is_named(message):
    def build_and_step():
        kernel = KernelBuilder(lambda target, *_: MISTAKES[message](target))(TARGET, None, {})
        key = jax.random.key(0)
        return take_steps(kernel, key, kernel.init(TARGET.sample_prior(key), key), 1)

    with pytest.raises(InputError, match=message):
        jax.eval_shape(build_and_step)


def test_more_tries_are_accepted_more_often():
    runs = (
        sample(TARGET, BUILDERS[name], chains=64, draws=300) for name in ("walk", "multiple try")
    )
    plain, averaged = (acceptance(run.moves)["grow"]["rate"] for run in runs)
    assert averaged > plain + MAX_ERRORS * np.sqrt(2 * 0.25 / 5000)


def test_two_targets_with_the_same_fields_never_share_a_program():
    assert jax.tree.structure(Scales()) != jax.tree.structure(TwoModes())
