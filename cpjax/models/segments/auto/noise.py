"""Whether failures bunch, and the periods in which to count them if they do."""

import math

import numpy as np
from scipy.special import ndtr

from cpjax.data import Counts, Events, Fleet, Lifetimes
from cpjax.data.bunching import MIN_DISPERSION, bunching_of_counts, bunching_of_residuals
from cpjax.models.segments.auto import pilot
from cpjax.models.segments.auto.pilot import Pilot, Record
from cpjax.models.segments.auto.records import (
    LIBERAL,
    STRICT,
    FailureData,
    is_pass_rate,
    record_of,
    with_curve,
)
from cpjax.models.segments.processes import NEGATIVE_BINOMIAL, POISSON
from cpjax.partition.likelihoods.logistic import BETA_BINOMIAL, BINOMIAL
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.settings import Settings

# Bunched times are counted in periods of about this many failures, so that a period outlasts most
# bursts. There are enough periods to place a change, and few enough to fit quickly.
_PER_PERIOD, _FEW_PERIODS, _MANY_PERIODS = 8, 16, 200
# Periods are doubled while the correlation between them has a normal score above this.
_IN_RUNS = 1.5
# A spike is a high segment that is this many times shorter than its neighbours. A few spikes are
# changes, but from the second number on they are how the record behaves.
_SPIKE_RATIO, _MANY_SPIKES = 12, 3


def _num_spikes(record: Record, fitted: Pilot) -> int:
    assert record.exposures is not None
    counts, exposures = (np.bincount(fitted.segments, x) for x in (record.values, record.exposures))
    rates, around = counts / exposures, (exposures[:-2] + exposures[2:]) / 2
    is_high = rates[1:-1] > np.maximum(rates[:-2], rates[2:])
    return int(np.sum(is_high & (_SPIKE_RATIO * exposures[1:-1] < around)))


def _is_overdispersed(data: FailureData, settings: Settings, record: Record, fitted: Pilot) -> bool:
    """Test the failures for bunching about a pilot fit."""
    level, means = LIBERAL if pilot.is_eventful(record) else STRICT, fitted.means
    if isinstance(data, Events | Fleet) and not settings.get("resolution"):
        assert record.exposures is not None
        passed = grouping.exposure_until(data, settings, data.times)
        totals = [np.append(0.0, np.cumsum(x)) for x in (record.exposures, means)]
        rescaled = np.interp(passed, totals[0], totals[1])
        tests = [bunching_of_residuals(np.diff(rescaled, prepend=0.0))]
    else:
        # A burst can span several periods where they hold few failures.
        size, record = math.ceil(_PER_PERIOD / np.mean(means)), record._replace(exposures=means)
        pooled = [record.pooled(np.arange(0, len(means), size))] if size > 2 else []
        tests = [bunching_of_counts(x.values, x.exposures, x.middles) for x in (record, *pooled)]  # pyright: ignore
    return any(x.p_value * len(tests) < level and x.dispersion > MIN_DISPERSION for x in tests)


def scatter_about_a_curve(
    data: Events | Counts, settings: Settings, *, is_exponential: bool
) -> bool:
    """Test whether counts are overdispersed about a smooth curve with no steps, by Dean's score."""
    record = record_of(data, settings | {"likelihood": POISSON})
    if len(record.values) < _FEW_PERIODS // 2 or not record.values.any():
        return False
    columns = pilot.curve_columns(record)[:, : 1 if is_exponential else 2]
    counts, means = record.values, pilot.regress(record, columns, np.zeros(len(columns), int)).means
    return ndtr(-np.sum((counts - means) ** 2 - counts) / math.sqrt(2 * means @ means)) < LIBERAL


def _bunched_periods(data: Events | Fleet | Counts, settings: Settings) -> Settings:
    """Choose periods that are long enough for their counts to be nearly independent."""
    if isinstance(data, Counts):
        length = first = float(np.median(data.lengths))
    else:
        length = data.duration / np.clip(len(data) // _PER_PERIOD, _FEW_PERIODS, _MANY_PERIODS)
        unit = settings.get("resolution") or float(data.is_dated and length > 1)
        length, first = unit * math.ceil(length / unit) if unit else length, 0.0
    while data.duration / length >= 2 * _FEW_PERIODS:
        record = record_of(data, settings | {"resolution": length})
        assert record.exposures is not None
        rates = record.values / record.exposures * np.mean(record.exposures)
        if pilot.correlation_score(np.sqrt(rates)) < _IN_RUNS:
            break
        length *= 2
    return {} if length == first else {"resolution": float(length)}


def choose_noise(
    data: FailureData, settings: Settings, given: Settings, record: Record
) -> Settings:
    """Choose the likelihood, and for bunched failures the periods in which to count them."""
    has_trials = is_pass_rate(data, settings)
    plain = {"likelihood": BINOMIAL if has_trials else POISSON}
    must_be_exact = not isinstance(data, Counts) and given.get("resolution") == 0
    if isinstance(data, Lifetimes) or must_be_exact or not record.values.any():
        return plain
    fitted = with_curve(record)
    has_spikes = _num_spikes(record, fitted) >= _MANY_SPIKES
    if not has_spikes and not _is_overdispersed(data, settings, record, fitted):
        return plain
    if has_trials:
        return {"likelihood": BETA_BINOMIAL}
    periods = {} if "resolution" in given else _bunched_periods(data, settings)
    return {"likelihood": NEGATIVE_BINOMIAL, **periods}
