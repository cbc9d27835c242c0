"""Posteriors of ten observations by brute force, in NumPy and SciPy. They share no code with cpjax.

The count is Poisson(1.5), cut off at the most changes that are summed over.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

MEAN_CHANGES = 1.5


class Exact(NamedTuple):
    """`p_at` has the probability of a change at each time; `means` those of some parameters."""

    log_evidence: float
    p_changes: np.ndarray
    p_at: dict
    means: dict


def count_prior(highest):
    return special.softmax(stats.poisson.logpmf(np.arange(highest + 1), MEAN_CHANGES))


def grid(low, high, size, log_prior):
    """Even points, and the prior mass of each."""
    points, step = np.linspace(low, high, size, retstep=True)
    return points, step * np.exp(log_prior(points))


def enumerate_partitions(edges, densities, masses, own, shared_masses=(1.0,), shared=None):
    """Sum over every partition of the observations between consecutive `edges`.

    `densities` has axes (shared point, own point, observation), and `masses` is the prior mass of
    each own point. `own` and `shared` give, by name, the value of a parameter at each point.
    """
    size, shared_masses = len(edges) - 1, np.asarray(shared_masses)
    evidence, moments = {}, {}
    for first, last in itertools.combinations(range(size + 1), 2):
        joint = np.prod(densities[..., first:last], axis=-1) * masses
        evidence[first, last] = joint.sum(axis=1)
        moments[first, last] = {name: joint @ values for name, values in own.items()}

    p_count, p_at = np.zeros(size), dict.fromkeys(edges[1:-1], 0.0)
    means = dict.fromkeys([*own, *(shared or {})], 0.0)
    for count, prior in enumerate(count_prior(size - 1)):
        options = [(0, *inner, size) for inner in itertools.combinations(range(1, size), count)]
        weights = np.array(
            [
                np.prod(np.diff(edges[list(cuts)]))
                * np.prod([edges[i + 1] - edges[i - 1] for i in cuts[1:-1]])
                for cuts in options
            ]
        )
        for cuts, weight in zip(options, prior * weights / weights.sum(), strict=True):
            first, *others = itertools.pairwise(cuts)
            rest = weight * shared_masses * np.prod([evidence[pair] for pair in others], axis=0)
            whole = rest * evidence[first]
            p_count[count] += whole.sum()
            for cut in cuts[1:-1]:
                p_at[edges[cut]] += whole.sum()
            for name, moment in moments[first].items():
                means[name] += rest @ moment
            for name, values in (shared or {}).items():
                means[name] += whole @ values
    total = p_count.sum()
    p_at, means = ({key: x / total for key, x in each.items()} for each in (p_at, means))
    return Exact(np.log(total), p_count / total, p_at, means)


def integrate_two_changes(end, evidence, cells=300):
    """The midpoint rule over up to two change times. ``evidence(start, stop)`` is elementwise."""
    width = end / cells
    times = width * (np.arange(cells) + 0.5)

    def factor(start, stop):
        start, stop = np.broadcast_arrays(start, stop)
        value, is_forward = np.zeros(start.shape), stop > start
        value[is_forward] = (stop - start)[is_forward] * evidence(
            start[is_forward], stop[is_forward]
        )
        return value

    first, last = factor(0.0, times), factor(times, end)
    by_count = [
        factor(np.zeros(1), end)[0] / end,
        6 * width * first @ last / end**3,
        120 * width**2 * first @ factor(times[:, None], times) @ last / end**5,
    ]
    joint = count_prior(2) * by_count
    return Exact(np.log(joint.sum()), joint / joint.sum(), {}, {})


def mixture(posteriors, masses, shared):
    """Sum over the shared parameters, from the posterior given each of their points."""
    weights = masses * np.exp([each.log_evidence for each in posteriors])
    p_changes = np.average([each.p_changes for each in posteriors], axis=0, weights=weights)
    means = {name: np.average(values, weights=weights) for name, values in shared.items()}
    return Exact(np.log(weights.sum()), p_changes, {}, means)


def rate_integral(count, exposure, shape=2.0, rate=1.0):
    """The integral of ``M^count exp(-M exposure)`` under a Gamma prior."""
    return special.poch(shape, count) * rate**shape / (rate + exposure) ** (shape + count)


def log_of_gamma(shape, rate):
    """The log density of the log of a Gamma variable."""
    return lambda x: stats.gamma.logpdf(np.exp(x), shape, scale=1 / rate) + x
