"""The choice of a model for measurements: rounding, cycles, outliers, scatter and correlation."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from cpjax.data import Measurements
from cpjax.data.segmentation import normal_score, segment_numbers
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at
from cpjax.models.segments.auto import cycles, pilot
from cpjax.models.segments.auto.pilot import Numbers, Record
from cpjax.partition.likelihoods.ar1 import AR1, is_kept
from cpjax.partition.likelihoods.measurements import noise_variance
from cpjax.settings import Settings

# With fewer rows than this, nothing can be learned of the noise, and the plain model serves.
_MIN_ROWS = 10
# A running median over this many rows passes over a run of up to four outliers.
_WINDOW = 9
# Outliers are sought if one residual, or a fraction of them, is beyond what normal noise gives.
# All residuals beyond the last number of standard deviations are then set aside.
_EXTREME, _FAR, _FRACTION_FAR, _OUTLYING = 4.6, 3.3, 0.03, 3.0
# The scatter is taken to change if a cut gains this much, as one does in 5% of steady records. The
# long-run variance of the scores, whose neighbours share a measurement, is the second number.
_SCATTER_THRESHOLD, _SCORE_VARIANCE = 4.5, 1.35
# Noise is taken to be correlated above these normal scores: if the record seems to change, so that
# correlation would explain something, and otherwise.
_CORRELATED_IF_EVENTFUL, _CORRELATED = 0.9, 2.3


def _rounding(values: Floats) -> float:
    """Return the unit to which values were rounded, if that is coarse beside their noise."""
    if not (gaps := np.diff(np.unique(values))).size:
        return 0.0
    is_coarse = np.mean(np.diff(values) == 0) > 0.1 and np.all(
        np.abs(gaps / gaps.min() - np.round(gaps / gaps.min())) < 1e-3
    )
    return float(gaps.min()) if is_coarse else 0.0


def _scatter_segments(values: Floats) -> Numbers:
    """Cut the rows where the steps between them change in size, judged by their ranks."""
    steps = np.abs(np.diff(values) - np.median(np.diff(values)))
    scores = ndtri((np.argsort(np.argsort(steps)) + 0.5) / len(steps))
    threshold = _SCATTER_THRESHOLD + np.log(max(len(steps) / 100, 1)) / 4
    numbers = segment_numbers(
        scores, np.ones(len(steps)), normal_score, threshold * _SCORE_VARIANCE, _WINDOW, 200
    )
    return np.append(0, numbers)


def _outliers(values: Floats, rounding: float) -> list[int]:
    """Find the rows that lie far from the running median, by Hampel's filter."""

    def windows(x: Floats) -> Floats:
        return sliding_window_view(np.pad(x, _WINDOW // 2, "reflect"), _WINDOW)

    values = values - np.median(np.diff(values)) * np.arange(len(values))
    residuals, segments = values - np.median(windows(values), axis=1), _scatter_segments(values)
    # Correlated noise strays further from the median than its steps would suggest.
    steps = np.pad(values[2:] - values[:-2], 1, "edge")
    scales = np.sqrt([noise_variance(steps[segments == j]) for j in range(segments[-1] + 1)])
    scales = np.max(windows(scales[segments]), axis=1) + 1e-300
    scores = (np.abs(residuals) - rounding) / scales
    extreme = _EXTREME + np.log(max(len(values) / 100, 1)) / 4
    if np.max(scores) < extreme and np.mean(scores > _FAR) < _FRACTION_FAR + 1 / len(values):
        return []
    return np.flatnonzero(scores > _OUTLYING).tolist()


def choose(data: Measurements, given: Settings) -> Settings:
    """Choose the parts of `ar1`, or only the cap on the changes for another likelihood."""
    times = (data.times - data.start) / data.duration
    if data.columns or data.covariates or not np.ptp(data.values):
        return {}
    is_auto = "likelihood" not in given and len(data) >= _MIN_ROWS
    if not (is_auto or given.get("likelihood") is AR1 or given.keys() & {"cycles", "correlated"}):
        return pilot.room_for(pilot.stepped(Record(times, times, data.values)), given)

    found: Settings = {"likelihood": AR1, "rounding": _rounding(data.values) * is_auto} | given
    # Dither turns rounded values into continuous ones, whose ranks and medians mean something.
    dither = found["rounding"] * np.random.default_rng(0).uniform(-0.5, 0.5, len(data))
    values, names = data.values + dither, cycles.asked_for(given.get("cycles"))
    clipped = Record(times, times, np.clip(values, *np.quantile(values, [0.04, 0.96])))
    if is_auto and "cycles" not in given:
        names = cycles.search(clipped, data, cycles.candidates(clipped, data))
    if names:
        found["cycles"] = cycles.estimate(clipped, data, names)
    if given.get("outliers", is_auto) is True:
        adjusted = values - effects_at(data, found, data.times)
        found["outliers"] = _outliers(adjusted, found["rounding"] / 2)
    kept = is_kept(data, {"outliers": None} | found)
    record = Record(times[kept], times[kept], data.values[kept])
    if names:
        found["cycles"] = cycles.estimate(record, data, names)
    record = record._replace(values=record.values - effects_at(data, found, data.times[kept]))
    if is_auto:
        is_eventful = pilot.is_eventful(record, pilot.dispersion(record, pilot.steady(record)))
        least = _CORRELATED_IF_EVENTFUL if is_eventful else _CORRELATED
        is_correlated = pilot.correlation_score(record.values) > least
        found.setdefault("correlated", bool(is_correlated or "correlation_prior" in given))
        found.setdefault("own_variance", bool(_scatter_segments(record.values + dither[kept])[-1]))
    return found | pilot.room_for(pilot.backfit(record, pilot.curve_columns(record)), given)
