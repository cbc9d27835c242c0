"""Integrate over the time of one change, gap by gap, since the integrand jumps at each event."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpjax.data.times import Floats
from cpjax.models.binary.marginals import Change

Marginals = Callable[[Change, bool], Floats]
"""``(changes, is_fine) -> log marginal likelihoods``, by the fine or coarse rule over shapes."""

_TOLERANCE = 1e-4
_MAX_ROUNDS = 10
_NEGLIGIBLE = 1e-7


class ChangeTime(NamedTuple):
    """The posterior of the change time, as a share of the window, and the marginal likelihood.

    Attributes
    ----------
    edges, mass
        Cells of the window, and the probability of each.
    error
        An estimate of the relative error in the marginal likelihood.
    """

    log_marginal: float
    mean: float
    edges: Floats
    mass: Floats
    error: float


class _Panels(NamedTuple):
    """Intervals of the variable u, each inside the gap that follows `num_events` events.

    u is the time as a share of the window, except on the last half of the last gap. An event at
    the end makes the integrand grow like 1 / (d |log d|^3) at a distance d from it, so there
    ``d = d_0 exp(1 - 1 / v)``, where v runs from 1 down to 0 as u runs from ``1 - d_0`` up to 1.
    """

    low: Floats
    high: Floats
    num_events: Floats


def integrate_change_time(shares: Floats, log_end: float, marginals: Marginals) -> ChangeTime:
    """For events at these sorted shares of a window, and a uniform prior on the change time."""
    log_sums = np.append(0.0, np.cumsum(np.log(shares) + log_end))
    edges = np.unique(np.concatenate([[0.0, 1.0], shares]))
    sliver = (1 - edges[-2]) / 2
    edges = np.insert(edges, -1, 1 - sliver)

    def place(u: Floats) -> tuple[Floats, Floats]:
        """The log distance from the end, and the log of its derivative."""
        v = np.clip((1 - u) / sliver, 1e-12, 1.0)
        log_distance = np.log(np.maximum(1 - u, sliver)) + 1 - 1 / v
        return log_distance, 1 - 1 / v - 2 * np.log(v)

    def rule(panels: _Panels, order: int, is_fine: bool) -> tuple[Floats, Floats]:
        """Each panel's log integral by Gauss's rule, and its mean change time."""
        points, weights = np.polynomial.legendre.leggauss(order)
        half = (panels.high - panels.low)[:, None] / 2
        u = panels.low[:, None] + half * (1 + points)
        log_distance, log_derivative = place(u)
        time = np.where(u < 1 - sliver, u, -np.expm1(log_distance))
        is_close = log_distance < -20
        log_log_ratio = np.where(
            is_close, log_distance, np.log(-np.log(np.where(is_close, 0.5, time)))
        )
        count = np.repeat(panels.num_events, order)
        values = marginals(
            Change(log_log_ratio.ravel(), count, log_sums[count.astype(int)]), is_fine
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = values.reshape(u.shape) + log_derivative + np.log(half * weights)
            total = np.logaddexp.reduce(terms, axis=1)
            return total, np.sum(np.nan_to_num(np.exp(terms - total[:, None])) * time, axis=1)

    panels = _Panels(
        edges[:-1], edges[1:], np.searchsorted(shares, edges[:-1], "right").astype(float)
    )
    done, log_done = [], -np.inf
    for number in range(1, _MAX_ROUNDS + 1):
        rough, mean = rule(panels, 2, False)
        best = rough.copy()
        matters = rough > np.logaddexp(log_done, np.logaddexp.reduce(rough)) + np.log(_NEGLIGIBLE)
        best[matters], mean[matters] = rule(_Panels(*(part[matters] for part in panels)), 3, True)
        log_total = np.logaddexp(log_done, np.logaddexp.reduce(best))
        gap = np.exp(best - log_total) - np.exp(np.minimum(rough - log_total, 50))
        is_open = (np.abs(gap) > _TOLERANCE) & (number < _MAX_ROUNDS)
        done.append(np.stack([panels.low, best, rough, mean])[:, ~is_open])
        if not is_open.any():
            break
        if not is_open.all():
            log_done = np.logaddexp(log_done, np.logaddexp.reduce(best[~is_open]))
        low, high, count = (part[is_open] for part in panels)
        middle = (low + high) / 2
        panels = _Panels(np.append(low, middle), np.append(middle, high), np.tile(count, 2))

    table = np.concatenate(done, axis=1)
    low, best, rough, mean = table[:, np.argsort(table[0])]
    log_marginal = float(np.logaddexp.reduce(best))
    mass = np.exp(best - log_marginal)
    error = float(np.sum(np.abs(mass - np.exp(np.minimum(rough - log_marginal, 50)))))
    cell_edges = np.append(-np.expm1(place(low)[0]), 1.0)
    return ChangeTime(log_marginal, float(mass @ mean), cell_edges, mass, error)
