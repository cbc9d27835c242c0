"""The posterior predictive distribution of future failures, for each likelihood with an intensity.

Each extends the last segment past the end of the window, and assumes no further change.
"""

import numpy as np

from cpjax.data import Counts, Events, Fleet
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import cyclic_time, effects_at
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

# A fleet's forecast evaluates the intensity at each distinct age of its systems. Beyond this many
# ages it gives up draws to bound its memory, allowing for the given number of values at each age.
_MANY_AGES, _VALUES_PER_AGE = 40, 50
# After this many mean delays, a failure's excitation has decayed to below rounding error.
_MAX_DELAYS = 40
# This floor keeps the negative binomial's size, 1 / cv^2, finite. Counts there are all but Poisson.
_MIN_CV = 1e-8
# A change within this fraction of the window from its end is at the end, but for rounding.
_END_TOLERANCE = 1e-9


def _thinned_for_fleet(data: Events | Fleet | Counts, chosen: Subsample) -> Subsample:
    num_ages = len(np.unique(data.ends)) if isinstance(data, Fleet) else 1
    return fewer_draws(chosen, _VALUES_PER_AGE * num_ages) if num_ages > _MANY_AGES else chosen


def _trend(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> PoissonPredictive:
    """The Poisson process that continues the fitted intensity, from each system's present age."""
    hazards = trajectories(data, settings, chosen)
    if isinstance(data, Fleet):
        ages, owners = np.unique(data.ends, return_inverse=True)
        return PoissonPredictive(
            hazards, ages, 1.0 * np.bincount(owners, grouping.frailties(data, settings))
        )

    def clock(waits: Floats) -> tuple[Floats, Floats]:
        pace = np.exp(effects_at(data, settings, data.end + waits))
        return cyclic_time(data, settings, data.end, waits), pace

    return PoissonPredictive(hazards, np.array([data.end]), np.ones(1), clock)


def poisson(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> PoissonPredictive:
    """Predict a Poisson process in which the last segment's intensity continues."""
    return _trend(data, settings, _thinned_for_fleet(data, chosen))


def negative_binomial(
    data: Events | Fleet | Counts, settings: Settings, chosen: Subsample
) -> NegativeBinomialPredictive:
    """Predict overdispersed counts, in periods of the `resolution` or else the median length."""
    chosen, edges = _thinned_for_fleet(data, chosen), grouping.period_edges(data, settings)
    assert edges is not None
    size = np.maximum(chosen["extra_cv"], _MIN_CV)[:, None] ** -2
    period = float(
        np.median(
            np.diff(edges)[:-1] if settings["resolution"] and len(edges) > 2 else np.diff(edges)
        )
    )
    return NegativeBinomialPredictive(_trend(data, settings, chosen), size, period)


def renewal(data: Events, settings: Settings, chosen: Subsample) -> RenewalPredictive:
    """Predict a Gamma renewal process, which first completes the gap that is still open."""
    # A change within the open gap is stored at the end of the window, and is dropped here, since it
    # takes effect only at the next failure.
    changes = chosen["change_times"]
    in_force = np.where(changes < data.end - _END_TOLERANCE * data.duration, changes, np.nan)
    trend = _trend(data, settings, {**chosen, "change_times": in_force})
    last_gap = np.array([np.max(data.times, initial=data.start), data.end])
    elapsed = np.maximum(np.diff(trend.trajectories(last_gap)[1]), 0.0)
    return RenewalPredictive(trend, chosen["gap_shape"][:, None], elapsed, settings["precision"])


def hawkes(data: Events, settings: Settings, chosen: Subsample) -> HawkesPredictive:
    """Predict a Hawkes process, with the excitation that remains from the latest failures."""
    ratio, delay, ages = chosen["branching_ratio"], chosen["delay"], data.end - data.times
    pending = np.array([np.exp(-ages[ages < _MAX_DELAYS * each] / each).sum() for each in delay])
    rate = _trend(data, settings, chosen).mean_intensity()
    return HawkesPredictive(rate, ratio, delay, ratio * pending)
