"""Tests for bunching: clustering or overdispersion beyond that of any Poisson process.

Each gap or count is compared only with its close neighbours. A change or a trend in the rate hardly
shows on that scale, so it is not mistaken for bunching. No model is fitted, so extra change points
cannot hide bunching either. The few comparisons that straddle an unmistakable change, as found by
binary segmentation, are left out.

Gaps are scored by -log(gap / local mean gap + offset), whose mean grows as they become more uneven.
Counts are scored by their squared, standardised second differences, as in a chi-squared test of
dispersion.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr, ndtri

from cpjax.data.segmentation import poisson_score, segment_numbers
from cpjax.data.times import Floats

# The significance level. It is strict because fits run the test unasked, and a false alarm casts
# doubt on a sound result. The price is that mild bunching can be missed.
LEVEL = 0.005

# The number of gaps in a local mean. A wider window has more power, but is more often misled by a
# change in the rate.
_WINDOW = 7
# This fraction of the local mean is added to each gap, so that a tie has a finite score. A much
# larger one would hide the short gaps that mark a cluster.
_OFFSET = 0.1
# The score's mean for exponential gaps, by quadrature over Beta(1, 6); its long-run variance, by
# simulation; and, also by simulation, the slope of its mean in log(1 / kappa) for Gamma gaps of
# shape kappa, which turns a mean score into a dispersion. All depend on `_WINDOW` and `_OFFSET`.
_SCORE_MEAN, _SCORE_VARIANCE, _SCORE_SLOPE = 0.2384625, 0.1553, 0.33
# Squared differences are capped at three standard deviations, so that a few outlying periods cannot
# decide the test. A lower cap would lose power.
_MAX_SQUARE = 9.0
# The mean of a chi-squared variable on one degree of freedom, when capped at `_MAX_SQUARE`.
_CAPPED_MEAN = 0.995
# Neighbouring second differences have correlations of -2/3 and 1/6. That multiplies the variance of
# their mean square by 1 + 2 (4/9 + 1/36).
_OVERLAP = 35 / 18
# Each segment adds as much variance as this many scores, because the scores at its ends lack the
# neighbours that would cancel part of their noise.
_EDGE_SCORES = 5.4
# With fewer scores than this no test is made, as the approximate null distributions need several.
_MIN_SCORES = 8
# A lower dispersion hardly misleads a Poisson fit, however significant a long record makes it.
MIN_DISPERSION = 1.1
# Below this mean count a cluster is likely to span several periods, so pooled periods are tested
# too.
_SPARSE = 1.0
# The mean count to pool up to. Most triples of periods then hold the two failures that a comparison
# needs, and more pooling would leave fewer periods to compare.
_POOLED_MEAN = 2
# Residuals are also counted in periods with this mean count. Three such periods span a few dozen
# gaps, and so show bursts that are too long for `_WINDOW`.
_RESIDUALS_PER_PERIOD = 10
# Binary segmentation stops after this many cuts, the strongest first, which bounds its cost on a
# long record.
_MAX_CUTS = 200
# Tail probabilities are clipped here, so that one extreme period cannot dominate a correlation.
_MIN_TAIL = 1e-4


class Bunching(NamedTuple):
    """The result of a test for bunching.

    `dispersion` is roughly the local variance of the counts, divided by that of a Poisson process.
    """

    p_value: float
    dispersion: float

    @property
    def is_found(self) -> bool:
        """Whether the bunching is both significant and large enough to matter."""
        return self.p_value < LEVEL and self.dispersion > MIN_DISPERSION


_UNTESTED = Bunching(1.0, 1.0)


def bunching_of_gaps(gaps: Floats) -> Bunching:
    """Test the gaps between failures for bunching, by how far each is from its local mean."""
    if len(gaps) < _WINDOW + _MIN_SCORES:
        return _UNTESTED
    sums = np.convolve(gaps, np.ones(_WINDOW), "valid")
    middles = gaps[_WINDOW // 2 : -(_WINDOW // 2)]
    scores = -np.log(_WINDOW * middles / np.where(sums > 0, sums, 1.0) + _OFFSET)
    segment = _segment_numbers(np.ones(len(gaps)), gaps, _WINDOW)
    scores = scores[segment[: 1 - _WINDOW] == segment[_WINDOW - 1 :]]
    if len(scores) < _MIN_SCORES:
        return _UNTESTED
    excess = float(np.mean(scores)) - _SCORE_MEAN
    variance = _SCORE_VARIANCE * (len(scores) + _EDGE_SCORES * (segment[-1] + 1)) / len(scores) ** 2
    return Bunching(float(ndtr(-excess / math.sqrt(variance))), math.exp(excess / _SCORE_SLOPE))


def bunching_of_counts(counts: Floats, exposures: Floats, middles: Floats) -> Bunching:
    """Test counts for overdispersion, given the exposure and the midpoint of each period.

    Sparse counts are tested again in pooled periods, and the smaller p-value is doubled
    (Bonferroni's correction).
    """
    counts, exposures, middles = (x[exposures > 0] for x in (counts, exposures, middles))
    own, mean = _test_periods(counts, exposures, middles), np.mean(counts)
    if not 0 < mean < _SPARSE:
        return own
    starts = np.arange(0, len(counts), math.ceil(_POOLED_MEAN / mean))
    counts, moments, exposures = (
        np.add.reduceat(x, starts) for x in (counts, exposures * middles, exposures)
    )
    best = min(own, _test_periods(counts, exposures, moments / exposures))
    return best._replace(p_value=min(2 * best.p_value, 1.0))


def bunching_of_residuals(gaps: Floats) -> Bunching:
    """Test gaps in rescaled time for bunching that a fitted model has not explained.

    They are tested both as gaps and as counts by period, which see clusters of a few failures and
    of a few dozen. The smaller p-value is doubled (Bonferroni's correction).
    """
    if len(gaps) < _WINDOW + _MIN_SCORES:
        return _UNTESTED
    totals = np.cumsum(gaps)
    edges = np.linspace(0, totals[-1], max(len(gaps) // _RESIDUALS_PER_PERIOD, 1) + 1)
    counts = 1.0 * np.histogram(totals, edges)[0]
    best = min(bunching_of_gaps(gaps), bunching_of_counts(counts, np.diff(edges), edges[1:]))
    return best._replace(p_value=min(2 * best.p_value, 1.0))


def persistence_of_residuals(residuals: Floats) -> Bunching:
    """Test whether the residuals of successive periods come in runs of high and low values.

    Each residual is a unit exponential under the model. The statistic is the lag-1 autocorrelation
    r of their normal scores, and the dispersion is given as 1 + 2 r.
    """
    if len(residuals) < 2 + _MIN_SCORES:
        return _UNTESTED
    scores = ndtri(np.clip(np.exp(-residuals), _MIN_TAIL, 1 - _MIN_TAIL))
    scores -= scores.mean()
    correlation = float(scores[1:] @ scores[:-1] / max(scores @ scores, 1e-300))
    return Bunching(float(ndtr(-correlation * math.sqrt(len(scores)))), 1 + 2 * correlation)


def _test_periods(counts: Floats, exposures: Floats, middles: Floats) -> Bunching:
    """Test for overdispersion by how far each rate lies off the line through its two neighbours.

    The variance of that difference is multinomial, conditional on the three periods' total count.
    """
    if len(counts) < 2 + _MIN_SCORES:
        return _UNTESTED
    count, exposure, middle = (
        np.stack([x[:-2], x[1:-1], x[2:]]) for x in (counts, exposures, middles)
    )
    fraction = (middle[1] - middle[0]) / (middle[2] - middle[0])
    contrast = np.stack([fraction - 1, np.ones_like(fraction), -fraction]) / exposure
    total, weights = count.sum(axis=0), exposure / exposure.sum(axis=0)
    variance = np.maximum(total, 1) * np.sum(weights * contrast**2, axis=0)
    squares = np.minimum(np.sum(contrast * count, axis=0) ** 2 / variance, _MAX_SQUARE)
    is_informative = total > 1
    if np.sum(is_informative) < _MIN_SCORES:
        return _UNTESTED
    # The counts are divided by their dispersion, or each cluster would be taken for a change.
    segment = _segment_numbers(counts / max(np.mean(squares[is_informative]), 1.0), exposures, 2)
    squares = squares[is_informative & (segment[:-2] == segment[2:])]
    if len(squares) < _MIN_SCORES:
        return _UNTESTED
    dispersion, degrees_of_freedom = float(np.mean(squares)) / _CAPPED_MEAN, len(squares) / _OVERLAP
    return Bunching(float(chdtrc(degrees_of_freedom, degrees_of_freedom * dispersion)), dispersion)


def _segment_numbers(counts: Floats, exposures: Floats, min_rows: int) -> NDArray[np.intp]:
    """For each row, the number of unmistakable changes in the Poisson rate before it.

    A cut must raise the log likelihood by more than log(n) + 1, a penalty like BIC's.
    """
    threshold = math.log(len(counts)) + 1
    return segment_numbers(counts, exposures, poisson_score, threshold, min_rows, _MAX_CUTS)
