"""Families of intensity, each of the form rate * g(t, shape): M g(t, beta) in the papers."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.errors import InputError, unknown
from cpjax.numerics.arrays import log, namespace


@dataclass(frozen=True)
class Intensity:
    r"""A parametric family of intensities for a Poisson process.

    With a rate $M > 0$ and a shape $\beta > 0$, the intensity at time $t$ and the expected number
    of events up to then are

    $$
    \lambda(t) = M g(t, \beta), \qquad \Lambda(t) = M G(t, \beta) = M \int_0^t g(u, \beta) \, du.
    $$

    Only the first three arguments are needed. Write the functions elementwise, with `jax.numpy`. To
    fit a family of your own, pass it as the ``intensity`` setting of the model "segments", which
    first tests numerically that its functions agree with each other.

    Parameters
    ----------
    name
        The family's name in summaries and saved fits.
    log_intensity
        ``(t, shape) -> log g``.
    integral
        ``(t, shape) -> G``, which must be 0 at time 0.
    formula
        The intensity as text, for summaries.
    has_shape
        False if $g$ ignores its shape.
    stable_log_increment
        ``(start, stop, shape) -> log(G(stop) - G(start))``, for a $G$ that overflows or whose
        differences lose precision. With None, it is computed from `integral`.
    statistic
        ``t -> s``, a sufficient statistic: the sum of $\log g$ over some events must depend only on
        their number and their sum of ``s``. With one, a segment costs the same however many events
        it holds. With None, $\log g$ is evaluated at every event.
    log_intensity_sum
        ``(number of events, sum of s, shape) -> sum of log g``. Give it together with `statistic`.

    Examples
    --------
    An intensity that decays exponentially, whose expected total is $M$:

    >>> import jax.numpy as jnp
    >>> from cpjax import Intensity
    >>> decaying = Intensity(
    ...     "decaying",
    ...     log_intensity=lambda t, shape: jnp.log(shape) - shape * t,
    ...     integral=lambda t, shape: -jnp.expm1(-shape * t),
    ... )
    >>> round(float(jnp.exp(decaying.log_increment(0.0, 1.0, 2.0))), 3)  # 1 - exp(-2)
    0.865

    References
    ----------
    Ruggeri and Sivaganesan (2005), section 2.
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
        r"""Compute the log of the expected number of events in (start, stop], at a rate of 1.

        Parameters
        ----------
        start, stop
            The ends of the interval, with ``0 <= start <= stop``.
        shape
            The shape $\beta$ itself, not its log. All three arguments broadcast together.

        Returns
        -------
        Array
            $\log(G(\text{stop}, \beta) - G(\text{start}, \beta))$, elementwise.
        """
        if self.stable_log_increment is not None:
            return self.stable_log_increment(start, stop, shape)
        # G(0) is 0 by definition, and a formula may be undefined there.
        is_later = start > 0
        before = jnp.where(is_later, self.integral(jnp.where(is_later, start, stop), shape), 0.0)
        total = self.integral(stop, shape)
        return log(jnp.where(jnp.isposinf(total), total, jnp.maximum(total - before, 0.0)))


def _power_law_increment(start: Array, stop: Array, shape: Array) -> Array:
    """Compute log(stop^shape - start^shape) without overflow or cancellation."""
    is_later = start > 0
    log_ratio = log(jnp.where(is_later, start / stop, 1.0))
    fraction = jnp.where(is_later, -jnp.expm1(shape * log_ratio), 1.0)
    return shape * log(stop) + log(fraction)


POWER_LAW = Intensity(
    "power_law",
    log_intensity=lambda t, shape: log(shape) + (shape - 1) * log(t),
    integral=lambda t, shape: t**shape,
    formula="rate * shape * t^(shape - 1)",
    stable_log_increment=_power_law_increment,
    statistic=jnp.log,
    log_intensity_sum=lambda count, total, shape: count * log(shape) + (shape - 1) * total,
)
r"""The power-law intensity $\lambda(t) = M \beta t^{\beta - 1}$, with rate $M$ and shape $\beta$.

The expected number of events up to $t$ is $M t^\beta$. The intensity falls if $\beta < 1$, is
constant if $\beta = 1$, and rises if $\beta > 1$. This is also called the Crow-AMSAA model.

Examples
--------
>>> from cpjax.likelihoods import POWER_LAW
>>> POWER_LAW.integral(3.0, 2.0)
9.0

References
----------
Crow (1974).
"""

MUSA_OKUMOTO = Intensity(
    "musa_okumoto",
    log_intensity=lambda t, shape: -log(t + shape),
    integral=lambda t, shape: jnp.log1p(t / shape),
    formula="rate / (t + shape)",
    stable_log_increment=lambda start, stop, shape: log(
        jnp.log1p((stop - start) / (start + shape))
    ),
)
r"""The Musa-Okumoto intensity $\lambda(t) = M / (t + \beta)$, with rate $M$ and shape $\beta$.

The expected number of events up to $t$ is $M \log(1 + t / \beta)$. The intensity can only fall.

Examples
--------
>>> from cpjax.likelihoods import MUSA_OKUMOTO
>>> round(float(MUSA_OKUMOTO.integral(2.0, 2.0)), 3)  # log(2)
0.693

References
----------
Musa and Okumoto (1984).
"""

COX_LEWIS = Intensity(
    "cox_lewis",
    log_intensity=lambda t, shape: shape * t,
    integral=lambda t, shape: jnp.expm1(shape * t) / shape,
    formula="rate * exp(shape * t)",
    stable_log_increment=lambda start, stop, shape: (
        shape * stop + log(-jnp.expm1(shape * (start - stop)) / shape)
    ),
    statistic=lambda t: t,
    log_intensity_sum=lambda _count, total, shape: shape * total,
)
r"""The Cox-Lewis intensity $\lambda(t) = M e^{\beta t}$, with rate $M$ and shape $\beta$.

The expected number of events up to $t$ is $M (e^{\beta t} - 1) / \beta$. Since the shape is
positive, the intensity can only rise.

Examples
--------
>>> from cpjax.likelihoods import COX_LEWIS
>>> round(float(COX_LEWIS.integral(1.0, 1.0)), 3)  # e - 1
1.718

References
----------
Cox and Lewis (1966).
"""


def _log_linear_increment(start: Array, stop: Array, shape: Array) -> Array:
    """Compute the log of the integral of shape^t, which has a removable singularity at 1."""
    half = log(shape) * (stop - start) / 2
    is_small = jnp.abs(half) < 1e-4
    size = jnp.where(is_small, 1.0, jnp.abs(half))
    log_mean = jnp.where(is_small, half**2 / 6, size + log(-jnp.expm1(-2 * size) / (2 * size)))
    return log(stop - start) + log(shape) * (start + stop) / 2 + log_mean


def _log_linear_integral(t: Array, shape: Array) -> Array:
    xp = namespace(t, shape)
    slope = xp.where(shape == 1, 1e-100, xp.log(shape))
    return xp.expm1(slope * t) / slope


LOG_LINEAR = Intensity(
    "log_linear",
    log_intensity=lambda t, shape: t * log(shape),
    integral=_log_linear_integral,
    formula="rate * shape^t",
    stable_log_increment=_log_linear_increment,
    statistic=lambda t: t,
    log_intensity_sum=lambda _count, total, shape: total * log(shape),
)
r"""The log-linear intensity $\lambda(t) = M \beta^t$, with rate $M$ and shape $\beta$.

It grows by the factor $\beta$ in each unit of time, and so can rise or fall.

Examples
--------
>>> from cpjax.likelihoods import LOG_LINEAR
>>> round(float(LOG_LINEAR.integral(1.0, 2.0)), 3)  # 1 / log(2)
1.443
"""


def _until_zero(t: Array, shape: Array) -> Array:
    """Return the earlier of t and the time at which a falling line reaches 0."""
    xp = namespace(t, shape)
    is_past = (1 - shape) * t > 1
    return xp.where(is_past, 1 / xp.where(is_past, 1 - shape, 1.0), t)


def _log_line(t: Array, shape: Array) -> Array:
    return log(jnp.maximum(1 - t + shape * t, 0.0))


def _linear_increment(start: Array, stop: Array, shape: Array) -> Array:
    start, stop = _until_zero(start, shape), _until_zero(stop, shape)
    return log(stop - start) + _log_line((start + stop) / 2, shape)


def _linear_integral(t: Array, shape: Array) -> Array:
    t = _until_zero(t, shape)
    return t + (shape - 1) * t**2 / 2


LINEAR = Intensity(
    "linear",
    log_intensity=_log_line,
    integral=_linear_integral,
    formula="rate * (1 + (shape - 1) * t)",
    stable_log_increment=_linear_increment,
)
r"""The linear intensity $\lambda(t) = M (1 + (\beta - 1) t)$, with rate $M$ and shape $\beta$.

It goes from $M$ at time 0 to $M \beta$ at time 1. A line that falls to 0 stays there.

Examples
--------
>>> from cpjax.likelihoods import LINEAR
>>> float(LINEAR.integral(1.0, 3.0))
2.0
"""

CONSTANT = Intensity(
    "constant",
    log_intensity=lambda t, _shape: jnp.zeros_like(t),
    integral=lambda t, _shape: t,
    formula="rate",
    has_shape=False,
    stable_log_increment=lambda start, stop, _shape: log(stop - start),
    statistic=jnp.zeros_like,
    log_intensity_sum=lambda _count, total, _shape: total,
)
r"""The constant intensity $\lambda(t) = M$ of a homogeneous Poisson process. It has no shape.

Examples
--------
>>> from cpjax.likelihoods import CONSTANT
>>> CONSTANT.formula, CONSTANT.has_shape
('rate', False)
"""

TRENDS = (POWER_LAW, LOG_LINEAR, LINEAR)
"""The families that are level at a shape of 1. Their `integral` works on NumPy arrays too."""

INTENSITIES = {family.name: family for family in (*TRENDS, MUSA_OKUMOTO, COX_LEWIS, CONSTANT)}
"""The built-in `Intensity` families, under the names that the ``intensity`` setting accepts.

Examples
--------
>>> from cpjax.likelihoods import INTENSITIES
>>> list(INTENSITIES)
['power_law', 'log_linear', 'linear', 'musa_okumoto', 'cox_lewis', 'constant']
"""


def check_intensity(name: str, value: Any) -> Intensity:
    """Validate the setting `name`, whose value is a built-in family's name or an `Intensity`."""
    if isinstance(value, Intensity):
        if value not in INTENSITIES.values():
            _check_family(value)
        return value
    if not isinstance(value, str) or value not in INTENSITIES:
        raise unknown(name, value, INTENSITIES)
    return INTENSITIES[value]


def _check_family(family: Intensity) -> None:
    """Raise `InputError` unless a user's functions describe one and the same intensity."""
    if (family.statistic is None) != (family.log_intensity_sum is None):
        raise InputError(f"{family.name}: give statistic and log_intensity_sum together.")
    times = jnp.array([0.3, 0.7, 0.9])
    shapes = jnp.array([0.6, 1.0, 1.7])
    # In float64, a central difference with this step is accurate to far better than the tolerance
    # below, whereas a wrong formula misses it by far more.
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
