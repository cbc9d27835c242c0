"""Five readings of G, the expected number of new defects that have matured by an age.

Defects arrive at the rate ``arrival_rate * arrival_shape * t^(arrival_shape - 1)`` (kappa and
alpha), and mature after a delay that is Weibull with ``delay_shape`` and ``delay_scale``. Each
reading maps logs of its parameters and of ages to the logs of G and of its slope.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from scipy import special

Logs = Mapping[str, Array]

_SERIES_BELOW, _TERMS = 16.0, np.arange(1, 53)


class Reading(NamedTuple):
    """The parameters that a reading adds to the early ones, and its ``(log G, log G')``."""

    parameters: tuple[str, ...]
    curves: Callable[[Logs, Array], tuple[Array, Array]]
    formula: str


def _log_cdf(log_z: Array) -> Array:
    """log(1 - exp(-z))."""
    safe = jnp.clip(log_z, -30.0, 30.0)
    return jnp.log(-jnp.expm1(-jnp.exp(safe))) + jnp.minimum(log_z + 30.0, 0.0)


def _weibull(log_shape: Array, log_scale: Array, log_age: Array) -> tuple[Array, Array]:
    """The log distribution function and the log density."""
    log_z = jnp.exp(log_shape) * (log_age - log_scale)
    return _log_cdf(log_z), log_shape + log_z - log_age - jnp.exp(jnp.minimum(log_z, 600.0))


def _coefficients(inverse: Array) -> Array:
    return -jnp.expm1(-jnp.cumsum(jnp.log1p(inverse / _TERMS))) / special.factorial(_TERMS)


def _polynomial(coefficients: Array, z: Array) -> Array:
    """Horner's rule. More unrolling would make fewer passes over `z`, and compile for longer."""
    return jnp.polyval(coefficients[::-1], z, unroll=13)


@jax.custom_jvp
def _series(inverse: Array, z: Array) -> Array:
    """The power series in `_two_cdf`, for the inverse of the delay's shape."""
    return _polynomial(_coefficients(inverse), z)


@_series.defjvp
def _series_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Both slopes are polynomials too, whereas reverse mode would store every step for each age."""
    inverse, z = primals
    coefficients, slopes = jax.jvp(_coefficients, (inverse,), (jnp.ones_like(inverse),))
    derivative = jnp.append(coefficients[1:] * _TERMS[:-1], 0.0)
    by_inverse, by_z = _polynomial(slopes, z), _polynomial(derivative, z)
    return _polynomial(coefficients, z), by_inverse * tangents[0] + by_z * tangents[1]


def _two_cdf(logs: Logs, log_age: Array) -> tuple[Array, Array]:
    """G is kappa t times the mean of W up to t: a series of positive terms, or its limit."""
    inverse = jnp.exp(-logs["delay_shape"])
    log_z = (log_age - logs["delay_scale"]) / inverse
    small = jnp.minimum(log_z, np.log(_SERIES_BELOW))
    large = jnp.maximum(log_z, np.log(_SERIES_BELOW))
    series = jnp.log(_series(inverse, jnp.exp(small)))
    limit = jnp.log1p(-jnp.exp(jnp.minimum(gammaln(1 + inverse) - inverse * large, -1e-9)))
    log_mean = jnp.where(log_z < np.log(_SERIES_BELOW), small - jnp.exp(small) + series, limit)
    return logs["arrival_rate"] + log_age + log_mean, logs["arrival_rate"] + _log_cdf(log_z)


def _convolve(
    logs: Logs, log_shape: Array, log_scale: Array, log_age: Array, step: float
) -> tuple[Array, Array]:
    """Arrivals convolved with a Weibull delay, by tanh-sinh nodes for the singular ends."""
    places = np.arange(-5, 5 + step / 2, step)
    logits = np.pi * np.sinh(places)
    log_share, log_rest = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
    log_weights = np.log(step * np.pi * np.cosh(places)) + log_rest
    power = jnp.exp(logs["arrival_shape"])
    delays = _weibull(log_shape, log_scale, log_age[..., None] + log_rest)
    level = logs["arrival_rate"] + logs["arrival_shape"] + power * log_age
    log_g, log_slope = (
        level + logsumexp(log_weights + power * log_share + d, axis=-1) for d in delays
    )
    return log_g, log_slope


def _direct(logs: Logs, log_age: Array) -> tuple[Array, Array]:
    log_g = logs["arrival_rate"] + jnp.exp(logs["arrival_shape"]) * log_age
    return log_g, log_g + logs["arrival_shape"] - log_age


def _bounded(logs: Logs, log_age: Array) -> tuple[Array, Array]:
    log_cdf, log_density = _weibull(logs["delay_shape"], logs["delay_scale"], log_age)
    return logs["arrival_rate"] + log_cdf, logs["arrival_rate"] + log_density


_DELAY = ("delay_shape", "delay_scale")

READINGS = {
    "two_cdf": Reading(("arrival_rate", *_DELAY), _two_cdf, "steady arrivals, and a Weibull delay"),
    "shared": Reading(
        ("arrival_rate", "arrival_shape"),
        lambda logs, log_age: _convolve(logs, jnp.zeros(()), -logs["early_rate"], log_age, 1 / 16),
        "power-law arrivals, and the delay of the early defects",
    ),
    "direct": Reading(
        ("arrival_rate", "arrival_shape"), _direct, "power-law arrivals, and no delay"
    ),
    "bounded": Reading(
        ("arrival_rate", *_DELAY), _bounded, "all arrivals at age 0, and a Weibull delay"
    ),
    "general": Reading(
        ("arrival_rate", "arrival_shape", *_DELAY),
        lambda logs, log_age: _convolve(
            logs, logs["delay_shape"], logs["delay_scale"], log_age, 1 / 32
        ),
        "power-law arrivals, and a Weibull delay",
    ),
}
