"""Does a fitted hazard plainly miss the lifetimes, over some range of ages?

The failures in a range are roughly Poisson, with the hazard's integral over the time at risk as
their mean. A fit to the same data makes this test conservative.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, pdtr

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.numerics.statistics import spread_out
from cpjax.predictive.decisions import NUM_AGES
from cpjax.predictive.failures import Hazards
from cpjax.report.base import Report
from cpjax.report.lifetimes import curve_ages
from cpjax.report.text import show_number
from cpjax.report.ties import tied_failures

_LEVEL = 0.001
_MIN_RATIO = 1.5  # a large sample makes any slight misfit sure
_MAX_CUTS = 12
_JUST_AFTER = 0.05  # of the way to the next failure, to take in a spike of hazard on a tie


class _Range(NamedTuple):
    """The worst range of ages, with a p-value that allows for the search."""

    p_value: float
    start: float
    stop: float
    observed: float
    expected: float


def misfit_report(
    groups: list[tuple[Lifetimes, Hazards]], remedy: str, boundaries: Floats | None = None
) -> Report:
    """A warning if the hazard of any group misses its units. Ranges end on any `boundaries`."""
    worst = min(_worst_range(data, hazards, boundaries) for data, hazards in groups)
    p_value = min(len(groups) * worst.p_value, 1.0)
    results = {"misfit": {"is_found": p_value < _LEVEL, "p_value": p_value}}
    if p_value >= _LEVEL:
        return Report([], results=results)
    among = " in one group of like units" if len(groups) > 1 else ""
    warning = (
        f"The model does not fit these lifetimes: from age {worst.start:.3g} to {worst.stop:.3g}"
        f"{among} it expects {show_number(worst.expected)} failures, and there were "
        f"{worst.observed:,.0f}. Do not rely on its reliabilities or its burn-in. {remedy}"
    )
    return Report([], results=results, warnings=[warning])


def _cuts(data: Lifetimes, boundaries: Floats | None) -> Floats:
    """Ages from 0 to the end, that part the failures about evenly."""
    ages, failures = tied_failures(data)
    if not len(ages):
        return np.array([0.0, data.end])
    ranks = 1 + spread_out(data.num_failures, _MAX_CUTS)
    chosen = np.searchsorted(np.cumsum(failures), ranks)
    if boundaries is None:
        cuts = (ages + _JUST_AFTER * np.diff(ages, append=data.end))[chosen]
    else:
        cuts = boundaries[
            np.minimum(np.searchsorted(boundaries, ages[chosen]), len(boundaries) - 1)
        ]
    return np.unique([0.0, *np.minimum(cuts, data.end), data.end])


def _worst_range(data: Lifetimes, hazards: Hazards, boundaries: Floats | None) -> _Range:
    cuts = _cuts(data, boundaries)
    grid = np.sort(
        np.append(cuts[1:], curve_ages(data)[spread_out(NUM_AGES, NUM_AGES + 1 - len(cuts))])
    )
    grid, curve = np.append(0.0, grid), np.append(0.0, np.median(hazards(grid)[1], axis=0))
    entered, left, at_cuts = (np.interp(x, grid, curve) for x in (data.entry, data.times, cuts))
    expected = [data.count @ (np.minimum(left, x) - np.minimum(entered, x)) for x in at_cuts]
    observed = [(data.count * data.event) @ (data.times <= age) for age in cuts]
    first, last = np.triu_indices(len(cuts), 1)
    seen, mean = (np.take(x, last) - np.take(x, first) for x in (observed, expected))
    mean = np.maximum(mean, 0.0)
    too_many = np.where(seen > _MIN_RATIO * mean, gammainc(np.maximum(seen, 1), mean), 1.0)
    too_few = np.where(mean > _MIN_RATIO * seen, pdtr(seen, mean), 1.0)
    i = int(np.argmin(p_values := np.minimum(too_many, too_few)))
    p_value = float(2 * len(p_values) * p_values[i])
    return _Range(p_value, float(cuts[first[i]]), float(cuts[last[i]]), seen[i], mean[i])
