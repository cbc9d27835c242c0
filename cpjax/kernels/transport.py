"""Integrate a density on the line, and turn it into a cheap proposal.

The density may be a spike or a long plateau, so nodes are spaced as ``mode + scale * sinh(u)``:
close together at the mode, and ever further apart in the tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit, logsumexp
from jax.typing import ArrayLike

from cpjax.numerics.arrays import batch_max, count_at_most, materialize, take

_NEGLIGIBLE = 22.0  # nats below the mode
_RESOLVED = 2.0  # nats from the mode to either end of its bracket
_MAX_HALVINGS = 40

NUM_QUANTILES = 24
_LEVELS = np.linspace(-8.0, 8.0, NUM_QUANTILES)  # logits of the probabilities
_MOST_WIDENING = np.array([np.inf, 5.0, 2.0])  # of the lowest pieces, which hold 0.3% of the mass
_SPACING = float(_LEVELS[1] - _LEVELS[0])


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

    values = evaluate(coarse)
    around = jnp.clip(jnp.argmax(values) + jnp.arange(-1, 2), 0, len(coarse) - 1)
    (left, mode, right), height = _narrow(evaluate, coarse[around], values[around])

    # The range ends at the first negligible point on each side of all that matter.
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
    """Halve a bracket of three points around the mode until it spans only the top of the peak."""

    def is_wide(values: Array) -> Array:
        return values[1] - jnp.minimum(values[0], values[2]) > _RESOLVED

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, points, values = carry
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

        return turn + 1, recentre(points, between), recentre(values, heights)

    _, points, values = lax.while_loop(
        lambda carry: (carry[0] < _MAX_HALVINGS) & batch_max(is_wide(carry[2])),
        halve,
        (jnp.asarray(0), points, values),
    )
    return points, values[1]


def quantiles(nodes: Nodes, left_slope: ArrayLike) -> Array:
    """The density's quantiles at evenly spaced logits, strictly increasing.

    The lowest few are moved out, so that the left tail falls no faster than ``exp(left_slope x)``.
    A proposal with a lighter tail than its target would trap any chain that found itself there.
    They move by degrees, since a sudden drop in the proposal would leave a smaller trap beside it.
    """
    # The floor keeps the logits finite and distinct, even where there is no mass at all.
    mass = jnp.nan_to_num(jnp.exp(nodes.log_mass - nodes.log_integral())) + 1e-12
    below = jnp.cumsum(mass) - mass / 2
    logits = logit(below / jnp.sum(mass))
    piece = count_at_most(logits[1:], _LEVELS)
    low, high = take(nodes.points, piece), take(nodes.points, piece + 1)
    share = (_LEVELS - take(logits, piece)) / (take(logits, piece + 1) - take(logits, piece))
    values = low + share * (high - low)
    guarded = len(_MOST_WIDENING)
    widths = jnp.diff(values[: guarded + 1])
    widths = jnp.maximum(widths, jnp.minimum(_SPACING / left_slope, _MOST_WIDENING * widths))
    return jnp.append(values[guarded] - jnp.cumsum(widths[::-1])[::-1], values[guarded:])


def draw(uniform: Array, table: Array, *row: ArrayLike) -> tuple[Array, Array]:
    """A draw from the proposal that ``table[row]`` holds the `quantiles` of, and its log density.

    The proposal is a logistic variable pushed through the broken line that joins the quantiles.
    The outer pieces run on for ever, so it has exponential tails and needs no search.
    """
    place = (logit(uniform) - _LEVELS[0]) / _SPACING
    piece = jnp.clip(place, 0, NUM_QUANTILES - 2).astype(jnp.int32)
    low = take(table, *row, piece)
    width = take(table, *row, piece + 1) - low
    value = materialize(low + (place - piece) * width)
    return value, jnp.log(uniform * (1 - uniform) * _SPACING / width)


def logdensity(value: Array, table: Array, *row: ArrayLike) -> Array:
    """The log density of `draw` at `value`."""
    piece = jnp.maximum(count_at_most(table, value, *row) - 1, 0)
    low = take(table, *row, piece)
    width = take(table, *row, piece + 1) - low
    distance = jnp.abs(_LEVELS[0] + (piece + (value - low) / width) * _SPACING)
    return jnp.log(_SPACING / width) - distance - 2 * jnp.log1p(jnp.exp(-distance))
