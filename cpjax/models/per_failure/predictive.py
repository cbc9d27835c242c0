"""The intensity that draws of the shapes imply, in the window and after it. NumPy only."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.predictive.failures import PosteriorPredictive

_MAX_LOG_SHAPE = 300.0


def along(
    data: Events, cuts: Floats, scale: float, rates: Floats, shapes: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """For each draw and time in the window, the intensity and its integral from the start."""
    owner = np.searchsorted(cuts, times)
    clock = (times - data.start) / scale
    edges = (np.concatenate([[data.start], cuts, [data.end]]) - data.start) / scale
    starts, stops = edges[:-1], edges[1:]
    with np.errstate(all="ignore"):  # a shape that meets no data can be astronomical
        whole = np.where(stops > starts, stops**shapes - starts**shapes, 0.0)
        before, own = np.cumsum(np.pad(whole, ((0, 0), (1, 0))), axis=1)[:, owner], shapes[:, owner]
        expected = rates[:, None] * (before + clock**own - starts[owner] ** own)
        return rates[:, None] * own * clock ** (own - 1) / scale, expected


@dataclass(frozen=True)
class ShapePredictive(PosteriorPredictive):
    """The present shape lasts until the next failure, and `later` gives the log shapes after it."""

    rates: Floats
    shapes: Floats
    later: Callable[[Generator], Iterator[Floats]]
    end: float
    scale: float

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        shapes = self.shapes[:, None]
        log_ratios = np.log1p(waits / self.scale / self.end)
        log_totals = np.log(self.rates)[:, None] + shapes * (np.log(self.end) + log_ratios)
        with np.errstate(over="ignore", divide="ignore"):
            intensity = np.exp(log_totals + np.log(shapes)) / (self.scale * self.end + waits)
            return intensity, np.exp(log_totals + np.log(-np.expm1(-shapes * log_ratios)))

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        log_ends, shapes = np.log(self.end + waits / self.scale), self.shapes
        now = np.full(len(shapes), np.log(self.end))
        counts = np.zeros((len(shapes), len(waits)))
        for _, following in zip(range(max_count), self.later(generator), strict=False):
            log_gaps = np.log(generator.standard_exponential(len(now)) / self.rates)
            now = np.minimum(np.logaddexp(shapes * now, log_gaps) / shapes, log_ends[-1] + 1)
            if np.all(now > log_ends[-1]):
                break
            counts += now[:, None] <= log_ends
            shapes = np.exp(np.clip(following, -_MAX_LOG_SHAPE, _MAX_LOG_SHAPE))
        return np.where(now[:, None] <= log_ends, np.inf, counts)
