"""Whether a segment of failures may have a trend, and from which family."""

import numpy as np
from scipy.special import xlogy

from cpjax.data import Lifetimes
from cpjax.likelihoods.intensities import CONSTANT, LINEAR, LOG_LINEAR, POWER_LAW, Intensity
from cpjax.models.segments.auto import pilot
from cpjax.models.segments.auto.pilot import Pilot, Record
from cpjax.models.segments.auto.records import (
    FailureData,
    is_pass_rate,
)
from cpjax.numerics.statistics import spread_out
from cpjax.partition.likelihoods.trends import DEFAULT_P_TREND
from cpjax.settings import Settings

# The log likelihood by which a family must beat the power law. Each that a sweep meets costs a
# compilation, so they are chosen only where it matters.
_FAMILY_COSTS = {POWER_LAW: 0.0, LOG_LINEAR: 1.0, LINEAR: 2.0}
# It matters if the trend gains the first amount, unless a step gains the second amount more.
_CLEAR_TREND, _BETTER_STEP = 5.0, 6.0


def _best_trend(record: Record, fitted: Pilot) -> Intensity:
    """Return the family of trend that best suits a record, given the pilot's steps."""
    rows = np.flatnonzero(np.diff(fitted.segments, prepend=-1))
    rows = np.union1d(rows, spread_out(len(record.values), 256))
    segments, (starts, stops, counts, exposures) = fitted.segments[rows], record.pooled(rows)
    firsts, totals = np.flatnonzero(np.diff(segments, prepend=-1)), np.bincount(segments, counts)

    def highest(family: Intensity) -> float:
        best, logs = 0.0, np.zeros(1)
        for reach in 6.0 / 4 ** np.arange(6):
            log_shapes = best + reach * np.linspace(-1, 1, 9)[:, None]
            low, high = (family.integral(x, np.exp(log_shapes)) for x in (starts, stops))  # pyright: ignore
            means = np.maximum(exposures * (high - low) / (stops - starts), 1e-300)  # pyright: ignore
            sums = np.add.reduceat(means, firsts, axis=1)
            logs = np.sum(xlogy(counts, means), axis=1) - np.sum(xlogy(totals, sums), axis=1)
            best = log_shapes[np.argmax(logs), 0]
        return float(
            np.max(logs) + np.sum(xlogy(totals, totals)) - np.sum(xlogy(counts, exposures))
        )

    def log_likelihood(each: Pilot) -> float:
        assert record.exposures is not None
        return np.sum(xlogy(record.values, each.means / record.exposures)) / scale

    steps, scale = pilot.stepped(record), pilot.dispersion(record, fitted)
    scores = {x: highest(x) / scale - cost for x, cost in _FAMILY_COSTS.items()}
    best = max(scores, key=scores.__getitem__)
    level = pilot.regress(record, np.empty((len(record.values), 0)), fitted.segments)
    if scores[best] - log_likelihood(level) < _CLEAR_TREND:
        return POWER_LAW
    # If level segments suit the record far better, its family of trend hardly matters.
    of_steps = log_likelihood(steps) - _BETTER_STEP * (steps.num_changes - fitted.num_changes)
    return best if scores[best] > of_steps else POWER_LAW


def choose_trend(data: FailureData, settings: Settings, record: Record, fitted: Pilot) -> Settings:
    """Let each segment have a trend, except where that would slow the fit of a steady record."""
    is_eventful = pilot.is_eventful(record, pilot.dispersion(record, fitted))
    if is_pass_rate(data, settings):
        return {"p_trend": DEFAULT_P_TREND * is_eventful}
    if (
        isinstance(data, Lifetimes)
        and not is_eventful
        and not settings.keys() & {"p_trend", "shape_prior"}
    ):
        return {"intensity": CONSTANT}
    # The user's prior on a rate or a shape is for the power law.
    is_free = is_eventful and not settings.keys() & {"rate_prior", "shape_prior", "time_scale"}
    family = _best_trend(record, fitted) if is_free else POWER_LAW
    return {"intensity": family, "p_trend": DEFAULT_P_TREND}
