"""Rough fits of a record, which take about a millisecond and guide the choice of its model.

A pilot fit has a level for each of some clear segments, and a smooth curve and any cycles that all
of them share. These multiply for counts, and add for measurements. Binary segmentation and
weighted least squares take turns to find them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from cpjax.data.segmentation import normal_score, poisson_score, segment_numbers
from cpjax.data.times import Floats
from cpjax.numerics.statistics import spread_out
from cpjax.settings import Settings

Numbers = NDArray[np.intp]

# The cap on the changes starts here, where the sampler is quickest, and is doubled until it is
# about twice the pilot's count. The draws of a higher cap would take gigabytes.
FIRST_CAP, MAX_CAP = 20, 2560

# Segmentation and regression seldom take more turns than this to agree.
_MAX_TURNS = 4
# Newton's method stops when no log mean moves by more than the first, and is limited to the second.
_TOLERANCE, _MAX_MOVE, _MAX_ITERATIONS = 1e-3, 3.0, 25
# This prior precision keeps a log effect finite where nothing failed.
_RIDGE = 0.05
# The scan for a departure from a steady level pools the record into this many parts.
_SCANNED_PARTS = 48
# A departure is apparent if it raises the log likelihood by this much. A tenth of steady records
# have one, and it takes more to make a fit sure of a change.
_APPARENT = 6.0
# Correlation is judged by the steps over these lags, against those between neighbours.
_LAGS = (2, 3, 4, 5)


class Record(NamedTuple):
    """The rows of a series, as the pilot fits them.

    Attributes
    ----------
    starts, stops
        The ends of each row's period, as fractions of the window. They are equal for measurements.
    values
        Its count or its measurement.
    exposures
        Its exposure, which is positive, or None for measurements.
    """

    starts: Floats
    stops: Floats
    values: Floats
    exposures: Floats | None = None

    @property
    def middles(self) -> Floats:
        """The time of each row."""
        return (self.starts + self.stops) / 2

    def pooled(self, firsts: Numbers) -> "Record":
        """Join the counts from each of some rows up to the next."""
        assert self.exposures is not None
        sums = (np.add.reduceat(x, firsts) for x in (self.values, self.exposures))
        return Record(self.starts[firsts], np.maximum.reduceat(self.stops, firsts), *sums)


class Pilot(NamedTuple):
    """A pilot fit.

    Attributes
    ----------
    segments
        The number of each row's segment.
    coefficients
        Those of the curve, and then of any further columns.
    smooth, means
        Each row's mean without its segment's level, and with it.
    weights
        The square root of its information, if the dispersion is 1.
    residuals
        Its Pearson residual.
    """

    segments: Numbers
    coefficients: Floats
    smooth: Floats
    means: Floats
    weights: Floats
    residuals: Floats

    @property
    def num_changes(self) -> int:
        """The number of clear changes."""
        return int(self.segments[-1])


def curve_columns(record: Record) -> Floats:
    """Two columns, which span the log of a power law or of an exponential, and nearly of a line."""
    return np.column_stack([record.middles, np.log(record.middles + 0.5 / len(record.values))])


def within(segments: Numbers, weights: Floats, columns: Floats) -> Floats:
    """Subtract from each column its weighted mean in each segment."""
    firsts, weights = np.flatnonzero(np.diff(segments, prepend=-1)), weights[:, None] + 1e-300
    means = np.add.reduceat(weights * columns, firsts) / np.add.reduceat(weights, firsts)
    return columns - means[segments]


def regress(record: Record, columns: Floats, segments: Numbers) -> Pilot:
    """Fit the coefficients of some columns by maximum likelihood, with a level for each segment."""
    values, exposures, size = record.values, record.exposures, columns.shape[1]
    if exposures is None:
        centred = within(segments, ones := np.ones(len(values)), np.column_stack([columns, values]))
        coefficients = np.linalg.lstsq(centred[:, :-1], centred[:, -1], rcond=1e-9)[0]
        residuals = centred[:, -1] - centred[:, :-1] @ coefficients
        smooth = columns @ coefficients
        return Pilot(segments, coefficients, smooth, values - residuals, ones, residuals)
    totals, coefficients, move = np.bincount(segments, values), np.zeros(size), math.inf
    smooth = means = exposures
    for _ in range(_MAX_ITERATIONS):
        logs = columns @ coefficients
        smooth = exposures * np.exp(np.maximum(logs - np.max(logs), -200))
        means = smooth * (totals / np.bincount(segments, smooth))[segments]
        if move < _TOLERANCE or not size:
            break
        centred = within(segments, means, columns)
        information = centred.T @ (means[:, None] * centred) + _RIDGE * np.eye(size)
        step = np.linalg.solve(information, centred.T @ (values - means) - _RIDGE * coefficients)
        move = np.max(np.abs(centred @ step))
        coefficients = coefficients + step * min(_MAX_MOVE / max(move, _TOLERANCE), 1.0)
    weights = np.sqrt(means + 1e-12)
    return Pilot(segments, coefficients, smooth, means, weights, (values - means) / weights)


def dispersion(record: Record, pilot: Pilot) -> float:
    """The residuals' variance, judged by their steps so that a missed change hardly counts."""
    residuals = pilot.residuals
    if record.exposures is not None:
        # This scale suits rows of a fixed count as well as rows of a fixed length.
        residuals = (record.values - pilot.means) / np.sqrt(
            (record.values + pilot.means) / 2 + 1e-12
        )
    squares = np.diff(residuals) ** 2 / 2
    floor = 1.0 if record.exposures is not None else 1e-12 * float(np.var(record.values)) + 1e-300
    if not len(squares):
        return floor
    cap = 3 * np.sort(squares)[int(0.94 * len(squares))]
    return max(float(np.mean(np.minimum(squares, cap))), floor)


def _penalty(record: Record) -> float:
    """The rise in the log likelihood that makes a change clear."""
    return 1.5 * math.log(len(record.values)) + 2


def _cut(record: Record, pilot: Pilot) -> Numbers:
    """Find the clear segments, given the smooth part of a fit."""
    values, threshold = record.values, _penalty(record) * dispersion(record, pilot)
    if record.exposures is not None:
        return segment_numbers(values, pilot.smooth, poisson_score, threshold, 1, MAX_CAP)
    rest = values - pilot.smooth
    return segment_numbers(rest - rest.mean(), pilot.weights, normal_score, threshold, 2, MAX_CAP)


def steady(record: Record) -> Pilot:
    """Fit one level, and nothing else."""
    return regress(record, np.empty((len(record.values), 0)), np.zeros(len(record.values), int))


def stepped(record: Record) -> Pilot:
    """Fit clear segments with no curve."""
    pilot = steady(record)
    # A large step inflates the first estimate of the dispersion.
    for _ in range(2):
        if (segments := _cut(record, pilot)).any():
            pilot = regress(record, np.empty((len(segments), 0)), segments)
        else:
            break
    return pilot


def backfit(record: Record, columns: Floats) -> Pilot:
    """Fit clear segments and the coefficients of some columns.

    A curve can pass for steps, and steps for a curve. So this starts from each, and keeps the fit
    with the higher penalised likelihood.
    """

    def settled(segments: Numbers) -> Pilot:
        pilot = regress(record, columns, segments)
        for _ in range(_MAX_TURNS):
            if np.array_equal(segments := _cut(record, pilot), pilot.segments):
                break
            pilot = regress(record, columns, segments)
        return pilot

    steps = stepped(record).segments
    pilots = [settled(start) for start in ([0 * steps, steps] if steps.any() else [steps])]
    scale = min(dispersion(record, pilot) for pilot in pilots)

    def score(pilot: Pilot) -> float:
        is_counts = record.exposures is not None
        each = xlogy(record.values, pilot.means) if is_counts else -(pilot.residuals**2) / 2
        return np.sum(each) / scale - _penalty(record) * pilot.num_changes

    return max(pilots, key=score)


def is_eventful(record: Record, scale: float = 1.0) -> bool:
    """Whether any stretch seems to differ from the rest, if the dispersion is `scale`."""
    is_counts = record.exposures is not None
    values = record.values if is_counts else record.values - record.values.mean()
    sizes = np.ones(len(values)) if record.exposures is None else record.exposures
    totals = np.cumulative_sum(np.stack([values, sizes]), axis=1, include_initial=True)
    totals = totals[:, spread_out(len(values) + 1, _SCANNED_PARTS + 1)]
    first, last = np.triu_indices(totals.shape[1], 1)
    inside, whole = totals[:, last] - totals[:, first], totals[:, -1:]
    score, outside = poisson_score if is_counts else normal_score, whole - inside
    gains = score(*inside) + score(*outside) - score(*whole)
    return bool(np.any((gains > _APPARENT * scale) & (outside[1] > 1e-12 * whole[1])))


def correlation_score(values: Floats) -> float:
    """A standard normal score for the correlation between neighbouring values.

    It compares the steps over several rows with those over one, which a trend does not alter.
    Steps so large that they must cross a change are left out.
    """
    if len(values) < 3 * max(_LAGS):
        return 0.0
    steps = (values[lag:] - values[:-lag] for lag in (1, *_LAGS))
    near, *far = ((x - np.median(x)) ** 2 for x in steps)
    far = np.concatenate(far)
    cap = 4 * np.sort(far)[int(0.9 * len(far))] or math.inf
    near, far = (np.sum(x[x <= cap]) / max(np.sum(x <= cap), 1) for x in (near, far))
    return (1 - near / far) * math.sqrt(len(values)) / 1.1 if far > 0 else 0.0


def room_for(pilot: Pilot, given: Settings) -> Settings:
    """Choose a cap on the changes that is well above the pilot's count."""
    if given.keys() & {"max_changes", "change_prior"}:
        return {}
    wanted, cap = given.get("num_changes", min(1.5 * pilot.num_changes + 4, MAX_CAP)), FIRST_CAP
    while cap < wanted:
        cap *= 2
    return {"max_changes": cap if "num_changes" not in given else max(FIRST_CAP, wanted)}
