import jax
import jax.numpy as jnp
import numpy as np

from cpjax import Measurements, SegmentLikelihood
from cpjax.priors import LogNormalPrior


def prior(data: Measurements, settings: dict) -> dict:
    typical = float(np.median(data.values))
    return {"scale": LogNormalPrior(np.log(typical), 1.0), "shape": LogNormalPrior(0.5, 0.5)}


def log_density(params: dict, repair: dict) -> jax.Array:
    log_power = params["shape"] * jnp.log(repair["value"] / params["scale"])
    return jnp.log(params["shape"] / repair["value"]) + log_power - jnp.exp(log_power)


def simulate(rng_key: jax.Array, params: dict, repair: dict) -> dict:
    return {"value": params["scale"] * jax.random.exponential(rng_key) ** (1 / params["shape"])}


weibull = SegmentLikelihood(
    "weibull", prior=prior, log_density=log_density, simulate=simulate, level="scale"
)
