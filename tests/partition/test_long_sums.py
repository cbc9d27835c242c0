"""The interpolated sums over a fleet's ends and over distinct counts, against plain sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpjax
from cpjax.likelihoods import INTENSITIES, Intensity
from cpjax.likelihoods.exposure import Exposure

pytestmark = pytest.mark.usefixtures("float64")

# NumPy's long double gives the plain sums a few more digits than those that they test.
INTEGRALS = {
    "power_law": lambda t, shape: t**shape,
    "cox_lewis": lambda t, shape: np.expm1(shape * t) / shape,
    "musa_okumoto": lambda t, shape: np.log1p(t / shape),
    "constant": lambda t, _: t,
}


def relative_errors(family, integral, size):
    generator = np.random.default_rng(size)
    ends = generator.random(size)
    starts = ends * generator.random(size) * (generator.random(size) < 0.3)
    edges = np.unique([0.0, *starts, *ends])
    at_risk = np.sum((starts < edges[1:, None]) & (edges[1:, None] <= ends), axis=1)
    exposure = Exposure.of(family, edges, 1.0 * at_risk)
    lows, highs = np.sort(np.clip(generator.uniform(-0.1, 1.1, (2, 200)), 0, ends.max()), axis=0)
    shapes = np.exp(generator.uniform(-4, 4, 200))
    evaluate = jax.jit(jax.vmap(lambda own, *x: own.log_exposure(family, *x), (None, 0, 0, 0)))
    found = np.exp(evaluate(exposure, lows, highs, shapes))
    first, last = (np.clip(x[:, None], lows, highs).astype(np.longdouble) for x in (starts, ends))
    exact = np.sum(integral(last, shapes) - integral(first, shapes), axis=0)
    return exposure, np.abs(found[exact > 0] / exact[exact > 0] - 1)


@pytest.mark.parametrize(
    ("name", "size"), [*((name, 60) for name in INTEGRALS), ("power_law", 5), ("power_law", 9000)]
)
def test_a_fleets_exposure_is_the_sum_over_its_systems(name, size):
    exposure, errors = relative_errors(INTENSITIES[name], INTEGRALS[name], size)
    assert (exposure.means is None) == (name == "constant" or size == 5)
    assert np.median(errors) < 1e-13
    assert errors.max() < 1e-9


@pytest.mark.parametrize("name", ["constant", "power_law"])
@pytest.mark.parametrize("size", [3, 4, 96])
def test_the_last_piece_counts_whether_or_not_padding_follows_it(name, size):
    edges, systems = np.linspace(0, 1, size + 1), 1.0 + np.arange(size)
    exposure, family = Exposure.of(INTENSITIES[name], edges, systems), INTENSITIES[name]
    found = jax.jit(lambda own: own.log_exposure(family, *jnp.array([0.0, 1.0, 2.0])))(exposure)
    assert np.exp(found) == pytest.approx(systems @ np.diff(INTEGRALS[name](edges, 2)), rel=1e-11)
    assert exposure.at(jnp.asarray(0.999)) == size


def test_a_family_with_a_kink_in_its_shape_is_not_interpolated():
    def integral(t, shape):
        return t + t.__array_namespace__().minimum(t, shape)

    family = Intensity("kinked", lambda t, shape: jnp.log1p(1.0 * (t < shape)), integral)
    exposure, errors = relative_errors(family, integral, 60)
    assert exposure.means is None
    assert errors.max() < 1e-9


@pytest.mark.parametrize("mean", [100, 1e5])
def test_the_likelihood_of_many_distinct_counts_is_that_of_scipy(mean):
    generator = np.random.default_rng(0)
    counts = generator.poisson(mean * generator.exponential(size=3000))
    settings = {"likelihood": "negative_binomial", "intensity": "constant", "max_changes": 0}
    target = cpjax.posterior("segments", cpjax.Counts(counts), **settings)
    assert len(target.series.constants["distinct"]) <= 256 < len(np.unique(counts))
    for seed in range(3):
        position = target.sample_prior(jax.random.key(seed))
        size = float(target.values(position.shared)["extra_cv"]) ** -2
        expected = np.exp(position.params["log_rate"][0]) / float(target.time_scale)
        exact = stats.nbinom.logpmf(counts, size, size / (size + expected)).sum()
        assert float(jax.jit(type(target).log_likelihood)(target, position)) == pytest.approx(
            exact, rel=1e-11
        )
