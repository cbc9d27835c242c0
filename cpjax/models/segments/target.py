"""The posterior of the segments model under the likelihoods with an intensity of failures."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels.partition import Partition
from cpjax.likelihoods import point_process
from cpjax.likelihoods.fleet import AtRisk
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Cut, PaddedEvents, Piecewise, SegmentTerms
from cpjax.partition.likelihoods.poisson.base import PoissonLikelihood
from cpjax.partition.likelihoods.rates import RateLikelihood, piecewise
from cpjax.partition.target import PROBES, Coordinates, PartitionTarget
from cpjax.priors import GammaPrior


class Params(NamedTuple):
    """log M and log beta, on the rescaled time. A family with no shape has no `log_shape`."""

    log_rate: Array
    log_shape: Array | None = None

    @property
    def log_shape_or_zero(self) -> Array:
        """A value for functions that take a shape from every family."""
        return jnp.zeros_like(self.log_rate) if self.log_shape is None else self.log_shape


Position = Partition[Params]


class PoissonPrior(NamedTuple):
    """The prior of the count and of the changes, as in `ChangePrior`, and those of M and beta."""

    log_p_changes: Any
    log_count_weights: Any
    min_length: Array | float
    rate: GammaPrior
    shape: GammaPrior


class RateTarget(PartitionTarget):
    """A `PartitionTarget` whose segments each have an intensity of failures."""

    likelihood: RateLikelihood = dataclasses.field(metadata={"static": True})  # pyright: ignore

    @property
    def intensity(self) -> Intensity:
        """The family of the intensity."""
        return self.likelihood.intensity

    def process(self, position: Partition[Any]) -> Piecewise:
        """The intensity that a position describes."""
        return piecewise(self._effective_boundaries(position), self.from_params(position.params))

    def _effective_boundaries(self, position: Partition[Any]) -> Array:
        changes = self.likelihood.takes_effect(
            self.series, self.changes.snap(position.boundaries[1:-1])
        )
        return jnp.concatenate([jnp.zeros(1), changes, position.boundaries[-1:]])

    def observe(self, position: Partition[Any]) -> dict[str, Array]:
        times = self.start + self.time_scale * self._effective_boundaries(position)[1:-1]
        change_times = jnp.where(position.is_segment[1:], times, jnp.nan)
        return super().observe(position) | {"change_times": change_times}

    @property
    def probe_names(self) -> list[str]:
        return ["log_intensity"]

    def observe_probes(self, position: Partition[Any]) -> dict[str, Array]:
        times = jnp.array(PROBES) * self.end
        at_probes = point_process.log_intensity(self.intensity, self.process(position), times)
        return {"log_intensity": at_probes - jnp.log(self.time_scale)}


class SegmentsTarget(RateTarget):
    """The Poisson posterior, whose positions hold `Params`, with what a kernel for rates needs.

    Its density is ``log_count_weight(k)`` plus a `segment_logdensity` for each segment.
    """

    likelihood: PoissonLikelihood = dataclasses.field(metadata={"static": True})  # pyright: ignore
    shape_prior: GammaPrior

    @property
    def events(self) -> PaddedEvents:
        """For failure times, the series in the form that `cpjax.likelihoods` takes."""
        series = self.series
        totals = jnp.zeros_like(series.times) if series.totals is None else series.totals
        return PaddedEvents(series.times, totals, series.size, series.end)

    @property
    def at_risk(self) -> AtRisk | None:
        """For a fleet, how many systems the pooled failures came from."""
        return self.series.constants.get("at_risk")

    @property
    def prior(self) -> PoissonPrior:
        """The whole prior, on the rescaled time."""
        changes, rate = self.changes, self.priors["log_rate"].gamma
        return PoissonPrior(
            changes.log_p_changes,
            changes.log_count_weights,
            changes.min_length,
            rate,
            self.shape_prior,
        )

    def to_params(self, coordinates: Coordinates) -> Params:
        return Params(**coordinates)

    def from_params(self, params: Params) -> Coordinates:
        return {name: x for name, x in params._asdict().items() if x is not None}

    def params(self, log_rate: Array, log_shape: Array) -> Params:
        """The parameters that this family has."""
        return Params(log_rate, log_shape if self.intensity.has_shape else None)

    def log_count_weight(self, num_changes: Array) -> Array:
        """The part of the log prior that belongs to no segment."""
        return self.changes.log_count_weight(num_changes)

    def log_span_prior(self, start: Array, stop: Array) -> Array:
        """A segment's factor in the prior of the change times."""
        return self.changes.log_length_weight(self.changes.snap(start), self.changes.snap(stop))

    def log_params_prior(self, params: Params) -> Array:
        """The prior of a segment's parameters."""
        return self.log_coordinates_prior(self.from_params(params))

    def terms_between(self, start: Cut, stop: Cut, log_shape: Array) -> SegmentTerms:
        """The likelihood terms of one segment, whose ends `locate` has found."""
        segment = self.series.between(start, stop)
        terms = self.likelihood.terms(log_shape, segment)
        summed = self.log_density_sum({"log_shape": log_shape}, segment)
        return terms._replace(log_intensity_sum=terms.log_intensity_sum + summed)

    def terms(self, boundaries: Array, log_shape: Array) -> SegmentTerms:
        """The likelihood terms of consecutive segments, without `likelihood_weight`."""
        return jax.vmap(self.terms_between)(*self.ends(boundaries), log_shape)

    def segment_logdensity(
        self, start: Array, stop: Array, params: Params, terms: SegmentTerms
    ) -> Array:
        """One segment's share of `logdensity`."""
        log_prior = self.log_span_prior(start, stop) + self.log_params_prior(params)
        return log_prior + self.weigh(terms.log_likelihood(params.log_rate))

    def redraw_rates(self, rng_key: Array, position: Position) -> Position:
        """Draw every M from its conditional distribution."""
        return self.redraw_conjugates(rng_key, position)
