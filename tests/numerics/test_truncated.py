import jax
import numpy as np
import pytest
from scipy import integrate, stats

from cpjax.numerics.truncated import log_gamma_within

SIZE = 20_000


@jax.jit
def draw(*arguments):
    keys = jax.random.split(jax.random.key(0), SIZE)
    return jax.vmap(lambda key: log_gamma_within(key, *arguments))(keys)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("shape", "low", "high"),
    [
        (3.0, -np.inf, np.inf),
        (0.05, -np.inf, np.inf),
        (1e5, -np.inf, np.inf),
        (2.0, 0.5, 0.6),
        (2.0, 9.0, np.inf),  # 8,000 nats into the upper tail
        (5000.0, -np.inf, 0.0),  # and 37,000 into the lower
        (3e-7, -np.inf, 1.0),
        (3e-7, -20.0, np.inf),
        (1.0, -3000.0, -2000.0),
        (0.01, -900.0, np.inf),
    ],
)
def test_truncated_gamma_draws_hold_in_the_far_tails(shape, low, high):
    values = np.sort(draw(*map(np.float64, (shape, 0.0, low, high))))
    assert low <= values[0] < values[-1] <= high
    top = np.clip(np.log(shape), low, high)
    reach = values[-1] - values[0]
    grid = np.linspace(
        max(values[0] - reach, low),
        min(values[-1] + min(reach, 20), high, max(top, 0) + 5),
        400_001,
    )
    cdf = integrate.cumulative_simpson(
        np.exp(shape * (grid - top) - np.exp(grid) + np.exp(top)), x=grid, initial=0
    )
    assert stats.kstest(np.interp(values, grid, cdf / cdf[-1]), "uniform").pvalue > 0.001
