"""The posterior of a and b in the mean function ``a G(b t)``. See `cpjax.models.nhpp_growth`.

A position is a dict with ``log_expected``, ``log_detection`` (log b), and any parameter that the
likelihood adds. ``log_expected`` is the log of ``a G(b T)``, the expected count in a window of
length T. It replaces log a because the data fix it whatever b is, whereas log a and log b lie on a
curved ridge. That change of variables has a Jacobian of 1.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from cpjax.kernels.partition import Partition
from cpjax.models.nhpp_growth.means import FRACTION_LEFT
from cpjax.models.segments.target import RateTarget
from cpjax.numerics.random import normal, subkey
from cpjax.target import Target

Position = dict[str, Array]


class MeanFunctionTarget(Target):
    """The posterior of a Poisson growth model, in unconstrained coordinates.

    Attributes
    ----------
    process
        The same posterior as a `segments` target with no change point. It holds the data and the
        prior, with a as its rate and b as its shape.
    """

    process: RateTarget

    def _log_found(self, log_detection: Array) -> Array:
        """Return log G(b T), which for a finite total is the log fraction of faults found by T."""
        process = self.process
        return process.intensity.log_increment(jnp.zeros(()), process.end, jnp.exp(log_detection))

    def partition(self, position: Position) -> Partition[Any]:
        """Convert a position to that of `process`: a partition with a single segment."""
        log_detection, slots = position["log_detection"], self.process.max_changes + 1
        own = {
            "log_rate": position["log_expected"] - self._log_found(log_detection),
            "log_shape": log_detection,
        }
        return Partition(
            jnp.zeros((), int),
            jnp.append(0.0, jnp.full(slots, self.process.end)),
            {name: jnp.zeros(slots).at[0].set(value) for name, value in own.items()},
            {name: position[name] for name in self.process.shared_priors},
        )

    def log_prior(self, position: Position) -> Array:
        return self.process.log_prior(self.partition(position))

    def log_likelihood(self, position: Position) -> Array:
        return self.process.log_likelihood(self.partition(position))

    def sample_prior(self, rng_key: Array) -> Position:
        drawn = self.process.sample_prior(rng_key)
        own = drawn.segment(jnp.zeros((), int))
        return drawn.shared | {
            "log_expected": own["log_rate"] + self._log_found(own["log_shape"]),
            "log_detection": own["log_shape"],
        }

    def initial_position(self, rng_key: Array) -> Position:
        """Start with a curve that bends within the window, as a vague prior's draws underflow."""
        position = self.sample_prior(subkey(rng_key, 0))
        for_size, for_detection = normal(subkey(rng_key, 1), (2,))
        prior = self.process.priors["log_rate"].gamma
        return position | {
            "log_expected": jnp.log(prior.shape / prior.rate) + for_size,
            "log_detection": for_detection - jnp.log(self.process.end),
        }

    def simulate(self, rng_key: Array, position: Position) -> tuple[Self, Array]:
        process, fits = self.process.simulate(rng_key, self.partition(position))
        return self.replace(process=process), fits

    def observe(self, position: Position) -> dict[str, Array]:
        process, partition = self.process, self.partition(position)
        size, detection = (jnp.exp(partition.params[n][0]) for n in ("log_rate", "log_shape"))
        now = size * jnp.exp(process.intensity.log_intensity(process.end, detection))
        observed = process.values(partition.shared) | {
            "size": size,
            "detection_rate": detection / process.time_scale,
            "current_rate": now / process.time_scale,
            "log_likelihood": process.log_likelihood(partition) + process.log_unit_jacobian,
        }
        if fraction_left := FRACTION_LEFT.get(process.intensity):
            observed["expected_left"] = size * fraction_left(detection * process.end)
        return observed
