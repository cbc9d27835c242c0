"""The posterior of a partition under a segment likelihood.

A position is a `Partition` whose ``params`` and ``shared`` hold each parameter's unconstrained
coordinate by name. Of a segment's parameters, those that are not conjugate are called free: the
engine handles them as one vector.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data.base import Data
from cpjax.errors import InputError
from cpjax.kernels.partition import Partition
from cpjax.likelihoods.point_process import Cut
from cpjax.likelihoods.rescaling import log_unit_jacobian
from cpjax.numerics.arrays import PyTree, sum_over_range, take
from cpjax.numerics.random import subkey
from cpjax.partition.changes import ChangePrior, change_prior
from cpjax.partition.coordinates import Axis, Coordinates, as_vector, by_name, sample_priors
from cpjax.partition.likelihood import Conditional, SegmentLikelihood, Values, make_series
from cpjax.partition.series import Observation, Segment, Series, run_recursion, with_totals
from cpjax.partition.validation import require_valid_priors
from cpjax.settings import Settings
from cpjax.target import Target

PROBES = (0.2, 0.5, 0.9)
"""Where in the window the parameters are monitored."""

_STARTING_DRAWS = 16


class PartitionTarget(Target):
    """A series, a segment likelihood and the priors, on the time ``(t - start) / time_scale``.

    Attributes
    ----------
    changes
        The prior on the number of changes and their times.
    priors, shared_priors
        By name, the priors of a segment's own parameters and of those that all segments share.
    """

    likelihood: SegmentLikelihood = dataclasses.field(metadata={"static": True})
    series: Series
    changes: ChangePrior
    priors: dict[str, Any]
    shared_priors: dict[str, Any]
    start: Array | float = 0.0
    time_scale: Array | float = 1.0

    @classmethod
    def of(
        cls,
        likelihood: SegmentLikelihood,
        data: Data,
        settings: Settings,
        capacity: int | None,
        **fields: Any,
    ) -> Self:
        """The posterior for some data and the settings of `segments`, padded to any `capacity`."""
        priors, shared = likelihood.prior(data, settings), likelihood.shared_prior(data, settings)
        require_valid_priors(likelihood, priors, shared)
        return cls(
            likelihood=likelihood,
            series=make_series(likelihood, data, settings, capacity),
            changes=change_prior(data, settings, likelihood.boundaries(data, settings), capacity),
            priors=dict(priors),
            shared_priors=dict(shared),
            start=data.start,
            time_scale=settings["time_scale"],
            likelihood_weight=float(not settings["prior_only"]),
            **fields,
        )

    @property
    def end(self) -> Array:
        """The end of the window, on the rescaled time."""
        return self.series.end

    @property
    def max_changes(self) -> int:
        """The most changes that a position can hold."""
        return self.changes.max_changes

    @property
    def free_names(self) -> list[str]:
        """The parameters of a segment that are not conjugate, in the order of their vector."""
        return sorted(self.priors.keys() - set(self.likelihood.conjugate))

    @property
    def shared_names(self) -> list[str]:
        """The shared parameters, in the order of their vector."""
        return sorted(self.shared_priors)

    @property
    def knots(self) -> Array:
        """The times at which the density of a change jumps, padded with infinity."""
        return jnp.asarray(self.changes.knots(self.series.times))

    def axes(self, names: Sequence[str]) -> list[Axis]:
        """Where these parameters' coordinates can lie."""
        priors = self.priors | self.shared_priors
        return [Axis.of(priors[name]) for name in names]

    @property
    def log_unit_jacobian(self) -> Array:
        """What takes the log likelihood from the rescaled time to the unit of the data."""
        count = self.series.size if self.changes.is_continuous else 0
        if self.likelihood.num_timed is not None:
            count = self.likelihood.num_timed(self.series)
        return log_unit_jacobian(count, self.time_scale)

    def to_params(self, coordinates: Coordinates) -> Any:
        """Coordinates by name, in the form of a position's ``params``."""
        return coordinates

    def from_params(self, params: Any) -> Coordinates:
        """The inverse of `to_params`."""
        return params

    def free(self, params: Any) -> Array:
        """The vector of one segment's free coordinates."""
        return as_vector(self.from_params(params), self.free_names)

    def values(self, coordinates: Coordinates) -> Values:
        """The parameters that some coordinates stand for."""
        priors = self.priors | self.shared_priors
        return {name: priors[name].value(x) for name, x in coordinates.items()}

    def segment_values(self, free: Array, shared: Coordinates) -> Values:
        """The parameters of a segment that are not conjugate, the shared ones included."""
        return self.values(by_name(free, self.free_names) | shared)

    def log_coordinates_prior(self, coordinates: Coordinates) -> Array:
        """The log prior of some coordinates."""
        priors = self.priors | self.shared_priors
        return sum((priors[name].logdensity(x) for name, x in coordinates.items()), jnp.zeros(()))

    def locate(self, time: Array) -> Cut:
        """Where a change at `time` takes effect, with its place among the observations."""
        return self.series.cut_at(self.changes.snap(time))

    def ends(self, boundaries: Array) -> tuple[Cut, Cut]:
        """The starts and the stops of the segments between consecutive `boundaries`."""
        cuts = self.locate(boundaries)
        return Cut(*(x[..., :-1] for x in cuts)), Cut(*(x[..., 1:] for x in cuts))

    def with_history(self, shared: Coordinates) -> Self:
        """The target whose observations hold the results of any `recursion`, for these values.

        Whatever sums a `log_density` over one segment needs that.
        """
        if (recursion := self.likelihood.recursion) is None:
            return self
        series, values = self.series, self.values(shared)
        steps = series.map(lambda _, observation: recursion(values, observation))
        history = {"history": run_recursion(jnp.zeros(()), *steps)[1]}
        return self.replace(series=series._replace(columns=series.columns | history))

    def log_density(self, values: Values, observation: Observation) -> Array:
        """The likelihood's `log_density`, which is not given the conjugate parameters."""
        assert self.likelihood.log_density is not None
        given = {name: x for name, x in values.items() if name not in self.likelihood.conjugate}
        return self.likelihood.log_density(given, observation)

    def log_density_sum(self, values: Values, segment: Segment) -> Array:
        """The sum of the likelihood's `log_density`, if it has one, over a segment."""
        if self.likelihood.log_density is None:
            return jnp.zeros(())
        return sum_over_range(
            lambda index: self.log_density(values, self.series.observation(index)),
            segment.first,
            segment.last,
        )

    def collapse(
        self,
        free: Array,
        shared: Coordinates,
        segment: Segment,
        log_density_sum: Array | None = None,
    ) -> Conditional:
        """A segment's conjugate parameters given the others, which may have an approximate sum.

        The ``log_marginal`` is the segment's whole factor in the posterior, but for its length's.
        All four fields are filled in, whatever the likelihood gives.
        """
        likelihood, coordinates = self.likelihood, by_name(free, self.free_names)
        values = self.segment_values(free, shared)
        if likelihood.conditional is None:
            own = Conditional(self.weigh(self.segment_term(values, segment)), lambda _: {})
        else:
            own = likelihood.conditional(self.priors, values, segment, self.likelihood_weight)
        if log_density_sum is None:
            log_density_sum = self.log_density_sum(values, segment)
        rest = self.log_coordinates_prior(coordinates) + self.weigh(log_density_sum)

        def with_rest(value: Array) -> Array:
            # A likelihood need not be defined on a segment of no length, which a table holds.
            return rest + jnp.where(segment.stop > segment.start, value, 0.0)

        return Conditional(
            with_rest(own.log_marginal),
            own.sample,
            own.try_sample or (lambda key: (own.sample(key), jnp.asarray(True))),
            with_rest(own.log_marginal if own.log_envelope is None else own.log_envelope),
        )

    def log_shared_factor(self, shared: Coordinates) -> Array:
        """The part of the log posterior that depends on the shared parameters and no segment."""
        return self.log_coordinates_prior(shared) + self.weigh(self.shared_term(shared))

    def map_segments(
        self, function: Callable[..., PyTree], position: Partition[Any], *each: Array
    ) -> PyTree:
        """``function(params, segment, *each)`` for every slot of a position.

        Unused slots get the whole window, which keeps their values and gradients finite.
        """
        starts, stops = self.ends(position.boundaries)
        starts = Cut(*(jnp.where(position.is_segment, x, 0) for x in starts))

        def one(params: Any, start: Cut, stop: Cut, *own: Array) -> PyTree:
            return function(params, self.series.between(start, stop), *own)

        return jax.vmap(one)(position.params, starts, stops, *each)

    def redraw_conjugates(self, rng_key: Array, position: Partition[Any]) -> Partition[Any]:
        """Draw every segment's conjugate parameters from their conditional distribution.

        Under a likelihood with a `log_correction`, that is only a proposal.
        """

        def redraw(params: Any, segment: Segment, slot: Array) -> Any:
            conditional = self.collapse(self.free(params), position.shared, segment, jnp.zeros(()))
            drawn = conditional.sample(subkey(rng_key, slot))
            return self.to_params(self.from_params(params) | drawn)

        slots = jnp.arange(self.max_changes + 1)
        return position.with_params(self.map_segments(redraw, position, slots))

    def log_prior(self, position: Partition[Any]) -> Array:
        is_segment, times = position.is_segment, self.changes.snap(position.boundaries)
        each = self.changes.log_length_weight(jnp.where(is_segment, times[:-1], 0.0), times[1:])
        each += jax.vmap(self.log_coordinates_prior)(self.from_params(position.params))
        of_count = self.changes.log_count_weight(position.num_changes)
        return (
            of_count + self.log_coordinates_prior(position.shared) + jnp.sum(each, where=is_segment)
        )

    def log_prior_parts(self, position: Partition[Any]) -> dict[str, Array]:
        return self.changes.watched_terms(position)

    def log_likelihood(self, position: Partition[Any]) -> Array:
        def of_segment(params: Any, segment: Segment) -> Array:
            return self.segment_term(
                self.values(self.from_params(params) | position.shared), segment
            )

        total = jnp.sum(self.map_segments(of_segment, position), where=position.is_segment)
        if self.likelihood.log_density is not None:
            # Unlike a sum over each segment's range, this has reverse-mode derivatives.
            def of_observation(_: Array, observation: Observation) -> Array:
                return self.log_density(self.values_at(position, observation["time"]), observation)

            total += jnp.sum(self.with_history(position.shared).series.map(of_observation))
        return total + self.shared_term(position.shared) + self.correction_term(position)

    def values_at(self, position: Partition[Any], time: Array) -> Values:
        """The parameters that hold at one time."""
        index = jnp.sum(self.changes.snap(position.boundaries[1:-1]) < time, dtype=jnp.int32)
        own = {name: take(x, index) for name, x in self.from_params(position.params).items()}
        return self.values(own | position.shared)

    def segment_term(self, values: Values, segment: Segment) -> Array:
        """A segment's log likelihood, but for the sum of any `log_density`."""
        function = self.likelihood.log_likelihood
        return jnp.zeros(()) if function is None else function(values, segment)

    def shared_term(self, shared: Coordinates) -> Array:
        """The part of the log likelihood that belongs to no segment."""
        function = self.likelihood.log_shared_likelihood
        return jnp.zeros(()) if function is None else function(self.values(shared), self.series)

    def correction_term(self, position: Partition[Any]) -> Array:
        """The part of the log likelihood that `collapse` and the tables leave out."""
        if (function := self.likelihood.log_correction) is None:
            return jnp.zeros(())
        values = self.values(self.from_params(position.params) | position.shared)
        return function(self.series, self.changes.snap(position.boundaries), values)

    def _sample_with_odds(self, rng_key: Array, count_odds: Array) -> Partition[Any]:
        """A draw from the prior, except that the count has these odds."""
        keys = jax.vmap(partial(subkey, subkey(rng_key, 1)))(jnp.arange(self.max_changes + 1))
        params = self.to_params(jax.vmap(partial(sample_priors, self.priors))(keys))
        shared = sample_priors(self.shared_priors, subkey(rng_key, 2))
        position = Partition(*self.changes.sample(subkey(rng_key, 0), count_odds), params, shared)
        return position.with_params(params)

    def sample_prior(self, rng_key: Array) -> Partition[Any]:
        return self._sample_with_odds(rng_key, jnp.exp(self.changes.log_p_changes))

    def initial_position(self, rng_key: Array) -> Partition[Any]:
        """Any allowed count with equal probability, at times drawn from the prior.

        Free parameters are the best of a few prior draws, and conjugate ones suit those, because a
        vague prior alone would start a random walk thousands of steps from the data.
        """
        position = self._sample_with_odds(
            subkey(rng_key, 0), jnp.isfinite(self.changes.log_p_changes)
        )
        priors = {name: self.priors[name] for name in self.free_names}
        collapse = self.with_history(position.shared).collapse

        def best_draw(params: Any, segment: Segment, slot: Array) -> Any:
            def attempt(number: Array) -> tuple[Coordinates, Array]:
                drawn = sample_priors(priors, subkey(rng_key, 2 + slot * _STARTING_DRAWS + number))
                score = collapse(as_vector(drawn, self.free_names), position.shared, segment)
                return drawn, jnp.nan_to_num(score.log_marginal, nan=-np.inf)

            drawn, scores = jax.vmap(attempt)(jnp.arange(_STARTING_DRAWS))
            best = {name: x[jnp.argmax(scores)] for name, x in drawn.items()}
            return self.to_params(self.from_params(params) | best)

        params = self.map_segments(best_draw, position, jnp.arange(self.max_changes + 1))
        return self.redraw_conjugates(subkey(rng_key, 1), position.with_params(params))

    def simulate(self, rng_key: Array, position: Partition[Any]) -> tuple[Self, Array]:
        likelihood, series = self.likelihood, self.series
        if likelihood.simulate_series is not None:
            values = self.values(self.from_params(position.params) | position.shared)
            boundaries = self.changes.snap(position.boundaries)
            series, fits = likelihood.simulate_series(rng_key, series, boundaries, values)
        else:

            def draw(index: Array, observation: Observation) -> dict[str, Array]:
                assert likelihood.simulate is not None
                values = self.values_at(position, observation["time"])
                drawn = likelihood.simulate(subkey(rng_key, index), values, observation)
                if not isinstance(drawn, Mapping) or not drawn.keys() <= series.columns.keys():
                    raise InputError(
                        f"The simulator of {likelihood.name!r} must return a dict with new values "
                        f"for some of the columns: {', '.join(series.columns)}."
                    )
                return {name: jnp.asarray(x, float) for name, x in drawn.items()}

            drawn = series.map(draw)
            last = jnp.minimum(jnp.arange(len(series.times)), series.size - 1)
            series = series._replace(
                columns=series.columns | {name: x[last] for name, x in drawn.items()}
            )
            fits = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in drawn.values()]))
        return self.replace(series=with_totals(series, likelihood.statistics)), fits

    def observe(self, position: Partition[Any]) -> dict[str, Array]:
        is_segment = position.is_segment
        change_times = self.start + self.time_scale * self.changes.snap(position.boundaries[1:-1])
        own = self.values(self.from_params(position.params))
        return {
            "num_changes": position.num_changes,
            "log_likelihood": self.log_likelihood(position) + self.log_unit_jacobian,
            "change_times": jnp.where(is_segment[1:], change_times, jnp.nan),
            **self.observe_probes(position),
            **{name: jnp.where(is_segment, x, jnp.nan) for name, x in own.items()},
            **self.values(position.shared),
        }

    @property
    def probe_names(self) -> list[str]:
        """The names that `observe_probes` gives."""
        return [f"{name}_at" for name in sorted(self.priors)]

    def observe_probes(self, position: Partition[Any]) -> dict[str, Array]:
        """The parameters at the `PROBES`, which unlike a segment's mean the same in every draw."""
        values = jax.vmap(partial(self.values_at, position))(jnp.array(PROBES) * self.end)
        return {f"{name}_at": values[name] for name in self.priors}

    def monitored_names(self) -> tuple[str, ...]:
        return ("num_changes", "log_likelihood", *self.probe_names, *self.shared_names)

    def stored_dims(self) -> dict[str, tuple[str, ...]]:
        return {
            "change_times": ("change",),
            **dict.fromkeys(self.priors, ("segment",)),
            **dict.fromkeys(self.probe_names, ("probe",)),
            **dict.fromkeys(self.shared_priors, ()),
        }
