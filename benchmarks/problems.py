"""The posteriors that the benchmarks use."""

from typing import Any

import numpy as np

import cpjax
from cpjax.models import MODELS
from tests.references import PARTITION

CHANGES = np.array([0.14, 0.31, 0.5, 0.68, 0.85])
"""Where the changes of a long series lie, as shares of its window."""

_LEVELS = np.array([1.0, 2.0, 1.2, 0.6, 1.5, 0.8])


def make_target(model: str, data: Any, **settings: Any) -> Any:
    """The posterior, for a data set or the name of a bundled one."""
    data = cpjax.load(data) if isinstance(data, str) else data
    return MODELS[model].target(data, MODELS[model].settings(data, **settings))


def reference_target(case: str) -> Any:
    """A case of `segments` whose posterior is known."""
    return make_target("segments", PARTITION[case].events, **PARTITION[case].settings)


def long_series(size: int) -> cpjax.Events:
    """`size` events on (0, 1], at a constant rate between each two of the five `CHANGES`."""
    edges = np.concatenate([[0], CHANGES, [1]])
    expected = np.append(0, np.cumsum(_LEVELS * np.diff(edges)))
    arrivals = np.sort(np.random.default_rng(0).uniform(0, expected[-1], size))
    return cpjax.Events(np.interp(arrivals, expected, edges), end=1.0)
