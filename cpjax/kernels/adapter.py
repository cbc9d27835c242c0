"""BlackJAX samplers as moves."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.approximations.base import LogDensity
from cpjax.kernels.base import Info, Kernel, MoveInfo, stateless
from cpjax.kernels.part import Getter, part_of
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.random import normal, subkey


def from_blackjax(
    algorithm: Callable[..., Any],
    logdensity_fn: LogDensity,
    *,
    part: Getter | None = None,
    where: Getter | None = None,
    name: str = "blackjax",
    **parameters: Any,
) -> Kernel:
    """Run a BlackJAX sampler on part of a position, given the rest.

    Parameters
    ----------
    algorithm, parameters
        For example ``blackjax.nuts`` with its ``step_size`` and ``inverse_mass_matrix``. The
        sampler sees the part as one flat vector.
    logdensity_fn
        A function of the whole position. For ``blackjax.elliptical_slice`` it is the log
        likelihood, and the parameters give the prior.
    part, where
        As for `random_walk`. Masked entries are lent a standard normal density, without which a
        trajectory would run along them for ever.

    Notes
    -----
    A sampler that reports only a mean acceptance probability, as NUTS does, has that counted as
    `accepted`. One that reports neither always accepts.
    """
    import blackjax  # slow to import

    has_own_prior = algorithm is blackjax.elliptical_slice

    def move(rng_key: Array, position: PyTree) -> tuple[PyTree, Info]:
        chosen = part_of(position, part, where)
        flat, unravel = ravel_pytree(chosen.values)
        is_lent = ~ravel_pytree(chosen.is_live)[0] & (not has_own_prior)

        def conditional(values: Array) -> Array:
            lent = jnp.sum(jnp.where(is_lent, values, 0.0) ** 2) / 2
            return logdensity_fn(chosen.put(unravel(values))) - lent

        sampler = algorithm(conditional, **parameters)
        start = jnp.where(is_lent, normal(subkey(rng_key, 0), flat.shape), flat)
        state = sampler.init(start, subkey(rng_key, 1))
        moved, info = sampler.step(subkey(rng_key, 2), state)
        return chosen.put(unravel(moved.position)), {name: _counts(state, info)}

    return stateless(move)


def _counts(start: Any, info: Any) -> MoveInfo:
    """BlackJAX takes a NaN on the way for a rejection, so only one at the start can be counted."""
    is_nan = (
        jnp.isnan(getattr(start, "logdensity", 0.0))
        | jnp.isnan(getattr(start, "logdensity_grad", 0.0)).any()
    )
    accepted = getattr(info, "is_accepted", getattr(info, "acceptance_rate", True))
    share = jnp.where(is_nan, 0.0, jnp.mean(jnp.asarray(accepted, float)))
    return MoveInfo(jnp.ones((), int), share, is_nan.astype(int), jnp.zeros((), int))
