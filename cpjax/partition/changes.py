"""The prior on the number of changes and on their times, which any likelihood can use.

The prior is a *count weight*, which depends on the number of changes k alone, times a *length
weight* for each segment. The recursion over segments relies on that factorisation.

By default k has a truncated Poisson or geometric prior. Given k, each segment has the length
`min_length` plus a Dirichlet(2, ..., 2) fraction of the slack, which is `end - (k + 1) min_length`.
With no minimum, the times are the even-numbered order statistics of 2k + 1 uniforms (Green 1995).
Their density is

    p(times | k) = (2k + 1)! slack^-(2k + 1) * product over segments of (length - min_length)

Where changes fall only at boundaries, or the length weight is a user's own, the normalising
constant for each k comes from a backward recursion. So do draws from the prior.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, logsumexp
from scipy.special import gammaln

from cpjax.data.base import Data
from cpjax.data.times import Floats, show_count
from cpjax.errors import InputError
from cpjax.kernels.partition import Partition
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import count_at_most, log, namespace, take
from cpjax.numerics.padding import SERIES_LENGTHS, padded_length
from cpjax.numerics.pytree import PyTreeNode
from cpjax.numerics.random import subkey, uniform, uniform_array
from cpjax.partition.own_prior import ChangePrior
from cpjax.partition.recursion import NEVER
from cpjax.settings import Settings

EVEN_ODDS_MEAN = {"poisson": math.log(2), "geometric": 1.0}
"""For each prior on the number of changes, the mean at which no change has probability 1/2."""

# A segment must exceed `min_length` by this fraction of the window. Without the margin, rounding
# would decide whether one of exactly that length is allowed.
_ROUNDING = 1e-12
# A user's length weights are summed over at most this many places, at a cost of its square.
_MAX_PLACES = 2048

LogWeight = Callable[[Array], Array]


class PartitionPrior(PyTreeNode):
    """The prior for changes that may fall anywhere in (0, end), on the rescaled time.

    Attributes
    ----------
    log_p_changes
        log p(k), for k from 0 to `max_changes`.
    log_count_weights
        log p(k), plus the log of the normalising constant of the density of the times given k.
    min_length, end, time_scale
        The length that every segment must exceed, the end of the window, and the unit of both.
    own
        A user's log weights for the length of a segment and of the last one, or None.
    """

    log_p_changes: Any
    log_count_weights: Any
    min_length: Array | float
    end: Array | float
    time_scale: Array | float
    own: tuple[LogWeight, LogWeight] | None = dataclasses.field(metadata={"static": True})

    is_continuous: ClassVar[bool] = True

    @property
    def max_changes(self) -> int:
        """The maximum number of changes that a position can hold."""
        return len(self.log_p_changes) - 1

    def snap(self, time: Array) -> Array:
        """Return the time at which a change takes effect, given the `time` in a position."""
        return time

    def knots(self, times: Array) -> Array:
        """Return the discontinuities in the density of a change, for observations at `times`."""
        return times

    def inner_times(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the earliest and latest times at which a change between two edges takes effect."""
        return low, high

    def log_count_weight(self, num_changes: Array) -> Array:
        """Return the log count weight, or minus infinity if `num_changes` is out of range."""
        is_stored = (num_changes >= 0) & (num_changes <= self.max_changes)
        weight = jnp.asarray(self.log_count_weights).at[num_changes].get(mode="clip")
        return jnp.where(is_stored, weight, -jnp.inf)

    def log_length_weight(self, start: Array, stop: Array) -> Array:
        """Return the log of a segment's factor in the prior, from its ends after `snap`."""
        excess = stop - start - self.min_length
        is_allowed = excess > (0.0 if self.is_continuous else _ROUNDING * self.end)
        if self.own is None:
            return jnp.where(is_allowed, log(jnp.where(is_allowed, excess, 1.0)), -jnp.inf)
        length = self._in_data_unit(jnp.where(is_allowed, stop - start, self.end))
        inner, last = (jnp.vectorize(weight)(length) for weight in self.own)
        weight = jnp.where(stop < self.end, inner + self._log_measure(stop), last)
        return jnp.where(is_allowed & ~jnp.isnan(weight), weight, -jnp.inf)

    def _in_data_unit(self, length: Array) -> Array:
        return length * self.time_scale

    def _log_measure(self, time: Array) -> Array:
        """Return the log factor that makes a user's weight a density in a position's `time`."""
        return jnp.log(self.time_scale)

    def watched_terms(self, position: Partition[Any]) -> dict[str, Array]:
        """Return a statistic of how evenly the changes are spaced, for the kernel checks.

        It is the sum of the logs of the segments' Dirichlet fractions, less its prior mean at this
        number of changes.
        """
        if self.own is not None or not self.is_continuous:
            return {}
        segments = position.num_changes + 1
        slack = self.end - segments * self.min_length
        fractions = (jnp.diff(position.boundaries) - self.min_length) / slack
        excess = jnp.log(fractions) - (digamma(2.0) - digamma(2.0 * segments))
        total = jnp.sum(excess, where=position.is_segment)
        return {"log_prior of the spacing": jnp.where(segments > 1, total, 0.0)}

    def sample(self, rng_key: Array, count_odds: Array) -> tuple[Array, Array]:
        """Draw a number of changes in proportion to `count_odds`, and its padded boundaries."""
        cdf, slot = jnp.cumsum(count_odds), jnp.arange(self.max_changes + 1)
        num_changes = jnp.sum(cdf[:-1] <= uniform(rng_key) * cdf[-1])
        uniforms = uniform_array(subkey(rng_key, 0), (len(slot), 2))
        if self.is_continuous and self.own is None:
            # These are Gamma(2) draws, which become a Dirichlet(2, ..., 2) draw when normalised.
            gammas = jnp.where(slot <= num_changes, -jnp.log(uniforms[:, 0] * uniforms[:, 1]), 0.0)
            slack = self.end - (num_changes + 1) * self.min_length
            times = jnp.cumsum(self.min_length + slack * gammas / jnp.sum(gammas))
        else:
            times = self._sample_by_messages(uniforms, num_changes)
        times = jnp.sort(jnp.where(slot < num_changes, times, self.end))
        return num_changes, jnp.append(0.0, times)

    def _places(self) -> tuple[Array, Array, Array]:
        """Return the origin and the times at which the recursion lets a change fall.

        With them come the lowest time that each stands for, and the width that it stands for.
        """
        width = self.end / _MAX_PLACES
        lows = jnp.append(0.0, width * np.arange(_MAX_PLACES))
        widths = jnp.full(len(lows), width).at[0].set(0.0)
        return lows + widths / 2, lows, widths

    def log_messages(self) -> Array:
        """Return the log weight of all the ways to go on from each place with r more changes.

        The result has a row for each r, and its first column is for the origin.
        """
        times, _, widths = self._places()
        steps = self.log_length_weight(times[:, None], times)
        if self.is_continuous:
            # Two changes at one place are in order half of the time, and about a third of it apart.
            within = self.log_length_weight(times - widths / 3, times) - np.log(2)
            steps = jnp.where(jnp.eye(len(times), dtype=bool), within, steps)
        steps = jnp.maximum(steps + jnp.log(widths), NEVER)

        @jax.checkpoint  # pyright: ignore
        def one_more(messages: Array, _: None) -> tuple[Array, Array]:
            return jnp.maximum(logsumexp(steps + messages, axis=1), NEVER), messages

        last = jnp.maximum(self.log_length_weight(times, jnp.asarray(self.end)), NEVER)
        return lax.scan(one_more, last, length=self.max_changes + 1)[1]

    def _sample_by_messages(self, uniforms: Array, num_changes: Array) -> Array:
        """Turn two uniforms per slot into change times. Entries from `num_changes` are unused."""
        (times, lows, widths), messages = self._places(), self.log_messages()

        def next_change(last: Array, slot: Array) -> tuple[Array, Array]:
            logits = self.log_length_weight(last, times) + messages[num_changes - slot - 1]
            cdf = jnp.cumsum(jax.nn.softmax(logits + jnp.log(widths)))
            place = jnp.sum(cdf < uniforms[slot, 0] * cdf[-1])
            return times[place], lows[place] + uniforms[slot, 1] * widths[place]

        return lax.scan(next_change, jnp.zeros(()), jnp.arange(len(uniforms)))[1]


class BoundaryPrior(PartitionPrior):
    """The prior for changes that fall only at given boundaries, such as those between periods.

    A position still holds each change as a real time, which takes effect at the nearest boundary.
    So every move for continuous time works here too. Given k, a set of boundaries has a probability
    in proportion to the product of the segments' length weights and, for each change, the width of
    the interval that is nearest to its boundary. This tends to `PartitionPrior` as the boundaries
    become dense. Under a user's length weights, the widths do not count.

    Attributes
    ----------
    edges, middles
        The boundaries, padded with the end, and their midpoints, padded with infinity.
    """

    edges: Array
    middles: Array

    is_continuous: ClassVar[bool] = False

    def snap(self, time: Array) -> Array:
        return take(self.edges, count_at_most(self.middles, time))

    def knots(self, times: Array) -> Array:
        return self.middles

    def inner_times(self, low: Array, high: Array) -> tuple[Array, Array]:
        return self.snap(low), self.snap(jnp.nextafter(high, low))

    def _in_data_unit(self, length: Array) -> Array:
        # A probability mass function is 0 unless a whole number of periods is exactly whole.
        length *= self.time_scale
        is_whole = jnp.abs(length - jnp.round(length)) < _ROUNDING * self.end * self.time_scale
        return jnp.where(is_whole, jnp.round(length), length)

    def _log_measure(self, time: Array) -> Array:
        widths = take(_widths(jnp.asarray(self.edges)), count_at_most(self.middles, time))
        return -jnp.log(jnp.where(widths > 0, widths, 1.0))

    def _places(self) -> tuple[Array, Array, Array]:
        edges = jnp.asarray(self.edges)
        widths, lows = _widths(edges), jnp.append(0.0, self.middles[:-1])
        if self.own is None or len(edges) <= _MAX_PLACES:
            return edges, lows, widths
        # Each place stands for a run of boundaries, of which there is one if they are few enough.
        count = jnp.sum(widths > 0)
        run = (count - 1) // (_MAX_PLACES - 1) + 1
        firsts = jnp.minimum(1 + run * jnp.arange(-1, _MAX_PLACES), count + 1).at[0].set(1)
        middles = ((firsts[:-1] + firsts[1:] - 1) // 2).at[0].set(0)
        return edges[middles], lows[firsts[:-1]], jnp.diff(lows[firsts])

    def log_messages(self) -> Array:
        if self.own is not None:
            return super().log_messages()
        one_more, first = _linear_recursion(jnp.asarray(self.edges), self.min_length)

        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return one_more(*carry), jnp.log(carry[0]) + carry[1]

        return lax.scan(step, (first, jnp.zeros(())), length=self.max_changes + 1)[1]


def _widths(edges: Any) -> Any:
    """Return the width of the times nearest to each boundary, or 0 where no change can fall."""
    xp = namespace(edges)
    return xp.where(edges < edges[-1], xp.pad((edges[2:] - edges[:-2]) / 2, 1), 0.0)


def _linear_recursion(edges: Any, min_length: Any) -> tuple[Callable[..., Any], Any]:
    """Return the step of the recursion over boundaries under the default lengths, and its start.

    The step takes the messages and the log of their scale, and returns them for one more change. A
    segment's weight is linear in its stop, so two cumulative sums replace a matrix product.
    """
    xp, widths = namespace(edges, min_length), _widths(edges)
    reachable = xp.searchsorted(edges, edges + min_length + _ROUNDING * edges[-1], side="right")

    def one_more(messages: Any, log_scale: Any) -> tuple[Any, Any]:
        scale = xp.maximum(xp.max(widths * messages), np.finfo(float).tiny)
        weights = widths * messages / scale
        mass, moment = (xp.append(xp.cumsum(x[::-1])[::-1], 0) for x in (weights, weights * edges))
        following = moment[reachable] - (edges + min_length) * mass[reachable]
        return xp.maximum(following, 0.0), log_scale + xp.log(scale)

    return one_more, xp.where(reachable < len(edges), edges[-1] - edges - min_length, 0.0)


def partition_prior(
    data: Data, settings: Settings, boundaries: Floats | None, capacity: int | None
) -> PartitionPrior:
    """Build the prior from the settings of `segments`.

    Changes fall only at the `boundaries`, which are in the data's unit, or anywhere if that is
    None.
    """
    scale, fixed, own = settings["time_scale"], settings["num_changes"], own_prior(settings)
    end, min_length = rescaled_end(data.duration, scale), settings["min_length"] / scale
    counts = np.arange(max(settings["max_changes"] if fixed is None else fixed, 1) + 1)
    fields: dict[str, Any] = {"min_length": min_length, "end": end, "time_scale": scale}
    fields |= {"own": own and own.length_weights, "log_p_changes": 0.0 * counts}
    if boundaries is None:
        prior = PartitionPrior(log_count_weights=None, **fields)
    else:
        edges = np.append((boundaries[:-1] - data.start) / scale, end)
        size = max(capacity, len(edges)) if capacity else padded_length(len(edges), SERIES_LENGTHS)
        padding = (0, size + 1 - len(edges))
        fields["edges"] = np.pad(edges, padding, "edge")
        fields["middles"] = np.pad((edges[:-1] + edges[1:]) / 2, padding, constant_values=np.inf)
        prior = BoundaryPrior(log_count_weights=None, **fields)

    log_totals = _log_totals(prior, counts, None if boundaries is None else len(boundaries))
    log_p = _log_p_changes(settings, data.duration, counts, log_totals)
    xp = namespace(log_p, log_totals)
    weights = log_p - xp.where(log_p > -np.inf, log_totals, 0.0)
    return prior.replace(log_p_changes=log_p, log_count_weights=weights)


def own_prior(settings: Settings) -> ChangePrior | None:
    """Return the user's own prior on the changes, if the settings have one."""
    given = settings.get("change_prior")
    return given if given is None or isinstance(given, ChangePrior) else ChangePrior(count=given)


@jax.jit
def _from_origin(prior: PartitionPrior) -> Array:
    totals = prior.log_messages()[:, 0]
    return jnp.where(totals > NEVER / 2, totals, -jnp.inf)


@np.errstate(divide="ignore")
def _log_totals(prior: Any, counts: Any, num_edges: int | None) -> Any:
    """Return the log of the total length weight of all partitions with each number of changes."""
    if prior.own is not None:
        return _from_origin(prior)
    xp = namespace(prior.min_length)
    if num_edges is None:
        slack = prior.end - (counts + 1) * prior.min_length
        is_allowed = slack > _ROUNDING * prior.end
        logs = (2 * counts + 1) * xp.log(xp.where(is_allowed, slack, 1.0)) - gammaln(2 * counts + 2)
        return xp.where(is_allowed, logs, -np.inf)
    if xp is not np:
        return _from_origin(prior)
    # In NumPy and with no padding, this costs a sweep's cell less than one call of a program.
    one_more, messages = _linear_recursion(prior.edges[:num_edges], prior.min_length)
    log_scale, totals = 0.0, np.full(len(counts), -np.inf)
    for count in counts[: num_edges - 1]:
        totals[count] = np.log(messages[0]) + log_scale
        messages, log_scale = one_more(messages, log_scale)
    return totals


@np.errstate(divide="ignore")
def _log_p_changes(settings: Settings, duration: float, counts: Any, log_totals: Any) -> Any:
    """Return log p(k) at the `counts`, of which those with no total weight cannot fit."""
    fixed, own, mean = settings["num_changes"], own_prior(settings), settings["mean_changes"]
    is_asked = counts <= settings["max_changes"] if fixed is None else counts == fixed
    if own is None:
        log_odds = _log_count_odds(settings["count_prior"], mean, counts)
    else:
        log_odds: Any = log_totals if own.count is None else own.log_count_odds(len(counts))
    xp = namespace(log_odds, log_totals)
    is_allowed = is_asked & (log_totals > -np.inf) & (log_odds > -np.inf)
    if not isinstance(is_allowed, jax.core.Tracer) and not is_allowed.any():  # pyright: ignore
        raise InputError(_why_nothing_fits(settings, duration, np.asarray(log_totals)))
    log_p, add_up = xp.where(is_allowed, log_odds, -np.inf), np.logaddexp.reduce
    add_up = add_up if xp is np else logsumexp
    if own is None and mean is None and fixed is None and settings["max_changes"]:
        # By default no change has probability exactly 1/2, however few counts are allowed.
        log_p = xp.where((counts == 0) & is_allowed[1], add_up(log_p[1:]), log_p)
    return log_p - add_up(log_p)


def _log_count_odds(name: str, mean: Any, counts: Any) -> Any:
    """Return the unnormalised Poisson or geometric log probability of each of the `counts`."""
    mean = EVEN_ODDS_MEAN[name] if mean is None else mean
    xp = namespace(mean)
    if name == "geometric":
        return counts * xp.log(mean / (1 + mean))
    return counts * xp.log(mean) - gammaln(counts + 1)


def _why_nothing_fits(settings: Settings, duration: float, log_totals: Floats) -> str:
    fixed, min_length = settings["num_changes"] or 0, settings["min_length"]
    if duration <= (fixed + 1) * min_length * (1 + 2 * _ROUNDING):
        return (
            f"min_length={min_length:g} is too long: {show_count(fixed + 1, 'segment')} of more "
            f"than that cannot fit in a window of {duration:g}."
        )
    if own_prior(settings):
        return (
            f"The change_prior gives no weight to any partition with {len(log_totals) - 1} changes "
            "or fewer that the other settings allow. Check its weights, or raise max_changes."
        )
    most = max(np.isfinite(log_totals).sum() - 1, 0)
    return f"The data leave room for at most {most} changes, not {fixed}."
