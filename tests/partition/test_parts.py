import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from cpjax.approximations.laplace import laplace_student_t
from cpjax.approximations.tabulated import TabulatedQuantiles, tabulate_quantiles
from cpjax.kernels.partition import Partition, read_patch, write_patch
from cpjax.numerics.quadrature import place_nodes
from cpjax.partition.grid import (
    Grid,
    align_cells,
    map_pairs,
    pair_index,
    spread_edges,
    time_at_rank,
)
from cpjax.partition.recursion import Messages, log_evidence_by_count
from cpjax.partition.shared import Location
from tests.support import assert_mean

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("spread", [1, 2000])
def test_the_recursions_sum_over_every_path_however_far_apart_their_weights(spread):
    generator = np.random.default_rng(0)
    log_segment, log_weights = spread * generator.normal(size=(4, 4)), generator.normal(size=5)
    log_segment[np.tril_indices(4, -2)] = log_segment[2, 1] = -np.inf
    paths = {
        cells: log_segment[[0, *(cell + 1 for cell in cells)], [*cells, 3]].sum()
        for count in range(5)
        for cells in itertools.product(range(3), repeat=count)
    }
    by_count = [special.logsumexp([x for c, x in paths.items() if len(c) == k]) for k in range(5)]
    np.testing.assert_allclose(log_evidence_by_count(jnp.array(log_segment), 4), by_count)

    messages = jax.jit(Messages.of)(log_segment, log_weights)
    np.testing.assert_allclose(messages.log_joint, by_count + log_weights)
    joint = np.array([x + log_weights[len(cells)] for cells, x in paths.items()])
    expected = [special.logsumexp(joint, b=[c.count(cell) for c in paths]) for cell in range(3)]
    found = messages.log_changes_per_cell() + special.logsumexp(joint)
    np.testing.assert_allclose(found, expected)


def test_edges_sit_on_events_and_follow_the_need():
    knots, ranks = jnp.array([0.1, 0.1, 0.6, jnp.inf]), jnp.linspace(0, 4, 7)
    times = time_at_rank(jnp.array([0, 0.5, 1.5, 2.5, 4]), knots, 1.0)
    assert times.tolist() == pytest.approx([0, 0.05, 0.1, 0.35, 1])
    even = spread_edges(ranks, jnp.ones(6), 5)
    assert even.tolist() == pytest.approx([0, 0.8, 1, 2, 3, 4, 4])
    last_only = spread_edges(ranks, jnp.array([0, 0, 0, 0, 0, 1.0]), 4)
    assert last_only.tolist() == pytest.approx([0, 3.5, 11 / 3, 23 / 6, 4, 4, 4])


@pytest.mark.parametrize("used", [40, 13])
def test_an_aligned_cell_lies_within_one_gap_or_has_both_ends_on_knots(used):
    spans = np.random.default_rng(0).exponential(size=4 * used) ** 3
    ranks = np.minimum(np.cumsum(np.pad(spans, (1, 4 * (40 - used)))) * 50 / spans.sum(), 50)
    ranks[4 * used :] = 50
    aligned = np.asarray(align_cells(jnp.asarray(ranks), 4))
    assert (aligned[0], aligned[-1]) == (0, 50)
    assert np.all(np.diff(aligned[: 4 * used + 1]) > 0)
    low, high = aligned[:-1:4], aligned[4::4]
    assert np.all((high <= np.floor(low) + 1) | ((low % 1 == 0) & (high % 1 == 0)))
    assert np.abs(aligned - ranks)[::4].max() < 1


@pytest.mark.parametrize("used", [3, 40])
def test_every_pair_of_sites_in_use_is_found_at_its_index(used):
    grid = Grid.at_midpoints(jnp.minimum(jnp.arange(41.0), used))
    packed = np.array(map_pairs(lambda start, stop: jnp.stack([start, stop]), grid, 16))
    pairs = [(i, j) for j in (*range(used), 40) for i in range(min(j + 1, used) + 1)]
    np.testing.assert_array_equal(packed[pair_index(*np.array(pairs).T, 40)], pairs)


def test_a_patch_splits_and_merges():
    start = Partition(jnp.array(1), jnp.array([0.0, 4, 9, 9]), jnp.array([10.0, 20, 0]))
    no, yes, index = jnp.array(False), jnp.array(True), jnp.array(0)
    halves = read_patch(start, index, no).cut_at(jnp.array(1.0), yes)
    split = write_patch(start, index, no, halves._replace(params=jnp.array([11.0, 12])))
    assert [part.tolist() for part in split[:3]] == [2, [0, 1, 4, 9], [11, 12, 20]]
    merged = write_patch(split, index + 1, yes, read_patch(split, index + 1, yes).cut_at(0.0, no))
    assert [part.tolist() for part in merged[:3]] == [1, [0, 1, 9, 9], [11, 12, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 3.0, 1e6])
def test_nodes_find_plateaus_and_spikes_and_the_proposal_is_exact(shape):
    def logdensity(x):
        return shape * (x - jnp.exp(x - 0.37))

    nodes = place_nodes(logdensity, jnp.sinh(jnp.linspace(-5.5, 2.5, 20)), 48)
    exact = special.gammaln(shape) - shape * (np.log(shape) - 0.37)
    assert float(nodes.log_integral()) == pytest.approx(exact, abs=1e-4)

    table = TabulatedQuantiles(tabulate_quantiles(nodes, 0.3, np.inf))
    uniforms = jnp.array(stats.logistic.cdf(np.linspace(-14, 14, 4001)))
    values, log_proposal = table.quantile(uniforms)
    slopes = jax.vmap(jax.grad(lambda u: table.quantile(u)[0]))(uniforms)
    np.testing.assert_allclose(log_proposal, -np.log(slopes), atol=1e-8)
    np.testing.assert_allclose(table.logdensity(values[None]), log_proposal, atol=1e-6)
    assert np.max(logdensity(values) - exact - log_proposal) < np.log(30)


def test_the_proposals_tails_are_no_lighter_than_asked():
    nodes = place_nodes(lambda x: -(x**2) / 2, jnp.linspace(-10, 10, 20), 32)
    proposal = TabulatedQuantiles(tabulate_quantiles(nodes, 0.3, 0.2))
    logs = proposal.logdensity(jnp.array([[-60.0, -50.0, 50.0, 60.0]]))
    assert np.diff(logs)[::2] == pytest.approx([3.0, -2.0], rel=1e-3)
    assert float(proposal.spread[0]) == pytest.approx(1, rel=0.2)


def test_laplaces_method_is_exact_for_a_normal_density_and_its_proposal_is_normalised():
    mean, covariance = (
        np.array([3.0, -40.0, 0.5]),
        np.array([[1, 0.8, 0], [0.8, 4, 1], [0, 1, 2]]) / 400,
    )
    exact = stats.multivariate_normal(mean, covariance)

    def logdensity(x):
        return 7 + jax.scipy.stats.multivariate_normal.logpdf(x, mean, covariance)

    fit_one = jax.jit(lambda: laplace_student_t(logdensity, jnp.zeros(3), jnp.array([1.0, 10, 1])))
    log_integral, fit = fit_one()
    assert float(log_integral) == pytest.approx(7, abs=0.01)
    np.testing.assert_allclose(fit.root @ fit.root.T, covariance, atol=1e-5)
    points, logs = jax.jit(jax.vmap(fit.draw))(jax.random.split(jax.random.key(0), 20_000))
    reference = stats.multivariate_t(fit.centre, fit.root @ fit.root.T, df=fit.degrees_of_freedom)
    np.testing.assert_allclose(logs, reference.logpdf(points), atol=1e-9)
    assert_mean(np.exp(exact.logpdf(points) - logs).reshape(100, -1), 1, precision=0.003)


@pytest.mark.parametrize(("mode", "sd"), [(0.3, 0.002), (-9.0, 0.5), (1.0, 3.0)])
def test_the_nodes_of_shared_parameters_close_in_on_their_posterior(mode, sd):
    location = Location(jnp.zeros(2), jnp.ones(2), jnp.eye(2))
    refit = jax.jit(
        lambda at: at.refit(
            jax.scipy.stats.norm.logpdf(at.nodes(), np.array([mode, 0]), np.array([sd, 1])).sum(1)
        )
    )
    for _ in range(5):
        location = refit(location)
    np.testing.assert_allclose(location.centre, [mode, 0], atol=0.01 * sd)
    np.testing.assert_allclose(location.scale, [sd, 1], rtol=0.01)
