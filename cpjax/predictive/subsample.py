"""Evenly spaced subsamples of the stored draws, for work that would be too slow on all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Draws = Mapping[str, NDArray[Any]]
"""The draws of a fit: a mapping from each stored quantity's name to a NumPy array.

Every array has the leading axes (chain, draw), followed by the quantity's own shape. For example, 4
chains of 1,000 draws of a scalar have shape ``(4, 1000)``.
"""

# The size of a subsample. It is fixed so that one compiled program serves every curve, and it
# leaves 50 draws in each tail of a 95% band.
NUM_DRAWS = 2000

# A report uses at most this many draws. If they are independent, they give a probability to within
# about 0.001, so more would cost time and hardly change a printed digit. It uses fewer,
# down to a subsample, if one quantity would otherwise have more than this many values.
_MAX_REPORTED, _MAX_REPORTED_VALUES = 2**18, 2**22
# Where each draw needs a large array, the draws are cut to keep all the arrays within this many
# values (32 MB). But they are never cut below the minimum, which a 95% band needs.
_MAX_VALUES, _MIN_DRAWS = 4_000_000, 100

Subsample = Mapping[str, NDArray[Any]]
"""An evenly spaced subsample of a fit's `Draws`, pooled over the chains.

It maps each stored quantity's name to a NumPy array with one leading axis of draws, usually 2,000.
Row ``i`` of every array comes from the same draw. A model's methods for forecasts and residuals
receive one as ``chosen``.
"""


def subsample_array(values: NDArray[Any], count: int = NUM_DRAWS) -> NDArray[Any]:
    """Take `count` evenly spaced draws from an array with axes (chain, draw, ...).

    The chains are pooled. If there are fewer draws than `count`, some are repeated.
    """
    flat = values.reshape(-1, *values.shape[2:]) if values.size else np.empty((count, 0))
    return flat[np.arange(count) * len(flat) // count]


def subsample(draws: Mapping[str, NDArray[Any]], count: int = NUM_DRAWS) -> Subsample:
    """Take the same `count` evenly spaced draws of every quantity, pooling the chains."""
    return {name: subsample_array(values, count) for name, values in draws.items()}


def thinned(draws: Draws) -> Draws:
    """Return the draws as they are, or thinned into one chain if a report needs far fewer."""
    num_chains, num_draws = next(iter(draws.values())).shape[:2]
    widest = max(1, *(values[:1, :1].size for values in draws.values()))
    count = int(np.clip(_MAX_REPORTED_VALUES // widest, NUM_DRAWS, _MAX_REPORTED))
    if num_chains * num_draws <= count:
        return draws
    return {name: values[None] for name, values in subsample(draws, count).items()}


def draws_for(size: int) -> int:
    """The number of draws to use when each needs an array of `size` values."""
    return int(np.clip(_MAX_VALUES // max(size, 1), _MIN_DRAWS, NUM_DRAWS))


def fewer_draws(chosen: Subsample, size: int) -> Subsample:
    """Thin the subsample `chosen` to the number of draws that ``draws_for(size)`` allows."""
    return subsample({name: x[None] for name, x in chosen.items()}, draws_for(size))
