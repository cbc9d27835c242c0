"""Gibbs draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels.base import Info, Kernel, MoveInfo, stateless
from cpjax.numerics.arrays import PyTree, require_alike, select


def gibbs(draw: Callable[[Array, Any], PyTree], name: str = "gibbs") -> Kernel:
    """Redraw part of a position from its conditional distribution, given the rest.

    `draw` is ``(rng_key, position) -> position``. A draw that comes out as NaN is rejected, and
    counted. For tempering, the conditional must take account of ``target.likelihood_weight``.
    """

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        drawn = draw(rng_key, position)
        require_alike(position, drawn, f"The draw of {name!r} must return a whole position")
        spoiled = jax.tree.map(lambda a, b: jnp.any(jnp.isnan(b) & ~jnp.isnan(a)), position, drawn)
        is_nan = jnp.any(jnp.stack(jax.tree.leaves(spoiled)))
        counts = (jnp.asarray(flag, int) for flag in (True, ~is_nan, is_nan, False))
        return select(is_nan, position, drawn), {name: MoveInfo(*counts)}

    return stateless(move)
