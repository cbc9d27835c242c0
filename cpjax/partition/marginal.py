"""The evidence, or marginal likelihood, as a pure function and as an estimate with its error.

With at most one free coordinate and one shared one, the pure function is the midpoint rule on the
sampler's grid. Otherwise it is importance sampling: for independent draws x from the table's
proposal q, the evidence is the mean of the weights p(x) p(data | x) / q(x). Either way the grid,
the nodes and the draws are held fixed under differentiation.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from cpjax.approximations.importance import Evidence
from cpjax.errors import InputError
from cpjax.numerics.arrays import in_float64
from cpjax.numerics.devices import map_posteriors
from cpjax.numerics.random import subkey
from cpjax.partition.coordinates import size_of
from cpjax.partition.midpoint import log_joint
from cpjax.partition.refinement import Resolution, make_table, refine
from cpjax.partition.table import Table
from cpjax.partition.target import PartitionTarget
from cpjax.partition.whole import propose

# The proposals in one batch. More would take more memory.
_PER_BATCH = 1024
# The minimum guards against a standard error from too few weights, and the maximum bounds the time.
_MIN_BATCHES, _MAX_BATCHES = 16, 256
# The standard error of the log evidence at which to stop, which is 1% of the evidence. Halving it
# would take four times as many proposals.
_TARGET_ERROR = 0.01
# The first cells of the midpoint rule, the nodes for a free coordinate, and the points at which
# sums are interpolated. On short series, these give the log evidence to about 0.001.
_CELLS, _FREE_NODES, _MODES = 128, 32, 128
# The shared coordinate's nodes are at sinh(u) standard deviations, for these evenly spaced u.
_SHARED_PLACES = np.linspace(-3, 3, 17)


def log_evidence(target: PartitionTarget) -> Array:
    r"""Compute the log evidence of a posterior of `segments`, as a pure function.

    The evidence is the marginal likelihood

    $$
    p(y) = \sum_k \int p(k, s, \theta, \phi) \, p(y \mid k, s, \theta, \phi)
    \, ds \, d\theta \, d\phi.
    $$

    This works under `jax.jit`, `jax.vmap` and `jax.grad`, so a prior can be tuned by gradient. It
    is a numerical integral if the likelihood has no `log_correction`, and at most one shared
    coordinate and one in a segment that is not conjugate. Otherwise it averages 16,384 importance
    weights with a fixed seed, so the result and its gradient have a Monte Carlo error.
    `cpjax.evidence` reports an error with its answer.

    Parameters
    ----------
    target
        A result of `cpjax.posterior` for the model `segments`.

    Returns
    -------
    Array
        The log evidence in the data's unit: a scalar, or a vector if `target` is for several data
        sets.

    Raises
    ------
    InputError
        If the target is of another model, or the call is traced without float64.

    Examples
    --------
    >>> import jax
    >>> import cpjax
    >>> from cpjax.partition import log_evidence
    >>> def score(mean):
    ...     counts = cpjax.Counts([9, 8, 11, 2, 1, 3])
    ...     return log_evidence(
    ...         cpjax.posterior("segments", counts, intensity="constant", mean_changes=mean)
    ...     )
    >>> with jax.enable_x64(True):
    ...     print(jax.grad(score)(0.1) > 0)  # The data ask for more changes than this prior gives.
    True
    """
    if not isinstance(target, PartitionTarget):
        raise InputError(
            "log_evidence is for the model segments. For the others, use cpjax.evidence."
        )
    with in_float64(target):
        return _log_evidence(target)


@jax.jit
def _log_evidence(target: PartitionTarget) -> Array:
    if jnp.ndim(target.likelihood_weight):
        return map_posteriors(jax.checkpoint(_log_evidence), target)  # pyright: ignore
    is_small = max(size_of(target.free_priors), size_of(target.shared_priors)) <= 1
    return (_by_midpoints if is_small and not target.likelihood.log_correction else _by_draws)(
        target
    )


def _by_midpoints(target: PartitionTarget) -> Array:
    resolution = Resolution.of(target)
    resolution = resolution._replace(first_cells=min(_CELLS, resolution.max_cells // 2))
    # The outer call also holds any tracer that the user's functions close over.
    found = lax.stop_gradient(refine(lax.stop_gradient(target), resolution))
    edges = jnp.append(found.grid.times[:, 0], found.grid.times[-1, -1])
    # Between two knots the density is smooth, and the midpoint rule needs no help from a profile.
    spans = jnp.ceil(found.grid.ranks[:, -1]) - jnp.floor(found.grid.ranks[:, 0])
    corrections = jnp.where(spans > 1, found.log_corrections, 0.0)

    @jax.checkpoint  # pyright: ignore
    def at(node: Array) -> Array:
        rule = found.typical_modes(_MODES), _FREE_NODES, found.log_entries.shape[-1]
        return logsumexp(log_joint(target, edges, corrections, node, *rule))

    if not target.shared_priors:
        return at(jnp.zeros(0))
    centre, scale = found.axes.centre, found.axes.root[0]
    log_weights = jnp.log(scale * np.cosh(_SHARED_PLACES) * np.diff(_SHARED_PLACES)[0])
    return logsumexp(lax.map(at, centre + scale * np.sinh(_SHARED_PLACES)[:, None]) + log_weights)


def _by_draws(target: PartitionTarget) -> Array:
    held = lax.stop_gradient(target)
    table = lax.stop_gradient(make_table(held))

    @jax.checkpoint  # pyright: ignore
    def log_mean(batch: Array) -> Array:
        positions, logs = lax.stop_gradient(_draw(held, table, batch))
        # A draw with no weight is replaced by the best, so that its derivatives are finite.
        rows = jnp.where(logs > -jnp.inf, jnp.arange(_PER_BATCH), jnp.argmax(logs))
        densities = jax.vmap(target.logdensity)(jax.tree.map(lambda x: x[rows], positions))
        # The difference is 0, but has the derivatives of the posterior density.
        return logsumexp(logs + densities - lax.stop_gradient(densities), b=1 / _PER_BATCH)

    return logsumexp(lax.map(log_mean, jnp.arange(_MIN_BATCHES)), b=1 / _MIN_BATCHES)


def _draw(target: PartitionTarget, table: Table, batch: Array) -> tuple[Array, Array]:
    """Return the positions of a numbered batch, and their log weights in the data's unit."""
    keys = jax.vmap(partial(subkey, jax.random.key(1)))(batch * _PER_BATCH + jnp.arange(_PER_BATCH))
    positions, logs, _ = jax.vmap(partial(propose, target, table))(keys)
    return positions, jnp.fmax(logs, -jnp.inf) + target.weigh(target.log_unit_jacobian)  # pyright: ignore


_make_table = jax.jit(make_table)
_log_weights = jax.jit(lambda *arguments: _draw(*arguments)[1])


def importance_evidence(target: PartitionTarget) -> Evidence:
    """Estimate the log evidence, doubling the sample until its error is small or a cap is met."""
    table, logs = _make_table(target), np.empty(0)
    while True:
        done = len(logs) // _PER_BATCH
        more = [_log_weights(target, table, done + i) for i in range(max(done, _MIN_BATCHES))]
        logs = np.concatenate([logs, *more])
        evidence = Evidence.from_log_weights(logs)
        if evidence.error <= _TARGET_ERROR or len(logs) >= _MAX_BATCHES * _PER_BATCH:
            return evidence
