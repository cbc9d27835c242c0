"""What the draws of an intensity imply for the future, and for the residuals of the past."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, pdtrc, xlogy

from cpjax.data import Counts, Events, Fleet
from cpjax.data.times import Floats
from cpjax.predictive.failures import Hazards, PosteriorPredictive

_MAX_MEAN = 1e15  # NumPy draws no Poisson count far beyond


@dataclass(frozen=True)
class SteadyPredictive(PosteriorPredictive):
    """No further change: each system goes on from its own age, and the last segment never ends."""

    trajectories: Hazards
    ages: Floats
    systems: Floats

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        times = self.ages[:, None] + np.append(0.0, waits)
        intensity, totals = (x.reshape(-1, *times.shape) for x in self.trajectories(times.ravel()))
        with np.errstate(invalid="ignore"):
            integrals = np.nan_to_num(totals[..., 1:] - totals[..., :1], nan=np.inf, posinf=np.inf)
        return self.systems @ intensity[..., 1:], np.maximum(self.systems @ integrals, 0.0)

    def expected_counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        return self.hazards(waits)[1]

    def counts(self, generator: Generator, waits: Floats, max_count: int) -> Floats:
        means = self.hazards(waits)[1]
        steps = np.diff(np.minimum(means, _MAX_MEAN), prepend=0.0)
        return np.where(
            means < _MAX_MEAN, generator.poisson(np.maximum(steps, 0)).cumsum(1), np.inf
        )


def last_ages(data: Events | Fleet | Counts) -> tuple[Floats, Floats]:
    """The distinct ages at which observation ended, and the number of systems at each."""
    ages, systems = np.unique(
        data.ends if isinstance(data, Fleet) else data.end, return_counts=True
    )
    return ages, 1.0 * systems


def exact_residuals(data: Events | Fleet, trajectories: Hazards) -> Floats:
    """The systems are laid end to end, so that differences between them show as clustering."""
    members = list(data.systems.values()) if isinstance(data, Fleet) else [data]
    times = np.concatenate([[each.start, *each.times, each.end] for each in members])
    steps = np.maximum(np.diff(trajectories(times)[1]), 0.0)
    sizes = np.array([len(each) + 2 for each in members])
    steps[:, np.cumsum(sizes)[:-1] - 1] = 0.0  # from one system's end to the next one's start
    is_failure = np.concatenate([[False, *[True] * len(each), False] for each in members])[1:]
    totals = np.cumsum(steps, axis=1)
    return np.diff(np.column_stack([totals[:, is_failure], totals[:, -1]]), prepend=0.0)


def count_residuals(
    data: Events | Fleet | Counts, edges: Floats, counts: Floats, trajectories: Hazards
) -> Floats:
    """Each period's randomised quantile residual (Dunn and Smyth 1996), and none after the last."""
    systems = data.at_risk(edges[1:]) if isinstance(data, Fleet) else np.ones(len(counts))
    means = (np.maximum(np.diff(trajectories(edges)[1]), 0.0) * systems)[:, systems > 0]
    counts = counts[systems > 0]
    shares = np.random.default_rng(0).random(means.shape)
    exactly = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    beyond = pdtrc(counts, means) + shares * exactly
    return np.pad(-np.log(np.clip(beyond, 1e-300, 1.0)), ((0, 0), (0, 1)))
