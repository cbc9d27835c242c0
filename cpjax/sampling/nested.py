"""Nested R-hat and effective sample sizes, for many chains too short to diagnose one by one.

The chains of a superchain share their starting position. Once they have forgotten it, the means of
the superchains differ only by Monte Carlo error. Nested R-hat (Margossian et al. 2025) is sqrt(1 +
B / W), where B is the variance between the superchains' means and W is the mean variance within a
superchain.
"""

import math

import numpy as np

from cpjax.data.times import Floats
from cpjax.sampling.mixing import Mixing, normal_scores, tail_indicators


def nested_r_hat(values: Floats, superchains: int) -> float:
    """Nested R-hat of draws with axes (chain, draw), where consecutive chains form a superchain."""
    grouped = values.reshape(superchains, -1, values.shape[1])
    within = grouped.mean(axis=2).var(axis=1, ddof=1).mean()
    if values.shape[1] > 1:
        within += grouped.var(axis=2, ddof=1).mean()
    between = grouped.mean(axis=(1, 2)).var(ddof=1)
    return math.sqrt(1 + between / within) if within > 0 else math.inf if between > 0 else 1.0


def _effective_size(values: Floats) -> Floats:
    """Estimate the ESS from the variance between the chains' means, without autocorrelations."""
    between = values.mean(axis=2).var(axis=1, ddof=1)
    estimate = values.shape[1] * values.var(axis=(1, 2), ddof=1) / between
    return np.where(between > 0, estimate, values[0].size)


def nested_mixing(values: Floats, ordered: Floats, superchains: int) -> Mixing:
    """As `mixing`, with rank-normalised nested R-hat."""
    scores = normal_scores(values)
    found = Mixing(
        [nested_r_hat(each, superchains) for each in scores],
        _effective_size(scores),
        np.minimum(*map(_effective_size, tail_indicators(values, ordered))),
        values.mean(axis=2).std(axis=1, ddof=1) / math.sqrt(values.shape[1]),
    )
    return Mixing(*np.where(np.isfinite(ordered[:, [0, -1]]).all(axis=1), found, math.nan))
