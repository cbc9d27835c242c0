"""A multivariate Student t, fitted to a density by adaptive importance sampling.

Each round draws from the present fit q, weights the draws by (p / q)^power, and takes their
weighted mean and covariance as the next location and scale matrix. It uses no derivatives, so the
density p need not be smooth, but it suits only a few dimensions. The fit serves as a proposal for
Metropolis-Hastings moves, and for estimating the evidence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from cpjax.numerics.arrays import LogDensity, PyTree, get_row, materialize, unbatched
from cpjax.numerics.linalg import cholesky, invert_lower
from cpjax.numerics.random import normal, subkey, uniform, uniforms

# The draws in each round of `fit_student_t`, and the number of rounds. More draws give a less noisy
# covariance, and more rounds reach a posterior that is further from the starting points. Each draw
# costs one evaluation of the density.
DEFAULT_FIT_SIZE = (512, 16)

# The effective sample size that a round must keep, as a fraction of the draws with any density. A
# higher one moves the fit less in each round, and a lower one lets it collapse on to a few draws.
_MIN_ESS_FRACTION = 0.25
# A covariance from no more draws than dimensions is singular, so a round needs several times that.
_MIN_ESS_PER_DIMENSION = 3
# The powers tried on the weights are 1, 1/2, 1/4 and so on. This many can flatten log weights that
# differ by up to about 1e9, as those from a vague prior may. Each costs one softmax.
_NUM_POWERS = 32
# The relative increase of each variance, which keeps the Cholesky factor of a nearly singular
# covariance finite. Much more would blur strong correlations.
_JITTER = 1e-4
# Densities are evaluated in batches of this size. Larger ones vectorise better, but hold the
# likelihood's intermediate arrays for more draws at once.
_BATCH_SIZE = 64


class StudentT(NamedTuple):
    """A multivariate Student t distribution with location `centre` and scale matrix root @ root.T.

    `inverse` is the inverse of `root`, and `log_volume` is the log determinant of `root`.
    """

    centre: Array
    root: Array
    inverse: Array
    log_volume: Array

    # Fewer degrees of freedom cover a heavy-tailed target more safely, but waste more proposals.
    # The number must be even, so that a chi-squared draw is a sum of exponential ones.
    degrees_of_freedom = 4

    @classmethod
    def around(cls, points: Array, weights: Array) -> Self:
        """Make a Student t whose location and scale matrix are a weighted mean and covariance.

        `points` has a row for each point, and the `weights` add up to 1.
        """
        centre = weights @ points
        scatter = ((points - centre).T * weights) @ (points - centre)
        root = unbatched(jnp.linalg.cholesky, scatter + _JITTER * jnp.diag(jnp.diag(scatter)))
        return cls(centre, root, unbatched(jnp.linalg.inv, root), jnp.sum(jnp.log(jnp.diag(root))))

    @classmethod
    def from_precision(cls, centre: Array, precision: Array) -> Self:
        """Make a Student t whose scale matrix is the inverse of a small precision matrix."""
        factor = cholesky(precision)
        return cls(centre, invert_lower(factor).T, factor.T, -jnp.sum(jnp.log(jnp.diag(factor))))

    @property
    def spread(self) -> Array:
        """The square root of the scale matrix's diagonal."""
        return jnp.sqrt(jnp.sum(self.root**2, axis=1))

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        """Draw a point, and return it with its log density."""
        point = materialize(self.sample(rng_key))
        return point, self.logdensity(point)

    def step(self, rng_key: Array) -> Array:
        """Draw a random-walk increment: normal, with mean 0 and the scale matrix as covariance."""
        return jnp.sum(self.root * normal(rng_key, self.centre.shape), axis=1)

    def sample(self, rng_key: Array) -> Array:
        """Draw a point, as a normal vector over the root of an independent Gamma precision."""
        half = self.degrees_of_freedom // 2
        precision = -jnp.log(math.prod(uniforms(rng_key, half))) / half
        return self.centre + self.step(subkey(rng_key, 0)) * lax.rsqrt(precision)

    def logdensity(self, point: Array) -> Array:
        """Evaluate the normalised log density at one point."""
        size, freedom = len(point), self.degrees_of_freedom
        power = (freedom + size) / 2
        squared_distance = jnp.sum(jnp.sum(self.inverse * (point - self.centre), axis=1) ** 2)
        constant = math.lgamma(power) - math.lgamma(freedom / 2)
        constant -= size / 2 * math.log(freedom * math.pi)
        return constant - self.log_volume - power * jnp.log(1 + squared_distance / freedom)


class StudentTMixture(NamedTuple):
    """An equally weighted mixture of Student t distributions, for several modes or a curved ridge.

    The arrays of `parts` have a leading axis over the components.
    """

    parts: StudentT

    def _random_component(self, rng_key: Array) -> StudentT:
        return get_row(self.parts, (uniform(rng_key) * len(self.parts.centre)).astype(int))

    def step(self, rng_key: Array) -> Array:
        """Draw a normal random-walk increment, with the scale matrix of a random component."""
        return self._random_component(rng_key).step(subkey(rng_key, 0))

    def sample(self, rng_key: Array) -> Array:
        """Draw a point from the mixture."""
        return self._random_component(rng_key).sample(subkey(rng_key, 0))

    def logdensity(self, point: Array) -> Array:
        """Evaluate the mixture's normalised log density at one point."""
        each = jax.vmap(StudentT.logdensity, (0, None))(self.parts, point)
        return jax.nn.logsumexp(each) - math.log(len(each))


def weighted_draws(
    rng_key: Array, logdensity_fn: LogDensity, fit: StudentT, like: PyTree, count: int
) -> tuple[Array, Array]:
    """Draw `count` flat vectors from `fit`, and return them with their log importance weights.

    `logdensity_fn` takes a pytree with the structure of `like`. A NaN density counts as zero.
    """
    unravel = ravel_pytree(like)[1]

    def one(number: Array) -> tuple[Array, Array]:
        point = fit.sample(subkey(rng_key, number))
        log_weight = logdensity_fn(unravel(point)) - fit.logdensity(point)
        return point, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)

    return lax.map(one, jnp.arange(count), batch_size=min(count, _BATCH_SIZE))


def fit_student_t(
    logdensity_fn: LogDensity, start: Callable[[Array], PyTree], count: int, rounds: int
) -> StudentT:
    """Fit a Student t to a density, by `rounds` of importance sampling with `count` draws each.

    The first fit is to `count` positions from `start(rng_key)`. Each round tempers the weights by
    the largest power that leaves enough effective draws, so that the fit cannot collapse on to a
    few of them. A round with no such power changes nothing. The key is fixed, so the result does
    not depend on the seed of a run.
    """
    key, powers = jax.random.key(0), 0.5 ** jnp.arange(float(_NUM_POWERS))[:, None]
    starts = jax.vmap(lambda i: ravel_pytree(start(subkey(key, -1 - i)))[0])(jnp.arange(count))

    def refit(number: Array, fit: StudentT) -> StudentT:
        points, log_weights = weighted_draws(
            subkey(key, number), logdensity_fn, fit, start(key), count
        )
        tempered_weights = jax.nn.softmax(powers * log_weights, axis=1)
        min_ess = jnp.maximum(
            _MIN_ESS_FRACTION * jnp.sum(log_weights > -jnp.inf),
            _MIN_ESS_PER_DIMENSION * points.shape[1],
        )
        has_enough_ess = min_ess * jnp.sum(tempered_weights**2, axis=1) <= 1
        fitted = StudentT.around(points, tempered_weights[jnp.argmax(has_enough_ess)])
        is_valid = has_enough_ess.any() & jnp.isfinite(fitted.log_volume)
        return jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), fitted, fit)

    return lax.fori_loop(0, rounds, refit, StudentT.around(starts, jnp.full(count, 1 / count)))
