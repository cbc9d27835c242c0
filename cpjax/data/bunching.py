"""Do failures bunch more than those of any Poisson process would?

Each gap or count is compared only with its close neighbours. A change or a trend in the rate
hardly shows on that scale, so it does not pass for bunching; and no fit is involved, so extra
changes cannot hide any. The few comparisons that straddle an unmistakable change are left out.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr, ndtri, xlogy

from cpjax.data.times import Floats

LEVEL = 0.005

_WINDOW = 7  # gaps; a wider one has more power, and is more often misled by a change
_OFFSET = 0.1  # of the local mean gap, which bounds the score of a tie
# For exponential gaps: the score's mean, by quadrature over Beta(1, 6); its long-run variance and
# its slope in log(1 / kappa) for Gamma gaps, by simulation.
_SCORE_MEAN, _SCORE_VARIANCE, _SCORE_SLOPE = 0.2384625, 0.1553, 0.33
_MAX_SQUARE = 9.0  # so that a few odd periods cannot decide the test
_CAPPED_MEAN = 0.995  # of a chi-squared variable on one degree of freedom
_OVERLAP = 35 / 18  # the variance of a mean of squared second differences, over independent ones'
_EDGE_SCORES = 5.4
_MIN_SCORES = 8
_MIN_DISPERSION = 1.1  # less than this misleads no fit, however sure a long record makes it
_SPARSE = 1.0  # failures a period, below which a cluster is likely to span several
_PER_PERIOD = 10  # residuals
_MAX_CUTS = 200


class Bunching(NamedTuple):
    """A test's p-value, and roughly the local variance of the counts over a Poisson process's."""

    p_value: float
    dispersion: float

    @property
    def is_found(self) -> bool:
        """Whether the failures plainly bunch."""
        return self.p_value < LEVEL and self.dispersion > _MIN_DISPERSION


_UNTESTED = Bunching(1.0, 1.0)


def bunching_of_gaps(gaps: Floats) -> Bunching:
    """From the gaps between failures, by how uneven they are within each few."""
    if len(gaps) < _WINDOW + _MIN_SCORES:
        return _UNTESTED
    sums = np.convolve(gaps, np.ones(_WINDOW), "valid")
    middles = gaps[_WINDOW // 2 : -(_WINDOW // 2)]
    scores = -np.log(_WINDOW * middles / np.where(sums > 0, sums, 1.0) + _OFFSET)
    piece = _pieces(np.ones(len(gaps)), gaps, _WINDOW)
    scores = scores[piece[: 1 - _WINDOW] == piece[_WINDOW - 1 :]]
    if len(scores) < _MIN_SCORES:
        return _UNTESTED
    excess = float(np.mean(scores)) - _SCORE_MEAN
    # The scores at the ends of a piece lack the neighbours that would cancel part of their noise.
    variance = _SCORE_VARIANCE * (len(scores) + _EDGE_SCORES * (piece[-1] + 1)) / len(scores) ** 2
    return Bunching(float(ndtr(-excess / math.sqrt(variance))), math.exp(excess / _SCORE_SLOPE))


def bunching_of_counts(counts: Floats, exposures: Floats, middles: Floats) -> Bunching:
    """From the failures, exposure and middle of each period. Sparse counts are also pooled."""
    counts, exposures, middles = (x[exposures > 0] for x in (counts, exposures, middles))
    own, mean = _test_periods(counts, exposures, middles), np.mean(counts)
    if not 0 < mean < _SPARSE:
        return own
    starts = np.arange(0, len(counts), math.ceil(2 / mean))
    counts, moments, exposures = (
        np.add.reduceat(x, starts) for x in (counts, exposures * middles, exposures)
    )
    best = min(own, _test_periods(counts, exposures, moments / exposures))
    return best._replace(p_value=min(2 * best.p_value, 1.0))


def bunching_of_residuals(gaps: Floats) -> Bunching:
    """From gaps that a model has rescaled, over a few of them and over a few dozen."""
    if len(gaps) < _WINDOW + _MIN_SCORES:
        return _UNTESTED
    totals = np.cumsum(gaps)
    edges = np.linspace(0, totals[-1], max(len(gaps) // _PER_PERIOD, 1) + 1)
    counts = 1.0 * np.histogram(totals, edges)[0]
    best = min(bunching_of_gaps(gaps), bunching_of_counts(counts, np.diff(edges), edges[1:]))
    return best._replace(p_value=min(2 * best.p_value, 1.0))


def persistence_of_residuals(residuals: Floats) -> Bunching:
    """From a unit exponential for each period, by whether high ones and low ones come in runs."""
    if len(residuals) < 2 + _MIN_SCORES:
        return _UNTESTED
    scores = ndtri(np.clip(np.exp(-residuals), 1e-4, 1 - 1e-4))
    scores -= scores.mean()
    correlation = float(scores[1:] @ scores[:-1] / max(scores @ scores, 1e-300))
    return Bunching(float(ndtr(-correlation * math.sqrt(len(scores)))), 1 + 2 * correlation)


def _test_periods(counts: Floats, exposures: Floats, middles: Floats) -> Bunching:
    """By how far each period's rate lies off the line through its two neighbours'."""
    if len(counts) < 2 + _MIN_SCORES:
        return _UNTESTED
    count, exposure, middle = (
        np.stack([x[:-2], x[1:-1], x[2:]]) for x in (counts, exposures, middles)
    )
    share = (middle[1] - middle[0]) / (middle[2] - middle[0])
    contrast = np.stack([share - 1, np.ones_like(share), -share]) / exposure
    total, weights = count.sum(axis=0), exposure / exposure.sum(axis=0)
    variance = np.maximum(total, 1) * np.sum(weights * contrast**2, axis=0)
    squares = np.minimum(np.sum(contrast * count, axis=0) ** 2 / variance, _MAX_SQUARE)
    is_informative = total > 1
    if np.sum(is_informative) < _MIN_SCORES:
        return _UNTESTED
    # Bunched counts would otherwise be cut everywhere.
    piece = _pieces(counts / max(np.mean(squares[is_informative]), 1.0), exposures, 2)
    squares = squares[is_informative & (piece[:-2] == piece[2:])]
    if len(squares) < _MIN_SCORES:
        return _UNTESTED
    dispersion, freedom = float(np.mean(squares)) / _CAPPED_MEAN, len(squares) / _OVERLAP
    return Bunching(float(chdtrc(freedom, freedom * dispersion)), dispersion)


def _pieces(counts: Floats, exposures: Floats, shortest: int) -> NDArray[np.intp]:
    """For each row, the number of unmistakable changes before it, by binary segmentation."""
    totals = np.cumulative_sum(np.stack([counts, exposures]), axis=1, include_initial=True)
    threshold, is_cut = math.log(len(counts)) + 1, np.zeros(len(counts), bool)
    waiting: list[tuple[float, int, int, int]] = []

    def fit(sums: Floats) -> Floats:
        return xlogy(sums[0], np.maximum(sums[0], 1e-300) / np.maximum(sums[1], 1e-200))

    def consider(first: int, last: int) -> None:
        if last - first < 2 * shortest:
            return
        inner = totals[:, first + shortest : last - shortest + 1]
        gains = fit(inner - totals[:, [first]]) + fit(totals[:, [last]] - inner)
        gain = float(np.max(gains) - fit(totals[:, last] - totals[:, first]))
        if gain > threshold:
            heapq.heappush(waiting, (-gain, first, first + shortest + int(np.argmax(gains)), last))

    consider(0, len(counts))
    for _ in range(_MAX_CUTS):
        if not waiting:
            break
        _, first, cut, last = heapq.heappop(waiting)
        is_cut[cut] = True
        consider(first, cut)
        consider(cut, last)
    return np.cumsum(is_cut)
