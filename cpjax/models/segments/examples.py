"""The small data sets in whose windows the kernel checks simulate."""

from cpjax.data.base import Data, TimedData
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.errors import InputError
from cpjax.models.segments.processes import FailureProcess
from cpjax.models.segments.settings import Likelihood
from cpjax.numerics.padding import padded_length

_CAPACITY_FOR_EVENTS = 64
_MAX_EXAMPLE_SIZE = 62

# No window is 1 long, so that a forgotten factor of its length shows.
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


def example_data(likelihood: Likelihood, kind: str) -> tuple[Data, int]:
    """The data of a likelihood's test problem, and the length that they are padded to."""
    if isinstance(likelihood, FailureProcess):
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
    return data, padded_length(size + 2, (16, 32, 48, 64))
