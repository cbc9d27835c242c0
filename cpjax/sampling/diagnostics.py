"""R-hat, effective sample sizes, Monte Carlo errors, and the verdict on convergence.

BlackJAX has these too, and the tests compare the two. Its versions take seconds to compile for each
new number of draws, which is longer than most fits take to sample.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

from cpjax.data.times import Floats
from cpjax.kernels.base import Info
from cpjax.numerics.statistics import hpd, quantiles
from cpjax.predictive.subsample import Draws
from cpjax.sampling.blocks import available_cores

MAX_R_HAT = 1.01
MIN_ESS = 400

Summary = dict[str, dict[str, float]]
Labels = Mapping[str, list[str]]

_WORTH_A_THREAD = 20_000
_NONE: Mapping[str, Any] = {}


class Mixing(NamedTuple):
    """Rank-normalised split R-hat, bulk ESS (Vehtari et al. 2021), and the error of the mean."""

    r_hat: float
    ess: float
    mcse: float


def _halves(values: Floats) -> Floats:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, half : 2 * half]])


def _normal_scores(values: Floats) -> Floats:
    """Normal quantiles of the ranks. Ties share their mean rank."""
    _, owner, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[owner].reshape(values.shape)


def _variances(chains: Floats) -> tuple[float, float]:
    """Within a chain, and of the posterior with the scatter between chains allowed for."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))


def _r_hat(chains: Floats) -> float:
    # Folding about the median makes a count that is split evenly between two values constant.
    if np.all(chains == chains[0, 0]):
        return 1.0
    within, total = _variances(chains)
    return math.sqrt(total / within) if within > 0 else math.inf


def _effective_size(chains: Floats) -> float:
    """By Geyer's initial monotone sequence."""
    length = chains.shape[1]
    within, total = _variances(chains)
    if not 0 < total < math.inf:
        return math.nan
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = np.asarray(fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded))
    power = np.mean(np.abs(spectrum) ** 2, axis=0)
    correlations = 1 - (within - np.asarray(fft.irfft(power, padded))[:length] / length) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.argmin(np.append(pairs[:-1] > 0, False)))
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlations[2 * last], 0.0)
    return chains.size / max(float(time), 1 / math.log10(chains.size))


def mixing(draws: NDArray[Any]) -> Mixing:
    """The diagnostics of one quantity, from its draws with axes (chain, draw).

    A quantity with one value throughout is known exactly, and is no cause for alarm. Chains that
    each keep a value of their own have an infinite R-hat. Too few draws to tell give NaN.
    """
    values = np.asarray(draws, float)
    if values.shape[1] < 4 or not np.isfinite(values).all():
        return Mixing(math.nan, math.nan, math.nan)
    if np.all(values == values[0, 0]):
        return Mixing(1.0, float(values.size), 0.0)
    if np.all(values == values[:, :1]):
        return Mixing(math.inf, float(len(values)), float(values.std() / math.sqrt(len(values))))
    split = _halves(values)
    scores = _normal_scores(split)
    r_hat = max(_r_hat(scores), _r_hat(_normal_scores(np.abs(split - np.median(split)))))
    ess = _effective_size(scores)
    mcse = float(values.std(ddof=1) / _effective_size(split) ** 0.5)
    return Mixing(r_hat, ess, mcse)


def scalars(draws: Draws, labels: Labels = _NONE) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each element of each quantity, under a name such as ``shape[0]``."""
    for name, values in draws.items():
        for index in np.ndindex(values.shape[2:]):
            suffix = f"[{labels[name][index[0]]}]" if name in labels else str(list(index))
            yield name + (suffix if index else ""), values[(..., *index)]


def summarise(
    draws: Draws,
    without_moments: Collection[str] = (),
    labels: Labels = _NONE,
    conditions: Draws = _NONE,
) -> Summary:
    """Moments, intervals and diagnostics of every scalar. Moments that do not exist are NaN.

    A quantity with a mask in `conditions` is described by those draws, and diagnosed by all.
    """

    def row(name: str, values: NDArray[Any]) -> dict[str, float]:
        mask = conditions.get(name.partition("[")[0])
        kept = values if mask is None else values[mask] if mask.any() else np.full(1, math.nan)
        with np.errstate(all="ignore"):
            r_hat, ess, mcse = mixing(values)
            if kept.size < values.size and mask is not None:  # the error of a ratio of means
                mcse = mixing(mask * (values - kept.mean())).mcse * values.size / kept.size
            moments = float(kept.mean()), float(kept.std()), mcse
        mean, sd, mcse = (math.nan,) * 3 if name in without_moments else moments
        errors = {"mcse": mcse, "ess": ess, "r_hat": r_hat}
        return {"mean": mean, "sd": sd} | quantiles(kept) | hpd(kept) | errors

    named = dict(scalars(draws, labels))
    if all(values.size < _WORTH_A_THREAD for values in named.values()):
        return {name: row(name, values) for name, values in named.items()}
    with ThreadPoolExecutor(available_cores()) as pool:
        return dict(zip(named, pool.map(row, named, named.values()), strict=True))


def acceptance(moves: Info, earlier: Mapping[str, Any] = _NONE) -> dict[str, dict[str, Any]]:
    """The counts of each move over all chains, added to any earlier ones, and its rate."""
    table = dict(earlier)
    for name, counts in moves.items():
        totals = {
            kind: round(float(np.sum(count))) + earlier.get(name, {}).get(kind, 0)
            for kind, count in counts._asdict().items()
        }
        rate = totals["accepted"] / totals["proposed"] if totals["proposed"] else None
        table[name] = totals | {"rate": rate}
    return table


def verdict(
    summary: Summary, plan: Mapping[str, int], advice: str = "", min_ess: float = MIN_ESS
) -> tuple[bool, str]:
    """Whether the chains converged, and a sentence that says so or says what to do next."""
    if not summary:
        return False, "Not converged: nothing was monitored."
    if undefined := [
        name for name, row in summary.items() if math.isnan(row["r_hat"] + row["ess"])
    ]:
        if plan["draws"] < 100:
            return (
                False,
                f"Not converged: {plan['draws']} draws are too few to tell. Raise draws (--draws).",
            )
        return False, f"Not converged: {undefined[0]} is not finite in every draw. Check the prior."
    worst = max(summary, key=lambda name: summary[name]["r_hat"])
    fewest = min(summary, key=lambda name: summary[name]["ess"])
    r_hat, ess = summary[worst]["r_hat"], summary[fewest]["ess"]
    if all(row["sd"] == 0 for row in summary.values()):
        return False, f"Not converged: no chain ever moved.{advice}"
    if math.isinf(r_hat):
        return False, (
            f"Not converged: the chains are stuck on different values of {worst}, so do not use "
            f"these results. Run far longer (--warmup, --thin).{advice}"
        )
    problems = []
    if r_hat > MAX_R_HAT:
        problems.append(f"R-hat of {worst} is {r_hat:.3f} (wanted {MAX_R_HAT} at most)")
    if ess < min_ess:
        problems.append(f"the ESS of {fewest} is {ess:.0f} (wanted {min_ess:g} at least)")
    if not problems:
        return True, f"Converged: R-hat is at most {r_hat:.3f} and the ESS at least {ess:,.0f}."
    # Both shortfalls shrink in proportion to the length of the chains.
    shortfall = max((r_hat - 1) / (MAX_R_HAT - 1), min_ess / max(ess, 1.0))
    factor = min(math.ceil(2 * shortfall), 50)
    return False, (
        f"Not converged: {' and '.join(problems)}. Run {factor} times as long: "
        f"--thin {factor * plan['thin']} --warmup {factor * max(plan['warmup'], 100)}.{advice}"
    )
