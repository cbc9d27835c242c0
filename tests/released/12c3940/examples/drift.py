import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax import Events
from cpjax.kernels import KernelBuilder, adapt_step_sizes, random_walk
from cpjax.models import Draws, Layer, Model, Panel, Report, Target
from cpjax.settings import Setting, real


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
    schema = {"usual_level": Setting(real, "The prior mean of the level", default=4.0)}

    def target(self, data: Events, settings: dict) -> Target:
        total = sum((data.times - data.start) / data.duration)
        return DriftTarget(count=len(data), total=total, usual_level=settings["usual_level"])

    def design(self, given: dict) -> Target:
        return DriftTarget(count=0, total=0.0, usual_level=given.get("usual_level", 1.0))

    def report(self, data: Events, settings: dict, target: Target, draws: Draws) -> Report:
        level, slope = draws["level"].reshape(-1, 1), draws["slope"].reshape(-1, 1)
        p_falling = float(np.mean(slope < 0))
        t = np.linspace(0, 1, 50)
        times = (data.start + t * data.duration).tolist()
        intensity = np.exp(level + slope * t) / data.duration
        low, median, high = np.quantile(intensity, [0.025, 0.5, 0.975], axis=0).tolist()
        layers = [
            Layer("band", times, low, high, label="95% interval"),
            Layer("line", times, median, label="median"),
        ]
        return Report(
            answer=[f"The intensity is falling with probability {p_falling:.3f}."],
            results={"p_falling": p_falling},
            panels=[Panel("Intensity", "time", "failures per unit of time", layers)],
        )
