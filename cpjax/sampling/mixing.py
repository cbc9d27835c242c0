"""Rank-normalised split R-hat, effective sample sizes and Monte Carlo errors, for many scalars.

These follow Vehtari et al. (2021). Each chain is split in half, and the draws are replaced by the
normal quantiles of their pooled ranks. For chains of length n, let W be the mean variance within a
chain, and V = W (1 - 1 / n) + the variance of the chains' means. Then R-hat = sqrt(V / W). The
effective sample size (ESS) is the number of draws over the integrated autocorrelation time.

All of it runs in NumPy, or under `jax.jit` on an accelerator. BlackJAX has these too, and the tests
compare the two. Its versions take seconds to compile, and XLA's sort is slow on a CPU.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from scipy import fft
from scipy.special import ndtri

from cpjax.data.times import Floats
from cpjax.numerics.arrays import namespace

# Up to this many lags, direct sums of products cost less than a Fourier transform of all lags.
_DIRECT_LAGS = 32
# The tail ESS is defined at the quantiles with this probability in each tail.
_TAIL = 0.05
# Each half of a split chain needs two draws to have a variance.
_MIN_DRAWS = 4


class Mixing(NamedTuple):
    """R-hat, the bulk and tail ESS, and the Monte Carlo standard error of the mean."""

    r_hat: Any
    ess: Any
    ess_tail: Any
    mcse: Any


@lru_cache(maxsize=4)
def _score_table(size: int) -> Floats:
    """The normal scores of the ranks 0, 1/2, 1, ... among `size` draws.

    The score of rank r is the normal quantile of (r - 3/8) / (size + 1/4), which is Blom's formula.
    """
    lower = ndtri((np.arange(size + 2) / 2 - 3 / 8) / (size + 1 / 4))
    return np.concatenate([lower, -lower[-2::-1]])


def normal_scores(values: Any) -> Any:
    """Replace draws with axes (scalar, chain, draw) by their scores. Ties get their mean rank."""
    rows = values.reshape(len(values), -1)
    size = rows.shape[1]
    if namespace(values) is jnp:
        ranks = jax.scipy.stats.rankdata(rows, axis=1).reshape(values.shape)
        return jax.scipy.special.ndtri((ranks - 3 / 8) / (size + 1 / 4))
    # SciPy's `rankdata` takes several times as long, for a stable sort that is not needed.
    order = (rows.argsort() + size * np.arange(len(rows))[:, None]).ravel()
    ordered, is_first = rows.take(order), np.ones(rows.size + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:-1])
    is_first[::size] = True
    firsts = np.flatnonzero(is_first)
    ties, scores = np.diff(firsts), np.empty(rows.size)
    places = np.tile(np.arange(1, 2 * size, 2), len(rows)).take(firsts[:-1])
    scores[order] = _score_table(size).take(places + ties).repeat(ties)
    return scores.reshape(values.shape)


def tail_indicators(values: Any, ordered: Any) -> list[Any]:
    """Indicators of the draws that are at most the 5% quantile, and at most the 95% quantile.

    The quantiles are read from `ordered`, which has each scalar's draws flattened and sorted.
    """
    index = int(_TAIL * (ordered.shape[1] - 1))
    return [(values <= ordered[:, i, None, None]).astype(float) for i in (index, -1 - index)]


class _Centred(NamedTuple):
    """Chains with their own means subtracted, and the two variances that R-hat compares.

    `within` is the mean variance within a chain. `total` adds the variance between chains, and
    estimates that of the posterior.
    """

    chains: Any
    within: Any
    total: Any

    @classmethod
    def of(cls, chains: Any) -> Self:
        # Without the first draw taken off, rounding in the means would give a constant a variance.
        centred, length = chains - chains[:, :1, :1], chains.shape[2]
        means = centred.mean(axis=2)
        centred -= means[..., None]
        within = _lagged_product(centred, 0) * length / (length - 1)
        return cls(centred, within, within * (1 - 1 / length) + means.var(axis=1, ddof=1))

    @property
    def r_hat(self) -> Any:
        """R-hat, or 1 for a constant. Folding makes one of an even split between two values."""
        xp = namespace(self.total)
        return xp.where(self.total > 0, xp.sqrt(self.total / self.within), 1.0)

    def _correlations(self) -> Any:
        """The autocorrelations by (lag, scalar), at least up to the first pair with a sum <= 0."""
        xp, length = namespace(self.chains), self.chains.shape[2]
        found, is_ended = [xp.ones(len(self.total))], ~(self.total > 0)
        for lag in range(1, min(_DIRECT_LAGS, length) if xp is np else 0):
            found.append(1 - (self.within - _lagged_product(self.chains, lag)) / self.total)
            if lag % 2 and (is_ended := is_ended | (found[-2] + found[-1] <= 0)).all():
                return np.array(found)
        transforms: Any = fft if xp is np else jnp.fft
        padded = fft.next_fast_len(2 * length, real=True)
        power = xp.mean(xp.abs(transforms.rfft(self.chains, padded)) ** 2, axis=1)
        covariances = transforms.irfft(power, padded)[:, 1:length].T / length
        return xp.vstack([found[0], 1 - (self.within - covariances) / self.total])

    @property
    def effective_size(self) -> Any:
        """The ESS by Geyer's initial monotone sequence, or the number of draws for a constant."""
        xp, size = namespace(self.chains), self.chains[0].size
        correlations = self._correlations()
        even, odd = correlations[:-1:2], correlations[1::2]
        pairs = (even + odd)[:-1]
        lowest = np.minimum.accumulate(pairs) if xp is np else jax.lax.cummin(pairs)
        following = even[xp.sum(lowest > 0, axis=0), xp.arange(even.shape[1])]
        time = 2 * xp.where(lowest > 0, lowest, 0).sum(axis=0) - 1 + xp.maximum(following, 0)
        # Antithetic chains can give a time near 0, so the ESS is capped at size * log10(size).
        return size / xp.where(self.total > 0, xp.maximum(time, 1 / math.log10(size)), 1.0)


def _lagged_product(chains: Any, lag: int) -> Any:
    """Each scalar's autocovariance at one lag, averaged over its centred chains."""
    each = namespace(chains).vecdot(chains[..., lag:], chains[..., : chains.shape[2] - lag])
    return each.sum(axis=1) / chains[0].size


def mixing(values: Any, ordered: Any) -> Mixing:
    """Diagnose draws with axes (scalar, chain, draw), given each scalar's in sorted order.

    R-hat is the larger of the bulk and the folded one. A scalar that is constant over all chains
    has an R-hat of 1, and one that is stuck at different values has an infinite R-hat. Too few
    draws, or any that is not finite, give NaN.
    """
    xp, (count, chains, draws), size = namespace(values), values.shape, ordered.shape[1]
    if draws < _MIN_DRAWS:
        return Mixing(*xp.full((4, count), math.nan))
    medians = ordered[:, (size - 1) // 2] / 2 + ordered[:, size // 2] / 2
    halves = values[..., : draws // 2 * 2].reshape(count, 2 * chains, -1)
    deviations = halves - medians[:, None, None]
    bulk, folded = (_Centred.of(normal_scores(x)) for x in (halves, xp.abs(deviations)))
    tails = [_Centred.of(each).effective_size for each in tail_indicators(halves, ordered)]
    plain = _Centred.of(deviations)
    is_constant, is_stuck = ordered[:, 0] == ordered[:, -1], (values == values[..., :1]).all((1, 2))
    limit = xp.where(is_constant, size, chains)
    found = Mixing(
        xp.where(is_stuck, xp.where(is_constant, 1, xp.inf), xp.maximum(bulk.r_hat, folded.r_hat)),
        xp.where(is_stuck, limit, bulk.effective_size),
        xp.minimum(*tails),
        xp.sqrt(plain.total / xp.where(is_stuck, limit, plain.effective_size)),
    )
    is_finite = xp.isfinite(ordered[:, 0]) & xp.isfinite(ordered[:, -1])
    return Mixing(*xp.where(is_finite, xp.stack(found), math.nan))
