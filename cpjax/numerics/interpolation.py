"""Interpolation on an even grid, which is accurate to rounding for a smooth function."""

import math
from itertools import accumulate
from operator import mul
from typing import Any

from cpjax.numerics.arrays import namespace

STENCIL = 12
"""The number of nodes through which each polynomial passes."""

_DENOMINATORS = [math.prod(i - j for j in range(STENCIL) if j != i) for i in range(STENCIL)]


def lagrange_weights(place: Any) -> tuple[Any, list[Any]]:
    """Return the first of the `STENCIL` whole numbers around a `place`, and the weight of each."""
    xp = namespace(place)
    first = xp.floor(place) - (STENCIL // 2 - 1)
    gaps = [place - first - node for node in range(STENCIL)]
    before, after = (list(accumulate(each[:-1], mul, initial=1.0)) for each in (gaps, gaps[::-1]))
    weights = [a * b / c for a, b, c in zip(before, after[::-1], _DENOMINATORS, strict=True)]
    return first.astype(xp.int32), weights
