"""Exact draws from the full conditionals of the hazard model."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.models.hazard.target import HazardTarget, Position
from cpjax.numerics.random import subkey, uniform_array, uniforms
from cpjax.numerics.truncated import (
    exponential_within,
    first_accepted,
    log_exponential_mass,
    log_gamma_within,
)

_HORIZON = 100.0  # times the greatest age; a latent time beyond this stays censored there


def redraw_rates(target: HazardTarget, rng_key: Array, position: Position) -> Position:
    """Draw each rate in turn from its Gamma distribution, cut to lie between its neighbours."""
    conditional = target.rate_conditional(target.stages(position))
    if not target.form.is_ordered:
        return position | {"log_rates": conditional.sample(rng_key)}
    shapes, log_totals = conditional

    def redraw(stage: Array, padded: Array) -> Array:
        bounds = padded[stage + 2], padded[stage]
        drawn = log_gamma_within(subkey(rng_key, stage), shapes[stage], log_totals[stage], *bounds)
        return padded.at[stage + 1].set(drawn)

    padded = jnp.pad(position["log_rates"], 1, constant_values=(jnp.inf, -jnp.inf))
    return position | {"log_rates": lax.fori_loop(0, len(shapes), redraw, padded)[1:-1]}


def draw_change_time(target: HazardTarget, rng_key: Array, position: Position, index: int) -> Array:
    """One change time given all else, when the stages share a constant or a Weibull baseline.

    Within a gap between ages, the log density is a constant less ``c tau^shape``. A line lies above
    that, so the draw is from a mixture of exponentials, and is rejected by the excess. For constant
    hazards the line is exact.
    """
    risk, shape = target.risk, target.form.shape(0, position)
    edges = jnp.concatenate(
        [jnp.array([target.low]), position["change_times"], jnp.array([target.high])]
    )
    lows, highs = (
        jnp.clip(ends, edges[index], edges[index + 2]) for ends in (risk.starts, risk.times)
    )
    # Only the first of the endless gaps is real. The rest are padding.
    highs = jnp.where(jnp.append(True, jnp.isfinite(risk.times[:-1])), highs, lows)
    weight = target.likelihood_weight * position["has_change"]
    before, after = position["log_rates"][index : index + 2]
    slopes = weight * (jnp.exp(before) - jnp.exp(after)) * risk.at_risk
    powers = target.integral(0, position, risk.starts)
    # Counting from the first gap that is allowed keeps a huge log ratio from swamping the rest.
    failures = risk.failures - risk.failures[risk.count_until(edges[index])]
    spent = jnp.cumulative_sum(slopes[:-1] * jnp.diff(powers), include_initial=True)
    constants = weight * failures * (before - after) - spent + slopes * powers

    falls = slopes >= 0
    peaks, widths = jnp.where(falls, lows, highs), highs - lows
    tangents = jnp.abs(slopes) * shape * jnp.maximum(peaks, 1e-300) ** (shape - 1)
    chords = jnp.abs(slopes) * (highs**shape - lows**shape) / widths
    rates = jnp.where(widths > 0, jnp.minimum(tangents, chords), 0.0)
    log_mass = constants - slopes * peaks**shape + log_exponential_mass(rates, widths)
    totals = jnp.cumsum(jnp.exp(log_mass - logsumexp(log_mass)))

    def attempt(key: Array) -> tuple[Array, Array]:
        for_gap, for_place, for_accept = uniforms(key, 3)
        gap = jnp.sum(totals[:-1] <= for_gap * totals[-1])
        distance = exponential_within(for_place, rates[gap], widths[gap])
        time = jnp.clip(
            peaks[gap] + jnp.where(falls[gap], distance, -distance), lows[gap], highs[gap]
        )
        excess = slopes[gap] * (time**shape - peaks[gap] ** shape) - rates[gap] * distance
        return time, ~(jnp.log(for_accept) > -excess)

    return first_accepted(rng_key, attempt)


def with_latent_times(target: HazardTarget, rng_key: Array, position: Position) -> HazardTarget:
    """The target with a failure time drawn for one unit of each censored row.

    The other units of a row stay censored, so that a count is never expanded.
    """
    rows = target.rows
    horizon = _HORIZON * jnp.maximum(target.risk.end, target.high)
    # Under tempering a latent time would not have the model's own distribution.
    is_imputed = ~rows.failed & (rows.units > 0) & (target.likelihood_weight == 1)
    survived = target.hazards(position, rows.times)[1]
    wanted = survived - jnp.log(uniform_array(rng_key, rows.times.shape))
    latent = target.age_at(position, wanted, horizon)
    drawn = rows._replace(times=latent, failed=latent < horizon, units=is_imputed.astype(float))
    rest = rows._replace(units=rows.units - is_imputed)
    return target.with_rows(jax.tree.map(lambda *parts: jnp.concatenate(parts), rest, drawn))
