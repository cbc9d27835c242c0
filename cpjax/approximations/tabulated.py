"""A proposal on the line that is made from the tabulated quantiles of a density."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit
from jax.typing import ArrayLike

from cpjax.numerics.arrays import count_at_most, materialize, take
from cpjax.numerics.quadrature import Nodes
from cpjax.numerics.random import uniform

NUM_QUANTILES = 24
_LEVELS = np.linspace(-8.0, 8.0, NUM_QUANTILES)  # logits of the probabilities
_MAX_WIDENING = np.array([np.inf, 5.0, 2.0])  # of the outer pieces, which hold 0.3% of the mass
_MIN_WIDENING = np.array([8.0, 3.0, 1.5])
_LOGISTIC_SD = np.pi / np.sqrt(3)
_SPACING = float(_LEVELS[1] - _LEVELS[0])


def tabulate_quantiles(nodes: Nodes, left_slope: ArrayLike, right_slope: ArrayLike) -> Array:
    """The density's quantiles at evenly spaced logits, strictly increasing.

    The outer few are moved out, so that the log of each tail falls no faster than its slope.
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
    return -_widen_tail(-_widen_tail(values, left_slope)[::-1], right_slope)[::-1]


def _widen_tail(values: Array, slope: ArrayLike) -> Array:
    guarded = len(_MAX_WIDENING)
    widths = jnp.diff(values[: guarded + 1])
    widths = jnp.clip(_SPACING / slope, _MIN_WIDENING * widths, _MAX_WIDENING * widths)
    return jnp.append(values[guarded] - jnp.cumsum(widths[::-1])[::-1], values[guarded:])


class TabulatedQuantiles(NamedTuple):
    """The proposal whose quantiles are ``table[row]``, which is never copied out.

    It is a logistic variable pushed through the broken line that joins the quantiles. The outer
    pieces run on for ever, so it has exponential tails and a draw needs no search.
    """

    table: Array
    row: tuple[ArrayLike, ...] = ()

    def _piece(self, number: ArrayLike) -> tuple[Array, Array]:
        low = take(self.table, *self.row, number)
        return low, take(self.table, *self.row, jnp.add(number, 1)) - low

    @property
    def centre(self) -> Array:
        """The median."""
        low, width = self._piece(NUM_QUANTILES // 2 - 1)
        return (low + width / 2)[None]

    @property
    def spread(self) -> Array:
        """Roughly the standard deviation, from the piece about the median."""
        return self._piece(NUM_QUANTILES // 2 - 1)[1][None] * _LOGISTIC_SD / _SPACING

    def quantile(self, probability: Array) -> tuple[Array, Array]:
        """The value with this probability below it, and its log density."""
        place = (logit(probability) - _LEVELS[0]) / _SPACING
        piece = jnp.clip(place, 0, NUM_QUANTILES - 2).astype(jnp.int32)
        low, width = self._piece(piece)
        value = materialize(low + (place - piece) * width)
        return value, jnp.log(probability * (1 - probability) * _SPACING / width)

    def draw(self, rng_key: Array) -> tuple[Array, Array]:
        """A vector of one value, and its log density."""
        value, logdensity = self.quantile(uniform(rng_key))
        return value[None], logdensity

    def logdensity(self, point: Array) -> Array:
        """The log density at a vector of one value."""
        piece = jnp.maximum(count_at_most(self.table, point[0], *self.row) - 1, 0)
        low, width = self._piece(piece)
        distance = jnp.abs(_LEVELS[0] + (piece + (point[0] - low) / width) * _SPACING)
        return jnp.log(_SPACING / width) - distance - 2 * jnp.log1p(jnp.exp(-distance))
