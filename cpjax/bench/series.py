"""The data sets of the benchmark suite, most of which are simulated.

The stored answers hold only for these exact values. So they are drawn with `RandomState`, whose
streams NumPy keeps the same in every version.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import RandomState

from cpjax.data import Counts, Events, Lifetimes, Measurements, load

FIVE_CHANGES = (0.14, 0.31, 0.5, 0.68, 0.85)


def stepped_events(size: int, changes: Sequence[float], levels: Sequence[float]) -> Events:
    """Simulate `size` events on (0, 1], whose rate is in proportion to each level in turn."""
    edges = np.concatenate([[0], changes, [1]])
    expected = np.append(0, np.cumsum(np.array(levels) * np.diff(edges)))
    arrivals = np.sort(RandomState(0).uniform(0, expected[-1], size))
    return Events(np.interp(arrivals, expected, edges), end=1.0)


def five_changes(size: int) -> Events:
    """Events whose rate changes about twofold at each of the `FIVE_CHANGES`."""
    return stepped_events(size, FIVE_CHANGES, (1.0, 2.0, 1.2, 0.6, 1.5, 0.8))


def many_changes(size: int, num_changes: int) -> Events:
    """Events whose rate goes up and down threefold, at uneven intervals."""
    ends = np.cumsum(RandomState(1).gamma(8, size=num_changes + 1))
    levels = 3.0 ** (np.arange(num_changes + 1) % 2)
    return stepped_events(size, (ends[:-1] / ends[-1]).tolist(), levels.tolist())


def burst() -> Events:
    """A steady series of 2,000 events, with 16 more in a thousandth of its window."""
    generator = RandomState(2)
    times = np.append(generator.uniform(0, 1, 2000), generator.uniform(0.6, 0.601, 16))
    return Events(np.sort(times), end=1.0)


def two_modes() -> Events:
    """A rise and a fall that are nearly mirror images, so that one change could be at either."""
    half = stepped_events(600, [0.6], [1.0, 2.0]).times / 2
    return Events(np.sort(np.concatenate([half, 1 - half, [0.1]])), end=1.0)


def coal_in_years() -> Events:
    """The coal-mining data with times in years, counting 1 January 1851 as day 1."""
    return Events((load("coal").times + 1) / 365.25, end=112)


def pass_rates() -> Counts:
    """The failures among 40 units in each of 60 lots, with two changes in their probability."""
    counts = RandomState(3).binomial(40, np.repeat([0.1, 0.17, 0.08], [25, 15, 20]))
    return Counts(counts, np.arange(1, 61), trials=np.full(60, 40))


def measurements() -> Measurements:
    """400 readings with three shifts, of about their standard deviation or less."""
    return Measurements(RandomState(4).normal(np.repeat([0, 1, 0.4, 1.2], [120, 80, 60, 140])))


def under_load() -> Measurements:
    """200 readings whose slope in a covariate doubles."""
    load, noise = RandomState(6).normal(size=(2, 200))
    return Measurements(np.repeat([1, 2], [120, 80]) * load + noise, covariates={"load": load})


def lifetimes() -> Lifetimes:
    """500 units whose hazard falls at age 1 and rises at age 6, censored at age 10."""
    ages = np.interp(RandomState(5).exponential(size=500), [0, 0.2, 0.6, 90.6], [0, 1, 6, 756])
    return Lifetimes(np.minimum(ages, 10.0), ages < 10)
