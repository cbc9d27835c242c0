"""Marginal likelihoods of a power law on (0, end], as integrals over its log shapes.

The intensity is ``M beta t^(beta - 1)``, and M (the paper's 1 / eta) has a Gamma prior that is
integrated out exactly. Results leave out a constant factor that all hypotheses share.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.likelihoods.conjugate import gamma_poisson
from cpjax.numerics.arrays import log_add_exp
from cpjax.numerics.quadrature import Nodes, place_nodes

_COARSE = np.sinh(np.linspace(-4.0, 4.0, 19))  # logs, from -27 to 27
_SINGLE_NODES = 257
_BRANCH_WIDTH = 0.1
_CHANGES_PER_TURN = 4


class Series(NamedTuple):
    """What the likelihood needs from the events in a window, with the prior of M."""

    num_events: Array | float
    log_sum: Array | float
    log_end: Array | float
    prior_shape: Array | float
    prior_rate: Array | float

    def log_exposure_factor(self, log_exposure: Array) -> Array:
        """What the integral over M leaves."""
        prior = self.prior_shape, self.prior_rate
        return gamma_poisson(*prior, self.num_events, log_exposure, is_log=True).log_rate_factor

    def log_marginal(self, log_shape: Array) -> Array:
        """The marginal likelihood of one shape for the whole window."""
        at_events = _at_events(self.num_events, self.log_sum, log_shape)
        return at_events + self.log_exposure_factor(jnp.exp(log_shape) * self.log_end)


class Change(NamedTuple):
    """A time tau, with the number of events up to it and the sum of their logs.

    `log_log_ratio` is ``log(log(end / tau))``, which can resolve any tau near the end.
    """

    log_log_ratio: Any
    num_events: Any
    log_sum: Any


def _at_events(count: Array | float, log_sum: Array | float, log_shape: Array) -> Array:
    return count * log_shape + (jnp.exp(log_shape) - 1) * log_sum


def _log_shape_prior(log_shape: Array) -> Array:
    """2 / (1 + beta)^3, as a density of log beta."""
    return math.log(2) + log_shape - 3 * jnp.log(1 + jnp.exp(log_shape))


def _integrate(logdensity_fn: Callable[[Array], Array], count: int) -> Array:
    return place_nodes(logdensity_fn, jnp.asarray(_COARSE), count).log_integral()


def without_change(series: Series) -> tuple[Nodes, Array]:
    """Nodes for the log shape with no change, and the marginals of the three trends.

    The trends are a shape of 1, below 1 and above 1, under the paper's intrinsic priors. Their
    marginals come twice: from all the nodes, and from every other one.
    """

    def integrand(hypothesis: Array, x: Array) -> Array:
        """x is the log of the shape, its logit, or the log of its excess over 1."""
        below, above = jax.nn.log_sigmoid(x), jax.nn.softplus(x)
        log_priors = [
            _log_shape_prior(x),
            2 * below - x - jax.nn.softplus(below) - math.log(math.log(2)),
            x - above - jnp.log(math.log(4 / 3) / 2 * (2 + jnp.exp(x)) * (3 + jnp.exp(x))),
        ]
        log_shape = jnp.stack([x, below, above])[hypothesis]
        return series.log_marginal(log_shape) + jnp.stack(log_priors)[hypothesis]

    def nodes_for(hypothesis: Array) -> Nodes:
        return place_nodes(partial(integrand, hypothesis), jnp.asarray(_COARSE), _SINGLE_NODES)

    points, log_mass = jax.vmap(nodes_for)(jnp.arange(3))
    rules = jnp.stack([logsumexp(log_mass, 1), logsumexp(log_mass[:, ::2], 1) + math.log(2)])
    return Nodes(points[0], log_mass[0]), rules.at[:, 0].set(series.log_marginal(jnp.zeros(())))


def with_change(count: int, has_branches: bool, series: Series, changes: Change) -> Array:
    """The marginal likelihood given each change time, by nested rules of `count` nodes.

    The inner rule is over the first shape, which has one mode given the second. The reverse does
    not hold: below 1 on the clock, the second segment's exposure rises and then falls with its
    shape, and each branch has a mode. With `has_branches`, a smooth step parts them for outer rules
    of their own.
    """

    def one(change: Change, side: Array) -> Array:
        ratio = jnp.exp(change.log_log_ratio)
        log_change = series.log_end - ratio
        log_turn = -jnp.log(jnp.maximum(-series.log_end, 1e-300))
        relative = ratio * jnp.exp(log_turn)
        log_turn += jnp.where(relative > 1e-8, jnp.log(jnp.log1p(relative) / relative), 0.0)

        def given_second(log_shape: Array) -> Array:
            own = _at_events(
                series.num_events - change.num_events, series.log_sum - change.log_sum, log_shape
            )
            if has_branches:
                own += jax.nn.log_sigmoid(side * (log_shape - log_turn) / _BRANCH_WIDTH)
            log_span = log_shape + change.log_log_ratio
            log_share = jnp.where(log_span < -30, log_span, jnp.log(-jnp.expm1(-jnp.exp(log_span))))
            # The prior's rate acts as more exposure, and is added here to spare the inner rule.
            log_rest = jnp.logaddexp(
                jnp.exp(log_shape) * series.log_end + log_share, jnp.log(series.prior_rate)
            )

            def of_first(log_first: Array) -> Array:
                log_total = log_add_exp(jnp.exp(log_first) * log_change, log_rest)
                at_events = _at_events(change.num_events, change.log_sum, log_first)
                of_rate = -(series.prior_shape + series.num_events) * log_total
                return at_events + _log_shape_prior(log_first) + of_rate

            return own + _log_shape_prior(log_shape) + _integrate(of_first, count)

        return _integrate(jax.vmap(given_second), count)

    def both_sides(change: Change) -> Array:
        sides = jnp.array([-1.0, 1.0] if has_branches else [0.0])
        return logsumexp(jax.vmap(one, (None, 0))(change, sides))

    return lax.map(both_sides, changes, batch_size=_CHANGES_PER_TURN)
