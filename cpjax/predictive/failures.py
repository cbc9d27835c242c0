"""The posterior predictive distribution of the failures after the end of observation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from cpjax.data.times import Floats
from cpjax.errors import InputError

Hazards = Callable[[Floats], tuple[Floats, Floats]]
"""``ages -> (hazard, cumulative hazard)``, a row per draw, in the user's units."""


def draw_index(generator: Generator, weights: Floats) -> NDArray[np.int64]:
    """A column for each row, in proportion to its weights."""
    totals = np.cumsum(weights, axis=1)
    return np.sum(totals[:, :-1] < generator.random((len(totals), 1)) * totals[:, -1:], axis=1)


class PosteriorPredictive(ABC):
    """Failures to come. Waits count from the end of observation, in the user's units.

    Results have a row for each draw, and a column for each of the sorted `waits`.
    """

    @abstractmethod
    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        """The intensity and its integral, if no failure comes first."""

    @abstractmethod
    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        """Simulated numbers of failures. A run that passes `max_count` may be left as infinite."""

    def expected_counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        """Values with the mean of `counts`, and no more noise."""
        return self.counts(generator, waits, max_count)

    def mean_intensity(self) -> Floats:
        """Each draw's intensity now, averaged over any bunching. Its reciprocal is the MTBF."""
        return self.hazards(np.zeros(1))[0][:, 0]

    def with_exposure(self, per_time: float) -> "PosteriorPredictive":
        """The failures of so much exposure in each unit of time, in place of 1."""
        raise InputError("This model's forecast takes no exposure.")


class Interval(NamedTuple):
    """A time over which the intensity is constant, and whether it ends in a failure."""

    intensity: Floats
    length: Floats
    is_failure: NDArray[np.bool_] | bool = True

    @classmethod
    def until_failure(cls, generator: Generator, intensity: Floats) -> Self:
        """An exponential gap."""
        with np.errstate(divide="ignore", over="ignore"):
            return cls(intensity, generator.standard_exponential(len(intensity)) / intensity)


class StepwisePredictive(PosteriorPredictive):
    """An intensity that moves in steps."""

    @abstractmethod
    def intervals(self, generator: Generator) -> Iterator[Interval]:
        """Each draw's intervals of constant intensity, one after another without end."""

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        intensity = next(self.intervals(np.random.default_rng(0))).intensity[:, None]
        return intensity * np.ones_like(waits), intensity * waits

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return self._run(generator, waits, max_count)[0]

    def expected_counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return self._run(generator, waits, max_count)[1]

    def _run(self, generator: Generator, waits: Floats, max_count: int) -> tuple[Floats, Floats]:
        """The failures, and the integral of the intensity along the same runs."""
        size = len(self.hazards(waits[:1])[0])
        counts, integrals = np.full((2, size, len(waits)), np.inf)
        now, count, integral = np.zeros((3, size))
        passed, ends = np.zeros(size, int), np.append(waits, np.inf)
        for _, interval in zip(range(max_count + 1), self.intervals(generator), strict=False):
            stop = now + interval.length
            while (rows := np.flatnonzero(ends[passed] < stop)).size:
                at = rows, passed[rows]
                into = waits[at[1]] - now[rows]
                counts[at] = count[rows]
                integrals[at] = integral[rows] + interval.intensity[rows] * into
                passed[rows] += 1
            if np.all(passed == len(waits)):
                break
            with np.errstate(invalid="ignore", over="ignore"):
                integral = integral + interval.intensity * interval.length
            now, count = stop, count + interval.is_failure
        return counts, integrals


def wait_for_next(predictive: PosteriorPredictive, scale: float) -> tuple[Floats, Floats, Floats]:
    """Waits over many decades about `scale`, with the predictive survival and density at each."""
    waits = scale * np.geomspace(1e-7, 1e7, 14 * 24 + 1)
    with np.errstate(over="ignore", invalid="ignore"):
        intensity, integral = predictive.hazards(waits)
        survival = np.exp(-integral)
        return (
            waits,
            survival.mean(axis=0),
            np.where(survival > 0, intensity * survival, 0).mean(axis=0),
        )


def wait_quantiles(waits: Floats, survival: Floats, levels: Floats) -> Floats:
    """Quantiles of the wait. One that the survival never falls to is infinite."""
    with np.errstate(divide="ignore"):
        logs = np.log(-np.log(np.clip(survival, 1e-300, 1.0)) + 1e-300)
    wanted = np.log(-np.log1p(-levels))
    return np.exp(np.interp(wanted, np.maximum.accumulate(logs), np.log(waits), right=np.inf))


def simulation_limit(num_failures: int, duration: float, wait: float) -> int:
    """Where a simulation gives up: far beyond what the past rate would bring."""
    return int(min(2000 + 20 * num_failures * wait / duration, 1_000_000))
