"""A small model of unknown dimension whose posterior is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from cpjax.kernels import Jump, Normal, random_walk, reversible_jump, sequence
from cpjax.models import Model, Target

BASIS = np.vander(np.linspace(-1, 1, 5), 3, increasing=True)
P_SIZE = np.array([0.5, 0.3, 0.2])
VALUES = np.array([0.3, -0.8, 0.1, 0.9, 2.4])


def is_used(position):
    return jnp.arange(3) < position["size"]


def terms(position):
    return position["terms"]


class Polynomial(Target):
    """Values are a polynomial of 1 to 3 standard normal terms, plus standard normal noise."""

    values: np.ndarray

    def log_prior(self, position):
        size = position["size"]
        each = jax.scipy.stats.norm.logpdf(position["terms"])
        log_p = jnp.log(P_SIZE)[size - 1] + jnp.sum(each, where=is_used(position))
        return jnp.where((size >= 1) & (size <= 3), log_p, -jnp.inf)

    def log_likelihood(self, position):
        return -jnp.sum((self.values - BASIS @ position["terms"]) ** 2) / 2

    def sample_prior(self, rng_key):
        for_size, for_terms = jax.random.split(rng_key)
        size = 1 + jax.random.choice(for_size, 3, p=P_SIZE).astype(int)
        return {"size": size, "terms": jax.random.normal(for_terms, (3,)) * (jnp.arange(3) < size)}

    def simulate(self, rng_key, position):
        values = BASIS @ position["terms"] + jax.random.normal(rng_key, (5,))
        return self.replace(values=values), True


def exact_posterior():
    """P(size), and the mean and the mean square of each term, given VALUES."""
    log_p, means, squares = np.log(P_SIZE), np.zeros((3, 3)), np.zeros((3, 3))
    for row, basis in enumerate(BASIS[:, :size] for size in (1, 2, 3)):
        log_p[row] += stats.multivariate_normal.logpdf(VALUES, cov=np.eye(5) + basis @ basis.T)
        covariance = np.linalg.inv(np.eye(row + 1) + basis.T @ basis)
        means[row, : row + 1] = mean = covariance @ basis.T @ VALUES
        squares[row, : row + 1] = mean**2 + np.diag(covariance)
    p_size = special.softmax(log_p)
    return p_size, p_size @ means, p_size @ squares


def grow(position, drawn):
    """Neither the new term nor the change to the first is linear, so the Jacobian varies."""
    first = position["terms"][0] * jnp.exp(drawn / 4)
    grown = position["terms"].at[0].set(first).at[position["size"]].set(jnp.sinh(drawn))
    return {"size": position["size"] + 1, "terms": grown}, ()


def shrink(position, _nothing):
    last = position["size"] - 1
    drawn = jnp.arcsinh(position["terms"][last])
    shrunk = position["terms"].at[0].multiply(jnp.exp(-drawn / 4)).at[last].set(0.0)
    return {"size": last, "terms": shrunk}, drawn


GROW = Jump("grow", lambda _: Normal(0.2, 0.8), grow, lambda at, _: at["terms"][0])
SHRINK = Jump(
    "shrink", lambda _: (), shrink, lambda at, _: (at["terms"][0], at["terms"][at["size"] - 1])
)


def jumps(target, forward=GROW, backward=SHRINK):
    return reversible_jump(target.logdensity, forward, backward)


def walk(target, step_size=0.7):
    return random_walk(target.logdensity, step_size, part=terms, where=is_used)


def jump_and_walk(target, _prepared, _tuning):
    return sequence(jumps(target), walk(target))


class PolynomialModel(Model):
    name = "polynomial"
    kernels = {"plain": jump_and_walk}

    def target(self, _data, _settings):
        return Polynomial(values=VALUES)

    def design(self, _given):
        return Polynomial(values=np.zeros(5))


POLYNOMIAL = PolynomialModel()
