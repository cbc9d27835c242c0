"""Priors on single parameters, in the unconstrained coordinates that samplers move in.

A position holds a positive parameter as its log, and a probability as its logit. That real number
is the parameter's *coordinate*. Every prior has the three methods of `Prior`: `logdensity` and
`sample` work on the coordinate, with the Jacobian included, and `value` maps the coordinate to the
parameter. A prior whose values are arrays is for an array of independent parameters, and its
`logdensity` has an entry for each. Priors are pytrees, so changing their values needs no new
compilation. Sampling needs float64: outside a fit, call it within `with jax.enable_x64(True):`.
"""

import math
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy import special

from cpjax.numerics.arrays import namespace
from cpjax.numerics.random import log_gamma, normal, subkey, uniform_array, uniforms

__all__ = [
    "BetaPrior",
    "GammaPrior",
    "HalfNormalPrior",
    "LogNormalPrior",
    "LogUniformPrior",
    "NormalPrior",
    "Prior",
    "ScalePrior",
]


Values = Array | NDArray[np.floating] | float
"""One of a prior's values: a number, or an array for a parameter that is one."""


def _log_gamma_function(value: Any) -> Any:
    return (special if namespace(value) is np else jax.scipy.special).gammaln(value)


def _shape(prior: tuple[Any, ...]) -> tuple[int, ...]:
    """The shape of a parameter, which is that of its prior's values when they are broadcast."""
    return jnp.broadcast_shapes(*map(jnp.shape, prior))


def _show(value: Any, digits: int = 3) -> str:
    """One of a prior's values as text: a number, or a list if it has unequal entries."""
    entries = [f"{entry:.{digits}g}" for entry in np.ravel(value)]
    return entries[0] if len(set(entries)) == 1 else f"[{', '.join(entries)}]"


class Prior(Protocol):
    r"""The interface of a prior on one parameter. Any pytree with these three methods will do.

    A sampler moves an unconstrained coordinate $z$, and the parameter is $\theta = g(z)$, where $g$
    is the method `value`. If the parameter has the density $p_\theta$, then `logdensity` returns

    $$
    \log p(z) = \log p_\theta(g(z)) + \log |g'(z)|.
    $$

    Examples
    --------
    An exponential prior on a parameter that is held as its log.

    >>> from typing import NamedTuple
    >>> import jax, jax.numpy as jnp
    >>> class ExponentialPrior(NamedTuple):
    ...     rate: float
    ...
    ...     def logdensity(self, coordinate):
    ...         return jnp.log(self.rate) - self.rate * jnp.exp(coordinate) + coordinate
    ...
    ...     def sample(self, rng_key):
    ...         return jnp.log(jax.random.exponential(rng_key) / self.rate)
    ...
    ...     def value(self, coordinate):
    ...         return jnp.exp(coordinate)
    >>> float(ExponentialPrior(1.0).logdensity(0.0))
    -1.0
    """

    def logdensity(self, coordinate: Array, /) -> Array:
        """Evaluate the normalised log density of the coordinate, Jacobian included.

        Parameters
        ----------
        coordinate
            Unconstrained values, in an array of any shape.

        Returns
        -------
        Array
            The log density of each value.
        """
        ...

    def sample(self, rng_key: Array, /) -> Array:
        """Draw one coordinate from the prior.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Array
            A scalar, which `value` maps to the parameter.
        """
        ...

    def value(self, coordinate: Array, /) -> Array:
        """Map coordinates to values of the parameter.

        Parameters
        ----------
        coordinate
            Unconstrained values, in an array of any shape.

        Returns
        -------
        Array
            The parameter at each coordinate.
        """
        ...


class _Gamma(NamedTuple):
    shape: Values
    rate: Values
    log_constant: Values


class GammaPrior(_Gamma):
    r"""A Gamma prior on a positive parameter, which a position holds as its log.

    For $\theta \sim \mathrm{Gamma}(a, b)$, the coordinate $z = \log \theta$ has the log density

    $$
    \log p(z) = a \log b - \log \Gamma(a) + a z - b e^z.
    $$

    Attributes
    ----------
    shape
        The shape $a$, above 0.
    rate
        The rate $b$, above 0 and in the inverse of the parameter's unit. The mean is $a / b$.
    log_constant
        The normalising term $a \log b - \log \Gamma(a)$. If it is left out, it is computed once
        from `shape` and `rate`, which must then be scalars that are not traced. `_replace` does
        not update it, so make a new prior to change either of them.

    Examples
    --------
    >>> import math
    >>> from cpjax.priors import GammaPrior
    >>> prior = GammaPrior(2.0, 0.5)
    >>> print(prior)
    Gamma(2, 0.5)
    >>> z = math.log(4.0)
    >>> round(float(prior.value(z)), 3), round(float(prior.logdensity(z)), 3)
    (4.0, -0.614)
    """

    __slots__ = ()

    def __new__(cls, shape: Any, rate: Any, log_constant: Any = ...) -> Self:
        if log_constant is ...:
            log_constant = shape * namespace(rate).log(rate) - _log_gamma_function(shape)
        return super().__new__(cls, shape, rate, log_constant)

    def __str__(self) -> str:
        return f"Gamma({_show(self.shape)}, {_show(self.rate)})"

    def logdensity(self, log_value: Array) -> Array:
        """Evaluate the log density of the log of a Gamma variable.

        Parameters
        ----------
        log_value
            Logs of the parameter, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each, Jacobian included.
        """
        return jnp.asarray(
            self.log_constant + self.shape * log_value - self.rate * jnp.exp(log_value)
        )

    def sample(self, rng_key: Array, size: tuple[int, ...] = ()) -> Array:
        """Draw logs of Gamma variables, which stay finite however small the shape is.

        Parameters
        ----------
        rng_key
            A JAX random key.
        size
            The shape of the result. By default it is a scalar.

        Returns
        -------
        Array
            The logs of independent draws.
        """
        return log_gamma(rng_key, jnp.full((*size, *_shape(self)), self.shape)) - jnp.log(self.rate)

    def value(self, log_value: Array) -> Array:
        """Map logs to values of the parameter.

        Parameters
        ----------
        log_value
            Logs of the parameter, in an array of any shape.

        Returns
        -------
        Array
            The exponential of each.
        """
        return jnp.exp(log_value)


class _Beta(NamedTuple):
    a: Values
    b: Values
    log_constant: Values


class BetaPrior(_Beta):
    r"""A Beta prior on a probability, which a position holds as its logit.

    For $\theta \sim \mathrm{Beta}(a, b)$, the coordinate $z = \log(\theta / (1 - \theta))$ has the
    log density

    $$
    \log p(z) = a z - (a + b) \log(1 + e^z) - \log B(a, b).
    $$

    Attributes
    ----------
    a, b
        The two shapes, both above 0. The mean is $a / (a + b)$.
    log_constant
        The normalising term $-\log B(a, b)$. If it is left out, it is computed once from `a` and
        `b`, which must then be scalars that are not traced. `_replace` does not update it, so make
        a new prior to change either of them.

    Examples
    --------
    A uniform probability has a logit whose density at 0 is 1/4.

    >>> import math
    >>> from cpjax.priors import BetaPrior
    >>> prior = BetaPrior(1.0, 1.0)
    >>> float(prior.value(0.0)), round(math.exp(prior.logdensity(0.0)), 3)
    (0.5, 0.25)
    """

    __slots__ = ()

    def __new__(cls, a: Any, b: Any, log_constant: Any = ...) -> Self:
        if log_constant is ...:
            log_constant = (
                _log_gamma_function(a + b) - _log_gamma_function(a) - _log_gamma_function(b)
            )
        return super().__new__(cls, a, b, log_constant)

    def __str__(self) -> str:
        return f"Beta({_show(self.a)}, {_show(self.b)})"

    def logdensity(self, logit: Array) -> Array:
        """Evaluate the log density of the logit of a Beta variable.

        Parameters
        ----------
        logit
            Logits of the probability, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each, Jacobian included.
        """
        return jnp.asarray(
            self.log_constant + self.a * logit - (self.a + self.b) * jax.nn.softplus(logit)
        )

    def sample(self, rng_key: Array, successes: ArrayLike = 0, failures: ArrayLike = 0) -> Array:
        """Draw a logit from the Beta prior, or from its posterior after some Bernoulli trials.

        Parameters
        ----------
        rng_key
            A JAX random key.
        successes, failures
            Scalar counts of the two outcomes. With the defaults, the draw is from the prior.

        Returns
        -------
        Array
            The logit of one draw from `Beta(a + successes, b + failures)`.
        """
        logs = log_gamma(
            rng_key, jnp.stack(jnp.broadcast_arrays(self.a + successes, self.b + failures))
        )
        return logs[0] - logs[1]

    def value(self, logit: Array) -> Array:
        """Map logits to probabilities.

        Parameters
        ----------
        logit
            Logits of the probability, in an array of any shape.

        Returns
        -------
        Array
            The logistic function of each.
        """
        return jax.nn.sigmoid(logit)


class NormalPrior(NamedTuple):
    r"""A normal prior on a real parameter, which a position holds as it is.

    The coordinate is the parameter itself: $z = \theta \sim N(\mu, \sigma^2)$.

    Attributes
    ----------
    mean
        The mean $\mu$.
    sd
        The standard deviation $\sigma$, above 0.

    Examples
    --------
    >>> from cpjax.priors import NormalPrior
    >>> prior = NormalPrior(mean=10.0, sd=2.0)
    >>> print(prior)
    Normal(10, sd 2)
    >>> round(float(prior.logdensity(12.0) - prior.logdensity(10.0)), 3)
    -0.5
    """

    mean: Values
    sd: Values

    def __str__(self) -> str:
        return f"Normal({_show(self.mean, 6)}, sd {_show(self.sd)})"

    def logdensity(self, value: Array) -> Array:
        """Evaluate the normal log density of the coordinate.

        Parameters
        ----------
        value
            Coordinates, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each.
        """
        return stats.norm.logpdf(value, self.mean, self.sd)

    def sample(self, rng_key: Array) -> Array:
        """Draw one coordinate from the normal distribution.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Array
            A scalar.
        """
        return jnp.asarray(self.mean + self.sd * normal(rng_key, _shape(self)))

    def value(self, value: Array) -> Array:
        """Map coordinates to values of the parameter, which under this prior are the same.

        Parameters
        ----------
        value
            Coordinates, in an array of any shape.

        Returns
        -------
        Array
            The argument, unchanged.
        """
        return value


class LogNormalPrior(NormalPrior):
    r"""A log-normal prior on a positive parameter, which a position holds as its log.

    The coordinate is $z = \log \theta \sim N(\mu, \sigma^2)$, so the parameter's median is $e^\mu$.

    Attributes
    ----------
    mean
        The mean $\mu$ of the parameter's log.
    sd
        The standard deviation $\sigma$ of the parameter's log, above 0.

    Examples
    --------
    The median, and the value one standard deviation above it on the log scale.

    >>> import math
    >>> from cpjax.priors import LogNormalPrior
    >>> prior = LogNormalPrior(mean=math.log(5), sd=math.log(2))
    >>> [round(float(prior.value(z)), 3) for z in (prior.mean, prior.mean + prior.sd)]
    [5.0, 10.0]
    """

    def __str__(self) -> str:
        return f"LogNormal({_show(self.mean)}, sd {_show(self.sd)})"

    def value(self, value: Array) -> Array:
        """Map logs to values of the parameter.

        Parameters
        ----------
        value
            Logs of the parameter, in an array of any shape.

        Returns
        -------
        Array
            The exponential of each.
        """
        return jnp.exp(value)


class LogUniformPrior(NamedTuple):
    r"""A prior on a positive parameter whose log is uniform between two bounds.

    A position holds the logit $z$ of the fraction of the way from $\log l$ to $\log h$ at which
    $\log \theta$ lies. So $z$ has the standard logistic distribution whatever the bounds are, and

    $$
    \theta = l \, (h / l)^{1 / (1 + e^{-z})}.
    $$

    Attributes
    ----------
    low, high
        The bounds $0 < l < h$ on the parameter itself, not on its log.

    Examples
    --------
    >>> from cpjax.priors import LogUniformPrior
    >>> prior = LogUniformPrior(1.0, 100.0)
    >>> [round(float(prior.value(z)), 2) for z in (-20.0, 0.0, 20.0)]
    [1.0, 10.0, 100.0]
    """

    low: Values
    high: Values

    def __str__(self) -> str:
        return f"LogUniform({_show(self.low)}, {_show(self.high)})"

    def logdensity(self, logit: Array) -> Array:
        """Evaluate the standard logistic log density of the coordinate.

        Parameters
        ----------
        logit
            Coordinates, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each.
        """
        return stats.logistic.logpdf(logit)

    def sample(self, rng_key: Array) -> Array:
        """Draw one coordinate from the standard logistic distribution.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Array
            A scalar.
        """
        return jax.scipy.special.logit(uniform_array(rng_key, _shape(self)))

    def value(self, logit: Array) -> Array:
        """Map coordinates to values of the parameter.

        Parameters
        ----------
        logit
            Coordinates, in an array of any shape.

        Returns
        -------
        Array
            The parameter at each coordinate, between `low` and `high`.
        """
        return jnp.asarray(
            self.low * jnp.exp(jax.nn.sigmoid(logit) * jnp.log(self.high / self.low))
        )


class HalfNormalPrior(NamedTuple):
    r"""A half-normal prior on a positive parameter, which a position holds as its log.

    The parameter $\theta$ is the absolute value of a normal variable with mean 0 and standard
    deviation $s$. The coordinate $z = \log \theta$ has the log density

    $$
    \log p(z) = \frac{1}{2} \log \frac{2}{\pi s^2} - \frac{e^{2z}}{2 s^2} + z.
    $$

    Attributes
    ----------
    scale
        The standard deviation $s$, above 0 and in the parameter's unit.

    Examples
    --------
    >>> from cpjax.priors import HalfNormalPrior
    >>> prior = HalfNormalPrior(1.0)
    >>> float(prior.value(0.0)), round(float(prior.logdensity(0.0)), 3)
    (1.0, -0.726)
    """

    scale: Values

    def __str__(self) -> str:
        return f"HalfNormal({_show(self.scale)})"

    def logdensity(self, log_value: Array) -> Array:
        """Evaluate the log density of the log of a half-normal variable.

        Parameters
        ----------
        log_value
            Logs of the parameter, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each, Jacobian included.
        """
        return math.log(2) + stats.norm.logpdf(jnp.exp(log_value), 0.0, self.scale) + log_value

    def sample(self, rng_key: Array) -> Array:
        """Draw the log of one half-normal variable.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Array
            A scalar.
        """
        return jnp.log(self.scale * jnp.abs(normal(rng_key, _shape(self))))

    def value(self, log_value: Array) -> Array:
        """Map logs to values of the parameter.

        Parameters
        ----------
        log_value
            Logs of the parameter, in an array of any shape.

        Returns
        -------
        Array
            The exponential of each.
        """
        return jnp.exp(log_value)


class ScalePrior(NamedTuple):
    r"""A prior on a standard deviation whose variance is inverse gamma, held as its log.

    If the precision $1 / \sigma^2$ is $\mathrm{Gamma}(a, b)$, then the variance $\sigma^2$ is
    inverse gamma with shape $a$ and scale $b$. The coordinate $z = \log \sigma$ has the log density

    $$
    \log p(z) = \log 2 + a \log b - \log \Gamma(a) - 2 a z - b e^{-2z}.
    $$

    Attributes
    ----------
    precision
        The `GammaPrior` of $1 / \sigma^2$.

    Examples
    --------
    >>> from cpjax.priors import GammaPrior, ScalePrior
    >>> prior = ScalePrior(GammaPrior(2.0, 1.0))
    >>> print(prior)
    the root of an InverseGamma(2, 1)
    >>> round(float(prior.logdensity(0.0)), 3)
    -0.307
    """

    precision: GammaPrior

    def __str__(self) -> str:
        return f"the root of an Inverse{self.precision}"

    def logdensity(self, log_value: Array) -> Array:
        """Evaluate the log density of the log of the standard deviation.

        Parameters
        ----------
        log_value
            Logs of the standard deviation, in an array of any shape.

        Returns
        -------
        Array
            The normalised log density of each, Jacobian included.
        """
        return math.log(2) + self.precision.logdensity(-2 * log_value)

    def sample(self, rng_key: Array) -> Array:
        """Draw the log of one standard deviation.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Array
            A scalar.
        """
        return -self.precision.sample(rng_key) / 2

    def value(self, log_value: Array) -> Array:
        """Map logs to standard deviations.

        Parameters
        ----------
        log_value
            Logs of the standard deviation, in an array of any shape.

        Returns
        -------
        Array
            The exponential of each.
        """
        return jnp.exp(log_value)


class SpikeAndSlab(NamedTuple):
    """A prior whose coordinate follows the prior `slab` with probability `p_slab`, and is else 0.

    Its density is with respect to length plus a unit mass at 0. A segment may have one such
    coordinate, which lets it be exactly level or have a trend.
    """

    slab: Any
    p_slab: Values

    def __str__(self) -> str:
        return f"{self.slab} with probability {_show(self.p_slab)}, or else 0"

    def logdensity(self, coordinate: Array) -> Array:
        elsewhere = jnp.log(self.p_slab) + self.slab.logdensity(coordinate)
        return jnp.where(coordinate == 0, jnp.log1p(-self.p_slab), elsewhere)

    def sample(self, rng_key: Array) -> Array:
        is_slab = uniform_array(subkey(rng_key, 0), ()) < self.p_slab
        return jnp.where(is_slab, self.slab.sample(subkey(rng_key, 1)), 0.0)

    def value(self, coordinate: Array) -> Array:
        return self.slab.value(coordinate)


class CountPrior(NamedTuple):
    """A Poisson or geometric prior, with the given mean, on a count n = 0, 1, 2, ...

    A position holds log(n + u), where u is uniform on (0, 1). The model sees only n, so u does not
    alter the posterior, but it lets kernels for real numbers move the count.
    """

    mean: Array | float
    is_poisson: Array | bool

    def logdensity(self, log_value: Array) -> Array:
        count, mean = self.value(log_value), self.mean
        geometric = -count * jnp.log1p(1 / mean) - jnp.log1p(mean)
        return log_value + jnp.where(self.is_poisson, stats.poisson.logpmf(count, mean), geometric)

    def sample(self, rng_key: Array) -> Array:
        for_mean, fraction = uniforms(rng_key, 2)
        # A geometric count is a Poisson count whose mean is exponential.
        mean = self.mean * jnp.where(self.is_poisson, 1.0, -jnp.log(for_mean))
        return jnp.log(jax.random.poisson(subkey(rng_key, 0), mean) + fraction)

    def value(self, log_value: Array) -> Array:
        return jnp.floor(jnp.exp(log_value))
