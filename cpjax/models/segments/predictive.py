"""What the draws of each process imply for the future."""

import numpy as np

from cpjax.data import Counts, Events, Fleet
from cpjax.models.segments.curves import trajectories
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.predictive.processes import (
    HawkesPredictive,
    NegativeBinomialPredictive,
    PoissonPredictive,
    RenewalPredictive,
)
from cpjax.predictive.subsample import Subsample, fewer_draws
from cpjax.settings import Settings

_MANY_AGES = 40  # beyond this, a fleet's forecast uses fewer draws
_FORGOTTEN = 40  # delays, after which a failure's effect is below rounding
_MIN_CV = 1e-8


def _affordable(data: Events | Fleet | Counts, chosen: Subsample) -> Subsample:
    num_ages = len(np.unique(data.ends)) if isinstance(data, Fleet) else 1
    return fewer_draws(chosen, 50 * num_ages) if num_ages > _MANY_AGES else chosen


def _trend(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> PoissonPredictive:
    ages, systems = np.unique(
        data.ends if isinstance(data, Fleet) else data.end, return_counts=True
    )
    return PoissonPredictive(trajectories(data, settings, chosen), ages, 1.0 * systems)


def poisson(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> PoissonPredictive:
    """The last segment's intensity goes on."""
    return _trend(data, settings, _affordable(data, chosen))


def negative_binomial(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> NegativeBinomialPredictive:
    """The periods to come are as long as the typical one so far."""
    chosen, edges = _affordable(data, chosen), grouping.period_edges(data, settings)
    assert edges is not None
    size = np.maximum(chosen["extra_cv"], _MIN_CV)[:, None] ** -2
    period = settings["resolution"] or float(np.median(np.diff(edges)))
    return NegativeBinomialPredictive(_trend(data, settings, chosen), size, period)


def renewal(data: Events, settings: Settings, chosen: Subsample) -> RenewalPredictive:
    """The gap that the end of observation cut short goes on."""
    # A change within that gap is stored at the end, since it takes effect only at the next failure.
    changes = chosen["change_times"]
    in_force = np.where(changes < data.end - 1e-9 * data.duration, changes, np.nan)
    trend = _trend(data, settings, {**chosen, "change_times": in_force})
    last_gap = np.array([np.max(data.times, initial=data.start), data.end])
    elapsed = np.maximum(np.diff(trend.trajectories(last_gap)[1]), 0.0)
    return RenewalPredictive(trend, chosen["gap_shape"][:, None], elapsed, settings["precision"])


def hawkes(data: Events, settings: Settings, chosen: Subsample) -> HawkesPredictive:
    """The latest failures are still bringing on others."""
    ratio, delay, ages = chosen["branching_ratio"], chosen["delay"], data.end - data.times
    pending = np.array([np.exp(-ages[ages < _FORGOTTEN * each] / each).sum() for each in delay])
    rate = _trend(data, settings, chosen).mean_intensity()
    return HawkesPredictive(rate, ratio, delay, ratio * pending)
