"""Counts by period: as given, or from times that were rounded when they were recorded."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.settings import Settings

MAX_PERIODS = 250_000

_MANY_TIES = 0.05
_COARSE = 0.1  # of a mean gap
_MANY_PERIODS = 100
_CALENDAR = (1, 7, 14, 30, 91, 182, 365)  # days
_ROUNDING = 1e-6  # of a period


def default_resolution(data: Data) -> float:
    """A day, for dates with enough ties to pass for changes. Otherwise 0: times are exact."""
    if not isinstance(data, Events | Fleet) or not data.is_daily or data.duration > MAX_PERIODS:
        return 0.0
    max_tied = np.unique(data.times, return_counts=True)[1].max(initial=0)
    return float(max_tied >= 3 or data.num_ties > max(_MANY_TIES * len(data), 1))


def is_coarse(data: Events | Fleet) -> bool:
    """Whether the times are rounded to so much of a mean gap that many are tied."""
    has_many = data.num_ties > max(_MANY_TIES * len(data), 2)
    return has_many and data.precision * len(data) > _COARSE * data.duration


class Periods(NamedTuple):
    """The edges in the data's unit, and each period's failures and time at risk."""

    edges: Floats
    counts: Floats
    exposures: Floats

    @property
    def systems(self) -> Floats:
        """The exposure per unit of time: for a fleet, the mean number under observation."""
        return self.exposures / np.diff(self.edges)


def period_edges(data: Data, settings: Settings) -> Floats | None:
    """The edges of the periods, in the data's unit. None if the times are taken as exact."""
    if isinstance(data, Counts):
        size = len(data.counts)
    elif settings.get("resolution"):
        size = max(math.ceil(min(data.duration / settings["resolution"], 1e18) - _ROUNDING), 1)
    else:
        return None
    if size > MAX_PERIODS:
        raise InputError(f"There are {size:,} periods, and the limit is {MAX_PERIODS:,}.")
    if isinstance(data, Counts):
        return data.edges
    return np.append(data.start + settings["resolution"] * np.arange(size), data.end)


def period_of(times: Floats, edges: Floats) -> NDArray[np.intp]:
    """For even periods, the one that holds each time. A time on an edge ends its period."""
    owner = np.ceil((times - edges[0]) / (edges[1] - edges[0]) - _ROUNDING) - 1
    return np.clip(owner, 0, len(edges) - 2).astype(np.intp)


def periods(data: Events | Fleet | Counts, settings: Settings) -> Periods | None:
    """The failures by period. None if the times are taken as exact."""
    if (edges := period_edges(data, settings)) is None:
        return None
    if isinstance(data, Counts):
        return Periods(edges, data.counts, data.exposures)
    counts = 1.0 * np.bincount(period_of(data.times, edges), minlength=len(edges) - 1)
    observed = data.exposure_until(edges) if isinstance(data, Fleet) else edges
    return Periods(edges, counts, np.diff(observed))


def round_length(data: Data) -> str:
    """A round length, as text, that gives some tens of periods with a few failures each."""
    wanted = data.duration / min(max(data.num_failures / 4, 10), _MANY_PERIODS)
    if data.is_dated and 0.5 < wanted <= _CALENDAR[-1]:
        return str(next(days for days in _CALENDAR if days >= wanted))
    power = 10.0 ** math.floor(math.log10(wanted))
    return f"{next(step * power for step in (1, 2, 5, 10) if step * power >= wanted):g}"
