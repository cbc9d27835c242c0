"""A multivariate t fitted to a density of a few dimensions, which need not be smooth.

It serves as a proposal for Metropolis moves, and for the evidence by importance sampling.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from cpjax.kernels.base import Info, Kernel
from cpjax.kernels.hastings import LogDensity, metropolis
from cpjax.numerics.arrays import PyTree, unbatched
from cpjax.numerics.random import normal, subkey, uniform, uniforms

_FREEDOM = 4  # so that a chi-squared draw takes two uniforms
_LEAST_ESS_SHARE = 0.25
_PER_BATCH = 64


class Ellipse(NamedTuple):
    """The centre, and a square root of the scale matrix with its inverse and log determinant."""

    centre: Array
    root: Array
    inverse: Array
    log_volume: Array

    @classmethod
    def around(cls, points: Array, weights: Array) -> "Ellipse":
        """The one with the mean and covariance of some points, whose weights add up to 1."""
        centre = weights @ points
        scatter = ((points - centre).T * weights) @ (points - centre)
        root = unbatched(jnp.linalg.cholesky, scatter + 1e-4 * jnp.diag(jnp.diag(scatter)))
        return cls(centre, root, unbatched(jnp.linalg.inv, root), jnp.sum(jnp.log(jnp.diag(root))))

    def step(self, rng_key: Array) -> Array:
        """A normal draw with the scale matrix as its covariance."""
        return jnp.sum(self.root * normal(rng_key, self.centre.shape), axis=1)

    def sample(self, rng_key: Array) -> Array:
        first, second = uniforms(rng_key, 2)
        return self.centre + self.step(subkey(rng_key, 0)) * lax.rsqrt(-jnp.log(first * second) / 2)

    def logdensity(self, point: Array) -> Array:
        size, power = len(point), (_FREEDOM + len(point)) / 2
        distance = jnp.sum(jnp.sum(self.inverse * (point - self.centre), axis=1) ** 2)
        constant = math.lgamma(power) - size / 2 * math.log(_FREEDOM * math.pi)
        return constant - self.log_volume - power * jnp.log(1 + distance / _FREEDOM)


def weighted_draws(
    rng_key: Array, logdensity_fn: LogDensity, ellipse: Ellipse, like: PyTree, count: int
) -> tuple[Array, Array]:
    """Flat draws from the ellipse, and the logs of their importance weights."""
    unravel = ravel_pytree(like)[1]

    def one(number: Array) -> tuple[Array, Array]:
        point = ellipse.sample(subkey(rng_key, number))
        log_weight = logdensity_fn(unravel(point)) - ellipse.logdensity(point)
        return point, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)

    return lax.map(one, jnp.arange(count), batch_size=min(count, _PER_BATCH))


def fit_ellipse(
    logdensity_fn: LogDensity, start: Callable[[Array], PyTree], count: int, rounds: int
) -> Ellipse:
    """Begin around `count` starts, and refit to importance-weighted draws in each round.

    Weights are flattened until enough draws share them, so the fit moves in safe steps.
    """
    key, powers = jax.random.key(0), 0.5 ** jnp.arange(32.0)[:, None]
    starts = jax.vmap(lambda i: ravel_pytree(start(subkey(key, -1 - i)))[0])(jnp.arange(count))

    def refit(number: Array, ellipse: Ellipse) -> Ellipse:
        points, logs = weighted_draws(
            subkey(key, number), logdensity_fn, ellipse, start(key), count
        )
        options = jax.nn.softmax(powers * logs, axis=1)
        wanted = jnp.maximum(_LEAST_ESS_SHARE * jnp.sum(logs > -jnp.inf), 3 * points.shape[1])
        is_shared = wanted * jnp.sum(options**2, axis=1) <= 1
        fitted = Ellipse.around(points, options[jnp.argmax(is_shared)])
        is_sound = is_shared.any() & jnp.isfinite(fitted.log_volume)
        return jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), fitted, ellipse)

    return lax.fori_loop(0, rounds, refit, Ellipse.around(starts, jnp.full(count, 1 / count)))


def ellipse_moves(logdensity_fn: LogDensity, ellipse: Ellipse) -> Kernel:
    """A fresh draw from the ellipse, then a step of a random length for where it fits badly."""

    def fresh(rng_key: Array, position: Any) -> tuple[Any, Array]:
        old, unravel = ravel_pytree(position)
        new = ellipse.sample(rng_key)
        return unravel(new), ellipse.logdensity(old) - ellipse.logdensity(new)

    def walk(rng_key: Array, position: Any) -> tuple[Any, float]:
        flat, unravel = ravel_pytree(position)
        length = 2.5 * jnp.exp(-2.5 * uniform(rng_key))
        return unravel(flat + length * ellipse.step(subkey(rng_key, 0))), 0.0

    first = metropolis(logdensity_fn, fresh, "fresh")
    second = metropolis(logdensity_fn, walk, "walk")

    def step(rng_key: Array, state: Any) -> tuple[Any, Info]:
        """Unlike `sequence`, this hands the density on from one move to the next."""
        state, of_first = first.step(subkey(rng_key, 0), state)
        state, of_second = second.step(subkey(rng_key, 1), state)
        return state, of_first | of_second

    return Kernel(first.init, step)
