"""A goodness-of-fit test of a fitted hazard: observed against expected failures, by range of age.

The failures in a range are roughly Poisson, with the hazard's integral over the time at risk as
their mean. The test is conservative, because the hazard was fitted to the same data.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, pdtr

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.numerics.statistics import spread_out
from cpjax.predictive.decisions import NUM_AGES
from cpjax.predictive.failures import Hazards
from cpjax.report.base import Report, withheld
from cpjax.report.lifetimes import curve_ages
from cpjax.report.text import show_number
from cpjax.report.ties import tied_failures
from cpjax.settings import Settings

# The significance level is strict because the warning tells the user not to rely on the fit.
_LEVEL = 0.001
# Observed and expected failures must also differ by this factor, since in a large sample even a
# harmless misfit is significant.
_MIN_RATIO = 1.5
# Every pair of cuts is tested. More cuts would find narrower misfits, at the price of a larger
# Bonferroni correction.
_MAX_CUTS = 12
# A cut lies this fraction of the way from a failure to the next, so that a spike of fitted hazard
# at a tie falls in the same range as the tied failures.
_JUST_AFTER = 0.05


class _Range(NamedTuple):
    """The worst-fitting range of ages, with a p-value corrected for the number of ranges tested."""

    p_value: float
    start: float
    stop: float
    observed: float
    expected: float


def misfit_report(
    groups: list[tuple[Lifetimes, Hazards]], remedy: str, boundaries: Floats | None = None
) -> Report:
    """Test each group of units against its fitted hazard, and warn if any fits badly.

    `remedy` ends the warning. If `boundaries` are given, the ranges of age are cut at those.
    """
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


def unless_misfit(report: Report, settings: Settings, remedy: str) -> Report:
    """Withhold the answer of a report that includes a failed `misfit_report`."""
    return withheld(
        report, settings, "misfit", f"This model's hazard does not fit the data. {remedy}"
    )


def _cuts(data: Lifetimes, boundaries: Floats | None) -> Floats:
    """Choose ages from 0 to the end that divide the failures about evenly."""
    ages, failures = tied_failures(data)
    if not len(ages):
        return np.array([0.0, data.end])
    ranks = 1 + spread_out(data.num_failures, _MAX_CUTS)
    indices = np.searchsorted(np.cumsum(failures), ranks)
    if boundaries is None:
        cuts = (ages + _JUST_AFTER * np.diff(ages, append=data.end))[indices]
    else:
        cuts = boundaries[
            np.minimum(np.searchsorted(boundaries, ages[indices]), len(boundaries) - 1)
        ]
    return np.unique([0.0, *np.minimum(cuts, data.end), data.end])


def _worst_range(data: Lifetimes, hazards: Hazards, boundaries: Floats | None) -> _Range:
    """Find the range between two cuts in which the number of failures is the most surprising."""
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
