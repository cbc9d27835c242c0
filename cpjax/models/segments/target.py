"""The posterior of the segments model."""

import dataclasses
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from cpjax.kernels.partition.state import Partition
from cpjax.kernels.partition.table import sites
from cpjax.likelihoods import point_process
from cpjax.likelihoods.fleet import AtRisk
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Cut, PaddedEvents, Piecewise, SegmentTerms, to_shape
from cpjax.models.base import Target
from cpjax.models.segments.prior import Prior
from cpjax.numerics.arrays import materialize
from cpjax.numerics.elementary import log_add_exp, with_quick_logs
from cpjax.numerics.random import log_gamma, subkey, uniform, uniform_array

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


class SegmentsTarget(Target):
    """Events and prior on the clock ``(t - start) / time_scale``.

    The density is ``prior.log_count_weights[k]`` plus a `segment_logdensity` for each segment.
    For a fleet the events are pooled, and `at_risk` says how many systems they came from.
    """

    intensity: Intensity = dataclasses.field(metadata={"static": True})
    events: PaddedEvents
    prior: Prior
    start: Array | float = 0.0
    time_scale: Array | float = 1.0
    at_risk: AtRisk | None = None

    @property
    def end(self) -> Array:
        """The end of the window, on the clock."""
        return self.events.end

    @property
    def max_changes(self) -> int:
        """The most changes that a position can hold."""
        return len(self.prior.log_p_changes) - 1

    @property
    def log_unit_jacobian(self) -> Array:
        """What takes the log likelihood from the clock to the unit of the data."""
        return -self.events.num_events * jnp.log(self.time_scale)

    @property
    def has_statistic(self) -> bool:
        """Whether ``events.totals`` gives a segment's sum of log g, or `log_item_terms` must."""
        return self.intensity.log_intensity_sum is not None

    def process(self, position: Position) -> Piecewise:
        """The intensity that a position describes."""
        params = position.params
        return Piecewise(position.boundaries, params.log_rate, params.log_shape_or_zero)

    def log_count_weight(self, num_changes: Array) -> Array:
        """The part of the log prior that belongs to no segment."""
        weights = jnp.asarray(self.prior.log_count_weights)
        is_stored = (num_changes >= 0) & (num_changes <= self.max_changes)
        return jnp.where(is_stored, weights.at[num_changes].get(mode="clip"), -jnp.inf)

    def log_prior(self, position: Position) -> Array:
        is_segment, params = position.is_segment, position.params
        starts = jnp.where(is_segment, position.boundaries[:-1], 0.0)
        each = self.log_span_prior(starts, position.boundaries[1:]) + self.log_params_prior(params)
        return self.log_count_weight(position.num_changes) + jnp.sum(each, where=is_segment)

    def log_prior_parts(self, position: Position) -> dict[str, Array]:
        """How even the segments are, less what the prior expects at this count."""
        segments, least = position.num_changes + 1, self.prior.min_length
        shares = (jnp.diff(position.boundaries) - least) / (self.end - segments * least)
        excess = jnp.log(shares) - (digamma(2.0) - digamma(2.0 * segments))
        total = jnp.sum(excess, where=position.is_segment)
        return {"log_prior of the spacing": jnp.where(segments > 1, total, 0.0)}

    def log_likelihood(self, position: Position) -> Array:
        if self.at_risk is not None:
            return self.log_likelihood_by_segment(position)
        return point_process.log_likelihood(self.intensity, self.process(position), self.events)

    def log_likelihood_by_segment(self, position: Position) -> Array:
        """The log likelihood from `terms`, which serves any kind of data."""
        terms = self.terms(position.boundaries, position.params.log_shape_or_zero)
        return jnp.sum(terms.log_likelihood(position.params.log_rate), where=position.is_segment)

    def log_span_prior(self, start: Array, stop: Array) -> Array:
        """A segment's factor in the prior of the change times."""
        return jnp.log(jnp.maximum(stop - start - self.prior.min_length, 0.0))

    def mean_spare_length(self, edges: Array) -> Array:
        """The mean of that factor over each pair of a grid's sites.

        The length is taken as triangular. That is exact for equal cells, and positive whenever the
        pair holds any allowed segment.
        """
        starts, stops = sites(edges)
        spare = stops.time[None, :] - starts.time[:, None] - self.prior.min_length
        reach = (stops.width[None, :] + starts.width[:, None]) / 2
        overlap = jnp.maximum(reach - jnp.abs(spare), 0.0)
        share = overlap / jnp.where(reach > 0, reach, 1.0)
        # Rounding must not let a segment run backwards.
        return jnp.triu(jnp.maximum(spare, 0.0) + overlap * share**2 / 6, -1)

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
        terms = point_process.terms_between(self.intensity, self.events, start, stop, log_shape)
        return terms._replace(log_exposure=materialize(self.log_exposure(start, stop, log_shape)))

    def count_between(self, start: Cut, stop: Cut) -> Array:
        """A segment's failures."""
        return (stop.num_before - start.num_before).astype(float)

    def log_exposure(self, start: Cut, stop: Cut, log_shape: Array) -> Array:
        """The log of a segment's expected failures at a rate of 1."""
        if self.at_risk is None:
            return self.intensity.log_increment(start.time, stop.time, to_shape(log_shape))
        return self.at_risk.log_exposure(self.intensity, start.time, stop.time, to_shape(log_shape))

    def log_item_terms(self, log_shape: Array) -> Array:
        """Each entry of ``events.times``'s share of the sum of log g, at one shape."""
        times, is_event = self.events.finite_times()
        return jnp.where(is_event, self.intensity.log_intensity(times, to_shape(log_shape)), 0.0)

    def weighted(self, terms: SegmentTerms) -> SegmentTerms:
        """The terms of the likelihood raised to `likelihood_weight`."""
        weight = self.likelihood_weight
        return SegmentTerms(
            weight * terms.num_events,
            self.weigh(terms.log_intensity_sum),
            jnp.where(weight > 0, jnp.log(weight) + terms.log_exposure, -jnp.inf),
        )

    def segment_logdensity(
        self, start: Array, stop: Array, params: Params, terms: SegmentTerms
    ) -> Array:
        """One segment's share of `logdensity`."""
        log_prior = self.log_span_prior(start, stop) + self.log_params_prior(params)
        return log_prior + self.weighted(terms).log_likelihood(params.log_rate)

    def rate_posterior(self, terms: SegmentTerms) -> tuple[Array, Array]:
        """The shape and the log rate of the Gamma distribution of M, given all else."""
        weighted, prior = self.weighted(terms), self.prior.rate
        log_total = log_add_exp(weighted.log_exposure, jnp.log(prior.rate))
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
        position = self._sample_partition(subkey(rng_key, 0), jnp.exp(self.prior.log_p_changes))
        size = position.is_segment.shape
        log_rate = self.prior.rate.sample(subkey(rng_key, 1), size)
        log_shape = self._sample_shapes(subkey(rng_key, 2), size)
        return position.with_params(self.params(log_rate, log_shape))

    def initial_position(self, rng_key: Array) -> Position:
        """Any allowed count with equal chance, at places drawn from the prior.

        Each shape is the best of a few prior draws and each rate suits its shape, because a vague
        prior alone would start a random walk thousands of steps from the data.
        """
        position = self._sample_partition(
            subkey(rng_key, 0), jnp.isfinite(self.prior.log_p_changes)
        )
        shapes = self._sample_shapes(subkey(rng_key, 1), (_STARTING_SHAPES, self.max_changes + 1))
        terms = self.terms(position.boundaries, shapes)
        scores = self.log_collapsed_kernel(shapes, terms)
        best = jnp.argmax(jnp.where(jnp.isnan(scores), -jnp.inf, scores), axis=0, keepdims=True)
        log_shape = jnp.take_along_axis(shapes, best, axis=0)[0]
        position = position.with_params(self.params(jnp.zeros_like(log_shape), log_shape))
        return self.redraw_rates(subkey(rng_key, 2), position)

    def _sample_partition(self, rng_key: Array, count_odds: Array) -> Position:
        """A count drawn with these odds and its change times, with parameters of 0."""
        cdf, slot = jnp.cumsum(count_odds), jnp.arange(self.max_changes + 1)
        num_changes = jnp.sum(cdf[:-1] <= uniform(rng_key) * cdf[-1])
        stops = jnp.where(slot < num_changes, self.sample_changes(rng_key, num_changes), self.end)
        return Partition(
            num_changes, jnp.append(0.0, stops), self.params(*jnp.zeros((2, len(slot))))
        )

    def sample_changes(self, rng_key: Array, num_changes: Array) -> Array:
        """Change times from their prior, followed by anything. The key's first uniform is spent."""
        slot = jnp.arange(self.max_changes + 1)
        shares = -jnp.log(uniform(rng_key, 2 * slot + 1) * uniform(rng_key, 2 * slot + 2))
        shares = jnp.where(slot <= num_changes, shares, 0.0)
        slack = self.end - (num_changes + 1) * self.prior.min_length
        return jnp.cumsum(self.prior.min_length + slack * shares / jnp.sum(shares))

    def _sample_shapes(self, rng_key: Array, size: tuple[int, ...]) -> Array:
        return (
            self.prior.shape.sample(rng_key, size) if self.intensity.has_shape else jnp.zeros(size)
        )

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        process, capacity = self.process(position), len(self.events.times)
        most = 1.0 if self.at_risk is None else jnp.max(self.at_risk.systems)
        process = process._replace(log_rate=process.log_rate + jnp.log(most))
        events, fits = point_process.simulate(rng_key, self.intensity, process, capacity)
        if self.at_risk is not None:  # thinned, from the most systems down to those observed
            chances = self.at_risk.at(events.times) / most
            is_kept = uniform_array(subkey(rng_key, 0), (capacity,)) < chances
            times = jnp.sort(jnp.where(is_kept, events.times, jnp.inf))
            events = point_process.index_events(self.intensity, times, self.end)
        return self.replace(events=events), fits

    def observe(self, position: Position) -> dict[str, Array]:
        log_scale, is_segment = jnp.log(self.time_scale), position.is_segment
        probes = jnp.array(PROBES) * self.end
        log_intensity = with_quick_logs(partial(point_process.log_intensity, self.intensity))
        process = self.process(position)
        at_probes = log_intensity(process, probes)
        change_times = self.start + self.time_scale * process.boundaries[1:-1]
        observed = {
            "num_changes": position.num_changes,
            "log_likelihood": self.log_likelihood(position) + self.log_unit_jacobian,
            "log_intensity": at_probes - log_scale,
            "change_times": jnp.where(is_segment[1:], change_times, jnp.nan),
            "log_rate": jnp.where(is_segment, position.params.log_rate, jnp.nan),
        }
        if position.params.log_shape is not None:
            observed["log_shape"] = jnp.where(is_segment, position.params.log_shape, jnp.nan)
        return observed
