"""The choice of a model for measurements: rounding, skew, cycles, outliers and noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from cpjax.data import Measurements
from cpjax.data.segmentation import normal_score, segment_numbers
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at
from cpjax.models.segments.auto import cycles, pilot
from cpjax.models.segments.auto.pilot import Numbers, Record
from cpjax.partition.likelihoods.ar1 import AR1, Link, cleaned, is_kept
from cpjax.partition.likelihoods.measurements import noise_variance
from cpjax.settings import Settings

# With fewer rows than this, nothing can be learned of the noise, and the plain model serves.
_MIN_ROWS = 10
# A log is tried if the residuals' outer quantiles are this lopsided, and used if it gains so much
# log likelihood. Its bound lies beyond the last value by a margin, in distances to the median.
_SKEWED, _BETTER_LINK, _MARGINS = 0.08, 3.0, (0.05, 0.2, 0.5, 1.5)
# A long record must gain this much for each row, since milder skew misleads no fit.
_PER_ROW = 0.035
# Residuals beyond this multiple of the usual one have no say in that.
_STRAY = 5.0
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
    gaps, is_repeat = np.diff(np.unique(values)), np.diff(values) == 0
    # Exact levels with no noise repeat too, but never flick to another and back.
    has_flick = np.any((values[2:] == values[:-2]) & ~is_repeat[1:])
    units = gaps / gaps.min()
    is_coarse = (
        has_flick and np.mean(is_repeat) > 0.1 and np.allclose(units, np.round(units), 0, 1e-3)
    )
    return float(gaps.min()) if is_coarse else 0.0


def _scatter_segments(values: Floats, caution: float = 1) -> Numbers:
    """Cut the rows where the steps between them change in size, judged by their ranks."""
    steps = np.abs(np.diff(values) - np.median(np.diff(values)))
    scores = ndtri((np.argsort(np.argsort(steps)) + 0.5) / len(steps))
    threshold = _SCATTER_THRESHOLD + np.log(max(len(steps) / 100, 1)) / 4
    numbers = segment_numbers(
        scores,
        np.ones(len(steps)),
        normal_score,
        caution * threshold * _SCORE_VARIANCE,
        _WINDOW,
        200,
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


def _bound(values: Floats, times: Floats, effects: Floats) -> float | None:
    """Return the bound from which the values' distance is the most nearly log-normal, if any helps.

    Each is judged by the likelihood of clear steps, a line and a multiple of the cycles' `effects`,
    with AR(1) noise. A log that bends a line, or leaves the scatter uneven, would bring changes.
    """
    columns = np.column_stack([times, effects])
    fitted = pilot.backfit(Record(times, times, values), columns)
    low, middle, high = np.quantile(fitted.residuals, [0.07, 0.5, 0.93])
    side = np.sign(skew := high + low - 2 * middle)
    margin = np.median(side * values) - (edge := np.min(side * values))
    if abs(skew) <= _SKEWED * (high - low) or margin == 0:
        return None

    def log_likelihood(link: Link) -> float:
        record = Record(times, times, link.forward(values))
        errors = pilot.regress(record, columns, segments).residuals
        phi = np.clip(errors[1:] @ errors[:-1] / (errors @ errors), 0, 0.95)
        curved = pilot.regress(record, np.column_stack([columns, times**2]), segments).residuals
        bend = len(errors) * np.log(errors @ errors / (curved @ curved)) * (1 - phi) / (1 + phi)
        spread = np.mean(np.abs(errors[1:] - phi * errors[:-1])[is_usual])
        total = np.sum(link.log_jacobian(values[1:][is_usual]) - np.log(spread))
        return total - 2 * max(bend - 2, 0)

    # A few outliers must not decide the matter.
    sizes = np.abs(fitted.residuals)
    sizes = np.maximum(sizes[1:], sizes[:-1])
    is_usual = sizes <= max(np.quantile(sizes, 0.9), _STRAY * np.median(sizes))
    links = [Link(side * (edge - x * margin), side) for x in _MARGINS]
    # The pilot may have cut at runs in the long tail, which would hide what a log gains.
    logged = pilot.backfit(Record(times, times, links[1].forward(values)), columns)
    segments = min(fitted, logged, key=lambda each: each.num_changes).segments
    best = max(links, key=log_likelihood)
    gain = log_likelihood(best) - log_likelihood(Link(0.0, 0.0))
    errors = pilot.regress(Record(times, times, best.forward(values)), columns, segments).residuals
    is_better = (
        gain > max(_BETTER_LINK, _PER_ROW * len(values)) and not _scatter_segments(errors)[-1]
    )
    return float(best.bound) if is_better else None


def _clipped(times: Floats, values: Floats) -> Record:
    """Make a record in which a few outliers cannot hide a cycle."""
    return Record(times, times, np.clip(values, *np.quantile(values, [0.04, 0.96])))


def choose(data: Measurements, given: Settings) -> Settings:
    """Choose the parts of `ar1`, or only the cap on the changes for another likelihood."""
    times = (data.times - data.start) / data.duration
    if data.columns or data.covariates or not np.ptp(data.values):
        return {}
    is_auto = "likelihood" not in given and len(data) >= _MIN_ROWS
    if not is_auto and given.get("likelihood") is not AR1:
        return pilot.room_for(pilot.stepped(Record(times, times, data.values)), given)

    found: Settings = {"likelihood": AR1, "rounding": _rounding(data.values) * is_auto} | given
    # Dither turns rounded values into continuous ones, whose ranks and medians mean something.
    dither = found["rounding"] * np.random.default_rng(0).uniform(-0.5, 0.5, len(data))
    names, clipped = cycles.asked_for(given.get("cycles")), _clipped(times, data.values + dither)
    if is_auto and "cycles" not in given:
        names = cycles.search(clipped, data, cycles.candidates(clipped, data))
    if names:
        found["cycles"] = cycles.estimate(clipped, data, names)
    # The user's priors and effects are on the scale of the values themselves.
    is_scaled = given.keys() & {"bound", "mean_prior", "variance_prior"} or (
        given.get("cycles") and not names
    )
    if is_auto and not is_scaled and not found["rounding"]:
        found["bound"] = _bound(data.values, times, effects_at(data, found, data.times))
    fitted = Link.of(data, found).forward(data.values)
    if names and found.get("bound") is not None:
        found["cycles"] = cycles.estimate(_clipped(times, fitted), data, names)
    if given.get("outliers", is_auto) is True:
        adjusted = fitted + dither - effects_at(data, found, data.times)
        found["outliers"] = _outliers(adjusted, found["rounding"] / 2)
    kept = is_kept(data, found)
    times = times[kept]
    if names:
        found["cycles"] = cycles.estimate(Record(times, times, fitted[kept]), data, names)
    record = Record(times, times, cleaned(data, found))
    if is_auto:
        is_eventful = pilot.is_eventful(record, pilot.dispersion(record, pilot.steady(record)))
        least = _CORRELATED_IF_EVENTFUL if is_eventful else _CORRELATED
        is_correlated = pilot.correlation_score(record.values) > least
        found.setdefault("correlated", bool(is_correlated or "correlation_prior" in given))
        # Rounded values scatter more when their level lies between two units.
        segments = _scatter_segments(record.values + dither[kept], 2 if found["rounding"] else 1)
        found.setdefault("own_variance", bool(segments[-1]))
    return found | pilot.room_for(pilot.backfit(record, pilot.curve_columns(record)), given)
