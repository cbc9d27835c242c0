"""The posterior of a partition under a segment likelihood.

With k changes, the shared parameters phi and the likelihood weight w, the log density is

    log_count_weight(k) + log p(phi) + w * (shared term + correction term)
    + sum over segments j of [log_length_weight(j) + log p(theta_j) + w * log L_j(theta_j, phi)]

A segment's parameters theta_j are either conjugate, and can be integrated out in closed form, or
free. The samplers handle the free ones as one vector of unconstrained coordinates.
"""

import dataclasses
from collections.abc import Callable, Mapping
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
from cpjax.numerics.arrays import PyTree, count_at_most, sum_over_range, take_row
from cpjax.numerics.random import subkey
from cpjax.partition.changes import PartitionPrior, partition_prior
from cpjax.partition.coordinates import (
    Axis,
    Coordinates,
    as_vector,
    by_name,
    sample_priors,
    shape_of,
)
from cpjax.partition.likelihood import Conditional, SegmentLikelihood, Values, make_series
from cpjax.partition.series import Observation, Segment, Series, run_recursion, with_totals
from cpjax.partition.validation import require_valid_priors
from cpjax.settings import Settings
from cpjax.target import Target

PROBES = (0.2, 0.5, 0.9)
"""The fractions of the window at which the parameters are monitored for convergence."""

# A chain starts its free parameters at the best of this many prior draws. More would start it
# nearer the mode, and leave the chains less dispersed for R-hat.
_STARTING_DRAWS = 16


class PartitionTarget(Target):
    r"""The posterior of the changes and the parameters, for one data set and `SegmentLikelihood`.

    For $k$ changes at the times $s$, the segment parameters $\theta_j$ and the shared parameters
    $\phi$, the unnormalised density is

    $$
    p(k) \, p(s \mid k) \, p(\phi) L_0(\phi)^w \prod_{j=0}^{k} p(\theta_j) L_j(\theta_j, \phi)^w,
    $$

    where $L_j$ is the likelihood of segment $j$, $L_0$ belongs to no segment, and $w$ is the
    `likelihood_weight`. Any `log_correction` is a further term of the log likelihood.

    A position is a `cpjax.kernels.Partition`. With `K` for `max_changes`, its `boundaries` have the
    shape `(K + 2,)`, its `params` have an array of shape `(K + 1,)` for each parameter of a
    segment, and its `shared` has scalars. Parameters are held as unconstrained *coordinates*, such
    as the log of a positive one, and times are rescaled, as `(t - start) / time_scale`. A segment's
    parameters that are not conjugate are called *free*.

    The model `segments` builds the target, and passes it to a kernel builder.

    Attributes
    ----------
    likelihood
        The model of the data in a segment. It is a static field of the pytree.
    series
        The data, padded and on the rescaled time.
    changes
        The prior on the number of changes and their times.
    priors
        The prior of each parameter of a segment, by name.
    shared_priors
        The prior of each parameter that all segments share, by name.
    start
        The start of the window, in the data's unit.
    time_scale
        One unit of the rescaled time, in the data's unit.
    likelihood_weight
        The power $w$ of the likelihood: 1 for the posterior and 0 for the prior.

    Examples
    --------
    >>> import jax
    >>> import cpjax
    >>> from cpjax.models.segments import Segments
    >>> model, data = Segments(), cpjax.Measurements([1.1, 0.9, 1.0, 3.2, 2.9, 3.1])
    >>> with jax.enable_x64(True):
    ...     target = model.target(data, model.settings(data, max_changes=3))
    ...     position = jax.jit(target.sample_prior)(jax.random.key(0))
    >>> target.likelihood.name, target.free_priors, list(target.shared_priors)
    ('normal', {}, ['sd'])
    >>> position.boundaries.shape, position.params["mean"].shape
    ((5,), (4,))

    References
    ----------
    Green (1995), for the prior on the change times. Ruggeri and Sivaganesan (2005), section 5, for
    the model with a Poisson likelihood.
    """

    likelihood: SegmentLikelihood = dataclasses.field(metadata={"static": True})
    series: Series
    changes: PartitionPrior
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
        """Build the posterior for a likelihood and a data set.

        Parameters
        ----------
        likelihood
            The model of the data in a segment.
        data
            The data set.
        settings
            Every setting of the model `segments`, as its `settings` method returns them.
        capacity
            The padded length of the series, or None for a standard length that holds the data.
        **fields
            The values of any fields that a subclass adds.

        Returns
        -------
        PartitionTarget
            The posterior, or the prior if the setting `prior_only` is true.

        Raises
        ------
        InputError
            If float64 is off, the likelihood's priors are malformed, or the window cannot hold the
            segments that the settings ask for.
        """
        if likelihood.variant is not None:
            likelihood = likelihood.variant(data, settings)
        priors, shared = likelihood.prior(data, settings), likelihood.shared_prior(data, settings)
        require_valid_priors(likelihood, priors, shared)
        return cls(
            likelihood=likelihood,
            series=make_series(likelihood, data, settings, capacity),
            changes=partition_prior(
                data, settings, likelihood.boundaries(data, settings), capacity
            ),
            priors=dict(priors),
            shared_priors=dict(shared),
            start=data.start,
            time_scale=settings["time_scale"],
            likelihood_weight=float(not settings["prior_only"]),
            **fields,
        )

    @property
    def end(self) -> Array:
        """The end of the window, as a scalar on the rescaled time."""
        return self.series.end

    @property
    def max_changes(self) -> int:
        """The maximum number of changes that a position's padded arrays can hold."""
        return self.changes.max_changes

    @property
    def free_priors(self) -> dict[str, Any]:
        """The priors of a segment's parameters that are not conjugate, by name."""
        return {n: x for n, x in self.priors.items() if n not in self.likelihood.conjugate}

    @property
    def free_axis(self) -> Axis:
        """The `centre` and `scale` of the free coordinates' prior, as vectors."""
        return Axis.of(self.free_priors)

    @property
    def shared_axis(self) -> Axis:
        """The `centre` and `scale` of the shared coordinates' prior, as vectors."""
        return Axis.of(self.shared_priors)

    @property
    def knots(self) -> Array:
        """The rescaled times at which the posterior density of a change is discontinuous.

        They are the times of the observations, or the midpoints between boundaries if changes fall
        only at those. The vector is sorted, and padded with infinity.
        """
        return jnp.asarray(self.changes.knots(self.series.times))

    @property
    def log_unit_jacobian(self) -> Array:
        """The scalar to add to a log likelihood on the rescaled time, for the data's unit."""
        count = self.series.size if self.changes.is_continuous else 0
        if self.likelihood.num_timed is not None:
            count = self.likelihood.num_timed(self.series)
        return log_unit_jacobian(count, self.time_scale)

    def to_params(self, coordinates: Coordinates) -> PyTree:
        """Convert coordinates by name to the form of a position's `params`.

        Parameters
        ----------
        coordinates
            `{name: array}`, for one segment or for all.

        Returns
        -------
        PyTree
            The same arrays: still a dict, unless a subclass holds them in another container.
        """
        return coordinates

    def from_params(self, params: PyTree) -> Coordinates:
        """Convert a position's `params` to coordinates by name, which undoes `to_params`.

        Parameters
        ----------
        params
            The `params` of a position, or one segment's entries of them.

        Returns
        -------
        dict
            `{name: array}`, the unconstrained coordinates.
        """
        return params

    def free(self, params: PyTree) -> Array:
        """Return the coordinates of one segment's non-conjugate parameters, as a vector.

        Parameters
        ----------
        params
            One segment's entries of a position's `params`.

        Returns
        -------
        Array
            The coordinates of `free_priors`, flattened and joined.
        """
        return as_vector(self.from_params(params), self.free_priors)

    def values(self, coordinates: Coordinates) -> Values:
        """Map unconstrained coordinates to the parameters' natural scale.

        Parameters
        ----------
        coordinates
            `{name: array}`, for any of the segment parameters and the shared ones.

        Returns
        -------
        dict
            The parameters, with the same names and shapes.
        """
        priors = self.priors | self.shared_priors
        return {name: priors[name].value(x) for name, x in coordinates.items()}

    def segment_values(self, free: Array, shared: Coordinates) -> Values:
        """Return a segment's free parameters and the shared ones, on their natural scale.

        Parameters
        ----------
        free
            The segment's free coordinates, as a vector.
        shared
            `{name: scalar}`, the shared coordinates.

        Returns
        -------
        dict
            `{name: scalar}`, for every parameter but the conjugate ones.
        """
        return self.values(by_name(free, self.free_priors) | shared)

    def log_coordinates_prior(self, coordinates: Coordinates) -> Array:
        """Return the joint log prior density of some unconstrained coordinates.

        Parameters
        ----------
        coordinates
            `{name: scalar}`, for any of the segment parameters and the shared ones.

        Returns
        -------
        Array
            The scalar sum of their log priors, with the Jacobians of their transforms.
        """
        priors = self.priors | self.shared_priors
        terms = (jnp.sum(priors[name].logdensity(x)) for name, x in coordinates.items())
        return sum(terms, jnp.zeros(()))

    def locate(self, time: Array) -> Cut:
        """Find where a change takes effect, and how many observations come before it.

        Parameters
        ----------
        time
            A rescaled time as a position holds it, or an array of them.

        Returns
        -------
        Cut
            The pair `(time, num_before)`, both with the shape of `time`. If changes fall only at
            given boundaries, the time has moved to the nearest of those.
        """
        return self.series.cut_at(self.changes.snap(time))

    def ends(self, boundaries: Array) -> tuple[Cut, Cut]:
        """Locate the starts and the stops of the segments between consecutive times.

        Parameters
        ----------
        boundaries
            Shape `(..., m + 1)`: rescaled times, sorted along the last axis.

        Returns
        -------
        starts : Cut
            The result of `locate` for each segment's start, with arrays of shape `(..., m)`.
        stops : Cut
            The result of `locate` for each segment's stop, with the same shapes.
        """
        cuts = self.locate(boundaries)
        return Cut(*(x[..., :-1] for x in cuts)), Cut(*(x[..., 1:] for x in cuts))

    def with_history(self, shared: Coordinates) -> Self:
        """Run the likelihood's `recursion`, and store the result as the column `"history"`.

        Call this before `log_density_sum` or `collapse`, whose `log_density` reads that column.

        Parameters
        ----------
        shared
            `{name: scalar}`, the shared coordinates, on which the history depends.

        Returns
        -------
        PartitionTarget
            A copy with the column, or this target if the likelihood has no `recursion`.
        """
        if (recursion := self.likelihood.recursion) is None:
            return self
        series, values = self.series, self.values(shared)
        steps = series.map(lambda _, observation: recursion(values, observation))
        history = {"history": run_recursion(jnp.zeros(()), *steps)[1]}
        return self.replace(series=series._replace(columns=series.columns | history))

    def log_density(self, values: Values, observation: Observation) -> Array:
        """Evaluate the likelihood's `log_density`, which it must have, at one observation.

        Parameters
        ----------
        values
            `{name: scalar}`, on the natural scale. Conjugate parameters are not passed on.
        observation
            One observation, as `Series.observation` returns it.

        Returns
        -------
        Array
            The scalar log density, without `likelihood_weight`.
        """
        assert self.likelihood.log_density is not None
        given = {name: x for name, x in values.items() if name not in self.likelihood.conjugate}
        return self.likelihood.log_density(given, observation)

    def log_density_sum(self, values: Values, segment: Segment) -> Array:
        """Sum the likelihood's `log_density` over the observations of one segment.

        The sum is a loop of traced length, so it has only forward-mode derivatives.

        Parameters
        ----------
        values
            `{name: scalar}`, the free and shared parameters on their natural scale.
        segment
            The segment to sum over.

        Returns
        -------
        Array
            The scalar sum without `likelihood_weight`, or 0 if there is no `log_density`.
        """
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
        r"""Integrate a segment's conjugate parameters out, given the free and shared ones.

        For the free coordinates $x$, the conjugate parameters $\lambda$, the segment's likelihood
        $L$ and the likelihood weight $w$, the result's `log_marginal` is

        $$
        \log p(x) + \log \int p(\lambda) L(\lambda, x, \phi)^w \, d\lambda.
        $$

        That is the segment's whole factor in the posterior, apart from the prior on its length.

        Parameters
        ----------
        free
            The segment's free coordinates $x$, as a vector.
        shared
            `{name: scalar}`, the shared coordinates $\phi$.
        segment
            The segment's ends and statistics.
        log_density_sum
            A scalar to use for the sum of `log_density` over the segment, such as an approximation,
            or 0 to leave it out. With None the exact sum is computed.

        Returns
        -------
        Conditional
            The posterior of the conjugate parameters, with none of its four fields left as None. If
            there are no such parameters, its draws are empty dicts.
        """
        likelihood, coordinates = self.likelihood, by_name(free, self.free_priors)
        values = self.segment_values(free, shared)
        if likelihood.conditional is None:
            own = Conditional(self.weigh(self.segment_term(values, segment)), lambda _: {})
        else:
            own = likelihood.conditional(self.priors, values, segment, self.likelihood_weight)
        if (own.try_sample is None) != (own.log_envelope is None):
            raise InputError(
                f"The conditional of {likelihood.name!r} must give both try_sample and "
                "log_envelope, or neither: one alone would make the acceptance ratio wrong."
            )
        if log_density_sum is None:
            log_density_sum = self.log_density_sum(values, segment)
        rest = self.log_coordinates_prior(coordinates) + self.weigh(log_density_sum)

        def with_rest(value: Array) -> Array:
            # The table includes segments of zero length, where a likelihood need not be defined.
            return rest + jnp.where(segment.stop > segment.start, value, 0.0)

        return Conditional(
            with_rest(own.log_marginal),
            own.sample,
            own.try_sample or (lambda key: (own.sample(key), jnp.asarray(True))),
            with_rest(own.log_marginal if own.log_envelope is None else own.log_envelope),
        )

    def log_shared_factor(self, shared: Coordinates) -> Array:
        """Return the part of the log posterior that depends only on the shared parameters.

        Parameters
        ----------
        shared
            `{name: scalar}`, the shared coordinates.

        Returns
        -------
        Array
            A scalar: their log prior, plus `shared_term` times the `likelihood_weight`.
        """
        return self.log_coordinates_prior(shared) + self.weigh(self.shared_term(shared))

    def map_segments(
        self, function: Callable[..., PyTree], position: Partition[Any], *each: PyTree
    ) -> PyTree:
        """Apply a function to every segment of a position, padding included, under `jax.vmap`.

        A slot of padding gets the whole window as its segment, which keeps its values and gradients
        finite. Mask those results with `position.is_segment`.

        Parameters
        ----------
        function
            `(params, segment, *entries) -> pytree`, where `params` holds one segment's coordinates
            and `entries` has its row of each further array.
        position
            The partition.
        *each
            Further arrays, with a leading axis of length `max_changes + 1`.

        Returns
        -------
        PyTree
            The results, stacked along a leading axis of length `max_changes + 1`.
        """
        starts, stops = self.ends(position.boundaries)
        starts = Cut(*(jnp.where(position.is_segment, x, 0) for x in starts))

        def one(params: Any, start: Cut, stop: Cut, *own: Array) -> PyTree:
            return function(params, self.series.between(start, stop), *own)

        return jax.vmap(one)(position.params, starts, stops, *each)

    def redraw_conjugates(self, rng_key: Array, position: Partition[Any]) -> Partition[Any]:
        """Draw every segment's conjugate parameters from their conditional distribution.

        This is a Gibbs update, unless the likelihood has a `log_correction`. The draw ignores that
        term, and is then only a proposal.

        Parameters
        ----------
        rng_key
            A JAX random key.
        position
            The partition, whose current conjugate parameters are ignored.

        Returns
        -------
        Partition
            The position with new conjugate parameters.
        """

        def redraw(params: PyTree, segment: Segment, slot: Array) -> PyTree:
            conditional = self.collapse(self.free(params), position.shared, segment, jnp.zeros(()))
            drawn = conditional.sample(subkey(rng_key, slot))
            return self.to_params(self.from_params(params) | drawn)

        slots = jnp.arange(self.max_changes + 1)
        return position.with_params(self.map_segments(redraw, position, slots))

    def log_collapsed_terms(self, position: Partition[Any], summed: Array | None = None) -> Array:
        """Evaluate the terms of `collapsed_logdensity` that depend on the parameters.

        Parameters
        ----------
        position
            The partition, whose conjugate parameters are ignored.
        summed
            The result of `log_density_total`, if it is known.

        Returns
        -------
        Array
            A scalar, which leaves out the prior on the changes and any `log_correction`.
        """

        def of_segment(params: PyTree, segment: Segment) -> Array:
            collapsed = self.collapse(self.free(params), position.shared, segment, jnp.zeros(()))
            return collapsed.log_marginal

        total = jnp.sum(self.map_segments(of_segment, position), where=position.is_segment)
        total += self.weigh(self.log_density_total(position) if summed is None else summed)
        return total + self.log_shared_factor(position.shared)

    def collapsed_logdensity(self, position: Partition[Any]) -> Array:
        """Evaluate the log posterior with the conjugate parameters integrated out.

        A move on this density need not propose those parameters. Follow it by `redraw_conjugates`,
        before anything else reads them.

        Parameters
        ----------
        position
            The partition, whose conjugate parameters are ignored.

        Returns
        -------
        Array
            The scalar unnormalised log density.

        Raises
        ------
        InputError
            If the likelihood has a `log_correction`, which prevents the integration.
        """
        if self.likelihood.log_correction is not None:
            raise InputError(
                f"The likelihood {self.likelihood.name!r} has a log_correction, so its conjugate "
                "parameters cannot be integrated out. Use logdensity."
            )
        of_changes = self._log_changes_prior(position)
        return jnp.where(
            of_changes > -jnp.inf, of_changes + self.log_collapsed_terms(position), -jnp.inf
        )

    def _log_changes_prior(self, position: Partition[Any]) -> Array:
        is_segment, times = position.is_segment, self.changes.snap(position.boundaries)
        each = self.changes.log_length_weight(jnp.where(is_segment, times[:-1], 0.0), times[1:])
        return self.changes.log_count_weight(position.num_changes) + jnp.sum(each, where=is_segment)

    def log_prior(self, position: Partition[Any]) -> Array:
        each = jax.vmap(self.log_coordinates_prior)(self.from_params(position.params))
        of_params = jnp.sum(each, where=position.is_segment)
        return (
            self._log_changes_prior(position)
            + self.log_coordinates_prior(position.shared)
            + of_params
        )

    def log_prior_parts(self, position: Partition[Any]) -> dict[str, Array]:
        return self.changes.watched_terms(position)

    def log_likelihood(self, position: Partition[Any]) -> Array:
        def of_segment(params: Any, segment: Segment) -> Array:
            return self.segment_term(
                self.values(self.from_params(params) | position.shared), segment
            )

        total = jnp.sum(self.map_segments(of_segment, position), where=position.is_segment)
        total += self.log_density_total(position)
        return total + self.shared_term(position.shared) + self.correction_term(position)

    def log_density_total(self, position: Partition[Any]) -> Array:
        """Sum the likelihood's `log_density` over all observations.

        Unlike `log_density_sum`, this has reverse-mode derivatives.

        Parameters
        ----------
        position
            The partition.

        Returns
        -------
        Array
            The scalar sum without `likelihood_weight`, or 0 if there is no `log_density`.
        """
        if self.likelihood.log_density is None:
            return jnp.zeros(())
        changes = self.changes.snap(position.boundaries[1:])
        values = self.values(self.from_params(position.params))

        def of_observation(_: Array, observation: Observation) -> Array:
            index = count_at_most(changes, jnp.nextafter(observation["time"], 0.0))
            own = {name: take_row(x, index) for name, x in values.items()}
            return self.log_density(own | self.values(position.shared), observation)

        return jnp.sum(self.with_history(position.shared).series.map(of_observation))

    def shift(self, free: Array, start: Array, stop: Array) -> Array:
        """Return the likelihood's `shift` of one segment's free coordinates, with 0 where none.

        Parameters
        ----------
        free
            The coordinates before the shift, as a vector.
        start, stop
            The segment's ends.

        Returns
        -------
        Array
            The vector to add to `free`.
        """
        coordinates, function = by_name(free, self.free_priors), self.likelihood.shift
        amounts = {} if function is None else function(coordinates, start, stop)
        return as_vector(
            jax.tree.map(jnp.zeros_like, coordinates) | dict(amounts), self.free_priors
        )

    def values_at(self, position: Partition[Any], time: Array) -> Values:
        """Return the parameters that hold at one time.

        Parameters
        ----------
        position
            The partition.
        time
            A rescaled time, as a scalar. The time of a change belongs to the segment before it.

        Returns
        -------
        dict
            `{name: scalar}`, that segment's parameters and the shared ones, on their natural scale.
        """
        index = jnp.sum(self.changes.snap(position.boundaries[1:-1]) < time, dtype=jnp.int32)
        own = {name: take_row(x, index) for name, x in self.from_params(position.params).items()}
        return self.values(own | position.shared)

    def segment_term(self, values: Values, segment: Segment) -> Array:
        """Evaluate the likelihood's `log_likelihood`, which leaves out any `log_density`.

        Parameters
        ----------
        values
            `{name: scalar}`, the segment's parameters and the shared ones, on their natural scale.
        segment
            The segment's ends and statistics.

        Returns
        -------
        Array
            A scalar without `likelihood_weight`, or 0 if the likelihood has no such function.
        """
        function = self.likelihood.log_likelihood
        return jnp.zeros(()) if function is None else function(values, segment)

    def shared_term(self, shared: Coordinates) -> Array:
        """Evaluate the likelihood's `log_shared_likelihood`, the term that is in no segment.

        Parameters
        ----------
        shared
            `{name: scalar}`, the shared coordinates.

        Returns
        -------
        Array
            A scalar without `likelihood_weight`, or 0 if the likelihood has no such function.
        """
        function = self.likelihood.log_shared_likelihood
        return jnp.zeros(()) if function is None else function(self.values(shared), self.series)

    def correction_term(self, position: Partition[Any]) -> Array:
        """Evaluate the likelihood's `log_correction`, which `collapse` and proposals leave out.

        Parameters
        ----------
        position
            The partition.

        Returns
        -------
        Array
            A scalar without `likelihood_weight`, or 0 if the likelihood has no such function.
        """
        if (function := self.likelihood.log_correction) is None:
            return jnp.zeros(())
        values = self.values(self.from_params(position.params) | position.shared)
        return function(self.series, self.changes.snap(position.boundaries), values)

    def _sample_with_odds(self, rng_key: Array, count_odds: Array) -> Partition[Any]:
        """Draw the number of changes in proportion to `count_odds`, and the rest from the prior."""
        keys = jax.vmap(partial(subkey, subkey(rng_key, 1)))(jnp.arange(self.max_changes + 1))
        params = self.to_params(jax.vmap(partial(sample_priors, self.priors))(keys))
        shared = sample_priors(self.shared_priors, subkey(rng_key, 2))
        position = Partition(*self.changes.sample(subkey(rng_key, 0), count_odds), params, shared)
        return position.with_params(params)

    def sample_prior(self, rng_key: Array) -> Partition[Any]:
        return self._sample_with_odds(rng_key, jnp.exp(self.changes.log_p_changes))

    def initial_position(self, rng_key: Array) -> Partition[Any]:
        """Draw a dispersed starting position for one chain.

        Every allowed number of changes is equally probable, and their times and the shared
        parameters come from the prior. A segment's free parameters are the best of a few prior
        draws, and its conjugate ones come from their conditional distribution. One draw from a
        vague prior could start a random walk thousands of steps from the data.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        Partition
            The starting position.
        """
        position = self._sample_with_odds(
            subkey(rng_key, 0), jnp.isfinite(self.changes.log_p_changes)
        )
        priors, collapse = self.free_priors, self.with_history(position.shared).collapse

        def best_draw(params: PyTree, segment: Segment, slot: Array) -> PyTree:
            def attempt(number: Array) -> tuple[Coordinates, Array]:
                drawn = sample_priors(priors, subkey(rng_key, 2 + slot * _STARTING_DRAWS + number))
                score = collapse(as_vector(drawn, priors), position.shared, segment)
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
            # The padding repeats the last observation, so that it stays valid.
            last = jnp.minimum(jnp.arange(len(series.times)), series.size - 1)
            series = series._replace(
                columns=series.columns | {name: x[last] for name, x in drawn.items()}
            )
            fits = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in drawn.values()]))
        return self.replace(series=with_totals(series, likelihood.statistics)), fits

    def observe(self, position: Partition[Any]) -> dict[str, Array]:
        """Return the quantities that a fit stores for one draw.

        Parameters
        ----------
        position
            The partition.

        Returns
        -------
        dict
            `num_changes`; `log_likelihood` and `change_times`, in the data's unit; each parameter
            under its name, on its natural scale; and the results of `observe_probes`. Arrays over
            changes or segments are padded with NaN.
        """
        is_segment = position.is_segment
        change_times = self.start + self.time_scale * self.changes.snap(position.boundaries[1:-1])
        own = self.observe_segments(position)
        return {
            "num_changes": position.num_changes,
            "log_likelihood": self.log_likelihood(position) + self.log_unit_jacobian,
            "change_times": jnp.where(is_segment[1:], change_times, jnp.nan),
            **self.observe_probes(position),
            **{name: jnp.where(is_segment, x.T, jnp.nan).T for name, x in own.items()},
            **self.values(position.shared),
        }

    @property
    def segment_names(self) -> list[str]:
        """The names of the stored quantities that `observe_segments` returns."""
        return list(self.priors)

    def observe_segments(self, position: Partition[Any]) -> Values:
        """Return the quantities to store for each segment.

        Parameters
        ----------
        position
            The partition.

        Returns
        -------
        dict
            An array with `max_changes + 1` rows under each of `segment_names`. Unless a subclass
            chooses others, they are the segment parameters on their natural scale.
        """
        return self.values(self.from_params(position.params))

    @property
    def probe_names(self) -> list[str]:
        """The names of the stored quantities that `observe_probes` returns."""
        return [f"{name}_at" for name in sorted(self.priors)]

    def observe_probes(self, position: Partition[Any]) -> dict[str, Array]:
        """Return the quantities to monitor at 20%, 50% and 90% of the window.

        A fixed time means the same in every draw, whereas a segment's index does not, so these
        quantities suit convergence diagnostics.

        Parameters
        ----------
        position
            The partition.

        Returns
        -------
        dict
            An array of shape `(3,)` under each of `probe_names`. Unless a subclass chooses others,
            they are the segment parameters, each as `NAME_at`.
        """
        values = jax.vmap(partial(self.values_at, position))(jnp.array(PROBES) * self.end)
        return {f"{name}_at": values[name] for name in self.priors}

    def monitored_names(self) -> tuple[str, ...]:
        return ("num_changes", "log_likelihood", *self.probe_names, *sorted(self.shared_priors))

    def stored_dims(self) -> dict[str, tuple[str, ...]]:
        def own(name: str, prior: Any) -> tuple[str, ...]:
            return tuple(f"{name}_dim_{i}" for i in range(len(shape_of(prior))))

        return {
            "change_times": ("change",),
            **dict.fromkeys(self.probe_names, ("probe",)),
            **{f"{n}_at": ("probe", *own(n, prior)) for n, prior in self.priors.items()},
            **{name: ("segment", *own(name, prior)) for name, prior in self.priors.items()},
            **{name: own(name, prior) for name, prior in self.shared_priors.items()},
        }
