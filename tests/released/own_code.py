"""A user's own code, with which a release stored a fit and a sweep. Never edit it."""

import jax
import numpy as np

import cpjax
from cpjax import priors

waits = cpjax.SegmentLikelihood(
    "waits",
    prior=lambda data, settings: {"mean": priors.LogNormalPrior(0.0, 2.0)},
    log_density=lambda p, y: jax.scipy.stats.expon.logpdf(y["value"], scale=p["mean"]),
    simulate=lambda key, p, y: {"value": p["mean"] * jax.random.exponential(key)},
)


def steady(seed):
    gaps = jax.random.exponential(jax.random.key(seed), (25,))
    return cpjax.Events(np.cumsum(gaps)), {"ratio": 1.0}


def covers(fit, truth):
    low, high = np.quantile(fit.posterior["ratio"], [0.025, 0.975])
    return {"covers": float(low < truth["ratio"] < high)}
