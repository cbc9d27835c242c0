"""Residuals of each likelihood with an intensity, with a row for each draw.

Failure times get time-rescaling residuals: the integral of the conditional intensity over each gap.
Counts get randomised quantile residuals (Dunn and Smyth 1996), one for each observed period. If the
model is right, both are independent unit exponentials. A last column covers the time after the last
failure, and is 0 for counts.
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

# Below this coefficient of variation the counts are all but Poisson, and `betainc` loses accuracy.
_MIN_CV = 1e-5
# This floor on a tail probability keeps its log finite.
_TINY = 1e-300
# A period counts as this many array entries when the number of draws is chosen. A larger value
# would make the residuals of a long series quicker, but base them on fewer draws.
_COST_PER_PERIOD = 10


def poisson(data: Events | Fleet | Counts, settings: Settings, chosen: Subsample) -> Floats:
    """Poisson residuals: the intensity's integral over each gap, or quantile ones for counts."""
    if periods := grouping.periods(data, settings):
        counts, means, _ = _counts_and_means(data, settings, periods, chosen)
        at_least = np.where(counts > 0, pdtrc(np.maximum(counts - 1, 0), means), 1.0)
        return _quantile_residuals(pdtrc(counts, means), at_least)
    assert not isinstance(data, Counts)
    factors = grouping.frailties(data, settings) if isinstance(data, Fleet) else 1.0
    return _gap_integrals(data, trajectories(data, settings, chosen), factors)


def negative_binomial(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> Floats:
    """The randomised quantile residual of each period's negative binomial count."""
    periods = grouping.periods(data, settings)
    assert periods is not None
    counts, means, chosen = _counts_and_means(data, settings, periods, chosen)
    size = np.maximum(chosen["extra_cv"], _MIN_CV)[:, None] ** -2
    probability = means / (means + size)
    at_least = np.where(counts > 0, betainc(np.maximum(counts, 1), size, probability), 1.0)
    return _quantile_residuals(betainc(counts + 1, size, probability), at_least)


def renewal(data: Events, settings: Settings, chosen: Subsample) -> Floats:
    """Renewal residuals: the cumulative hazard of each gap under its Gamma distribution."""
    integrals = _gap_integrals(data, trajectories(data, settings, chosen))
    kappa = chosen["gap_shape"][:, None]
    return -np.log(np.maximum(gammaincc(kappa, kappa * integrals), _TINY))


def hawkes(data: Events, settings: Settings, chosen: Subsample) -> Floats:
    """Hawkes residuals: the integral over each gap of the background and the excitation."""
    integrals = _gap_integrals(data, trajectories(data, settings, chosen))
    integrals *= 1 - chosen["branching_ratio"][:, None]
    # This is the expected number of failures that the earlier ones have yet to trigger.
    excitation = np.zeros(len(integrals))
    for number, gap in enumerate(np.diff(np.append(data.times, data.end)), 1):
        excitation += chosen["branching_ratio"]
        decayed = -excitation * np.expm1(-gap / chosen["delay"])
        integrals[:, number] += decayed
        excitation -= decayed
    return integrals


def _gap_integrals(
    data: Events | Fleet, trajectories: Hazards, factors: Floats | float = 1.0
) -> Floats:
    """The integral of the intensity over each gap, and over the time after the last failure.

    A fleet's systems are laid end to end, so that any differences between them beyond their
    `factors` show as clustering.
    """
    members = list(data.systems.values()) if isinstance(data, Fleet) else [data]
    times = np.concatenate([[each.start, *each.times, each.end] for each in members])
    steps = np.maximum(np.diff(trajectories(times)[1]), 0.0)
    sizes = np.array([len(each) + 2 for each in members])
    steps *= np.repeat(factors * np.ones(len(sizes)), sizes)[1:]
    steps[:, np.cumsum(sizes)[:-1] - 1] = 0.0  # from one system's end to the next one's start
    is_failure = np.concatenate([[False, *[True] * len(each), False] for each in members])[1:]
    totals = np.cumsum(steps, axis=1)
    return np.diff(np.column_stack([totals[:, is_failure], totals[:, -1]]), prepend=0.0)


def _counts_and_means(
    data: Events | Fleet | Counts, settings: Settings, periods: grouping.Periods, chosen: Subsample
) -> tuple[Floats, Floats, Subsample]:
    """The observed periods' counts, their means in each draw, and the draws that were used.

    A long series uses fewer draws, to bound the work.
    """
    chosen, is_seen = (
        fewer_draws(chosen, _COST_PER_PERIOD * len(periods.counts)),
        periods.exposures > 0,
    )
    totals = trajectories(data, settings, chosen)(periods.edges)[1]
    means = np.maximum(np.diff(totals), 0.0) * periods.systems
    return periods.counts[is_seen], means[:, is_seen], chosen


def _quantile_residuals(p_above: Floats, p_at_least: Floats) -> Floats:
    """Randomised quantile residuals (Dunn and Smyth 1996), on the unit exponential scale.

    The arguments are the probabilities of a count above the observed one, and of one at least as
    large. A residual is minus the log of a uniform draw between the two, with a fixed seed.
    """
    tail = p_above + np.random.default_rng(0).random(p_above.shape) * (p_at_least - p_above)
    return np.pad(-np.log(np.clip(tail, _TINY, 1.0)), ((0, 0), (0, 1)))
