import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cpjax
from cpjax.approximations.laplace import newton
from cpjax.approximations.tabulated import Axes, tabulate
from cpjax.kernels.partition import Partition, read_patch, write_patch
from cpjax.numerics.arrays import log
from cpjax.numerics.quadrature import place_nodes
from cpjax.partition.paths import weigh_path
from cpjax.partition.recursion import NEVER, Layers, backward, forward
from cpjax.partition.refinement import Resolution, make_table
from cpjax.partition.shared import moved_along, nodes_on
from cpjax.partition.whole import propose, whole_partition
from tests.support import assert_mean

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("spread", [1, 2000])
@pytest.mark.parametrize("is_counting", [True, False])
def test_the_recursions_sum_over_every_path_however_far_apart_their_weights(spread, is_counting):
    generator, end = np.random.default_rng(0), 5
    log_entries, log_weights = spread * generator.normal(size=(6, 4)), generator.normal(size=4)
    log_entries[(np.arange(6)[:, None] + np.arange(4) > end) | (np.arange(4) == 0)] = NEVER
    log_weights = np.append(log_weights, NEVER) if is_counting else 0.7 * np.arange(5)
    paths, widths = {}, generator.normal(size=6)
    for count in range(5):
        for cells in itertools.combinations(range(1, end), count):
            if (spans := np.diff([0, *cells, end])).max() < 4:
                of_changes = log_weights[count] + widths[list(cells)].sum()
                paths[cells] = log_entries[[0, *cells], spans].sum() + of_changes

    layers = Layers.counting(log_weights[:4]) if is_counting else Layers.single(jnp.array(0.7))
    messages = jax.jit(backward)(log_entries, widths, layers, end, end)
    assert messages.log_evidence == pytest.approx(special.logsumexp(list(paths.values())))
    p_paths = special.softmax(list(paths.values()))
    expected = [p_paths @ [cell in path for path in paths] for cell in range(6)]
    masses = jax.jit(forward)(log_entries, messages, np.arange(6.0), jnp.int32(end)).masses
    np.testing.assert_allclose(masses, expected, atol=1e-6)  # They are in single precision.


def test_a_cell_that_is_sure_to_hold_two_changes_does_not_hide_the_later_ones():
    log_entries = np.where(np.arange(3) == 1, 0.0, NEVER) * np.ones((5, 1))
    log_entries[1, 0] = 40.0
    messages = backward(log_entries, np.zeros(5), Layers.single(jnp.zeros(())), 4, 4)
    masses = forward(log_entries, messages, np.arange(5.0), jnp.int32(4)).masses
    np.testing.assert_allclose(masses, [0, 2, 1, 1, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [4, 30])
def test_a_proposal_has_the_weight_of_its_position_and_every_partition_has_a_finite_one(cap):
    data = cpjax.Events(np.random.default_rng(0).uniform(0, 1, 40) ** 2, end=1)
    target = cpjax.posterior("segments", data, max_changes=cap, mean_changes=3)
    keys = jax.random.split(jax.random.key(0), 600)

    @jax.jit
    def weights(target):
        # The band is shorter than the grid, so long segments are outside the table.
        table = make_table(target, Resolution(40, 80, 8, 1.0, band=16, max_rounds=1))
        positions, drawn, _ = jax.vmap(lambda key: propose(target, table, key))(keys)
        again = jax.vmap(whole_partition(target, table).init)(positions).log_weight
        any_partition = jax.vmap(target.initial_position)(keys)
        return drawn, again, jax.vmap(lambda at: weigh_path(target, table, at))(any_partition)

    drawn, again, segments = weights(target)
    is_possible = np.isfinite(drawn)
    assert is_possible.mean() > 0.5
    np.testing.assert_allclose(drawn[is_possible], again[is_possible], atol=1e-6)
    assert np.isfinite(segments.log_weights).all()


def test_a_patch_splits_and_merges():
    start = Partition(jnp.array(1), jnp.array([0.0, 4, 9, 9]), jnp.array([10.0, 20, 0]))
    no, yes, index = jnp.array(False), jnp.array(True), jnp.array(0)
    halves = read_patch(start, index, no).cut_at(jnp.array(1.0), yes)
    split = write_patch(start, index, no, halves._replace(params=jnp.array([11.0, 12])))
    assert [part.tolist() for part in split[:3]] == [2, [0, 1, 4, 9], [11, 12, 20]]
    merged = write_patch(split, index + 1, yes, read_patch(split, index + 1, yes).cut_at(0.0, no))
    assert [part.tolist() for part in merged[:3]] == [1, [0, 1, 9, 9], [11, 12, 0]]


def test_the_arithmetic_log_is_the_librarys_to_rounding():
    values = np.append(
        np.exp(np.random.default_rng(0).uniform(-700, 700, 999)), [1, 1 + 1e-12, 0.7]
    )
    np.testing.assert_allclose(log(values), np.log(values), rtol=1e-15)
    np.testing.assert_array_equal(
        log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf] + [np.nan] * 2
    )
    assert jax.grad(jax.grad(log))(2.0) == -0.25


def log_of_gamma(shape):
    return (
        lambda x: jnp.sum(shape * (x - jnp.exp(x - 0.37))),
        special.gammaln(shape) - shape * (np.log(shape) - 0.37),
    )


@pytest.mark.parametrize("shape", [0.3, 1e6])
def test_nodes_find_plateaus_and_spikes(shape):
    logdensity, exact = log_of_gamma(shape)
    place = jax.jit(lambda x: place_nodes(jax.vmap(logdensity), x, 48).log_integral())
    assert place(np.sinh(np.linspace(-5.5, 2.5, 20))) == pytest.approx(exact, abs=1e-4)


COVARIANCE = np.array([[1, 0.8, 0], [0.8, 4, 1], [0, 1, 2]]) / 400
DENSITIES = {
    "plateau": (*log_of_gamma(0.3), [1.0]),
    "spike": (*log_of_gamma(1e6), [1.0]),
    "kink": (lambda x: -1000 * jnp.abs(x[0] - 0.2), np.log(2 / 1000), [1.0]),
    "correlated": (
        lambda x: (
            7 + jax.scipy.stats.multivariate_normal.logpdf(x, np.array([3, -40, 0.5]), COVARIANCE)
        ),
        7,
        [1.0, 10, 1],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSITIES)
def test_a_tabulated_proposal_is_normalised_and_follows_its_density(name):
    logdensity, exact, scales = DENSITIES[name]

    @jax.jit
    def fit_and_draw(keys):
        axes = newton(logdensity, jnp.zeros(len(scales)), jnp.array(scales))
        log_integral, proposal = tabulate(logdensity, axes)
        points, logs = jax.vmap(proposal.draw)(keys)
        return (
            log_integral,
            logs,
            jax.vmap(proposal.logdensity)(points),
            jax.vmap(logdensity)(points),
        )

    log_integral, logs, again, values = fit_and_draw(jax.random.split(jax.random.key(0), 40_000))
    assert log_integral == pytest.approx(exact, abs=0.5 if name == "kink" else 0.05)
    np.testing.assert_allclose(logs, again, atol=1e-6)
    assert_mean(np.exp(values - exact - logs).reshape(100, -1), 1, precision=0.01)


@pytest.mark.parametrize(("mode", "sd"), [(0.3, 0.002), (-19.0, 0.5), (1.0, 5.0)])
def test_the_nodes_of_shared_parameters_close_in_on_their_posterior(mode, sd):
    axes, move = Axes(jnp.zeros(1), jnp.eye(1)), jax.jit(moved_along)
    for _ in range(7):
        axes = move(axes, stats.norm.logpdf(nodes_on(axes)[:, 0], mode, sd))
    assert axes.centre[0] == pytest.approx(mode, abs=0.01 * sd)
    assert axes.root[0, 0] == pytest.approx(sd, rel=0.01)
