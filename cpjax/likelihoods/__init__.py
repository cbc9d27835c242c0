"""The non-homogeneous Poisson process with change points, as pure JAX functions.

An `Intensity` is a parametric family of intensities. Six are built in, and listed in
`INTENSITIES`. A `Piecewise` gives a family its own parameters in each segment of time.
`log_likelihood` evaluates such a process on the `PaddedEvents` that `pad_events` makes from failure
times, and `simulate` draws events from it.

These functions need float64, so call them inside ``with jax.enable_x64(True):``.
"""

from cpjax.likelihoods.intensities import (
    CONSTANT,
    COX_LEWIS,
    INTENSITIES,
    LINEAR,
    LOG_LINEAR,
    MUSA_OKUMOTO,
    POWER_LAW,
    Intensity,
)
from cpjax.likelihoods.point_process import (
    PaddedEvents,
    Piecewise,
    log_likelihood,
    pad_events,
    simulate,
)

__all__ = [
    "CONSTANT",
    "COX_LEWIS",
    "INTENSITIES",
    "LINEAR",
    "LOG_LINEAR",
    "MUSA_OKUMOTO",
    "POWER_LAW",
    "Intensity",
    "PaddedEvents",
    "Piecewise",
    "log_likelihood",
    "pad_events",
    "simulate",
]
