"""Families of intensity, each of the form rate * g(t, shape): M g(t, beta) in the papers."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.errors import InputError, unknown


@dataclass(frozen=True)
class Intensity:
    """A family of intensities, ``rate * g(t, shape)`` with a positive shape.

    Only the first three arguments are needed. Write the functions elementwise, with `jax.numpy`.

    Parameters
    ----------
    log_intensity
        ``(t, shape) -> log g``.
    integral
        ``(t, shape) -> G``, the integral of g from 0 to t.
    formula
        How a summary writes the intensity.
    has_shape
        False if g ignores its shape.
    stable_log_increment
        ``(start, stop, shape) -> log(G(stop) - G(start))``, for a G that overflows or cancels.
    statistic, log_intensity_sum
        ``t -> s`` and ``(number of events, sum of s, shape) -> sum of log g``. Where these exist,
        a segment costs the same however many events it holds.

    Examples
    --------
    >>> goel_okumoto = Intensity(
    ...     "goel_okumoto",
    ...     log_intensity=lambda t, shape: jnp.log(shape) - shape * t,
    ...     integral=lambda t, shape: -jnp.expm1(-shape * t),
    ... )
    """

    name: str
    log_intensity: Callable[[Array, Array], Array]
    integral: Callable[[Array, Array], Array]
    _: KW_ONLY
    formula: str = "rate * g(t, shape)"
    has_shape: bool = True
    stable_log_increment: Callable[[Array, Array, Array], Array] | None = None
    statistic: Callable[[Array], Array] | None = None
    log_intensity_sum: Callable[[Array, Array, Array], Array] | None = None

    def log_increment(self, start: Array, stop: Array, shape: Array) -> Array:
        """The log of the integral of g over (start, stop]."""
        if self.stable_log_increment is not None:
            return self.stable_log_increment(start, stop, shape)
        # G(0) is 0 by definition, and a formula may be undefined there.
        is_later = start > 0
        before = jnp.where(is_later, self.integral(jnp.where(is_later, start, stop), shape), 0.0)
        total = self.integral(stop, shape)
        return jnp.log(jnp.where(jnp.isposinf(total), total, jnp.maximum(total - before, 0.0)))


def _power_law_increment(start: Array, stop: Array, shape: Array) -> Array:
    is_later = start > 0
    log_ratio = jnp.log(jnp.where(is_later, start / stop, 1.0))
    share = jnp.where(is_later, -jnp.expm1(shape * log_ratio), 1.0)
    return shape * jnp.log(stop) + jnp.log(share)


POWER_LAW = Intensity(
    "power_law",
    log_intensity=lambda t, shape: jnp.log(shape) + (shape - 1) * jnp.log(t),
    integral=lambda t, shape: t**shape,
    formula="rate * shape * t^(shape - 1)",
    stable_log_increment=_power_law_increment,
    statistic=jnp.log,
    log_intensity_sum=lambda count, total, shape: count * jnp.log(shape) + (shape - 1) * total,
)

MUSA_OKUMOTO = Intensity(
    "musa_okumoto",
    log_intensity=lambda t, shape: -jnp.log(t + shape),
    integral=lambda t, shape: jnp.log1p(t / shape),
    formula="rate / (t + shape)",
    stable_log_increment=lambda start, stop, shape: jnp.log(
        jnp.log1p((stop - start) / (start + shape))
    ),
)

COX_LEWIS = Intensity(
    "cox_lewis",
    log_intensity=lambda t, shape: shape * t,
    integral=lambda t, shape: jnp.expm1(shape * t) / shape,
    formula="rate * exp(shape * t)",
    stable_log_increment=lambda start, stop, shape: (
        shape * stop + jnp.log(-jnp.expm1(shape * (start - stop)) / shape)
    ),
    statistic=lambda t: t,
    log_intensity_sum=lambda _count, total, shape: shape * total,
)

CONSTANT = Intensity(
    "constant",
    log_intensity=lambda t, _shape: jnp.zeros_like(t),
    integral=lambda t, _shape: t,
    formula="rate",
    has_shape=False,
    stable_log_increment=lambda start, stop, _shape: jnp.log(stop - start),
    statistic=jnp.zeros_like,
    log_intensity_sum=lambda _count, total, _shape: total,
)

INTENSITIES = {family.name: family for family in (POWER_LAW, MUSA_OKUMOTO, COX_LEWIS, CONSTANT)}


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
