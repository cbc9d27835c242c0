"""What a jump draws its auxiliary values from. Any object with the same two methods will do."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike

from cpjax.numerics.arrays import PyTree
from cpjax.numerics.random import normal, subkey, uniform_array


class Distribution(Protocol):
    def sample(self, rng_key: Array) -> Any: ...

    def logdensity(self, value: Any) -> Array: ...


@dataclass(frozen=True)
class Normal:
    """Independent normal values."""

    mean: ArrayLike
    sd: ArrayLike

    def sample(self, rng_key: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(self.mean), jnp.shape(self.sd))
        return normal(rng_key, shape) * self.sd + self.mean

    def logdensity(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.mean, self.sd)


@dataclass(frozen=True)
class Uniform:
    """Independent uniform values."""

    low: ArrayLike
    high: ArrayLike

    def sample(self, rng_key: Array) -> Array:
        width = jnp.subtract(self.high, self.low)
        return width * uniform_array(rng_key, width.shape) + self.low

    def logdensity(self, value: Array) -> Array:
        return stats.uniform.logpdf(value, self.low, jnp.subtract(self.high, self.low))


@dataclass(frozen=True)
class Index:
    """One of 0, ..., count - 1, with equal chances."""

    count: ArrayLike

    def sample(self, rng_key: Array) -> Array:
        return (uniform_array(rng_key, jnp.shape(self.count)) * self.count).astype(int)

    def logdensity(self, value: Array) -> Array:
        is_possible = (value >= 0) & (value < self.count)
        return jnp.where(is_possible, -jnp.log(jnp.asarray(self.count, float)), -jnp.inf)


def _flatten(distributions: PyTree) -> tuple[list[Distribution], Any]:
    return jax.tree.flatten(distributions, is_leaf=lambda node: hasattr(node, "sample"))


def sample(distributions: PyTree, rng_key: Array) -> PyTree:
    """An independent draw from each distribution in a pytree."""
    leaves, structure = _flatten(distributions)
    return structure.unflatten(leaf.sample(subkey(rng_key, i)) for i, leaf in enumerate(leaves))


def logdensity(distributions: PyTree, values: PyTree) -> Array:
    """The joint log density of what `sample` draws."""
    leaves, structure = _flatten(distributions)
    pairs = zip(leaves, structure.flatten_up_to(values), strict=True)
    return sum((jnp.sum(leaf.logdensity(value)) for leaf, value in pairs), jnp.zeros(()))
