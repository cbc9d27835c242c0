"""Counts by period: as given, or from times that were rounded when they were recorded."""

import math

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.settings import Settings

MAX_PERIODS = 250_000

_MANY_TIES = 0.05
_ROUNDING = 1e-6  # of a period


def default_resolution(data: Data) -> float:
    """A day, for dates with enough ties to pass for changes. Otherwise 0: times are exact."""
    if not isinstance(data, Events | Fleet) or not data.is_daily or data.duration > MAX_PERIODS:
        return 0.0
    max_tied = np.unique(data.times, return_counts=True)[1].max(initial=0)
    return float(max_tied >= 3 or data.num_ties > max(_MANY_TIES * len(data), 1))


def periods(data: Data, settings: Settings) -> tuple[Floats, Floats] | None:
    """The edges in the data's unit, and the counts. None if the times are taken as exact."""
    if isinstance(data, Counts):
        size = len(data.counts)
    elif isinstance(data, Events | Fleet) and settings["resolution"]:
        size = max(math.ceil(min(data.duration / settings["resolution"], 1e18) - _ROUNDING), 1)
    else:
        return None
    if size > MAX_PERIODS:
        raise InputError(f"There are {size:,} periods, and the limit is {MAX_PERIODS:,}.")
    if isinstance(data, Counts):
        return data.edges, data.counts
    edges = np.append(data.start + settings["resolution"] * np.arange(size), data.end)
    owner = np.ceil((data.times - data.start) / settings["resolution"] - _ROUNDING) - 1
    return edges, 1.0 * np.bincount(np.clip(owner, 0, size - 1).astype(int), minlength=size)


def period_edges(data: Data, settings: Settings) -> Floats | None:
    """The edges of `periods`."""
    found = periods(data, settings)
    return None if found is None else found[0]
