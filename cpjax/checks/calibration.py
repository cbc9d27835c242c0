"""Simulation-based calibration (Talts et al. 2018) of whole runs, from a dispersed start.

If a run samples the posterior, the true value's rank among its draws is uniform. Unlike the
joint-distribution test, this also fails a correct kernel that mixes too slowly for its warm-up.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy.stats import chisquare

from cpjax.checks.joint import DENSITIES, quantities
from cpjax.checks.replicates import run_replicates
from cpjax.files import PathLike
from cpjax.kernels.base import Kernel, KernelBuilder
from cpjax.kernels.batching import take_steps_as_a_run_does
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.random import subkey
from cpjax.sampling.diagnostics import scalars
from cpjax.target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NUM_BINS = 10

_NUM_DRAWS = 2 * NUM_BINS - 1
_DRAWS_PER_WARMUP = 20  # a warm-up that suffices spans many autocorrelation times


@dataclass(frozen=True)
class Calibration:
    """The outcome of simulation-based calibration.

    Attributes
    ----------
    histograms
        For each quantity, the number of replicates in each tenth of the ranks.
    p_values
        For each, Pearson's test that those are even.
    """

    histograms: dict[str, list[int]]
    p_values: dict[str, float]
    replicates: int
    warmup: int
    thin: int

    @property
    def worst(self) -> str:
        """The quantity whose ranks are least even."""
        return min(self.p_values, key=self.p_values.__getitem__)

    @property
    def p_value(self) -> float:
        """The smallest p-value, with Bonferroni's allowance for the number of quantities."""
        return min(self.p_values[self.worst] * len(self.p_values), 1.0)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The rank histograms: written to `path` if given, and otherwise opened in pyplot."""
        from cpjax.plots.workbench import plot_calibration  # Matplotlib is slow to import

        return plot_calibration(self.histograms, self.p_values, path)


def _experiment(
    rng_key: Array, target: Target, kernel: Kernel, truth: PyTree, start: PyTree, lengths: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    def draw(state: Any, chunk: tuple[Array, Array]) -> tuple[Any, dict[str, Array]]:
        state, _ = take_steps_as_a_run_does(kernel, subkey(rng_key, 2 + chunk[0]), state, chunk[1])
        return state, quantities(target, state.position)

    state = kernel.init(start, subkey(rng_key, 1))
    chunks = (jnp.arange(len(lengths)), lengths)
    return quantities(target, truth), lax.scan(draw, state, chunks)[1]


def rank_truth(
    design: Target,
    builder: KernelBuilder,
    monitored: tuple[str, ...] | None,
    *,
    seed: int,
    replicates: int,
    compiler: Compiler,
) -> Calibration:
    """Rank the truth among draws that follow the builder's warm-up, at its first tuning values."""
    thin = max(builder.thin, builder.warmup // _DRAWS_PER_WARMUP)
    lengths = np.array([builder.warmup + thin] + [thin] * (_NUM_DRAWS - 1))
    # These problems are numbered apart from the joint test's.
    truth, draws = run_replicates(
        _experiment,
        design,
        builder,
        lengths,
        seed=seed,
        numbers=range(-replicates, 0),
        compiler=compiler,
    )
    names = dict.fromkeys((*(design.monitored_names() or monitored or truth), *DENSITIES))
    together = {name: np.concatenate([truth[name][:, None], draws[name]], axis=1) for name in names}
    generator = np.random.default_rng(seed)
    histograms = {
        name: np.bincount(_ranks(values, generator) // 2, minlength=NUM_BINS).tolist()
        for name, values in scalars(together)
    }
    p_values = {name: float(chisquare(counts).pvalue) for name, counts in histograms.items()}
    return Calibration(histograms, p_values, replicates, builder.warmup, thin)


def _ranks(values: NDArray[Any], generator: np.random.Generator) -> NDArray[np.int64]:
    """The rank of the first in each row. Ties, which a count has many of, break at random."""
    values = np.nan_to_num(values.astype(float), nan=-np.inf)
    first, others = values[:, :1], values[:, 1:]
    return np.sum(others < first, axis=1) + generator.integers(np.sum(others == first, axis=1) + 1)
