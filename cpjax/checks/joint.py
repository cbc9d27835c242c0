"""The joint-distribution test, on independent replicates.

Draw parameters from the prior and data given them. The parameters are then an exact draw from the
posterior, so after any number of steps of a correct kernel, parameters and data still have their
joint distribution: every statistic of the two keeps its mean. The replicates are independent, so
unlike in Geweke's (2004) single chain, the p-values hold whether or not the kernel mixes.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.stats import norm, rankdata

from cpjax.checks.replicates import run_replicates
from cpjax.data.times import Floats
from cpjax.kernels.base import Info, Kernel, KernelBuilder
from cpjax.kernels.batching import take_steps_as_a_run_does
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.random import subkey
from cpjax.sampling.diagnostics import acceptance, scalars
from cpjax.target import Target

DENSITIES = ("log_likelihood", "log_prior")

_NULL_DRAWS = 100_000
_MIN_VARYING = 40  # replicates; a slot that is seldom in use could stand still by chance


@dataclass(frozen=True)
class JointTest:
    """The outcome of `joint_test`.

    Attributes
    ----------
    p_value
        For a correct kernel, the chance of a z-score as large as the largest here.
    z_scores
        How far each statistic's mean moved, in standard errors.
    movement
        For each quantity that often varies: 0 if the kernel left it alone, and 1 if it was redrawn
        from the prior. It is the mean squared change in its rank, over that of independent draws.
    num_impossible
        Replicates that ended where the posterior has no density.
    """

    p_value: float
    z_scores: dict[str, float]
    movement: dict[str, float]
    num_impossible: int
    acceptance: dict[str, dict[str, Any]]
    replicates: int
    steps: int

    @property
    def worst(self) -> str:
        """The statistic that moved most."""
        return max(self.z_scores, key=lambda name: abs(self.z_scores[name]), default="nothing")


def quantities(target: Target, position: PyTree) -> dict[str, Array]:
    """What the checks watch: the model's observed quantities, and its log densities."""
    densities = (target.log_likelihood(position), target.log_prior(position))
    named = dict(zip(DENSITIES, densities, strict=True))
    return target.observe(position) | named | target.log_prior_parts(position)


def _experiment(
    rng_key: Array, target: Target, kernel: Kernel, truth: PyTree, _start: PyTree, steps: Array
) -> tuple[dict[str, Array], dict[str, Array], Info]:
    state = kernel.init(truth, subkey(rng_key, 0))
    state, moves = take_steps_as_a_run_does(kernel, subkey(rng_key, 1), state, steps)
    return quantities(target, truth), quantities(target, state.position), moves


def joint_test(
    design: Target,
    builder: KernelBuilder,
    *,
    seed: int,
    replicates: int,
    steps: int,
    compiler: Compiler,
) -> JointTest:
    """Test that `steps` of a kernel, with its first tuning values, preserve the posterior."""
    before, after, moves = run_replicates(
        _experiment,
        design,
        builder,
        steps,
        seed=seed,
        numbers=range(replicates),
        compiler=compiler,
    )
    with jax.enable_x64(True):
        parts = jax.eval_shape(
            lambda t: t.log_prior_parts(t.sample_prior(jax.random.key(0))), design
        )
    changes, movement = {}, {}
    for name, pair in scalars({name: np.stack([before[name], after[name]]) for name in before}):
        # The same value, computed twice, can differ by a rounding error of consistent sign.
        pair = np.where(np.isclose(*pair, rtol=1e-11, atol=1e-13), pair[0], pair)
        ranks = _centred_ranks(pair)
        changes[name] = ranks[1] - ranks[0]
        changes[f"spread of {name}"] = ranks[1] ** 2 - ranks[0] ** 2
        if name in DENSITIES or name in parts:
            # Ranks would be swamped by how these differ between data sets.
            is_finite = np.isfinite(pair).all(axis=0)
            changes[name] = np.subtract(*pair[::-1], out=np.zeros(replicates), where=is_finite)
        elif np.sum(ranks[0] != np.median(ranks[0])) >= _MIN_VARYING:
            movement[name] = float(np.mean(changes[name] ** 2) / (2 * ranks[0].var()))
    changes = {name: change for name, change in changes.items() if change.any()}
    z_scores, p_value = _largest_drift(np.array(list(changes.values())))

    def is_possible(values: dict[str, Floats]) -> Any:
        return np.isfinite([values[name] for name in DENSITIES]).all(axis=0)

    return JointTest(
        p_value=p_value,
        z_scores=dict(zip(changes, z_scores.tolist(), strict=True)),
        movement=movement,
        num_impossible=int(np.sum(is_possible(before) & ~is_possible(after))),
        acceptance=acceptance(moves),
        replicates=replicates,
        steps=steps,
    )


def _centred_ranks(values: NDArray[Any]) -> Floats:
    """Pooled ranks on (-1/2, 1/2). An unused slot, which is NaN, gets 0."""
    is_present = ~np.isnan(values.astype(float))
    ranks = np.zeros(values.shape)
    ranks[is_present] = (rankdata(values[is_present]) - 0.5) / max(is_present.sum(), 1) - 0.5
    return ranks


def _largest_drift(changes: Floats) -> tuple[Floats, float]:
    """The z-score of each row's mean, and the p-value of the largest given their correlation."""
    if not changes.size:
        return np.empty(0), 1.0
    scaled = changes / np.linalg.norm(changes, axis=1, keepdims=True)
    z_scores = scaled.sum(axis=1)
    largest = np.max(np.abs(z_scores))
    union_bound = float(2 * len(z_scores) * norm.sf(largest))
    if union_bound < 100 / _NULL_DRAWS:  # too rare to simulate, and there the bound is close
        return z_scores, union_bound
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    noise = np.random.default_rng(0).standard_normal((_NULL_DRAWS, len(z_scores)))
    null = (noise * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return z_scores, float(np.mean(np.max(np.abs(null), axis=1) >= largest))
