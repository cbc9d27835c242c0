"""The evidence of a model with a few real parameters, by importance sampling."""

import math
from functools import partial

import jax
import numpy as np
from jax import Array

from cpjax.kernels.ellipse import fit_ellipse, weighted_draws
from cpjax.models.base import Evidence, Target


@partial(jax.jit, static_argnums=1)
def _log_weights(target: Target, count: int) -> Array:
    key = jax.random.key(1)
    ellipse = fit_ellipse(target.logdensity, target.initial_position, 512, 16)
    return weighted_draws(key, target.logdensity, ellipse, target.initial_position(key), count)[1]


def importance_evidence(target: Target, log_jacobian: float, count: int) -> Evidence:
    """From `count` draws of a fitted ellipse. `log_jacobian` leads from the clock to the data."""
    logs = np.asarray(_log_weights(target, count))
    weights = np.exp(logs - logs.max())
    error = weights.std() / weights.mean() / math.sqrt(count)
    return Evidence(float(logs.max() + np.log(weights.mean()) + log_jacobian), float(error))
