"""The evidence of a model with a few real parameters, by importance sampling."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from cpjax.approximations.student_t import fit_student_t, weighted_draws
from cpjax.target import Target


class Evidence(NamedTuple):
    """log p(data), as a density in the time unit of the data, and an estimate of its error."""

    log_evidence: float
    error: float

    @classmethod
    def from_log_weights(cls, logs: NDArray[np.floating]) -> Self:
        """From the weights of independent draws. The error is the standard error of the log."""
        weights = np.exp(logs - logs.max())
        error = weights.std() / weights.mean() / math.sqrt(len(logs))
        return cls(float(logs.max() + np.log(weights.mean())), float(error))


@partial(jax.jit, static_argnums=1)
def _log_weights(target: Target, count: int) -> Array:
    key = jax.random.key(1)
    fit = fit_student_t(target.logdensity, target.initial_position, 512, 16)
    return weighted_draws(key, target.logdensity, fit, target.initial_position(key), count)[1]


def importance_evidence(target: Target, log_jacobian: float, count: int) -> Evidence:
    """From `count` draws of a fitted Student t. `log_jacobian` leads to the data's unit."""
    return Evidence.from_log_weights(np.asarray(_log_weights(target, count)) + log_jacobian)
