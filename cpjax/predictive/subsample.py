"""A fixed number of the stored draws, for work that would be too slow on all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Draws = Mapping[str, NDArray[Any]]
"""Stored quantities by name, each with leading axes (chain, draw)."""

NUM_DRAWS = 2000  # fixed, so that one program serves every curve

_MAX_REPORTED = 2**18

Subsample = Mapping[str, NDArray[Any]]
"""Stored quantities by name, each with one leading axis of draws."""


def subsample_array(values: NDArray[Any], count: int = NUM_DRAWS) -> NDArray[Any]:
    """Some draws, from an array with axes (chain, draw, ...)."""
    flat = values.reshape(-1, *values.shape[2:]) if values.size else np.empty((count, 0))
    return flat[np.arange(count) * len(flat) // count]


def subsample(draws: Mapping[str, NDArray[Any]], count: int = NUM_DRAWS) -> Subsample:
    """The same draws of every quantity."""
    return {name: subsample_array(values, count) for name, values in draws.items()}


def thinned(draws: Draws) -> Draws:
    """The draws, or as one chain so many of them that more would not change a report's digits."""
    num_chains, num_draws = next(iter(draws.values())).shape[:2]
    if num_chains * num_draws <= _MAX_REPORTED:
        return draws
    return {name: values[None] for name, values in subsample(draws, _MAX_REPORTED).items()}


def draws_for(size: int) -> int:
    """How many draws to use where each needs an array of this size."""
    return int(np.clip(4_000_000 // max(size, 1), 100, NUM_DRAWS))


def fewer_draws(chosen: Subsample, size: int) -> Subsample:
    """As many of the chosen draws as `draws_for` allows."""
    return subsample({name: x[None] for name, x in chosen.items()}, draws_for(size))
