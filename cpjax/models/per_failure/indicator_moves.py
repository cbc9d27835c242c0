"""Moves that alter the indicators together with the path, which a narrow spike ties them to."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels import Kernel, MoveInfo, metropolis
from cpjax.kernels.base import Info, accept, stateless
from cpjax.kernels.chain import count_sites
from cpjax.models.per_failure.indicators import SpikeSlabTarget
from cpjax.models.per_failure.target import Position, log_normal
from cpjax.numerics.arrays import materialize, take
from cpjax.numerics.random import normal, subkey, uniform_array, uniforms


def block_move(target: SpikeSlabTarget) -> Kernel:
    """Alter the step into one site, and shift the block from there to a site that absorbs it.

    Either the step and its indicator are redrawn, and a neighbouring change or the end of the path
    absorbs the difference; or two sites exchange steps, which moves a change. M and a free p are
    integrated out, and left stale.
    """
    index, num_live = jnp.arange(len(target.is_live)), target.intervals.num_live

    def log_chance(is_slab: Array, num_slabs: Array) -> Array:
        """Of picking a site: half of the picks go to changes, which may be few."""
        return jnp.log(is_slab / num_slabs + 1 / num_live)

    def propose(rng_key: Array, position: Position) -> tuple[Position, Array]:
        for_pool, for_site, for_kind, for_slab, for_size, for_side = uniforms(rng_key, 6)
        path, is_slab = position["path"], position["is_slab"] & target.is_live
        steps, num_slabs = jnp.diff(path, prepend=target.start_mean), jnp.sum(is_slab)
        a_slab = jnp.sum(jnp.cumsum(is_slab) <= for_site * num_slabs)
        site = materialize(jnp.where(for_pool < 0.5, a_slab, (for_site * num_live).astype(int)))
        was_slab, old_step = take(is_slab, site), take(steps, site)

        reach = jnp.exp(for_size * jnp.log(num_live + 1.0)).astype(int)
        partner = site + jnp.where(for_side < 0.5, reach, -reach)
        is_exchange = (for_kind < 0.3) & (site > 0)
        is_possible = ~is_exchange | ((partner > 0) & (partner < num_live))
        partner = jnp.clip(partner, 0, num_live - 1)

        # Small changes are proposed as often as large ones, since long blocks resist large ones.
        becomes_slab = (for_slab < 0.6) | (site == 0)
        log_sd = position["log_variance"] / 2
        log_slab_sd = log_sd + 0.9 - 3 * for_size**2

        def log_proposal(step: Array, is_slab: Array) -> tuple[Array, Array]:
            own = jnp.where(is_slab, log_slab_sd, log_sd + jnp.log(target.spike_ratio) / 2)
            return own, log_normal(step / jnp.exp(own), own) + jnp.log(jnp.where(is_slab, 0.6, 0.4))

        drawn = jnp.exp(log_proposal(old_step, becomes_slab)[0]) * normal(subkey(rng_key, 0))
        is_nudge = was_slab & becomes_slab
        drawn = jnp.where(is_nudge, old_step + drawn, drawn)
        log_correction = (
            log_chance(becomes_slab, num_slabs + becomes_slab - was_slab)
            - log_chance(was_slab, num_slabs)
            + jnp.where(
                is_nudge,
                0.0,
                log_proposal(old_step, was_slab)[1] - log_proposal(drawn, becomes_slab)[1],
            )
        )
        following = jnp.min(jnp.where(is_slab & (index > site), index, len(index)))
        preceding = jnp.max(jnp.where(is_slab & (index < site), index, 0))
        absorber = jnp.where(for_side < 0.45, following, len(index))
        absorber = jnp.where((for_side > 0.65) & (site > 0), preceding, absorber)

        other = materialize(jnp.where(is_exchange, partner, absorber))
        shift = materialize(jnp.where(is_exchange, take(steps, partner), drawn) - old_step)
        here = jnp.where(is_exchange, take(is_slab, partner), becomes_slab)
        indicators = jnp.where(is_exchange & (index == other), was_slab, position["is_slab"])
        proposal = position | {
            "path": path + shift * ((index >= site).astype(float) - (index >= other)),
            "is_slab": jnp.where(index == site, here, indicators),
        }
        # An exchange is undone by picking either of its sites, so its chances cancel.
        return proposal, jnp.where(
            is_possible, jnp.where(is_exchange, 0.0, log_correction), -jnp.inf
        )

    return metropolis(target.logdensity_of_changes, propose, "block")


def bridge_sites(target: SpikeSlabTarget) -> Kernel:
    """Propose each log shape with the indicators on its two sides, from their conditional prior.

    Only the likelihood is left in the ratio. Even sites go together, and then odd ones.
    """
    index, has_next = jnp.arange(len(target.is_live)), jnp.append(target.is_live[1:], False)

    def half_sweep(rng_key: Array, position: Position, parity: Array) -> tuple[Position, MoveInfo]:
        path, variance = position["path"], jnp.exp(position["log_variance"])
        before, after = jnp.append(target.start_mean, path[:-1]), jnp.roll(path, -1)
        for_left, for_right, for_accept = uniform_array(rng_key, (3, len(path)))
        p_slab, ratio = jax.nn.sigmoid(position["logit_probability"]), target.spike_ratio
        p_left, squares = jnp.where(index == 0, 1.0, p_slab), (after - before) ** 2 / variance

        def fit(width: Array | float) -> Array:
            """Of the gap to two steps of this total variance, beside its fit to two slabs."""
            density = jnp.exp(squares * (1 / 4 - 1 / (2 * width))) / jnp.sqrt(width)
            return jnp.where(has_next, density, 1.0)

        two, one, none = fit(2.0), fit(1 + ratio), fit(2 * ratio)
        if_slab, if_spike = (p_slab * a + (1 - p_slab) * b for a, b in ((two, one), (one, none)))
        left = for_left * (p_left * if_slab + (1 - p_left) * if_spike) <= p_left * if_slab
        right = for_right * jnp.where(left, if_slab, if_spike) <= p_slab * jnp.where(left, two, one)
        first, second = (jnp.where(is_slab, 1.0, ratio) for is_slab in (left, right))
        share = materialize(jnp.where(has_next, first / (first + second), 0.0))
        noise = jnp.sqrt(variance * first * (1 - share)) * normal(subkey(rng_key, 0), path.shape)
        proposed = materialize(before + share * (after - before) + noise)

        site, everywhere = target.chain(position).site, slice(None)
        is_accepted, info = accept(for_accept, site(everywhere, proposed) - site(everywhere, path))
        is_offered = target.is_live & (index % 2 == parity)
        is_moved = is_accepted & is_offered
        is_slab = jnp.where(
            jnp.roll(is_moved & has_next, 1), jnp.roll(right, 1), position["is_slab"]
        )
        moved = {
            "path": jnp.where(is_moved, proposed, path),
            "is_slab": jnp.where(is_moved, left, is_slab),
        }
        return position | moved, count_sites(info, is_offered)

    def move(rng_key: Array, position: Position) -> tuple[Position, Info]:
        position, counts = jax.lax.scan(
            lambda at, parity: half_sweep(subkey(rng_key, parity), at, parity),
            position,
            jnp.arange(2),
        )
        return position, {"shape": jax.tree.map(jnp.sum, counts)}

    return stateless(move)
