"""Series with known changes, for experiments."""

import numpy as np
from numpy.typing import ArrayLike

from cpjax.data.events import Events
from cpjax.errors import InputError


def power_law_series(shapes: ArrayLike, rate: float = 1.0, *, seed: int = 0) -> Events:
    """One failure for each shape, ending at the last.

    The intensity up to failure i is ``rate * shapes[i] * t^(shapes[i] - 1)``, on a global clock.

    Examples
    --------
    >>> len(power_law_series([0.7] * 11 + [2.0] * 9))
    20
    """
    shapes = np.asarray(shapes, float)
    values = np.append(shapes, rate)
    if shapes.ndim != 1 or not shapes.size or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError("power_law_series needs a list of positive shapes, and a positive rate.")
    gaps = np.random.default_rng(seed).exponential(1 / rate, len(shapes))
    times = [0.0]
    for shape, gap in zip(shapes, gaps, strict=True):
        times.append((times[-1] ** shape + gap) ** (1 / shape))
    return Events(times[1:])
