"""Exact draws from truncated distributions, however far the truncation lies in a tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from cpjax.numerics.arrays import batch_max
from cpjax.numerics.random import subkey, uniforms

_MAX_TRIES = 10_000


def first_accepted(rng_key: Array, attempt: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Rejection sampling: repeat ``key -> (value, is_accepted)``. If none ever is, NaN."""

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, value, is_done = carry
        candidate, is_accepted = attempt(subkey(rng_key, number))
        return (
            number + 1,
            jnp.where(is_accepted & ~is_done, candidate, value),
            is_done | is_accepted,
        )

    blank = jnp.full_like(jax.eval_shape(attempt, rng_key)[0], jnp.nan)
    start = (jnp.asarray(0), blank, jnp.asarray(False))
    return lax.while_loop(lambda c: (c[0] < _MAX_TRIES) & batch_max(~c[2]), retry, start)[1]


def log_exponential_mass(rate: Array, width: Array) -> Array:
    """The log of the integral of exp(-rate x) over (0, width), for a rate of 0 or more."""
    span = rate * width
    return jnp.log(jnp.where(span > 1e-12, -jnp.expm1(-span) / rate, width))


def exponential_within(uniform: Array, rate: Array, width: Array) -> Array:
    """The matching draw."""
    span = rate * width
    return jnp.where(span > 1e-12, -jnp.log1p(uniform * jnp.expm1(-span)) / rate, uniform * width)


def log_gamma_within(
    rng_key: Array, shape: Array, log_rate: Array, low: Array, high: Array
) -> Array:
    """The log of one Gamma draw, given that this log lies between `low` and `high`.

    The density of the log is log-concave for every shape. So it lies under its own top near that
    top, and under a tangent on either side, and this envelope never accepts much less than half.
    """
    top = jnp.clip(jnp.log(shape) - log_rate, low, high)
    log_scaled = top + log_rate
    scaled = jnp.exp(log_scaled)

    def growth(x: Array) -> Array:
        return jnp.where(x < 1, scaled * jnp.expm1(x), jnp.exp(log_scaled + x) - scaled)

    # On each side, about where the density has fallen by a factor of e.
    steepness = jnp.abs(shape - scaled) + jnp.sqrt(scaled) * jnp.sqrt(jnp.minimum(scaled, 1.0))
    reach = jnp.stack(
        [1 / steepness, jnp.minimum(1 / steepness, jnp.logaddexp(0.0, -log_scaled) + 1)]
    )
    room = jnp.stack([top - low, high - top])
    side = jnp.array([-1.0, 1.0])
    flat = jnp.minimum(reach, room)
    heights = shape * side * flat - growth(side * flat)
    rates = jnp.maximum(side * (jnp.exp(log_scaled + side * flat) - shape), 0.0)
    tails = jnp.where(room > flat, jnp.exp(heights + log_exponential_mass(rates, room - flat)), 0.0)
    bounds = jnp.cumsum(jnp.append(tails, jnp.sum(flat)))

    def attempt(key: Array) -> tuple[Array, Array]:
        for_part, for_place, for_accept = uniforms(key, 3)
        part = jnp.sum(bounds[:2] <= for_part * bounds[2])
        beyond = exponential_within(for_place, rates, room - flat)
        x = jnp.append(side * (flat + beyond), for_place * jnp.sum(flat) - flat[0])[part]
        envelope = jnp.append(heights - rates * beyond, 0.0)[part]
        # A NaN is passed on, rather than tried again and again.
        return top + x, ~(jnp.log(for_accept) > shape * x - growth(x) - envelope)

    return jnp.clip(first_accepted(rng_key, attempt), low, high)
