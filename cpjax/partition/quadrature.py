"""The posterior of the number of changes and the evidence, by numerical integration.

The change times are integrated by the midpoint rule on a grid, through the backward recursion of
`recursion`. Free and shared parameters are integrated by the trapezoid rule after a sinh transform.
The midpoint rule's error is of second order in the width of a cell, so a grid and the same grid
with halved cells give the Richardson extrapolation

    fine + (fine - coarse) / 3

of log p(data, k). A grid with a cell for every boundary is exact, and is not extrapolated.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import softmax

from cpjax.approximations.tabulated import Axes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.numerics.padding import doubling_lengths, padded_length
from cpjax.partition.coordinates import size_of
from cpjax.partition.midpoint import MODES, log_joint
from cpjax.partition.refinement import Resolution, refine
from cpjax.partition.target import PartitionTarget

# The limit on free parameters, and on shared ones. A product rule's cost is exponential in them.
MAX_DIMENSIONS = 2

# The edges are padded to one of these lengths, so that similar grids share a compiled program.
_GRID_LENGTHS = (16, 64, *doubling_lengths(272, finer_above=1000, per_doubling=2))
# The next three pairs trade accuracy against time, which grows with the square of the cells. The
# second of each pair is for a target that `_is_costly`.
# Up to this many knots each get an edge.
_MAX_KNOTS, _MAX_COSTLY_KNOTS = 1024, 256
# These cells are spread evenly over the window.
_EVEN_CELLS, _COSTLY_EVEN_CELLS = 512, 64
# The sampler's refinement supplies edges where changes are probable, at this tolerance.
_ADAPTED_TOLERANCE = 0.005
# The nodes for each free parameter, in the coarse rule and the fine one. A grid of up to _FEW_EDGES
# edges has so few pairs of sites that it can afford far more.
_FREE_NODES, _MANY_FREE_NODES = (32, 48), (64, 128)
_FEW_EDGES = 64
# The shared nodes reach 2 sinh(3), or 20, posterior standard deviations each way. A longer reach
# would cover heavier tails, with fewer nodes near the mode.
_SHARED_REACH = 3.0
# By the number of shared parameters, the nodes per parameter to try in the coarse rule. Each rule
# contains the one before, and two parameters stop sooner because their cost is squared.
_SHARED_COUNTS = {1: (17, 33, 65, 129), 2: (17, 33)}
# A rule is fine enough once the next changes no result by this much. A tighter limit would often
# double the work, for digits that seldom matter.
_SHARED_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Quadrature:
    r"""The posterior of the number of changes and the evidence, as `cpjax.quadrature` returns them.

    For the data $y$ and the number of changes $k$,

    $$
    p(y) = \sum_k p(k) \, p(y \mid k), \qquad p(k \mid y) = \frac{p(k) \, p(y \mid k)}{p(y)},
    $$

    where $p(y \mid k)$ integrates over the change times and all parameters. For failure times, it
    is a density in the time unit of the data.

    Attributes
    ----------
    p_changes
        Shape `(K + 1,)`: $p(k \mid y)$, for $k$ from 0 to the maximum number of changes `K`.
    log_evidence
        The log marginal likelihood, $\log p(y)$.
    log_evidence_by_count
        Shape `(K + 1,)`: $\log p(y \mid k)$, or NaN for a $k$ that the prior rules out.
    error
        An estimate, not a bound, of the largest absolute error in `p_changes` and `log_evidence`.
        It comes from the disagreement between a coarse rule and a fine one, and from the posterior
        mass at the outermost nodes of any shared parameters.

    Examples
    --------
    >>> import cpjax
    >>> aircraft = cpjax.load("aircraft")
    >>> result = cpjax.quadrature("segments", aircraft, prior="published", mean_changes=4)
    >>> result.p_changes[:3].round(2).tolist()
    [0.65, 0.22, 0.09]
    >>> bool(result.error < 0.01)
    True

    References
    ----------
    Fearnhead (2006), for the recursion over segments.
    """

    p_changes: NDArray[np.floating]
    log_evidence: float
    log_evidence_by_count: NDArray[np.floating]
    error: float


@jax.jit
def _adapt_to(target: PartitionTarget) -> tuple[Array, Axes, Array]:
    """Return edges adapted to the posterior, the shared parameters' axes, and likely free ones."""
    found = refine(target, Resolution.of(target)._replace(tolerance=_ADAPTED_TOLERANCE))
    times = found.grid.times[:, :: found.grid.subcells // (1 if _is_costly(target) else 4)]
    return times.ravel(), found.axes, found.typical_modes(MODES)


_log_joint = jax.jit(log_joint, static_argnames=("num_nodes", "band"))


def _dimensions(target: PartitionTarget) -> tuple[int, int]:
    """Return the numbers of free coordinates and of shared ones."""
    return size_of(target.free_priors), size_of(target.shared_priors)


def _is_costly(target: PartitionTarget) -> bool:
    """Return whether a pair of sites costs far more than a closed form or one quadrature."""
    free, shared = _dimensions(target)
    return free > 1 or shared > 0


def is_affordable(target: PartitionTarget) -> bool:
    """Return whether `integrate` applies to the target, and would take only seconds.

    Each node of the shared parameters repeats all the work, so one shared parameter is affordable
    only if the segments' evidence has a closed form.
    """
    likelihood, (free, shared) = target.likelihood, _dimensions(target)
    if likelihood.log_correction is not None or free > MAX_DIMENSIONS:
        return False
    return shared <= (0 if free or likelihood.log_density else 1)


def _grids(target: PartitionTarget, adapted: Floats) -> tuple[Floats, Floats]:
    """Return the edges of a coarse grid, and of the same grid with its cells halved.

    If the grid has a cell for every boundary it is exact, and the same object is returned twice.
    """
    end, costly = float(target.end), _is_costly(target)
    knots = np.asarray(target.knots)
    knots, parts = knots[np.isfinite(knots)], [adapted]
    if target.changes.is_continuous:
        parts.append(np.linspace(0, end, (_COSTLY_EVEN_CELLS if costly else _EVEN_CELLS) + 1))
        # The integrand is smooth only between knots, so each gets an edge if that is affordable.
        if len(knots) <= _MAX_KNOTS:
            parts.append(knots)
    elif len(knots) <= (_MAX_COSTLY_KNOTS if costly else _MAX_KNOTS):
        exact = np.concatenate([[0.0], knots, [end]])
        return exact, exact
    elif not costly:
        parts.append(np.linspace(0, end, _EVEN_CELLS + 1))
    edges = np.unique(np.concatenate(parts))
    return edges, np.unique(np.concatenate([edges, (edges[:-1] + edges[1:]) / 2]))


def _shared_rule(axes: Axes, count: int) -> Iterator[tuple[Floats, float, bool]]:
    """Yield each node of a product rule, its log weight, and whether it is an outermost one.

    The rule has `count` nodes for each shared parameter, at `centre + 2 scale sinh(u)` for evenly
    spaced u.
    """
    centre, scale = np.asarray(axes.centre), np.linalg.norm(axes.root, axis=1)
    places, spacing = np.linspace(-_SHARED_REACH, _SHARED_REACH, count, retstep=True)
    for place in map(np.array, itertools.product(places, repeat=len(centre))):
        log_weight = np.sum(np.log(2 * scale * spacing * np.cosh(place)))
        yield (
            centre + 2 * scale * np.sinh(place),
            log_weight,
            bool(np.any(np.abs(place) == _SHARED_REACH)),
        )


def _rule_on(
    target: PartitionTarget, axes: Axes, modes: Array, edges: Floats, num_nodes: int
) -> Callable[[int], tuple[Floats, float]]:
    """Return a function that integrates on these `edges`, given the nodes per shared parameter.

    The function returns log p(data, k) for each k, and the fraction of the mass at the outermost
    nodes. It caches its results by node, so nested rules reuse each other's work.
    """
    size = padded_length(len(edges) + 1, _GRID_LENGTHS)
    padded = np.pad(edges, (1, size - len(edges)), "edge")

    @cache
    def at(*node: float) -> Floats:
        return np.asarray(_log_joint(target, padded, 0.0, np.array(node), modes, num_nodes, size))

    def apply(num_shared: int) -> tuple[Floats, float]:
        nodes, log_weights, is_outermost = zip(*_shared_rule(axes, num_shared), strict=True)
        terms = np.array([at(*node) for node in nodes]) + np.array(log_weights)[:, None]
        return np.logaddexp.reduce(terms), float(np.sum(softmax(terms)[np.array(is_outermost)]))

    return apply


def _summarise(logs: Floats) -> Floats:
    """Return the posterior of the number of changes, with the log evidence appended."""
    log_evidence = np.logaddexp.reduce(logs)
    return np.append(np.exp(logs - log_evidence), log_evidence)


def _max_difference(coarse: Floats, fine: Floats) -> float:
    """Return the largest difference between two rules in any probability or the log evidence."""
    return float(np.max(np.abs(_summarise(fine) - _summarise(coarse))))


def integrate(target: PartitionTarget) -> Quadrature:
    """Integrate by a coarse rule and a fine one, and extrapolate if their grids differ."""
    if target.likelihood.log_correction is not None:
        raise InputError(
            f"Part of the likelihood {target.likelihood.name!r} does not factorise over segments, "
            "so it has no quadrature. Use cpjax.evidence for the evidence, and cpjax.fit for the "
            "rest."
        )
    roles = ("in a segment that are not conjugate", "that are shared")
    for size, role in zip(_dimensions(target), roles, strict=True):
        if size > MAX_DIMENSIONS:
            raise InputError(
                f"Quadrature takes up to {MAX_DIMENSIONS} parameters {role}, and the likelihood "
                f"{target.likelihood.name!r} has {size}. Laplace's method is too rough for "
                "an evidence, so use cpjax.evidence for that, and cpjax.fit for the posterior."
            )
    adapted, axes, modes = _adapt_to(target)
    edges, halved = _grids(target, np.asarray(adapted))
    num_nodes = _MANY_FREE_NODES if len(halved) <= _FEW_EDGES else _FREE_NODES

    coarse_rule = _rule_on(target, axes, modes, edges, num_nodes[0])
    # The posterior of a shared parameter can have a peak far narrower than its spread.
    num_shared, *larger = _SHARED_COUNTS.get(len(axes.centre), (1,))
    for count in larger:
        if _max_difference(coarse_rule(num_shared)[0], coarse_rule(count)[0]) < _SHARED_TOLERANCE:
            break
        num_shared = count
    coarse, _ = coarse_rule(num_shared)
    fine, outermost_mass = _rule_on(target, axes, modes, halved, num_nodes[1])(2 * num_shared - 1)
    # The midpoint rule's error falls fourfold on halved cells, which leaves a third of the gap.
    remaining = 1.0 if halved is edges else 1 / 3
    is_extrapolated = np.isfinite(fine) & np.isfinite(coarse) & (halved is not edges)
    best = fine + remaining * np.subtract(
        fine, coarse, out=np.zeros_like(fine), where=is_extrapolated
    )

    log_p = np.asarray(target.changes.log_p_changes)
    by_count = np.subtract(best, log_p, out=np.full_like(best, np.nan), where=np.isfinite(log_p))
    result = _summarise(best)
    error = remaining * _max_difference(coarse, fine) + outermost_mass
    return Quadrature(result[:-1], float(result[-1]), by_count, error)
