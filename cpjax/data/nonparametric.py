"""What lifetimes say with no model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.lifetimes import Lifetimes
from cpjax.data.times import Floats


def kaplan_meier(data: Lifetimes, rows: Any = slice(None)) -> tuple[Floats, NDArray[Any]]:
    """The ages of failures, and the product-limit estimate of survival just after each."""
    times, entry, units = data.times[rows], data.entry[rows], data.count[rows]
    failed = data.event[rows] & (units > 0)
    failed_at, owner = np.unique(times[failed], return_inverse=True)

    def before(values: Floats) -> Floats:
        order = np.argsort(values)
        return np.append(0, np.cumsum(units[order]))[np.searchsorted(values[order], failed_at)]

    failures = np.bincount(owner, units[failed], len(failed_at))
    return failed_at, np.cumprod(1 - failures / (before(entry) - before(times)))


def rising_z_score(data: Lifetimes) -> float:
    """Laplace's test on the total time at risk, in which a constant hazard fails uniformly."""
    ages, leaving = np.append(data.times, data.entry), np.append(data.count, -data.count)
    order = np.argsort(ages)
    at_risk = -np.cumsum(leaving[order])[:-1]
    spent = np.interp(
        data.times, ages[order], np.append(0, np.cumsum(at_risk * np.diff(ages[order])))
    )
    excess = (data.count * data.event) @ (spent / data.exposure - 0.5)
    return float(excess * np.sqrt(12 / max(data.num_failures, 1)))
