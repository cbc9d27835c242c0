"""The posterior of the count and the evidence, with no sampling."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from cpjax.kernels.partition.table import log_mass_ahead
from cpjax.models.segments.evidence import tabulate
from cpjax.models.segments.target import SegmentsTarget
from cpjax.models.segments.tuned import make_table

_MOST_EVENT_EDGES = 1024
_EVEN_CELLS, _FLEET_CELLS = 512, 64


@dataclass(frozen=True)
class Quadrature:
    """The result of `cpjax.quadrature`. Evidence is a density in the time unit of the data.

    Attributes
    ----------
    p_changes
        The posterior probability of each count, from 0.
    log_evidence
        log p(data).
    log_evidence_by_count
        log p(data | count), or NaN for a count that the prior rules out.
    error
        An estimate, not a bound, of the largest error in `p_changes` and `log_evidence`: the
        size of the extrapolation from two grids.
    """

    p_changes: NDArray[np.floating]
    log_evidence: float
    log_evidence_by_count: NDArray[np.floating]
    error: float


_adaptive_edges = jax.jit(lambda target: make_table(target).edges)


@partial(jax.jit, static_argnums=2)
def _log_joint(target: SegmentsTarget, edges: Array, num_nodes: int) -> Array:
    """log p(data, count) on the clock, by the midpoint rule."""
    ahead = log_mass_ahead(edges, tabulate(target, edges, num_nodes)[0], target.max_changes)
    return ahead[:, 0] + target.prior.log_count_weights


def integrate(target: SegmentsTarget) -> Quadrature:
    """Apply the midpoint rule on a grid and on its halves, and extrapolate."""
    end = float(target.end)
    even_cells = _EVEN_CELLS if target.at_risk is None else _FLEET_CELLS
    parts = [np.asarray(_adaptive_edges(target)), np.linspace(0, end, even_cells + 1)]
    jumps = np.asarray(target.events.times)
    if np.isfinite(jumps).sum() <= _MOST_EVENT_EDGES:  # the integrand is smooth only between these
        parts.append(jumps[np.isfinite(jumps)])
    edges = np.unique(np.concatenate(parts))
    halved = np.unique(np.concatenate([edges, (edges[:-1] + edges[1:]) / 2]))

    def log_joint(edges: NDArray[np.floating], num_nodes: int, step: int) -> NDArray[np.floating]:
        padded = np.pad(edges, (0, -len(edges) % step), constant_values=end)
        on_clock = np.asarray(_log_joint(target, padded, num_nodes))
        return on_clock + float(target.likelihood_weight * target.log_unit_jacobian)

    coarse, fine = log_joint(edges, 32, 1024), log_joint(halved, 48, 2048)
    is_possible = np.isfinite(fine) & np.isfinite(coarse)
    best = fine + np.subtract(fine, coarse, out=np.zeros_like(fine), where=is_possible) / 3

    def summarise(log_joint: NDArray[np.floating]) -> NDArray[np.floating]:
        log_evidence = np.logaddexp.reduce(log_joint)
        return np.append(np.exp(log_joint - log_evidence), log_evidence)

    log_p = np.asarray(target.prior.log_p_changes)
    by_count = np.subtract(best, log_p, out=np.full_like(best, np.nan), where=np.isfinite(log_p))
    result = summarise(best)
    error = float(np.max(np.abs(summarise(fine) - summarise(coarse)))) / 3
    return Quadrature(result[:-1], float(result[-1]), by_count, error)
