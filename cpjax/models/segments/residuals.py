"""For each draw, what is left of the data once a fitted process has been taken out.

If the process is right, the residuals are independent unit exponentials. There is one for each gap
or observed period, and a last one for the time after the last failure, which may be 0.
"""

import numpy as np
from scipy.special import betainc, gammaincc, pdtrc

from cpjax.data import Counts, Events, Fleet
from cpjax.data.times import Floats
from cpjax.models.segments.curves import trajectories
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Subsample, fewer_draws
from cpjax.settings import Settings

_MIN_CV = 1e-5  # below this the counts are Poisson ones, and `betainc` loses its digits


def poisson(data: Events | Fleet | Counts, settings: Settings, chosen: Subsample) -> Floats:
    """The integral of the intensity over each gap, or each period's `_quantile_residuals`."""
    if periods := grouping.periods(data, settings):
        counts, means, _ = _counts_and_means(data, settings, periods, chosen)
        at_least = np.where(counts > 0, pdtrc(np.maximum(counts - 1, 0), means), 1.0)
        return _quantile_residuals(pdtrc(counts, means), at_least)
    assert not isinstance(data, Counts)
    return _gap_integrals(data, trajectories(data, settings, chosen))


def negative_binomial(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> Floats:
    """Each period's `_quantile_residuals`."""
    periods = grouping.periods(data, settings)
    assert periods is not None
    counts, means, chosen = _counts_and_means(data, settings, periods, chosen)
    size = np.maximum(chosen["extra_cv"], _MIN_CV)[:, None] ** -2
    share = means / (means + size)
    at_least = np.where(counts > 0, betainc(np.maximum(counts, 1), size, share), 1.0)
    return _quantile_residuals(betainc(counts + 1, size, share), at_least)


def renewal(data: Events, settings: Settings, chosen: Subsample) -> Floats:
    """The cumulative hazard of each gap's Gamma distribution."""
    integrals = _gap_integrals(data, trajectories(data, settings, chosen))
    kappa = chosen["gap_shape"][:, None]
    return -np.log(np.maximum(gammaincc(kappa, kappa * integrals), 1e-300))


def hawkes(data: Events, settings: Settings, chosen: Subsample) -> Floats:
    """The integral over each gap of the intensity given the past."""
    integrals = _gap_integrals(data, trajectories(data, settings, chosen))
    integrals *= 1 - chosen["branching_ratio"][:, None]
    pending = np.zeros(len(integrals))
    for number, gap in enumerate(np.diff(np.append(data.times, data.end)), 1):
        pending += chosen["branching_ratio"]
        spent = -pending * np.expm1(-gap / chosen["delay"])
        integrals[:, number] += spent
        pending -= spent
    return integrals


def _gap_integrals(data: Events | Fleet, trajectories: Hazards) -> Floats:
    """The systems are laid end to end, so that differences between them show as clustering."""
    members = list(data.systems.values()) if isinstance(data, Fleet) else [data]
    times = np.concatenate([[each.start, *each.times, each.end] for each in members])
    steps = np.maximum(np.diff(trajectories(times)[1]), 0.0)
    sizes = np.array([len(each) + 2 for each in members])
    steps[:, np.cumsum(sizes)[:-1] - 1] = 0.0  # from one system's end to the next one's start
    is_failure = np.concatenate([[False, *[True] * len(each), False] for each in members])[1:]
    totals = np.cumsum(steps, axis=1)
    return np.diff(np.column_stack([totals[:, is_failure], totals[:, -1]]), prepend=0.0)


def _counts_and_means(
    data: Events | Fleet | Counts, settings: Settings, periods: grouping.Periods, chosen: Subsample
) -> tuple[Floats, Floats, Subsample]:
    """Those of the observed periods, with the draws that there was room for."""
    chosen, is_seen = fewer_draws(chosen, 10 * len(periods.counts)), periods.exposures > 0
    totals = trajectories(data, settings, chosen)(periods.edges)[1]
    means = np.maximum(np.diff(totals), 0.0) * periods.systems
    return periods.counts[is_seen], means[:, is_seen], chosen


def _quantile_residuals(beyond: Floats, at_least: Floats) -> Floats:
    """Dunn and Smyth's (1996), from the chances of a count above and not below the one seen."""
    tail = beyond + np.random.default_rng(0).random(beyond.shape) * (at_least - beyond)
    return np.pad(-np.log(np.clip(tail, 1e-300, 1.0)), ((0, 0), (0, 1)))
