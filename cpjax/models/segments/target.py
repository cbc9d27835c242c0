"""The posteriors of `segments` for the likelihoods that have an intensity of failures."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels.partition import Partition
from cpjax.likelihoods import point_process
from cpjax.likelihoods.intensities import Intensity
from cpjax.likelihoods.point_process import Cut, PaddedEvents, Piecewise, SegmentTerms
from cpjax.partition.likelihoods.poisson.base import PoissonLikelihood
from cpjax.partition.likelihoods.rates import RateLikelihood, piecewise
from cpjax.partition.target import PROBES, Coordinates, PartitionTarget
from cpjax.priors import GammaPrior


class Params(NamedTuple):
    r"""The parameters of a segment whose intensity is $M g(t, \beta)$, in rescaled time $t$.

    The fields are scalars for one segment. In a `Position` they are vectors of shape
    `(max_changes + 1,)`, with an entry for each segment and then zeros.

    Attributes
    ----------
    log_rate
        The log of the rate $M$.
    log_shape
        The log of the shape $\beta$, or None if the family of the intensity has no shape.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from cpjax.models.segments import Params
    >>> constant = Params(log_rate=jnp.array([1.5, -0.5]))
    >>> constant.log_shape is None, constant.log_shape_or_zero.tolist()
    (True, [0.0, 0.0])
    """

    log_rate: Array
    log_shape: Array | None = None

    @property
    def log_shape_or_zero(self) -> Array:
        """The log shape, or zeros if there is none, for functions that always take a shape."""
        return jnp.zeros_like(self.log_rate) if self.log_shape is None else self.log_shape


Position = Partition[Params]
"""A position of a `SegmentsTarget`: a `cpjax.kernels.Partition` whose `params` are `Params`.

It holds `num_changes`, the `boundaries` of the segments in rescaled time, and each segment's
parameters. The arrays are padded to the target's `max_changes`: boundaries with the end of the
window, and parameters with 0.

Examples
--------
One change at 0.4 in the window (0, 1], padded to hold two.

>>> import jax.numpy as jnp
>>> from cpjax.models.segments import Params, Position
>>> rates = Params(log_rate=jnp.array([2.0, 1.0, 0.0]))
>>> position = Position(jnp.array(1), jnp.array([0.0, 0.4, 1.0, 1.0]), rates)
>>> position.is_segment.tolist()
[True, True, False]
>>> float(position.segment(position.segment_at(0.7)).log_rate)
1.0
"""


class PoissonPrior(NamedTuple):
    """The priors of each segment's rate M and shape beta."""

    rate: GammaPrior
    shape: GammaPrior


class RateTarget(PartitionTarget):
    """A `PartitionTarget` whose segments each have an intensity of failures."""

    likelihood: RateLikelihood = dataclasses.field(metadata={"static": True})  # pyright: ignore

    @property
    def intensity(self) -> Intensity:
        r"""The family $g$ of each segment's intensity $M g(t, \beta)$."""
        return self.likelihood.intensity

    def process(self, position: Partition[Any]) -> Piecewise:
        """Convert a position to the piecewise intensity that it describes.

        Parameters
        ----------
        position
            The changes and each segment's parameters.

        Returns
        -------
        Piecewise
            The segments' boundaries, log rates and log shapes, in rescaled time and padded as the
            position is. Each change lies where it takes effect, which for counts is the nearest
            boundary between periods.
        """
        return piecewise(self._effective_boundaries(position), self.from_params(position.params))

    def _effective_boundaries(self, position: Partition[Any]) -> Array:
        """The boundaries, with each change moved to the time at which it takes effect."""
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
    r"""The posterior of `Segments` under the Poisson likelihood.

    Get one from `Segments.target`. Its positions are of the type `Position`, and all its times are
    rescaled. Its log density is that of $\log M_j$ and $\log \beta_j$, and so includes the
    Jacobians of those logs.

    Attributes
    ----------
    likelihood
        The Poisson segment likelihood for this kind of data and family of intensity.
    series
        The padded observations.
    changes
        The prior of the number of changes and of their times.
    priors, shared_priors
        By name, the priors of a segment's parameters and of those that all segments share. The
        Poisson likelihood has no shared ones.
    shape_prior
        The Gamma prior of $\beta$, which is unused if the family has no shape.
    start, time_scale
        The origin and the unit of the rescaled time, in the unit of the data.
    likelihood_weight
        The power to which the likelihood is raised: 1 for the posterior and 0 for the prior.

    Examples
    --------
    The failures on each side of a change halfway through the window:

    >>> import jax, jax.numpy as jnp
    >>> import cpjax
    >>> from cpjax.models.segments import Segments
    >>> model, aircraft = Segments(), cpjax.load("aircraft")
    >>> with jax.enable_x64(True):
    ...     target = model.target(aircraft, model.settings(aircraft))
    ...     terms = target.terms(jnp.array([0.0, 0.5, 1.0]), log_shape=jnp.zeros(2))
    >>> [int(count) for count in terms.num_events.tolist()]
    [9, 4]
    """

    likelihood: PoissonLikelihood = dataclasses.field(metadata={"static": True})  # pyright: ignore
    shape_prior: GammaPrior

    @property
    def events(self) -> PaddedEvents:
        """The padded failure times as `cpjax.likelihoods` takes them, if the data are times."""
        series = self.series
        totals = jnp.zeros_like(series.times) if series.totals is None else series.totals
        return PaddedEvents(series.times, totals, series.size, series.end)

    @property
    def prior(self) -> PoissonPrior:
        """The `cpjax.priors.GammaPrior` of a segment's `rate` and `shape`, in rescaled time."""
        return PoissonPrior(self.priors["log_rate"].gamma, self.shape_prior)

    def to_params(self, coordinates: Coordinates) -> Params:
        return Params(**coordinates)

    def from_params(self, params: Params) -> Coordinates:
        return {name: x for name, x in params._asdict().items() if x is not None}

    def terms_between(self, start: Cut, stop: Cut, log_shape: Array) -> SegmentTerms:
        r"""Compute what one segment's likelihood needs, apart from its rate.

        For the failure times $t_i$ of one system, these are their number $n$, the sum $S$ of
        $\log g(t_i, \beta)$, and the integral $E$ of $g$ over the segment. The log likelihood is
        then $n \log M + S - M E$.

        Parameters
        ----------
        start, stop
            The ends of the segment, as `locate` returns them.
        log_shape
            The scalar $\log \beta$. Give 0 if the family has no shape.

        Returns
        -------
        SegmentTerms
            The scalars $n$, $S$ and $\log E$, without `likelihood_weight`, as the named tuple
            `(num_events, log_intensity_sum, log_exposure)`.
        """
        segment = self.series.between(start, stop)
        terms = self.likelihood.terms(log_shape, segment)
        summed = self.log_density_sum({"log_shape": log_shape}, segment)
        return terms._replace(log_intensity_sum=terms.log_intensity_sum + summed)

    def terms(self, boundaries: Array, log_shape: Array) -> SegmentTerms:
        """Compute `terms_between` for several consecutive segments.

        Parameters
        ----------
        boundaries
            The ends of the segments in order, in rescaled time, of shape `(segments + 1,)`.
        log_shape
            Each segment's log shape, of shape `(segments,)`.

        Returns
        -------
        SegmentTerms
            A named tuple of `num_events`, `log_intensity_sum` (the sum of log g over those events)
            and `log_exposure` (the log of the integral of g). Each has the shape `(segments,)`, and
            leaves out `likelihood_weight`.
        """
        return jax.vmap(self.terms_between)(*self.ends(boundaries), log_shape)

    def redraw_rates(self, rng_key: Array, position: Position) -> Position:
        """Draw every segment's rate from its Gamma full conditional, as a Gibbs step.

        Parameters
        ----------
        rng_key
            A JAX random key.
        position
            The current position.

        Returns
        -------
        Position
            The position with new log rates, and the same changes and shapes.
        """
        return self.redraw_conjugates(rng_key, position)
