"""The placeholder data of the test problems, in whose windows the kernel checks simulate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpjax.data.base import Data, TimedData
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.numerics.padding import padded_length
from cpjax.partition import SegmentLikelihood
from cpjax.partition.likelihoods.poisson.grouping import MAX_PERIODS
from cpjax.partition.likelihoods.rates import RateLikelihood
from cpjax.settings import Settings

# A check simulates thousands of data sets, so these sizes trade its time against the faults that
# only longer series reveal. Each capacity is a padded length, and lies well above the expected
# number of failures so that few simulated series overflow.
_LARGER_SIZE = 300
LARGER_CAPACITY = 512
_CAPACITY_FOR_EVENTS = 64
# An example of fixed size is padded to one of these lengths, with at least two entries to spare.
_EXAMPLE_LENGTHS = (16, 32, 48, 64)
_MAX_EXAMPLE_SIZE = 62
# The Gamma shapes of the larger problem's priors on rates and shapes. They are large so that the
# segments are alike, which leaves the number of changes in doubt and so exercises the jumps.
_RATE_CONCENTRATION, _SHAPE_CONCENTRATION = 8.0, 40.0

# No window has length 1, so that a forgotten factor of its length changes the result.
_ENDS = [0.2, 0.3, 0.7, 1.0, 1.1, 1.6, 2.0]
_SYSTEMS = [Events([], end=1.2), Events([], end=2.0, start=0.5), Events([], end=1.2)]
_FAILURE_WINDOWS: dict[str, Data] = {
    Events.kind: Events([], end=2.0),
    Fleet.kind: Fleet(_SYSTEMS),
    Counts.kind: Counts([0] * 7, _ENDS),
    Lifetimes.kind: Lifetimes([1, 2] * 8, [0] * 16, entry=[0, 0, 0, 0.8] * 4),
}
# A likelihood's prior may depend on the data, so these hold ordinary positive values.
_EXAMPLES: dict[str, Data] = {
    Events.kind: Events(_ENDS, end=2.5),
    Fleet.kind: Fleet([Events(_ENDS[:4], end=1.2), Events(_ENDS[3:], end=2.0, start=0.5)]),
    Counts.kind: Counts([2, 0, 3, 1, 5, 4, 6], _ENDS, trials=[9, 3, 12, 5, 10, 8, 11]),
    Measurements.kind: Measurements(
        [1.2, 0.7, 1.9, 1.1, 0.9, 2.6, 3.4, 2.2, 2.9, 1.6],
        [0.1, 0.2, 0.5, 0.6, 0.9, 1.1, 1.2, 1.5, 1.9, 2.0],
    ),
}


def example_data(likelihood: SegmentLikelihood, kind: str) -> tuple[Data, int]:
    """The data of a likelihood's test problem, and the length that they are padded to."""
    if isinstance(likelihood, RateLikelihood):
        data = _FAILURE_WINDOWS[kind]
    else:
        own = likelihood.example
        data = own if own is not None and own.kind == kind else _EXAMPLES.get(kind)
    if data is None:
        raise InputError(
            f"To be checked on {kind}, the likelihood {likelihood.name!r} needs an example: a data "
            "set of about ten observations."
        )
    if isinstance(data, TimedData | Lifetimes) or (boundaries := data.boundaries()) is None:
        return data, _CAPACITY_FOR_EVENTS
    size = max(len(data.observations()[0]), len(boundaries) - 1)
    if size > _MAX_EXAMPLE_SIZE:
        raise InputError(
            f"The example of the likelihood {likelihood.name!r} has {size} observations. The check "
            f"simulates thousands like it, so give at most {_MAX_EXAMPLE_SIZE}."
        )
    return data, padded_length(size + 2, _EXAMPLE_LENGTHS)


def _repeated(column: Any, size: int) -> Any:
    return None if column is None else column[np.arange(size) % len(column)]


def repeated_at(data: Counts | Measurements, times: Floats) -> Counts | Measurements:
    """Repeat the rows of an example, so that there is one at each of these times."""
    repeated = partial(_repeated, size=len(times))
    if isinstance(data, Counts):
        return Counts(repeated(data.counts), times, trials=repeated(data.trials))
    arrays = {name: repeated(x) for name, x in data.arrays().items()}
    return Measurements.from_arrays(arrays | {"times": times}, data.describe())


def window_for(likelihood: SegmentLikelihood, end: float) -> Data:
    """The placeholder data in which a likelihood with no intensity simulates up to `end`."""
    data = example_data(likelihood, likelihood.data_kinds[0])[0]
    if isinstance(data, Events):
        return Events(data.times * end / data.end, end)
    if (
        not isinstance(data, Counts | Measurements)
        or end != int(end)
        or not 2 <= end <= MAX_PERIODS
    ):
        raise InputError(
            f"To simulate likelihood={likelihood.name}, give like=, a data set whose times to use. "
            "Counts and measurements may have an end instead: a whole number from 2 to "
            f"{MAX_PERIODS:,}."
        )
    return repeated_at(data, np.arange(1.0, end + 1))


class LargerExample(NamedTuple):
    """A larger test problem's placeholder data, its priors, and a phrase for its size."""

    data: Data
    settings: Settings
    description: str


def larger_example(likelihood: SegmentLikelihood, kind: str) -> LargerExample | None:
    """Scale `example_data` up to some hundreds of observations, or return None if it cannot be."""
    data, ends = example_data(likelihood, kind)[0], np.linspace(0, 2, _LARGER_SIZE + 1)[1:]

    description, settings = f"{_LARGER_SIZE} observations", {}
    if isinstance(data, Counts | Measurements):
        data = repeated_at(data, ends)
    elif not isinstance(likelihood, RateLikelihood):
        return None
    elif isinstance(data, Lifetimes):
        times, event, entry = (
            _repeated(x, _LARGER_SIZE) for x in (data.times, data.event, data.entry)
        )
        return LargerExample(Lifetimes(times, event, entry=entry), {}, f"{_LARGER_SIZE} units")
    else:
        description = f"about {_LARGER_SIZE} failures"
    if isinstance(likelihood, RateLikelihood):
        rate_prior = (_RATE_CONCENTRATION, _RATE_CONCENTRATION * data.exposure / _LARGER_SIZE)
        shape_prior = (_SHAPE_CONCENTRATION, _SHAPE_CONCENTRATION)
        settings = {"rate_prior": rate_prior, "shape_prior": shape_prior}
    return LargerExample(data, settings, description)
