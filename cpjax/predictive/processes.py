"""Posterior predictive distributions of point processes in which no further change occurs.

They cover the Poisson process, and the negative binomial, Gamma renewal and Hawkes processes for
failures that bunch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincc, gammainccinv, gammaln, xlogy

from cpjax.data.times import Floats
from cpjax.predictive.failures import Hazards, PosteriorPredictive

# A count with a larger mean is taken as infinite, since NumPy refuses means not far beyond this.
_MAX_MEAN = 1e15
# A floor near the smallest float, which keeps logs finite.
_TINY = 1e-300
# A fleet's intensities are evaluated at about this many times at once, to bound the memory.
_TIMES_AT_ONCE = 500


def _poisson_counts(generator: Generator, means: Floats) -> Floats:
    """Simulate cumulative Poisson counts, given their cumulative means along each row."""
    steps = np.diff(np.minimum(means, _MAX_MEAN), prepend=0.0)
    return np.where(means < _MAX_MEAN, generator.poisson(np.maximum(steps, 0)).cumsum(1), np.inf)


def _steady_clock(waits: Floats) -> tuple[Floats, Floats]:
    return waits, np.ones_like(waits)


def count_arrivals(arrivals: Iterator[Floats], limits: Floats, max_count: int) -> Floats:
    """Count, for each draw, the arrivals up to each of its `limits`, which have axes (draw, limit).

    `arrivals` yields the next arrival time of every draw. A count above `max_count` is infinite.
    """
    counts, passed = np.full(limits.shape, np.inf), np.zeros(len(limits), int)
    ends, rows = np.pad(limits, ((0, 0), (0, 1)), constant_values=np.inf), np.arange(len(limits))
    for count, times in zip(range(max_count + 1), arrivals, strict=False):
        while (later := np.flatnonzero(ends[rows, passed] < times)).size:
            counts[later, passed[later]] = count
            passed[later] += 1
        if np.all(np.isinf(ends[rows, passed])):
            break
    return counts


@dataclass(frozen=True)
class PoissonPredictive(PosteriorPredictive):
    """A Poisson process in which the last segment continues, summed over any number of systems.

    Attributes
    ----------
    trajectories
        Maps times to each draw's intensity and expected count for one system.
    ages, systems
        The distinct ages at the end of observation, and the number of systems at each.
    clock
        Maps waits to the time that has passed for the process, and to how fast it then passes.
        Cycles act through this, which is exact if any trend is slow beside them.
    """

    trajectories: Hazards
    ages: Floats
    systems: Floats
    clock: Callable[[Floats], tuple[Floats, Floats]] = _steady_clock

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        waits, pace = self.clock(waits)
        size, sums = max(_TIMES_AT_ONCE // (len(waits) + 1), 1), np.zeros((2, 1, 1))
        for part in (slice(first, first + size) for first in range(0, len(self.ages), size)):
            times = self.ages[part, None] + np.append(0.0, waits)
            intensity, totals = (
                x.reshape(-1, *times.shape) for x in self.trajectories(times.ravel())
            )
            with np.errstate(invalid="ignore"):
                integrals = np.nan_to_num(
                    totals[..., 1:] - totals[..., :1], nan=np.inf, posinf=np.inf
                )
            sums = sums + np.stack(
                [self.systems[part] @ x for x in (intensity[..., 1:], integrals)]
            )
        return pace * sums[0], np.maximum(sums[1], 0.0)

    def mean_intensity(self) -> Floats:
        return self.trajectories(self.ages)[0] @ self.systems

    def expected_counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return self.hazards(waits)[1]

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return _poisson_counts(generator, self.hazards(waits)[1])

    def with_exposure(self, per_time: float) -> Self:
        return replace(self, systems=per_time * self.systems)


@dataclass(frozen=True)
class NegativeBinomialPredictive(PosteriorPredictive):
    """A Poisson process whose intensity has an independent Gamma factor of mean 1 in each period.

    Attributes
    ----------
    mean
        The process without those factors.
    size
        The Gamma's shape ``1 / c^2``, where c is its coefficient of variation, as a column of
        draws.
    period
        The length of a period.
    """

    mean: PoissonPredictive
    size: Floats
    period: float

    def _pieces(self, waits: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Cut time at the waits, and at both ends of the periods that hold them.

        Returns the cuts and, for the piece that ends at each: its mean count in each draw, the
        number of periods that it spans (1 if it is part of one), and the index of its first period.
        """
        whole = np.floor(waits / self.period)
        cuts = np.unique(np.concatenate([waits, self.period * whole, self.period * (whole + 1)]))
        with np.errstate(invalid="ignore"):
            means = np.diff(np.minimum(self.mean.hazards(cuts)[1], 1e300), prepend=0.0)
        starts = np.append(0.0, cuts[:-1]) / self.period
        periods = np.maximum(np.round(cuts / self.period - starts), 1.0)
        return cuts, np.maximum(means, 0.0), periods, np.floor(starts + 1e-9)

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        cuts, means, periods, numbers = self._pieces(waits)
        # A period that has had no failure so far is likely to have a small factor.
        totals = np.cumulative_sum(means, axis=1, include_initial=True)
        earlier = totals[:, :-1] - totals[:, np.searchsorted(numbers, numbers)]
        size = periods * self.size
        steps = size * np.log1p(means / (size + earlier))
        at = np.searchsorted(cuts, waits)
        factors = size / (size + earlier + means)
        return self.mean.hazards(waits)[0] * factors[:, at], np.cumsum(steps, axis=1)[:, at]

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        cuts, means, periods, numbers = self._pieces(waits)
        size = periods * self.size
        factors = (generator.gamma(size) / size)[:, np.searchsorted(numbers, numbers)]
        running = _poisson_counts(generator, np.cumsum(means * factors, axis=1))
        return running[:, np.searchsorted(cuts, waits)]

    def expected_counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return self.mean.expected_counts(generator, waits, max_count)

    def mean_intensity(self) -> Floats:
        return self.mean.mean_intensity()

    def with_exposure(self, per_time: float) -> Self:
        return replace(self, mean=self.mean.with_exposure(per_time))


@dataclass(frozen=True)
class RenewalPredictive(PosteriorPredictive):
    """A renewal process with Gamma(kappa, kappa) gaps, on the scale of the `trend`'s integral.

    Attributes
    ----------
    kappa, elapsed
        As columns of draws: the shape, and the trend's integral from the last failure to the end of
        observation.
    precision
        The precision of the recorded times. Straight after a failure the hazard is 0 or infinite,
        so it is evaluated a quarter of this later.
    """

    trend: PoissonPredictive
    kappa: Floats
    elapsed: Floats
    precision: float

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        (intensity, integrals), kappa = self.trend.hazards(waits), self.kappa
        x = kappa * np.minimum(self.elapsed + integrals, 1e300)
        at = np.where(x > 0, x, kappa * intensity * self.precision / 4 + _TINY)
        log_density = xlogy(kappa - 1, at) - at - gammaln(kappa)
        hazard = kappa * intensity * np.exp(log_density - self._log_survival(at))
        return hazard, np.maximum(
            self._log_survival(kappa * self.elapsed) - self._log_survival(x), 0
        )

    def _log_survival(self, x: Floats) -> Floats:
        """The log survival function of Gamma(kappa, 1), or its asymptote where that underflows."""
        survival = gammaincc(self.kappa, x)
        far = xlogy(self.kappa - 1, np.maximum(x, _TINY)) - x - gammaln(self.kappa)
        return np.where(survival > _TINY, np.log(np.maximum(survival, _TINY)), far)

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        kappa, elapsed = self.kappa[:, 0], self.elapsed[:, 0]

        def arrivals() -> Iterator[Floats]:
            tail = generator.random(len(kappa)) * gammaincc(kappa, kappa * elapsed)
            times = np.maximum(gammainccinv(kappa, np.maximum(tail, _TINY)) / kappa - elapsed, 0.0)
            while True:
                yield times
                times = times + generator.gamma(kappa) / kappa

        return count_arrivals(arrivals(), self.trend.hazards(waits)[1], max_count)

    def mean_intensity(self) -> Floats:
        return self.trend.mean_intensity()


@dataclass(frozen=True)
class HawkesPredictive(PosteriorPredictive):
    """A Hawkes process with a constant background rate and an exponential excitation kernel.

    Attributes
    ----------
    rate, ratio, delay
        For each draw: the long-run rate M, the branching ratio a and the mean delay tau.
    pending
        For each draw, the expected number of failures that those already observed have yet to
        trigger directly.
    """

    rate: Floats
    ratio: Floats
    delay: Floats
    pending: Floats

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        background, delay, pending = (
            x[:, None] for x in ((1 - self.ratio) * self.rate, self.delay, self.pending)
        )
        return (
            background + pending / delay * np.exp(-waits / delay),
            background * waits - pending * np.expm1(-waits / delay),
        )

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        def arrivals() -> Iterator[Floats]:
            times, pending = np.zeros_like(self.rate), self.pending
            while True:
                first, second = generator.standard_exponential((2, len(times)))
                with np.errstate(divide="ignore", over="ignore"):
                    follow_on = -self.delay * np.log1p(-np.minimum(first / pending, 1.0))
                    gaps = np.minimum(follow_on, second / ((1 - self.ratio) * self.rate))
                    times, pending = times + gaps, self.ratio + pending * np.exp(-gaps / self.delay)
                yield times

        return count_arrivals(arrivals(), np.tile(waits, (len(self.rate), 1)), max_count)

    def mean_intensity(self) -> Floats:
        return self.rate
