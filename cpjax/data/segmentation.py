"""Binary segmentation, a quick search for the changes that are too large to mistake."""

import heapq
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from cpjax.data.times import Floats

Score = Callable[[Floats, Floats], Floats]
"""`(total, size) ->` a segment's highest log likelihood, less any terms that no cut changes."""


def poisson_score(count: Floats, exposure: Floats) -> Floats:
    """The `Score` of a Poisson count."""
    # The floors keep the ratio finite and positive where a count or an exposure is 0.
    return xlogy(count, np.maximum(count, 1e-300) / np.maximum(exposure, 1e-200))


def normal_score(total: Floats, size: Floats) -> Floats:
    """The `Score` of normal values that have a variance of 1."""
    return total**2 / np.maximum(2 * size, 1e-200)


def segment_numbers(
    values: Floats, sizes: Floats, score: Score, threshold: float, min_rows: int, max_cuts: int
) -> NDArray[np.intp]:
    """For each row, the number of cuts before it.

    A cut must raise the `score` by more than the `threshold`, and leave at least `min_rows` rows on
    each side. The strongest are made first.
    """
    totals = np.cumulative_sum(np.stack([values, sizes]), axis=1, include_initial=True)
    is_cut = np.zeros(len(values), bool)
    candidates: list[tuple[float, int, int, int]] = []

    def consider(first: int, last: int) -> None:
        """Queue the best cut of the rows from `first` up to `last`, if it passes the threshold."""
        if last - first < 2 * min_rows:
            return
        inner = totals[:, first + min_rows : last - min_rows + 1]
        gains = score(*(inner - totals[:, [first]])) + score(*(totals[:, [last]] - inner))
        gain = float(np.max(gains) - score(*(totals[:, last] - totals[:, first])))
        if gain > threshold:
            cut = first + min_rows + int(np.argmax(gains))
            heapq.heappush(candidates, (-gain, first, cut, last))

    consider(0, len(values))
    for _ in range(max_cuts):
        if not candidates:
            break
        _, first, cut, last = heapq.heappop(candidates)
        is_cut[cut] = True
        consider(first, cut)
        consider(cut, last)
    return np.cumsum(is_cut)
