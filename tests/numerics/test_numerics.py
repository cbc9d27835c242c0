import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cpjax
from cpjax import InputError
from cpjax.numerics import arrays, compiler, random
from cpjax.numerics.arrays import unbatched
from cpjax.numerics.ragged import GROUP_SIZE, ragged_loop

pytestmark = pytest.mark.usefixtures("float64")

SIZE = 200_000


@pytest.mark.parametrize("size", [1, 2, 3, 7, 24, 31, 256, 384])
def test_the_search_agrees_with_numpy(size):
    table = np.sort(np.random.default_rng(0).integers(0, 50, (3, size)), axis=1).astype(float)
    values = np.arange(-1, 52, 0.5)
    found = arrays.count_at_most(table, values, 2)
    np.testing.assert_array_equal(found, np.searchsorted(table[2, :-1], values, side="right"))


def test_materialize_changes_no_value():
    for values in ([np.nan, np.inf, -np.inf, 0.1, 1e-300], [0, -3, 2**40], [True, False]):
        result = jax.jit(arrays.materialize)(jnp.array(values))
        np.testing.assert_array_equal(result, np.array(values), strict=True)


def test_batch_max_spans_nested_batches():
    values = jnp.arange(6).reshape(2, 3)
    assert arrays.batch_max(values[0, 1]) == 1
    assert (jax.vmap(jax.vmap(arrays.batch_max))(values) == 5).all()


def test_the_generator_is_splitmix64():
    # Its first output from a seed of 0 is 0xE220A8397B1DCDAF.
    assert random.uniform(jax.random.key(0)) == ((0xE220A8397B1DCDAF >> 12) + 0.5) / 2**52


def test_uniforms_are_uniform_and_unrelated_across_keys_and_indices():
    def row(number):
        key = random.subkey(jax.random.key(1), number)
        return jnp.stack([*random.uniforms(key, 2), random.uniform(random.subkey(key, 0))])

    draws = np.asarray(jax.vmap(row)(jnp.arange(SIZE)))
    draws = np.column_stack([draws[1:], draws[:-1, 0]])
    assert stats.kstest(draws[:, :3].ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws.T) - np.eye(4)).max() < 4.5 / np.sqrt(SIZE)


@pytest.mark.parametrize("shape", [0.01, 0.3, 1.0, 1.3, 40.0, 1e6])
def test_gamma_draws_and_their_chance_of_success(shape):
    shapes = jnp.full(SIZE, shape)
    draws = np.asarray(random.log_gamma(jax.random.key(0), shapes))
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3

    _, succeeded = random.try_log_gamma(*np.random.default_rng(0).random((2, SIZE)), shapes)
    chance = np.exp(special.gammaln(shape) - float(random.log_gamma_envelope(shapes[0])))
    assert stats.binomtest(int(succeeded.sum()), SIZE, min(chance, 1)).pvalue > 1e-3


def test_an_invalid_gamma_shape_gives_nan_and_no_endless_loop():
    assert jnp.isnan(random.log_gamma(jax.random.key(0), jnp.array([jnp.nan, -1.0]))).all()


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="float64"):
        random.uniform(jax.random.key(0))


def test_no_factorisation_is_batched_since_that_can_deadlock():
    program = jax.vmap(lambda matrix: unbatched(jnp.linalg.eigh, matrix))
    calls = re.findall(r"lapack.*", jax.jit(program).lower(jnp.ones((7, 3, 3))).as_text())
    assert calls
    assert not any("7x3x3" in call for call in calls)
    for path in Path(cpjax.__file__).parent.rglob("*.py"):
        assert not re.search(r"jnp\.linalg\.\w+\(", path.read_text()), path


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(compiler._OPTIONS, "xla_cpu_option_of_another_version", True)
    values = np.arange(3, dtype=np.float32)
    assert compiler.Compiler()(lambda x: 2 * x, (), values)(values).tolist() == [0, 2, 4]


def test_an_option_that_xla_has_refused_is_not_offered_again(monkeypatch):
    unknown, offered, compile_ = "xla_cpu_option_since_removed", [], jax.stages.Lowered.compile

    def record(lowered, options):
        offered.append(unknown in options)
        return compile_(lowered, options)

    monkeypatch.setitem(compiler._OPTIONS, unknown, True)
    monkeypatch.setattr(compiler, "_refused_options", set())
    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    values = np.arange(3, dtype=np.float32)
    for factor in (2, 3):
        program = compiler.Compiler()(lambda n, x: n * x, (factor,), values)
        assert program(values).tolist() == [0, factor, 2 * factor]
    assert offered == [True, False, False]


def test_old_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    monkeypatch.setattr(compiler, "_programs", {})
    values, compile_for = np.arange(3, dtype=np.float32), compiler.Compiler()
    oldest, newest = (compile_for(jnp.multiply, (n,), values) for n in (2, 3))
    assert compile_for(jnp.multiply, (3,), values) is newest
    monkeypatch.setattr(compiler, "fraction_of_memory_maps", lambda: 0.9)
    compile_for(jnp.multiply, (4,), values)
    assert compile_for(jnp.multiply, (3,), values) is newest
    assert compile_for(jnp.multiply, (2,), values) is not oldest


@pytest.mark.parametrize("longest", [1, 9])
@pytest.mark.parametrize("shape", [(), (5,), (2 * GROUP_SIZE + 3,), (2, 2 * GROUP_SIZE)])
def test_a_ragged_loop_gives_each_chain_its_own_turns(shape, longest):
    generator = np.random.default_rng(0)
    turns = np.minimum(generator.geometric(0.5, shape), longest)
    scales, table = generator.normal(size=shape), generator.normal(size=9)

    def loop(table, turns, scale):
        def add(index, totals):
            return totals + jnp.where(index < turns, scale * table[index], 0.0)

        return ragged_loop(turns, add, 0.0)

    for _ in shape:
        loop = jax.vmap(loop, (None, 0, 0))
    expected = scales * np.cumsum(table)[turns - 1]
    for run in (loop, jax.jit(loop)):
        np.testing.assert_allclose(run(jnp.asarray(table), turns, scales), expected, atol=1e-12)
