"""Summaries of draws, which need no JAX."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def spread_out(size: int, most: int) -> NDArray[np.intp]:
    """Return at most `most` evenly spaced indices into `size` items, including both ends."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def sorted_quantiles(ordered: Any) -> Any:
    """The `QUANTILES` of draws that are sorted along their last axis. Any NaN gives NaN."""
    ranks = np.ceil(np.array(list(QUANTILES.values())) * ordered.shape[-1]).astype(int) - 1
    xp = ordered.__array_namespace__()
    return xp.where(xp.isnan(ordered[..., -1:]), np.nan, ordered[..., ranks])


def sorted_hpd(ordered: Any) -> Any:
    """The ends of the shortest interval that holds 95% of draws that are sorted likewise."""
    xp, outside = ordered.__array_namespace__(), int(0.05 * ordered.shape[-1])
    ends = xp.stack([ordered[..., : outside + 1], ordered[..., -outside - 1 :]], axis=-2)
    with np.errstate(invalid="ignore"):
        shortest = xp.argmin(xp.diff(ends, axis=-2), axis=-1, keepdims=True)
    return xp.take_along_axis(ends, shortest, axis=-1)[..., 0]


def quantiles(draws: ArrayLike) -> dict[str, float]:
    """The median and the equal-tailed 95% interval."""
    found = sorted_quantiles(np.sort(np.asarray(draws, float), axis=None))
    return dict(zip(QUANTILES, found.tolist(), strict=True))


def hpd(draws: ArrayLike) -> dict[str, float]:
    """The highest posterior density interval: the shortest that holds 95% of the draws."""
    low, high = sorted_hpd(np.sort(np.asarray(draws, float), axis=None)).tolist()
    return {"hpd_low": low, "hpd_high": high}
