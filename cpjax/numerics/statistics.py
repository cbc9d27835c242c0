"""Summaries of draws. NumPy only."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def spread_out(size: int, most: int) -> NDArray[np.intp]:
    """Evenly spaced indices into `size` items, both ends included, and no more than `most`."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def quantiles(draws: ArrayLike) -> dict[str, float]:
    """The median and the equal-tailed 95% interval."""
    values = np.quantile(np.asarray(draws, float), list(QUANTILES.values()), method="inverted_cdf")
    return dict(zip(QUANTILES, values.tolist(), strict=True))


def hpd(draws: ArrayLike) -> dict[str, float]:
    """The shortest interval that holds 95% of the draws."""
    values = np.sort(np.asarray(draws, float), axis=None)
    outside = int(0.05 * len(values))
    with np.errstate(invalid="ignore"):
        first = int(np.argmin(values[len(values) - outside - 1 :] - values[: outside + 1]))
    return {"hpd_low": float(values[first]), "hpd_high": float(values[first - outside - 1])}
