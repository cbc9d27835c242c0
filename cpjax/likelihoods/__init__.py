"""Pure functions of parameters and data."""

from cpjax.likelihoods.intensities import (
    CONSTANT,
    COX_LEWIS,
    INTENSITIES,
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
    "MUSA_OKUMOTO",
    "POWER_LAW",
    "Intensity",
    "PaddedEvents",
    "Piecewise",
    "log_likelihood",
    "pad_events",
    "simulate",
]
