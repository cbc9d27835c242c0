import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from cpjax import Intensity
from cpjax.likelihoods import INTENSITIES, Piecewise, log_likelihood, pad_events, simulate

pytestmark = pytest.mark.usefixtures("float64")

FAMILIES = INTENSITIES | {
    "own": Intensity("own", lambda t, b: jnp.log(b) - b * t, lambda t, b: -jnp.expm1(-b * t))
}
FORMULAS = {
    "power_law": lambda t, b: b * t ** (b - 1),
    "log_linear": lambda t, b: b**t,
    "linear": lambda t, b: np.maximum(1 + (b - 1) * t, 0),
    "musa_okumoto": lambda t, b: 1 / (t + b),
    "cox_lewis": lambda t, b: np.exp(b * t),
    "constant": lambda t, b: 1.0,
    "own": lambda t, b: b * np.exp(-b * t),
}
BOUNDARIES, RATES, SHAPES = [0, 1.0, 2.2, 3.0, 3.0], [9.0, 2.0, 1.8, 1.0], [0.6, 1.4, 0.7, 1.0]

each_family = pytest.mark.parametrize("name", FAMILIES)


def process():
    return Piecewise(jnp.array(BOUNDARIES), jnp.log(jnp.array(RATES)), jnp.log(jnp.array(SHAPES)))


def intensity(name, t):
    segment = np.searchsorted(BOUNDARIES[1:], t)
    return RATES[segment] * FORMULAS[name](t, SHAPES[segment])


def expected_count(name, until):
    changes = [time for time in BOUNDARIES[1:3] if time < until]
    return integrate.quad(lambda t: intensity(name, t), 0, until, points=changes or None)[0]


@each_family
def test_the_likelihood_is_that_of_the_formulas(name):
    # With a tie, an event on a change, and one at the end.
    times = np.sort([*np.linspace(0.05, 2.9, 40), 0.5, 0.5, 1.0, 3.0])
    expected = sum(np.log(intensity(name, t)) for t in times) - expected_count(name, 3.0)
    family, whole = FAMILIES[name], process()
    events = pad_events(family, times, 3.0)
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood, 1), static_argnums=0)(
        family, whole, events
    )
    assert float(value) == pytest.approx(expected, abs=1e-7)
    assert np.isfinite([gradient.log_rate, gradient.log_shape]).all()


@pytest.mark.parametrize(
    ("name", "start", "stop", "shape", "expected"),
    [
        ("power_law", 2.0, 4.0, 1e-200, np.log(1e-200 * np.log(2))),
        ("power_law", 1e3, 1e4, 500.0, 500 * np.log(1e4)),
        ("cox_lewis", 2.0, 4.0, 1e-200, np.log(2)),
        ("cox_lewis", 0.0, 1e4, 10.0, 1e5 - np.log(10)),
        ("musa_okumoto", 0.0, 1.0, 1e-200, np.log(200 * np.log(10))),
    ],
)
def test_extreme_shapes_neither_overflow_nor_cancel(name, start, stop, shape, expected):
    value = FAMILIES[name].log_increment(*jnp.array([start, stop, shape]))
    assert float(value) == pytest.approx(expected, rel=1e-12)


@each_family
def test_simulated_events_follow_the_intensity(name):
    keys = jax.random.split(jax.random.key(0), 2000)
    events, fits = jax.jit(jax.vmap(lambda key: simulate(key, FAMILIES[name], process(), 96)))(keys)
    assert fits.all()
    grid = np.array([0.02, 0.3, 1.0, 1.5, 2.2, 2.6, 3.0])
    means = np.diff([0, *(expected_count(name, time) for time in grid)]) * len(keys)
    counts = np.histogram(np.asarray(events.times), [0, *grid])[0]
    assert stats.chi2.sf(np.sum((counts - means) ** 2 / means), len(grid)) > 1e-3
    dispersion = np.var(events.num_events) / np.mean(events.num_events)
    assert abs(dispersion - 1) < 4.5 * np.sqrt(2 / len(keys))


def test_a_simulation_says_when_it_overflows():
    assert not simulate(jax.random.key(0), FAMILIES["constant"], process(), 4)[1]
