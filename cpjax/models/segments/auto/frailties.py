"""Whether a fleet's systems differ in their rates, and the factor on each."""

import math

import numpy as np
from scipy.special import ndtr

from cpjax.data import Fleet
from cpjax.data.times import Floats
from cpjax.models.segments.auto import pilot
from cpjax.models.segments.auto.records import (
    LIBERAL,
    STRICT,
    record_of,
    with_curve,
)
from cpjax.settings import Settings


def _mean_at_risk(data: Fleet, values: Floats) -> Floats:
    """Average a value of each system over those that were at risk at each failure."""

    def before(ages: Floats) -> Floats:
        order = np.argsort(ages)
        return np.append(0.0, np.cumsum(values[order]))[np.searchsorted(ages[order], data.times)]

    return (before(data.starts) - before(data.ends)) / data.at_risk(data.times)


def _systems_differ(data: Fleet, level: float) -> bool:
    """Test each system's failures against the number that the fleet's Nelson-Aalen curve expects.

    One test is for overdispersion. The others compare older systems with younger ones, which finds
    vintages even where few systems failed twice.
    """
    curve = np.append(0.0, np.cumsum(1 / data.at_risk(data.times)))
    first, last = (curve[np.searchsorted(data.times, x, "right")] for x in (data.starts, data.ends))
    counts, expected = np.array([len(each) for each in data.systems.values()]), last - first
    excess = counts - expected
    scores = [np.sum(excess**2 - counts) / math.sqrt(2 * np.sum(expected**2))]
    for ages in (first, last):
        # The variance is that of a log-rank test, among the systems at risk at each failure.
        means, squares = (_mean_at_risk(data, x) for x in (ages, ages**2))
        variance = np.sum(squares - means**2)
        scores.append(abs(ages @ excess) / math.sqrt(variance) - 0.5 if variance > 1e-6 else 0.0)
    return ndtr(-max(scores)) < level


def choose_frailties(data: Fleet, settings: Settings, *, is_asked: bool) -> Settings:
    """Give each system its own factor, if they differ.

    The factors are not shrunk together, since frailty that goes with age would then leave a part
    of itself to pass for a change.
    """
    settings = settings | {"frailties": None}
    level = LIBERAL if pilot.is_eventful(record_of(data, settings)) else STRICT
    if not is_asked and (len(data.systems) < 2 or not _systems_differ(data, level)):
        return {}
    counts, spans = np.array([len(each) for each in data.systems.values()]), data.ends - data.starts
    expected = spans
    for turn in range(8):
        factors = (counts + 0.01) / (expected * counts.sum() / expected.sum() + 0.01)
        settings["frailties"] = (factors * spans.sum() / (factors @ spans)).tolist()
        record = record_of(data, settings)
        if not turn and not pilot.is_eventful(record):
            break
        assert record.exposures is not None
        each = with_curve(record).means / record.exposures * (record.stops - record.starts)
        edges, totals = np.append(0.0, record.stops), np.append(0.0, np.cumsum(each))
        low, high = (
            np.interp((x - data.start) / data.duration, edges, totals)
            for x in (data.starts, data.ends)
        )
        expected = high - low
    return {"frailties": settings["frailties"]}
