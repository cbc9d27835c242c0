import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from cpjax.kernels import transport
from cpjax.kernels.partition.grid import GridPlan, first_edges, split_cells
from cpjax.kernels.partition.state import Partition, read_patch, write_patch
from cpjax.kernels.partition.table import log_mass_ahead

pytestmark = pytest.mark.usefixtures("float64")


def test_the_recursion_sums_over_every_path():
    edges = np.array([0, 0.2, 0.7, 1.0])
    log_segment = np.random.default_rng(0).normal(size=(4, 4))
    ahead = log_mass_ahead(jnp.array(edges), jnp.array(log_segment), 3)
    for count in range(4):
        paths = [
            log_segment[[0, *(cell + 1 for cell in cells)], [*cells, 3]].sum()
            + np.log(np.diff(edges)[list(cells)]).sum()
            for cells in itertools.product(range(3), repeat=count)
        ]
        assert float(ahead[count, 0]) == pytest.approx(special.logsumexp(paths))


def test_grids_sit_on_events_and_spend_no_edge_on_a_tie():
    jumps = jnp.array([0.1, 0.1, 0.6, 1.0, jnp.inf])
    edges = first_edges(GridPlan(even=2, on_jumps=4, rounds=1, per_round=2), jumps, jnp.array(1.0))
    assert edges.tolist() == [0, 0.1, 0.5, 0.6, 1, 1, 1, 1, 1]
    finer = split_cells(jnp.array([0, 0.5, 1, 1, 1]), jnp.array([0, 1.0, 0, 0]), jumps, 2)
    assert finer.tolist() == [0, 0.5, 0.6, 0.75, 1]


def test_a_patch_splits_and_merges():
    start = Partition(jnp.array(1), jnp.array([0.0, 4, 9, 9]), jnp.array([10.0, 20, 0]))
    no, yes, index = jnp.array(False), jnp.array(True), jnp.array(0)
    halves = read_patch(start, index, no).cut_at(jnp.array(1.0), yes)
    split = write_patch(start, index, no, halves._replace(params=jnp.array([11.0, 12])))
    assert [part.tolist() for part in split] == [2, [0, 1, 4, 9], [11, 12, 20]]
    merged = write_patch(split, index + 1, yes, read_patch(split, index + 1, yes).cut_at(0.0, no))
    assert [part.tolist() for part in merged] == [1, [0, 1, 9, 9], [11, 12, 0]]


@pytest.mark.parametrize("shape", [0.3, 3.0, 1e6])
def test_nodes_find_plateaus_and_spikes_and_the_proposal_is_exact(shape):
    def logdensity(x):
        return shape * (x - jnp.exp(x - 0.37))

    nodes = transport.place_nodes(logdensity, jnp.sinh(jnp.linspace(-5.5, 2.5, 20)), 48)
    exact = special.gammaln(shape) - shape * (np.log(shape) - 0.37)
    assert float(nodes.log_integral()) == pytest.approx(exact, abs=1e-4)

    table = transport.quantiles(nodes, left_slope=0.3)
    uniforms = jnp.array(stats.logistic.cdf(np.linspace(-14, 14, 4001)))
    values, log_proposal = transport.draw(uniforms, table)
    slopes = jax.vmap(jax.grad(lambda u: transport.draw(u, table)[0]))(uniforms)
    np.testing.assert_allclose(log_proposal, -np.log(slopes), atol=1e-8)
    np.testing.assert_allclose(transport.logdensity(values, table), log_proposal, atol=1e-6)
    assert np.max(logdensity(values) - exact - log_proposal) < np.log(30)


def test_the_proposals_left_tail_is_no_lighter_than_asked():
    nodes = transport.place_nodes(lambda x: -(x**2) / 2, jnp.linspace(-10, 10, 20), 32)
    far, near = transport.logdensity(jnp.array([-60.0, -50.0]), transport.quantiles(nodes, 0.3))
    assert float(near - far) == pytest.approx(3.0, rel=1e-3)
