import jax
import jax.numpy as jnp
from jax import Array

from cpjax import Events
from cpjax.kernels import KernelBuilder, adapt_step_sizes, random_walk
from cpjax.models import Model, Target


class DriftTarget(Target):
    """A Poisson process on (0, 1] whose log intensity is ``level + slope * t``."""

    count: Array | int
    total: Array | float  # of the failure times
    usual_level: float

    def log_prior(self, position: dict) -> Array:
        return -((position["level"] - self.usual_level) ** 2 + position["slope"] ** 2) / 2

    def log_likelihood(self, position: dict) -> Array:
        level, slope = position["level"], position["slope"]
        return self.count * level + self.total * slope - jnp.exp(level) * jnp.expm1(slope) / slope

    def sample_prior(self, rng_key: Array) -> dict:
        noise = jax.random.normal(rng_key, (2,))
        return {"level": self.usual_level + noise[0], "slope": noise[1]}

    def simulate(self, rng_key: Array, position: dict) -> tuple:
        rate, slope = jnp.exp(position["level"]), position["slope"]
        arrivals = jnp.cumsum(jax.random.exponential(rng_key, (50,)))
        is_seen = arrivals < rate * jnp.expm1(slope) / slope
        total = jnp.sum(jnp.log1p(arrivals * slope / rate) / slope, where=is_seen)
        return self.replace(count=is_seen.sum(), total=total), ~is_seen[-1]


walk = KernelBuilder(
    lambda target, _prepared, tuning: random_walk(target.logdensity, tuning["walk"]),
    tuning={"walk": 0.5},
    adapt=adapt_step_sizes({"walk": 0.3}),
    thin=10,
)


class Drift(Model):
    name = "drift"
    kernels = {"walk": walk}

    def target(self, data: Events, settings: dict) -> Target:
        total = sum((data.times - data.start) / data.duration)
        return DriftTarget(count=len(data), total=total, usual_level=4.0)

    def design(self, given: dict) -> Target:
        return DriftTarget(count=0, total=0.0, usual_level=1.0)
