"""The trapezoid rule after a sinh transformation, for densities in one or a few dimensions.

The density may be a spike or a long plateau, so the nodes are ``mode + scale * sinh(u)`` for evenly
spaced u: close together at the mode, and ever further apart in the tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.numerics.arrays import batch_max

# The range ends where the log density is this far below its maximum, a factor of 3e-10. A wider
# range would spread the same nodes more thinly.
_NEGLIGIBLE = 22.0
# The bracket of the mode is narrow enough once the log density falls by no more than this at its
# ends. For a normal density that is two standard deviations, which is a good scale for the nodes.
_RESOLVED = 2.0
# This many halvings narrow the bracket by 1e12. The limit ends the search at a discontinuity.
_MAX_HALVINGS = 40


class Nodes(NamedTuple):
    """Quadrature nodes, each with the log of its weight times the density."""

    points: Array
    log_mass: Array

    def log_integral(self) -> Array:
        """The log of the density's integral."""
        return logsumexp(self.log_mass)


def place_nodes(logdensity_fn: Callable[[Array], Array], coarse: Array, count: int) -> Nodes:
    """Fit `count` trapezoid nodes to a density whose mass lies within the sorted `coarse` points.

    `logdensity_fn` takes a vector. A NaN counts as no mass.
    """

    def evaluate(points: Array) -> Array:
        return jnp.nan_to_num(logdensity_fn(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def held(points: Array) -> Array:
        """The values that place the nodes, which stay fixed under differentiation."""
        return lax.stop_gradient(evaluate(points))

    coarse = lax.stop_gradient(coarse)
    values = held(coarse)
    around = jnp.clip(jnp.argmax(values) + jnp.arange(-1, 2), 0, len(coarse) - 1)
    (left, mode, right), height = _narrow(held, coarse[around], values[around])

    # On each side, the range ends at the first coarse point beyond all that are not negligible.
    matters = values >= height - _NEGLIGIBLE
    lowest = jnp.min(jnp.where(matters, coarse, left))
    highest = jnp.max(jnp.where(matters, coarse, right))
    low = jnp.max(jnp.where(coarse < lowest, coarse, coarse[0]))
    high = jnp.min(jnp.where(coarse > highest, coarse, coarse[-1]))

    scale = (right - left) / 2
    first, last = jnp.arcsinh((low - mode) / scale), jnp.arcsinh((high - mode) / scale)
    spacing = (last - first) / (count - 1)
    growth = jnp.exp(first + spacing * jnp.arange(count))
    points = mode + scale * (growth - 1 / growth) / 2
    return Nodes(points, evaluate(points) + jnp.log(spacing * scale * (growth + 1 / growth) / 2))


def _narrow(
    evaluate: Callable[[Array], Array], points: Array, values: Array
) -> tuple[Array, Array]:
    """Halve a bracket of three points around the mode until it spans only the top of the peak.

    Returns the three points, and the log density at the middle one.
    """

    def is_wide(values: Array) -> Array:
        return values[1] - jnp.minimum(values[0], values[2]) > _RESOLVED

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        iteration, points, values = carry
        between = (points[:-1] + points[1:]) / 2
        heights = evaluate(between)
        goes_left = (heights[0] > values[1]) & (heights[0] >= heights[1])
        goes_right = heights[1] > values[1]

        def recentre(old: Array, new: Array) -> Array:
            left = jnp.stack([old[0], new[0], old[1]])
            middle = jnp.stack([new[0], old[1], new[1]])
            right = jnp.stack([old[1], new[1], old[2]])
            chosen = jnp.where(goes_left, left, jnp.where(goes_right, right, middle))
            return jnp.where(is_wide(values), chosen, old)

        return iteration + 1, recentre(points, between), recentre(values, heights)

    _, points, values = lax.while_loop(
        lambda carry: (carry[0] < _MAX_HALVINGS) & batch_max(is_wide(carry[2])),
        halve,
        (jnp.asarray(0), points, values),
    )
    return points, values[1]


def log_integral(logdensity_fn: Callable[[Array], Array], coarse: list[Array], count: int) -> Array:
    """Compute the log integral of a density of a vector, by nested rules of `count` nodes each.

    `coarse` has the coarse points of `place_nodes` for each coordinate. If it is empty, the result
    is the log density of the empty vector.
    """
    if not coarse:
        return logdensity_fn(jnp.zeros(0))

    def given_first(first: Array) -> Array:
        return log_integral(lambda rest: logdensity_fn(jnp.append(first, rest)), coarse[1:], count)

    return place_nodes(jax.vmap(given_first), coarse[0], count).log_integral()
