"""Moves on a vector whose density is a product over its sites and the links between neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.kernels.base import Info, Kernel, MoveInfo, accept, stateless
from cpjax.numerics.arrays import materialize, take
from cpjax.numerics.random import normal, subkey, uniform_array

LATTICE_POINTS = 64
_REACH = 4  # lattice points that a link may span, either way


class Chain(NamedTuple):
    """The conditional density of one vector of a position, given the rest of it.

    Attributes
    ----------
    is_live
        Which sites are not padding. They come first.
    site
        ``(index, value) -> log factor`` of the sites at `index`, elementwise.
    link
        ``(index, previous value, value) -> log factor`` of the links into them, elementwise. The
        link into site 0 must ignore the previous value.
    is_additive
        Whether later links depend only on the difference of their values, which saves work.
    """

    is_live: Array
    site: Callable[[Any, Array], Array]
    link: Callable[[Any, Array, Array], Array]
    is_additive: bool = False


def count_sites(info: MoveInfo, is_counted: Array) -> MoveInfo:
    """The counts of many simultaneous proposals, added up."""
    return MoveInfo(*map(jnp.sum, info.only_if(is_counted)))


def site_walk(
    field: str, chain_at: Callable[[Any], Chain], step_sizes: Callable[[Any], Array], name: str
) -> Kernel:
    """A Metropolis step at every site of ``position[field]``: the even ones, and then the odd.

    Sites of one parity are independent given the others, so this is a one-at-a-time sweep done in
    two array operations. `step_sizes` must not depend on the field. The sweep is not reversible.
    """

    def move(rng_key: Array, position: dict[str, Array]) -> tuple[dict[str, Array], Info]:
        chain = chain_at(position)
        values = position[field]
        everywhere = slice(None)
        proposed = values + step_sizes(position) * normal(subkey(rng_key, 0), values.shape)
        gain = materialize(chain.site(everywhere, proposed) - chain.site(everywhere, values))
        uniforms = uniform_array(rng_key, values.shape)
        index = jnp.arange(len(values))

        def links(values: Array) -> Array:
            each = jnp.where(
                chain.is_live, chain.link(everywhere, jnp.roll(values, 1), values), 0.0
            )
            return each + jnp.append(each[1:], 0.0)

        counts = []
        for parity in (0, 1):
            is_offered = chain.is_live & (index % 2 == parity)
            offered = jnp.where(is_offered, proposed, values)
            is_accepted, info = accept(uniforms, gain + links(offered) - links(values))
            values = materialize(jnp.where(is_accepted, offered, values))
            counts.append(count_sites(info, is_offered))
        return position | {field: values}, {name: MoveInfo(*map(jnp.add, *counts))}

    return stateless(move)


def redraw_on_lattice(
    rng_key: Array, chain: Chain, values: Array, low: Array | float, spacing: Array
) -> Array:
    """Redraw all sites at once, each among the values that are whole `spacing`s from its own.

    Forward filtering and backward sampling make this an exact Gibbs draw (Neal 2003, on embedded
    hidden Markov models) that can leap between distant modes. The lattice has `LATTICE_POINTS`
    points from `low`, and a link spans at most four. Values that do not fit it stay as they are.
    """
    places, offsets = jnp.divmod(values - low, spacing)
    points = jnp.arange(LATTICE_POINTS)
    spans = np.arange(-_REACH, _REACH + 1)
    is_inside = (places >= 0) & (places < LATTICE_POINTS)
    is_reached = jnp.abs(jnp.diff(places, prepend=places[0])) <= _REACH
    bases, index = low + offsets, jnp.arange(len(values))
    before, apart = jnp.roll(bases, 1), 0 if chain.is_additive else points

    def filter_site(weights: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
        i, base, previous = site
        here = base + spacing * points
        padded = jnp.pad(weights, _REACH)
        inflow = sum(
            padded[_REACH + span : _REACH + span + LATTICE_POINTS]
            * jnp.exp(chain.link(i, previous + spacing * (apart + span), base + spacing * apart))
            for span in spans
        )
        own = chain.site(i, here) + jnp.where(i == 0, chain.link(i, here, here), 0.0)
        own = materialize(jnp.where(jnp.isnan(own), -jnp.inf, own))
        new = materialize(jnp.where(i == 0, 1.0, inflow) * jnp.exp(own - jnp.max(own)))
        weights = jnp.where(take(chain.is_live, i), new / jnp.sum(new), weights)
        return weights, weights

    last, filtered = lax.scan(filter_site, jnp.ones(LATTICE_POINTS), (index, bases, before))

    def choose(uniform: Array, weights: Array) -> Array:
        totals = jnp.cumsum(weights)
        return jnp.sum(totals[:-1] <= uniform * totals[-1])

    def sample_site(place: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
        i, base, previous, uniform = site
        sources = place + spans
        weights = take(filtered, jnp.maximum(i - 1, 0), jnp.clip(sources, 0, LATTICE_POINTS - 1))
        weights *= jnp.exp(chain.link(i, previous + spacing * sources, base + spacing * place))
        weights = jnp.where((sources >= 0) & (sources < LATTICE_POINTS), weights, 0.0)
        earlier = place - _REACH + choose(uniform, weights)
        return jnp.where(take(chain.is_live, i), earlier, place), place

    # Site 0 has no link to draw, so its uniform is free to choose the last site.
    uniforms = uniform_array(rng_key, values.shape)
    sites = (index, bases, before, uniforms)
    drawn = lax.scan(sample_site, choose(uniforms[0], last), sites, reverse=True)[1]
    fits = jnp.all(is_inside & is_reached, where=chain.is_live) & jnp.isfinite(last).all()
    return jnp.where(chain.is_live & fits, values + spacing * (drawn - places), values)
