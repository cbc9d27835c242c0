"""Failures counted by period: as given, or from times that were rounded when recorded.

Under the setting `resolution`, period i is `(start + i resolution, start + (i + 1) resolution]`,
except that the last one stops at the end of the window. Counts keep their own edges, and so are
joined into the nearest whole number of periods. Lifetimes are counted between their `inspections`.

A period's exposure includes the factors of any cycles, and of a fleet's frailties.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.cycles import cyclic_time, effects_at
from cpjax.settings import Settings

# The limit bounds the memory and time that a mistakenly fine `resolution` could take.
MAX_PERIODS = 250_000

# Ties can pass for changes once this fraction of the failures are tied, or this many share one
# time. Lower limits would treat the odd coincidence as rounding.
_MANY_TIES, _MANY_AT_ONE_TIME = 0.05, 3
# Rounding is coarse above this fraction of a mean gap. Finer rounding explains few ties.
_COARSE = 0.1
# A suggested period holds about this many failures, so that counts can show their dispersion. The
# bounds keep enough periods to place a change, and few enough to fit quickly.
_FAILURES_PER_PERIOD = 4
_FEW_PERIODS, _MANY_PERIODS = 10, 100
# The round lengths for dated data, in days: from a day, through a month, to a year.
_CALENDAR = (1, 7, 14, 30, 91, 182, 365)
# A time within this fraction of a period past an edge counts as on the edge. That absorbs
# floating-point error, and is too small to move a real time.
_ROUNDING = 1e-6


def default_resolution(data: Data) -> float:
    """Return one day for dates with enough ties to pass for changes, or else 0 for exact times."""
    if not isinstance(data, Events | Fleet) or not data.is_daily or data.duration > MAX_PERIODS:
        return 0.0
    max_tied = np.unique(data.times, return_counts=True)[1].max(initial=0)
    return float(max_tied >= _MANY_AT_ONE_TIME or data.num_ties > max(_MANY_TIES * len(data), 1))


def is_coarse(data: Events | Fleet) -> bool:
    """Return whether many times are tied, and their rounding is large beside the mean gap."""
    has_many = data.num_ties > max(_MANY_TIES * len(data), 2)
    return has_many and data.precision * len(data) > _COARSE * data.duration


class Periods(NamedTuple):
    """The edges of the periods in the data's unit, and each period's failures and time at risk."""

    edges: Floats
    counts: Floats
    exposures: Floats

    @property
    def systems(self) -> Floats:
        """The exposure per unit of time: for a fleet, the mean number under observation."""
        return self.exposures / np.diff(self.edges)


def period_edges(data: Data, settings: Settings) -> Floats | None:
    """Return the edges of the periods in the data's unit, or None if times are taken as exact."""
    if settings.get("inspections"):
        ages = np.unique(settings["inspections"])
        return np.concatenate([[0.0], ages[ages < data.end], [data.end]])
    if isinstance(data, Counts):
        size = len(data.counts)
    elif settings.get("resolution"):
        # The cap keeps the ratio finite, so that an absurd resolution reaches the error below.
        size = max(math.ceil(min(data.duration / settings["resolution"], 1e18) - _ROUNDING), 1)
    else:
        return None
    if size > MAX_PERIODS:
        raise InputError(f"There are {size:,} periods, and the limit is {MAX_PERIODS:,}.")
    if isinstance(data, Counts):
        joined = round(min((settings.get("resolution") or 0) / np.median(data.lengths), size))
        return np.append(data.edges[: -1 : max(joined, 1)], data.end)
    return np.append(data.start + settings["resolution"] * np.arange(size), data.end)


def period_of(times: Floats, edges: Floats) -> NDArray[np.intp]:
    """Return the index of the period that holds each time. A time on an edge ends one."""
    return np.searchsorted(edges[1:-1] + _ROUNDING * np.diff(edges)[1:], times)


def frailties(data: Fleet, settings: Settings) -> Floats:
    """Return the factor on the intensity of each system of a fleet."""
    factors = settings.get("frailties") or [1.0] * len(data.ends)
    if factors is True:
        raise InputError(
            "Only a fit under the default prior and kernel estimates frailties. Give a list."
        )
    if len(factors) != len(data.ends):
        raise InputError(f"frailties needs a number for each of the {len(data.ends):,} systems.")
    return np.array(factors)


def at_risk(data: Fleet | Lifetimes, settings: Settings) -> tuple[Floats, Floats]:
    """Return the edges and the heights of the step function that counts the units at risk."""
    if isinstance(data, Fleet):
        starts, ends, weights = data.starts, data.ends, frailties(data, settings)
    else:
        starts, ends, weights = data.entry, np.minimum(data.times, data.end), data.count
    edges, places = np.unique(np.concatenate([[data.start], starts, ends]), return_inverse=True)
    steps = np.bincount(places[1:], np.append(weights, -weights), len(edges))
    # Rounding error would leave a trace of exposure in a gap between the units' windows.
    heights = np.cumsum(steps)[:-1]
    return edges, np.where(heights > 1e-9, heights, 0.0)


def exposure_until(data: Events | Fleet | Lifetimes, settings: Settings, times: Floats) -> Floats:
    if isinstance(data, Events):
        return cyclic_time(data, settings, data.start, times - data.start)
    edges, heights = at_risk(data, settings)
    totals = np.cumulative_sum(heights * np.diff(edges), include_initial=True)
    return np.interp(times, edges, totals)


def between(data: Events | Fleet | Lifetimes, settings: Settings, edges: Floats) -> Periods:
    """Count the failures between any edges."""
    weights = data.count * data.event if isinstance(data, Lifetimes) else None
    counts = 1.0 * np.bincount(period_of(data.times, edges), weights, len(edges) - 1)
    return Periods(edges, counts, np.diff(exposure_until(data, settings, edges)))


def _inspected(data: Lifetimes, settings: Settings, edges: Floats) -> Periods:
    """Count the failures that each inspection found, with the time that units were at risk.

    A unit that fails in a period with the cumulative hazard x lasts, on average, for the fraction
    1 / x - 1 / (e^x - 1) of it. With that exposure, a Poisson count has the same maximum as the
    binomial likelihood, and nearly the same curvature.
    """
    _, counts, exposures = between(data, settings, edges)
    units = np.maximum(exposures / np.diff(edges), counts) + 0.5
    x = np.maximum(-np.log1p(-counts / units), 1e-4)
    period = period_of(data.times, edges)
    unseen = data.count * data.event * (data.times - np.maximum(edges[period], data.entry))
    lost = np.bincount(period, unseen, len(counts)) * (1 - 1 / x + 1 / np.expm1(x))
    return Periods(edges, counts, exposures - lost)


def periods(data: Events | Fleet | Counts | Lifetimes, settings: Settings) -> Periods | None:
    """Count the failures by period, or return None if their times are taken as exact."""
    if (edges := period_edges(data, settings)) is None:
        return None
    if not isinstance(data, Counts):
        return (_inspected if settings.get("inspections") else between)(data, settings, edges)  # pyright: ignore
    exposures = data.exposures * np.exp(effects_at(data, settings, data.observations()[0]))
    firsts = np.searchsorted(data.edges, edges[:-1])
    return Periods(edges, *(np.add.reduceat(x, firsts) for x in (data.counts, exposures)))


def round_length(data: Data) -> str:
    """Suggest a round period length, as text, for some tens of periods of a few failures each."""
    ideal = data.duration / min(
        max(data.num_failures / _FAILURES_PER_PERIOD, _FEW_PERIODS), _MANY_PERIODS
    )
    if data.is_dated and 0.5 < ideal <= _CALENDAR[-1]:
        return str(next(days for days in _CALENDAR if days >= ideal))
    power = 10.0 ** math.floor(math.log10(ideal))
    return f"{next(step * power for step in (1, 2, 5, 10) if step * power >= ideal):g}"
