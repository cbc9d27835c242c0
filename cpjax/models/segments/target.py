"""The posterior of the segments model."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from cpjax.kernels.partition.state import Partition
from cpjax.likelihoods import point_process
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Cut, PaddedEvents, Piecewise, SegmentTerms
from cpjax.models.base import Target
from cpjax.models.segments.prior import Prior
from cpjax.numerics.random import log_gamma, subkey, uniform

PROBES = (0.2, 0.5, 0.9)
"""Where in the window the intensity is monitored."""

_STARTING_SHAPES = 16


class Params(NamedTuple):
    """log M and log beta, on the prior's clock. A family with no shape has no `log_shape`."""

    log_rate: Array
    log_shape: Array | None = None

    @property
    def log_shape_or_zero(self) -> Array:
        """A value for functions that take a shape from every family."""
        return jnp.zeros_like(self.log_rate) if self.log_shape is None else self.log_shape


Position = Partition[Params]


def as_process(position: Position) -> Piecewise:
    """The intensity that a position describes."""
    params = position.params
    return Piecewise(position.boundaries, params.log_rate, params.log_shape_or_zero)


class SegmentsTarget(Target):
    """Events and prior on the clock ``(t - start) / time_scale``.

    The density is ``prior.log_count_weights[k]`` plus a `segment_logdensity` for each segment.
    """

    intensity: Intensity = dataclasses.field(metadata={"static": True})
    events: PaddedEvents
    prior: Prior
    start: Array | float = 0.0
    time_scale: Array | float = 1.0

    @property
    def end(self) -> Array:
        """The end of the window, on the clock."""
        return self.events.end

    @property
    def max_changes(self) -> int:
        """The most changes that a position can hold."""
        return len(self.prior.log_p_changes) - 1

    def log_count_weight(self, num_changes: Array) -> Array:
        """The part of the log prior that belongs to no segment."""
        weights = jnp.asarray(self.prior.log_count_weights)
        is_stored = (num_changes >= 0) & (num_changes <= self.max_changes)
        return jnp.where(is_stored, weights.at[num_changes].get(mode="clip"), -jnp.inf)

    def log_prior(self, position: Position) -> Array:
        is_segment, params = position.is_segment, position.params
        lengths = jnp.where(is_segment, jnp.diff(position.boundaries), self.end)
        each = self.log_length_prior(lengths) + self.log_params_prior(params)
        return self.log_count_weight(position.num_changes) + jnp.sum(each, where=is_segment)

    def log_prior_parts(self, position: Position) -> dict[str, Array]:
        """How even the segments are, less what the prior expects at this count."""
        segments, least = position.num_changes + 1, self.prior.min_length
        shares = (jnp.diff(position.boundaries) - least) / (self.end - segments * least)
        excess = jnp.log(shares) - (digamma(2.0) - digamma(2.0 * segments))
        total = jnp.sum(excess, where=position.is_segment)
        return {"log_prior of the spacing": jnp.where(segments > 1, total, 0.0)}

    def log_likelihood(self, position: Position) -> Array:
        return point_process.log_likelihood(self.intensity, as_process(position), self.events)

    def log_length_prior(self, length: Array) -> Array:
        """A segment's factor in the prior of the change times."""
        return jnp.log(jnp.maximum(length - self.prior.min_length, 0.0))

    def log_shape_prior(self, log_shape: Array) -> Array:
        """The prior of log beta, or 0 if the family has no shape."""
        if not self.intensity.has_shape:
            return jnp.zeros_like(log_shape)
        return self.prior.shape.logdensity(log_shape)

    def log_params_prior(self, params: Params) -> Array:
        """The prior of a segment's parameters."""
        of_shape = self.log_shape_prior(params.log_shape_or_zero)
        return self.prior.rate.logdensity(params.log_rate) + of_shape

    def params(self, log_rate: Array, log_shape: Array) -> Params:
        """The parameters that this family has."""
        return Params(log_rate, log_shape if self.intensity.has_shape else None)

    def terms(self, boundaries: Array, log_shape: Array) -> SegmentTerms:
        """The likelihood terms of consecutive segments, without `likelihood_weight`."""
        cuts = self.events.cut_at(boundaries)
        starts, stops = (Cut(*(x[..., part] for x in cuts)) for part in (np.s_[:-1], np.s_[1:]))
        return self.terms_between(starts, stops, log_shape)

    def terms_between(self, start: Cut, stop: Cut, log_shape: Array) -> SegmentTerms:
        """The terms of segments whose ends have been found among the events."""
        return point_process.terms_between(self.intensity, self.events, start, stop, log_shape)

    def weighted(self, terms: SegmentTerms) -> SegmentTerms:
        """The terms of the likelihood raised to `likelihood_weight`."""
        weight = self.likelihood_weight
        return SegmentTerms(
            weight * terms.num_events,
            self.weigh(terms.log_intensity_sum),
            jnp.where(weight > 0, jnp.log(weight) + terms.log_exposure, -jnp.inf),
        )

    def segment_logdensity(self, length: Array, params: Params, terms: SegmentTerms) -> Array:
        """One segment's share of `logdensity`."""
        log_prior = self.log_length_prior(length) + self.log_params_prior(params)
        return log_prior + self.weighted(terms).log_likelihood(params.log_rate)

    def rate_posterior(self, terms: SegmentTerms) -> tuple[Array, Array]:
        """The shape and the log rate of the Gamma distribution of M, given all else."""
        weighted, prior = self.weighted(terms), self.prior.rate
        log_prior_rate = jnp.log(prior.rate)
        # This is logaddexp, with a log in place of the slower log1p.
        gap = jnp.abs(weighted.log_exposure - log_prior_rate)
        log_total = jnp.maximum(weighted.log_exposure, log_prior_rate) + jnp.log(1 + jnp.exp(-gap))
        return prior.shape + weighted.num_events, log_total

    def log_collapsed_kernel(self, log_shape: Array, terms: SegmentTerms) -> Array:
        """`log_collapsed` without its log-gamma term, which does not depend on the shape."""
        gamma_shape, log_total = self.rate_posterior(terms)
        log_prior = self.log_shape_prior(log_shape) + self.prior.rate.log_constant
        return log_prior + self.weighted(terms).log_intensity_sum - gamma_shape * log_total

    def log_collapsed(self, log_shape: Array, terms: SegmentTerms) -> Array:
        """A segment's likelihood times the prior of its parameters, with M integrated out."""
        return self.log_collapsed_kernel(log_shape, terms) + gammaln(self.rate_posterior(terms)[0])

    def redraw_rates(self, rng_key: Array, position: Position) -> Position:
        """Draw every M from its conditional distribution."""
        _, boundaries, params = position
        terms = self.terms(boundaries, params.log_shape_or_zero)
        gamma_shape, log_total = self.rate_posterior(terms)
        log_rate = log_gamma(rng_key, gamma_shape) - log_total
        return position.with_params(params._replace(log_rate=log_rate))

    def sample_prior(self, rng_key: Array) -> Position:
        position = self._sample_changes(subkey(rng_key, 0), jnp.exp(self.prior.log_p_changes))
        size = position.is_segment.shape
        log_rate = self.prior.rate.sample(subkey(rng_key, 1), size)
        log_shape = self._sample_shapes(subkey(rng_key, 2), size)
        return position.with_params(self.params(log_rate, log_shape))

    def initial_position(self, rng_key: Array) -> Position:
        """Any allowed count with equal chance, at places drawn from the prior.

        Each shape is the best of a few prior draws and each rate suits its shape, because a vague
        prior alone would start a random walk thousands of steps from the data.
        """
        position = self._sample_changes(subkey(rng_key, 0), jnp.isfinite(self.prior.log_p_changes))
        shapes = self._sample_shapes(subkey(rng_key, 1), (_STARTING_SHAPES, self.max_changes + 1))
        terms = self.terms(position.boundaries, shapes)
        scores = self.log_collapsed_kernel(shapes, terms)
        best = jnp.argmax(jnp.where(jnp.isnan(scores), -jnp.inf, scores), axis=0, keepdims=True)
        log_shape = jnp.take_along_axis(shapes, best, axis=0)[0]
        position = position.with_params(self.params(jnp.zeros_like(log_shape), log_shape))
        return self.redraw_rates(subkey(rng_key, 2), position)

    def _sample_changes(self, rng_key: Array, count_odds: Array) -> Position:
        """A count drawn with these odds and its change times, with parameters of 0."""
        cdf = jnp.cumsum(count_odds)
        num_changes = jnp.sum(cdf[:-1] <= uniform(rng_key) * cdf[-1])
        slot = jnp.arange(self.max_changes + 1)
        shares = -jnp.log(uniform(rng_key, 2 * slot + 1) * uniform(rng_key, 2 * slot + 2))
        shares = jnp.where(slot <= num_changes, shares, 0.0)
        slack = self.end - (num_changes + 1) * self.prior.min_length
        stops = jnp.cumsum(self.prior.min_length + slack * shares / jnp.sum(shares))
        boundaries = jnp.append(0.0, jnp.where(slot < num_changes, stops, self.end))
        return Partition(num_changes, boundaries, self.params(*jnp.zeros((2, len(slot)))))

    def _sample_shapes(self, rng_key: Array, size: tuple[int, ...]) -> Array:
        return (
            self.prior.shape.sample(rng_key, size) if self.intensity.has_shape else jnp.zeros(size)
        )

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        capacity = len(self.events.times)
        events, fits = point_process.simulate(
            rng_key, self.intensity, as_process(position), capacity
        )
        return self.replace(events=events), fits

    def observe(self, position: Position) -> dict[str, Array]:
        log_scale, is_segment = jnp.log(self.time_scale), position.is_segment
        probes = jnp.array(PROBES) * self.end
        at_probes = point_process.log_intensity(self.intensity, as_process(position), probes)
        change_times = self.start + self.time_scale * position.boundaries[1:-1]
        observed = {
            "num_changes": position.num_changes,
            "log_likelihood": self.log_likelihood(position) - self.events.num_events * log_scale,
            "log_intensity": at_probes - log_scale,
            "change_times": jnp.where(is_segment[1:], change_times, jnp.nan),
            "log_rate": jnp.where(is_segment, position.params.log_rate, jnp.nan),
        }
        if position.params.log_shape is not None:
            observed["log_shape"] = jnp.where(is_segment, position.params.log_shape, jnp.nan)
        return observed
