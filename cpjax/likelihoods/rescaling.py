"""Rescaled time, ``(t - start) / time_scale``, on which priors are stated."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from cpjax.data import Events, Fleet
from cpjax.data.times import Floats
from cpjax.errors import InputError


def rescaled_end(duration: float, time_scale: float) -> float:
    """The end of the window."""
    end = duration / time_scale
    if not 1e-100 < end < 1e100:
        raise InputError(f"The window is {end:g} long on the prior's clock: change time_scale.")
    return end


def rescaled_times(data: Events | Fleet, time_scale: float) -> tuple[Floats, float]:
    """The failure times and the end of the window, as ``(t - start) / time_scale``."""
    end = rescaled_end(data.duration, time_scale)
    return (data.times - data.start) / time_scale, end


def is_at_one(log_times: ArrayLike) -> NDArray[np.bool_]:
    """Which times are 1 but for rounding. A power law of any shape passes through that point."""
    return np.abs(np.asarray(log_times)) < 1e-10


def log_unit_jacobian(num_failures: Array | float, time_scale: Array | float) -> Array:
    """What to add to a log density of rescaled failure times, to have it in the data's unit."""
    return -num_failures * jnp.log(time_scale)
