"""The model `hierarchical`: log shapes that scatter independently about a common mean."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.kernels import Kernel, KernelBuilder, adapt_step_sizes, gibbs, sequence
from cpjax.kernels.base import Info, Tuning, accept, stateless
from cpjax.kernels.chain import count_sites
from cpjax.models.per_failure import summary
from cpjax.models.per_failure.kernels import (
    HMC_ACCEPTANCE,
    WALK_ACCEPTANCE,
    conjugate_draws,
    hmc,
    one_at_a_time,
    shape_walk,
)
from cpjax.models.per_failure.model import SHAPE_SETTINGS, VARIANCE_PRIOR, ShapeModel
from cpjax.models.per_failure.target import (
    LOG_VARIANCE_SCALE,
    Links,
    Position,
    ShapeTarget,
    log_normal,
)
from cpjax.numerics.random import normal, subkey, uniform_array
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.report.base import Report
from cpjax.settings import Setting, Settings, normal_pair

# Each leapfrog step costs a gradient. The non-centred log shapes are nearly independent and need
# few, but with half as many as this the location of a long series mixes too slowly.
_LEAPFROG_STEPS = 12


class HierarchicalTarget(ShapeTarget):
    """The posterior in which ``log beta_i ~ N(phi, sigma^2)``, independently.

    The position's ``location``, phi, is N(mu, tau^2).

    Attributes
    ----------
    location_mean, location_variance
        The prior's mu and tau^2.
    """

    location_mean: Array | float
    location_variance: Array | float

    def links(self, position: Position) -> Links:
        ones = jnp.ones(self.is_live.shape)
        return Links(position["location"] * ones, 0.0, position["log_variance"] / 2 * ones)

    def log_hyperprior(self, position: Position) -> Array:
        sd = jnp.sqrt(self.location_variance)
        return log_normal((position["location"] - self.location_mean) / sd, jnp.log(sd))

    def sample_hyperprior(self, rng_key: Array, log_variance: Array) -> Position:
        return {"location": self.location_mean + jnp.sqrt(self.location_variance) * normal(rng_key)}

    def starting_hyperparameters(self, rng_key: Array, log_variance: Array) -> Position:
        return {"location": jnp.zeros(())}

    def redraw_location(self, rng_key: Array, position: Position) -> Position:
        """Draw the location, phi, from its normal full conditional."""
        shape_precision = jnp.exp(-position["log_variance"])
        precision = 1 / self.location_variance + self.intervals.num_live * shape_precision
        total = jnp.sum(position["path"], where=self.is_live)
        mean = (self.location_mean / self.location_variance + total * shape_precision) / precision
        return position | {"location": mean + normal(rng_key) / jnp.sqrt(precision)}

    def standard_scales(self) -> dict[str, Array | float]:
        spread = 1 / jnp.sqrt(self.intervals.num_live)
        # Both hyperparameters narrow as 1 / sqrt(n). The variance is several times less well
        # determined than the mean, because each shape rests on about one failure.
        of_variance = jnp.minimum(5 * spread, LOG_VARIANCE_SCALE)
        return {"path": 1.0, "location": spread, "log_variance": of_variance}

    def observe(self, position: Position) -> dict[str, Array]:
        return super().observe(position) | {"location": position["location"]}


def _published(target: HierarchicalTarget, _prepared: None, tuning: Tuning) -> Kernel:
    """The paper's Metropolis-within-Gibbs sweep."""
    location = gibbs(target.redraw_location, "location")
    return sequence(conjugate_draws(target), location, shape_walk(target, tuning["shape"]))


def _shapes_from_prior(target: HierarchicalTarget) -> Kernel:
    """An independence proposal of each shape from its prior, which reaches both of its modes."""

    def move(rng_key: Array, position: Position) -> tuple[Position, Info]:
        path = position["path"]
        site = target.chain(position).site
        everywhere = slice(None)
        proposed = target.links(position).path(normal(subkey(rng_key, 0), path.shape))
        log_ratio = site(everywhere, proposed) - site(everywhere, path)
        is_accepted, info = accept(uniform_array(rng_key, path.shape), log_ratio)
        path = jnp.where(is_accepted, proposed, path)
        return position | {"path": path}, {"fresh shape": count_sites(info, target.is_live)}

    return stateless(move)


def _tuned(target: HierarchicalTarget, _prepared: None, tuning: Tuning) -> Kernel:
    """HMC, then the published sweep, then an independence proposal for each shape."""
    sweep = _published(target, None, tuning)
    return sequence(
        hmc(target, tuning["glide"], _LEAPFROG_STEPS), sweep, _shapes_from_prior(target)
    )


published = one_at_a_time(_published)
tuned = KernelBuilder(
    _tuned,
    tuning={"shape": 2.0, "glide": 0.3},
    adapt=adapt_step_sizes({"shape": WALK_ACCEPTANCE, "glide": HMC_ACCEPTANCE}),
    chains=16,
    thin=2,
    check_size=(6000, 1, 20),
)


class Hierarchical(ShapeModel):
    """A new shape after every failure, drawn about a common level.

    The likelihood and the priors of M and sigma^2 are in the docstring of this package. As in
    Ruggeri and Sivaganesan (2005), section 3.2,

        log beta_i ~ N(phi, sigma^2), independently
        phi        ~ N(mu, tau^2)

    where (mu, tau^2) is `location_prior`.
    """

    name = "hierarchical"
    kernels = {"tuned": tuned, "published": published}
    schema = SHAPE_SETTINGS | {
        "variance_prior": replace(VARIANCE_PRIOR, default=(2.0, 0.2)),
        "location_prior": Setting(
            normal_pair, "The normal prior of the mean log shape", default=(0.0, 1.0)
        ),
    }

    def make_target(self, settings: Settings, **shared: Any) -> ShapeTarget:
        mean, variance = settings["location_prior"]
        return HierarchicalTarget(location_mean=mean, location_variance=variance, **shared)

    def report(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return summary.hierarchical(data, settings, draws)

    def next_log_shapes(
        self, settings: Settings, chosen: Subsample, generator: Generator
    ) -> Iterator[Floats]:
        while True:
            yield generator.normal(chosen["location"], np.sqrt(chosen["variance"]))
