"""The posterior predictive distribution of measurements, or of pass-or-fail batches."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.random import Generator

from cpjax.data.times import Floats


class ReadingsPredictive(NamedTuple):
    """What will be observed after the data end, if there is no further change.

    Attributes
    ----------
    now
        The draws of the mean, or of the probability of failure, at the end and without any cycle.
    simulate
        `(generator, times, trials) -> array` with axes (draw, time): a measurement at each time, or
        the failures among that time's `trials`. Measurements are each drawn from their own marginal
        distribution, and ignore `trials`.
    """

    now: Floats
    simulate: Callable[[Generator, Floats, Floats], Floats]
