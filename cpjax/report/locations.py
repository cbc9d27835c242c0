"""The places at which the posterior puts a change, over all numbers of changes.

The second change of one draw can be the third of another, so changes are matched by where they
lie. Each claims a share of the segments on its two sides. The point that most draws claim is a
location, and the changes that claim it are set aside before the next is sought.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Data, Lifetimes
from cpjax.data.times import Floats
from cpjax.report.lifetimes import spans_decades

MIN_PROBABILITY = 0.2

_CLAIM = 0.25  # of a segment; a half would merge rival modes that are far apart

Indices = NDArray[np.intp]


class Location(NamedTuple):
    """The share of the draws with a change here, which draws they are, and its time in each."""

    probability: float
    draws: Indices
    times: Floats


def locate_changes(data: Data, change_times: Floats) -> tuple[list[Location], float]:
    """The locations in order, and the mean number of changes elsewhere.

    `change_times` has a sorted row for each draw, padded with NaN.
    """
    # A change that is repeated, or at the end, alters nothing in the window.
    is_real = change_times < data.end - 1e-9 * data.duration
    is_real &= np.diff(change_times, prepend=-np.inf) > 0
    draw, times = np.nonzero(is_real)[0], change_times[is_real]
    places, first, last = _places(data, times)
    is_next = np.diff(draw) == 0
    before = np.append(first, np.where(is_next, places[:-1], first))[: len(draw)]
    after = np.append(np.where(is_next, places[1:], last), last)[: len(draw)]
    lows, highs = places - _CLAIM * (places - before), places + _CLAIM * (after - places)
    groups = _most_claimed(lows, highs, MIN_PROBABILITY * len(change_times))
    groups = _with_tails(groups, draw, places)
    locations = [Location(len(x) / len(change_times), draw[x], times[x]) for x in groups]
    locations.sort(key=lambda location: np.median(location.times))
    return locations, (len(times) - sum(map(len, groups))) / len(change_times)


def _places(data: Data, times: Floats) -> tuple[Floats, float, float]:
    """The times, the start and the end, on the scale on which nearness is judged."""
    if isinstance(data, Lifetimes) and spans_decades(data):
        youngest = data.failure_ages.min() / 10
        return np.log(times + youngest), np.log(youngest), np.log(data.end + youngest)
    return times, data.start, data.end


def _most_claimed(lows: Floats, highs: Floats, least: float) -> list[Indices]:
    """Groups of intervals that share a point, from the largest down to those of size `least`."""
    points = np.append(lows, highs)
    order = np.argsort(points, kind="stable")
    owners, signs = np.tile(np.arange(len(lows)), 2)[order], np.repeat([1, -1], len(lows))[order]
    is_free, groups = np.ones(len(lows), bool), []
    while is_free.any():
        claims = np.cumsum(signs * is_free[owners])
        if claims.max() < least:
            break
        point = points[order[np.argmax(claims)]]
        groups.append(np.flatnonzero(is_free & (lows <= point) & (point <= highs)))
        is_free[groups[-1]] = False
    return groups


def _with_tails(groups: list[Indices], draw: Indices, places: Floats) -> list[Indices]:
    """Each group takes, from draws that it lacks, a free change within one width of its own.

    Without these, the interval of a diffuse change would be cut short.
    """
    is_free, grown = np.ones(len(draw), bool), []
    for group in groups:
        is_free[group] = False
    for group in groups:
        low, middle, high = np.quantile(places[group], [0.025, 0.5, 0.975])
        near = np.flatnonzero(is_free & (places >= 2 * low - high) & (places <= 2 * high - low))
        near = near[~np.isin(draw[near], draw[group])]
        near = near[np.argsort(np.abs(places[near] - middle))]
        near = near[np.unique(draw[near], return_index=True)[1]]
        is_free[near] = False
        grown.append(np.append(group, near))
    return grown
