"""Refuse an intensity family that contradicts itself, and ties that leave no posterior."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Events, Fleet
from cpjax.errors import InputError, unknown
from cpjax.likelihoods.intensities import INTENSITIES, Intensity
from cpjax.likelihoods.point_process import capacity_for
from cpjax.models.priors import GammaPrior
from cpjax.models.segments.target import SegmentsTarget


def check_intensity(name: str, value: Any) -> Intensity:
    """A built-in family by its name, or a user's own."""
    if isinstance(value, Intensity):
        if value not in INTENSITIES.values():
            _check_family(value)
        return value
    if not isinstance(value, str) or value not in INTENSITIES:
        raise unknown(name, value, INTENSITIES)
    return INTENSITIES[value]


@cache
def _check_family(family: Intensity) -> None:
    if (family.statistic is None) != (family.log_intensity_sum is None):
        raise InputError(f"{family.name}: give statistic and log_intensity_sum together.")
    times = jnp.array([0.3, 0.7, 0.9])
    shapes = jnp.array([0.6, 1.0, 1.7])
    step = 1e-5
    log_intensity = family.log_intensity(times, shapes)
    slope = family.integral(times + step, shapes) - family.integral(times - step, shapes)
    versions = {
        "integral": jnp.log(slope / (2 * step)),
        "stable_log_increment": family.log_increment(times - step, times + step, shapes)
        - np.log(2 * step),
    }
    if family.statistic is not None and family.log_intensity_sum is not None:
        one = family.log_intensity_sum(jnp.ones(3), family.statistic(times), shapes)
        versions["log_intensity_sum"] = one
    for part, version in versions.items():
        if not np.allclose(version, log_intensity, rtol=0, atol=1e-4):
            raise InputError(f"{family.name}: its {part} does not agree with its log_intensity.")
    # An antiderivative with the wrong constant would pass the test above.
    if np.any(np.abs(family.integral(jnp.full(3, 1e-300), shapes)) > 1e-6):
        raise InputError(f"{family.name}: its integral must be 0 at time 0.")


def refuse_improper_ties(data: Events | Fleet, target: SegmentsTarget) -> None:
    """Refuse ties around which a vanishing segment gains infinite posterior mass.

    Shrink a segment onto m tied events at t. Its two free ends and its length prior cancel three
    factors of the intensity, and leave the integral of ``p(beta) g(t, beta)^(m - 3)``. At the end
    of the window one end is fixed, and the power is m - 2. The integral may diverge.
    """
    if (
        target.prior.min_length > 0
        or not target.intensity.has_shape
        or target.likelihood_weight == 0
    ):
        return
    most_changes = np.flatnonzero(np.isfinite(target.prior.log_p_changes))[-1]
    times, multiplicity = np.unique(data.times, return_counts=True)
    free_ends = np.where(times == data.end, 1, 2)
    powers = np.where(free_ends <= most_changes, multiplicity - free_ends - 1, 0)
    suspects = np.flatnonzero(powers > 0)
    if not suspects.size:
        return
    padded = np.resize(suspects, capacity_for(suspects.size))
    clock = (times[padded] - data.start) / target.time_scale
    diverges = np.asarray(_diverges(target.intensity, target.prior.shape, clock, powers[padded]))
    if diverges.any():
        worst = int(padded[np.argmax(diverges)])
        resolution = np.min(np.diff(np.append(data.start, times)))
        raise InputError(
            f"The {multiplicity[worst]} tied failures at {data.show(times[worst])} make the "
            "posterior improper: an ever shorter segment around them fits ever better. Set a "
            "minimum segment length, longer than the precision of the record; for example "
            f"--set min_length={min(10 * resolution, data.duration / 20):.3g}. If the times are "
            "rounded, it is better to say to what, as in --set resolution=1."
        )


@partial(jax.jit, static_argnums=0)
def _diverges(intensity: Intensity, prior: GammaPrior, times: Array, powers: Array) -> Array:
    """Whether the integrand fails to fall in either far tail of log beta."""

    def integrand(log_shape: float) -> Array:
        shape = jnp.full_like(times, np.exp(log_shape))
        log_prior = prior.logdensity(jnp.asarray(log_shape))
        return log_prior + powers * intensity.log_intensity(times, shape)

    return (integrand(21.0) >= integrand(20.0)) | (integrand(-201.0) >= integrand(-200.0))
