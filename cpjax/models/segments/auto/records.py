"""Failures of any kind as the rows that a pilot fits, and the levels at which they are tested."""

import numpy as np
from scipy.special import expit, logit

from cpjax.data import Counts, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at
from cpjax.models.segments.auto import pilot
from cpjax.models.segments.auto.pilot import Pilot, Record
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.rates import RateLikelihood
from cpjax.settings import Settings

FailureData = Events | Fleet | Counts | Lifetimes

# Exact times are pooled into at most this many rows, of two failures or more.
_MAX_ROWS = 4096
# A test for a nuisance has the first level if the record seems to change, since a false alarm is
# then at stake, and otherwise the second.
LIBERAL, STRICT = 0.05, 0.005


def record_of(data: FailureData, settings: Settings) -> Record:
    """Put any failures into the pilot's form, with the exposure of the parts chosen so far."""
    if (periods := grouping.periods(data, settings)) is None:
        assert not isinstance(data, Counts)
        ages = np.sort(data.failure_ages) if isinstance(data, Lifetimes) else data.times
        size = max(len(ages) // _MAX_ROWS, 2)
        edges = np.unique([data.start, *ages[size - 1 : -1 : size], data.end])
        periods = grouping.between(data, settings, edges)
    edges, counts, exposures = periods
    if is_pass_rate(data, settings):
        assert isinstance(data, Counts)
        counts, exposures = _as_poisson(data, settings)
    edges, is_seen = (edges - data.start) / data.duration, exposures > 0
    return Record(*(x[is_seen] for x in (edges[:-1], edges[1:], counts, exposures)))


def _rarer_outcome(data: Counts) -> tuple[float, int]:
    """Return its pooled probability, and 1 if it is failure or -1 if it is a pass."""
    assert data.trials is not None
    pooled = (data.counts.sum() + 0.5) / (data.trials.sum() + 1)
    return min(pooled, 1 - pooled), 1 if pooled <= 0.5 else -1


def _as_poisson(data: Counts, settings: Settings) -> tuple[Floats, Floats]:
    """Return the rarer outcome's counts, scaled to have the Poisson variance, and exposures."""
    assert data.trials is not None
    (rarer, sign), effects = (
        _rarer_outcome(data),
        effects_at(data, settings, data.observations()[0]),
    )
    counts = data.counts if sign > 0 else data.trials - data.counts
    return counts / (1 - rarer), data.trials * expit(logit(rarer) + sign * effects)


def as_log_odds(data: Counts, log_factors: list[float]) -> list[float]:
    """Turn a cycle's factors on the rarer outcome into effects on the log odds of failure."""
    rarer, sign = _rarer_outcome(data)
    return (sign * (logit(np.minimum(rarer * np.exp(log_factors), 0.99)) - logit(rarer))).tolist()


def is_pass_rate(data: FailureData, settings: Settings) -> bool:
    has_trials = isinstance(data, Counts) and data.trials is not None
    return has_trials and not isinstance(settings.get("likelihood"), RateLikelihood)


def with_curve(record: Record) -> Pilot:
    return pilot.backfit(record, pilot.curve_columns(record))
