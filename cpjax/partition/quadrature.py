"""The posterior of the count and the evidence, with no sampling."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import softmax

from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.numerics.padding import padded_length
from cpjax.numerics.quadrature import log_integral
from cpjax.partition.coordinates import by_name
from cpjax.partition.evidence import COARSE_NODES, map_segment_densities, segment_factors
from cpjax.partition.grid import Grid, time_at_rank
from cpjax.partition.recursion import log_evidence_by_count
from cpjax.partition.refinement import refine
from cpjax.partition.shared import Location
from cpjax.partition.sizes import grid_config
from cpjax.partition.target import PartitionTarget

MAX_DIMENSIONS = 2

_GRID_LENGTHS = (16, 64, 256, 512, *range(1024, 8192, 1024))
_MAX_KNOTS, _MAX_COSTLY_KNOTS = 1024, 256  # that each get an edge
_EVEN_CELLS, _COSTLY_EVEN_CELLS = 512, 64
_ADAPTED_CELLS, _COSTLY_ADAPTED_CELLS = 448, 160
_FEW_EDGES = 64  # few enough to afford far more nodes
_SHARED_REACH = 3.0  # the nodes span 2 sinh(3), or 20, of the posterior's standard deviations
_SHARED_COUNTS = {1: (17, 33, 65, 129), 2: (17, 33)}  # by dimension, the coarse rules to try
_SHARED_TOLERANCE = 1e-3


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
        disagreement between a coarse rule and a fine one.
    """

    p_changes: NDArray[np.floating]
    log_evidence: float
    log_evidence_by_count: NDArray[np.floating]
    error: float


@jax.jit
def _adapt_to(target: PartitionTarget) -> tuple[Array, Location]:
    """A grid that suits the posterior, and where the shared parameters lie."""
    config = grid_config(target)
    survey, _ = refine(target, config, has_outer_nodes=False)
    wanted = _COSTLY_ADAPTED_CELLS if _is_costly(target) else _ADAPTED_CELLS
    count = min(wanted, len(survey.mass), 2 * len(target.knots))
    ranks = survey.spread(count)[: count + 1]
    return time_at_rank(ranks, target.knots, target.end), survey.location


@partial(jax.jit, static_argnums=3)
def _log_joint(target: PartitionTarget, edges: Array, node: Array, num_nodes: int) -> Array:
    """log p(data, count, shared parameters) by the midpoint rule, in the data's unit."""
    shared = by_name(node, target.shared_names)
    axes = target.axes(target.free_names)
    coarse = [axis.points(COARSE_NODES) for axis in axes]
    grid = Grid.at_midpoints(edges)
    log_evidence = map_segment_densities(
        lambda density, _: log_integral(density, coarse, num_nodes),
        target,
        grid,
        shared,
        axes,
        num_nodes,
    )
    log_segment = segment_factors(target, grid, jnp.log(jnp.diff(edges)), log_evidence)
    by_count = log_evidence_by_count(log_segment, target.max_changes)
    rest = target.log_shared_factor(shared) + target.weigh(target.log_unit_jacobian)
    return by_count + target.changes.log_count_weights + rest


def _is_costly(target: PartitionTarget) -> bool:
    """Whether a pair of sites costs far more than a closed form or one quadrature."""
    has_approximation = target.likelihood.approximate is not None
    return has_approximation or len(target.free_names) > 1 or bool(target.shared_names)


def is_affordable(target: PartitionTarget) -> bool:
    """Whether `integrate` applies, and takes seconds. Each shared node repeats all its work."""
    likelihood = target.likelihood
    if likelihood.log_correction is not None or len(target.free_names) > MAX_DIMENSIONS:
        return False
    is_closed_form = not (target.free_names or likelihood.log_density)
    return len(target.shared_names) <= (1 if is_closed_form else 0)


def _grids(target: PartitionTarget, adapted: Floats) -> tuple[Floats, Floats]:
    """A grid and its halves, or the same grid twice if it has a cell for every boundary."""
    end, costly = float(target.end), _is_costly(target)
    knots = np.asarray(target.knots)
    knots, parts = knots[np.isfinite(knots)], [adapted]
    if target.changes.is_continuous:
        parts.append(np.linspace(0, end, (_COSTLY_EVEN_CELLS if costly else _EVEN_CELLS) + 1))
        if len(knots) <= _MAX_KNOTS:  # the integrand is smooth only between these
            parts.append(knots)
    elif len(knots) <= (_MAX_COSTLY_KNOTS if costly else _MAX_KNOTS):
        exact = np.concatenate([[0.0], knots, [end]])
        return exact, exact
    elif not costly:
        parts.append(np.linspace(0, end, _EVEN_CELLS + 1))
    edges = np.unique(np.concatenate(parts))
    return edges, np.unique(np.concatenate([edges, (edges[:-1] + edges[1:]) / 2]))


def _shared_rule(location: Location, count: int) -> Iterator[tuple[Floats, float, bool]]:
    """Each node of a product rule, its log weight, and whether it lies on the rim."""
    centre, scale = np.asarray(location.centre), np.asarray(location.scale)
    places, spacing = np.linspace(-_SHARED_REACH, _SHARED_REACH, count, retstep=True)
    for place in map(np.array, itertools.product(places, repeat=len(centre))):
        log_weight = np.sum(np.log(2 * scale * spacing * np.cosh(place)))
        yield (
            centre + 2 * scale * np.sinh(place),
            log_weight,
            bool(np.any(np.abs(place) == _SHARED_REACH)),
        )


def _rule_on(
    target: PartitionTarget, location: Location, edges: Floats, num_nodes: int
) -> Callable[[int], tuple[Floats, float]]:
    """The function from a number of nodes for each shared parameter to log p(data, count).

    It also gives the fraction of that on the rim. Nested rules reuse each other's nodes.
    """
    padded = np.pad(edges, (0, padded_length(len(edges), _GRID_LENGTHS) - len(edges)), "edge")

    @cache
    def at(*node: float) -> Floats:
        return np.asarray(_log_joint(target, padded, np.array(node), num_nodes))

    def apply(num_shared: int) -> tuple[Floats, float]:
        nodes, log_weights, is_rim = zip(*_shared_rule(location, num_shared), strict=True)
        terms = np.array([at(*node) for node in nodes]) + np.array(log_weights)[:, None]
        return np.logaddexp.reduce(terms), float(np.sum(softmax(terms)[np.array(is_rim)]))

    return apply


def _summarise(log_joint: Floats) -> Floats:
    """The posterior of the count, followed by the log evidence."""
    log_evidence = np.logaddexp.reduce(log_joint)
    return np.append(np.exp(log_joint - log_evidence), log_evidence)


def _gap(coarse: Floats, fine: Floats) -> float:
    """The most that two rules disagree in any result."""
    return float(np.max(np.abs(_summarise(fine) - _summarise(coarse))))


def integrate(target: PartitionTarget) -> Quadrature:
    """Apply a coarse rule and a fine one, and extrapolate if their grids differ."""
    if target.likelihood.log_correction is not None:
        raise InputError(
            f"Part of the likelihood {target.likelihood.name!r} does not factorise over segments, "
            "so it has no quadrature. Use cpjax.evidence for the evidence, and cpjax.fit for the "
            "rest."
        )
    for names, role in (
        (target.free_names, "in a segment that are not conjugate"),
        (target.shared_names, "that are shared"),
    ):
        if len(names) > MAX_DIMENSIONS:
            raise InputError(
                f"Quadrature takes up to {MAX_DIMENSIONS} parameters {role}, and the likelihood "
                f"{target.likelihood.name!r} has {len(names)}. Laplace's method is too rough for "
                "an evidence, so use cpjax.evidence for that, and cpjax.fit for the posterior."
            )
    adapted, location = _adapt_to(target)
    edges, halved = _grids(target, np.asarray(adapted))
    num_nodes = (64, 128) if len(halved) <= _FEW_EDGES else (32, 48)

    coarse_rule = _rule_on(target, location, edges, num_nodes[0])
    # The posterior of a shared parameter can have a peak far narrower than its spread.
    num_shared, *larger = _SHARED_COUNTS.get(len(target.shared_names), (1,))
    for count in larger:
        if _gap(coarse_rule(num_shared)[0], coarse_rule(count)[0]) < _SHARED_TOLERANCE:
            break
        num_shared = count
    coarse, _ = coarse_rule(num_shared)
    fine, on_rim = _rule_on(target, location, halved, num_nodes[1])(2 * num_shared - 1)
    # The midpoint rule's error falls fourfold on halved cells, which leaves a third of the gap.
    remaining = 1.0 if halved is edges else 1 / 3
    is_extrapolated = np.isfinite(fine) & np.isfinite(coarse) & (halved is not edges)
    best = fine + remaining * np.subtract(
        fine, coarse, out=np.zeros_like(fine), where=is_extrapolated
    )

    log_p = np.asarray(target.changes.log_p_changes)
    by_count = np.subtract(best, log_p, out=np.full_like(best, np.nan), where=np.isfinite(log_p))
    result = _summarise(best)
    error = remaining * _gap(coarse, fine) + on_rim
    return Quadrature(result[:-1], float(result[-1]), by_count, error)
