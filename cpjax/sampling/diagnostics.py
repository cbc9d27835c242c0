"""Posterior summaries and convergence diagnostics of a run, and the verdict that they lead to."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from cpjax.kernels.base import Info
from cpjax.numerics.arrays import namespace
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.devices import available_cores, on_accelerator
from cpjax.numerics.statistics import QUANTILES, sorted_hpd, sorted_quantiles
from cpjax.predictive.subsample import Draws
from cpjax.sampling.mixing import Mixing, mixing
from cpjax.sampling.nested import nested_mixing

# A run has converged if it meets these two limits, which Vehtari et al. (2021) recommend.
MAX_R_HAT = 1.01
MIN_ESS = 400
# With one draw per chain, nested R-hat is about sqrt(1 + 1 / size) even after convergence. At this
# number of chains per superchain, that is comfortably below `MAX_R_HAT`.
SUPERCHAIN_SIZE = 128

Summary = dict[str, dict[str, float]]
"""For each scalar by name, its posterior statistics and diagnostics by name."""
Labels = Mapping[str, list[str]]
"""For some vectors by name, the labels that replace their indices in a summary."""

# Scalars are summarised in groups of about this many draws. On the host a group should fit in a
# core's cache. An accelerator is used if there is a whole group of its own size, which repays the
# compilation.
_HOST_GROUP, _ACCELERATOR_GROUP = 2**14, 2**24
_ESTIMATES = ("mean", "sd", *QUANTILES, "hpd_low", "hpd_high")
# With fewer draws per chain than this, an undefined diagnostic is blamed on the length of the run,
# and otherwise on values that are not finite.
_FEW_DRAWS = 100
# Advice to warm up for longer multiplies at least this many steps, since a multiple of a very short
# warm-up would still be too short.
_MIN_ADVISED_WARMUP = 100
# The advised run is this much longer than the diagnostics imply, because they are noisy. The factor
# is capped because diagnostics that far off say little about the length needed.
_SAFETY_FACTOR, _MAX_ADVISED_FACTOR = 2, 50
# Nested R-hat does not say how much more warm-up is needed, so the advice is a fixed factor.
_NESTED_WARMUP_FACTOR = 4
_NONE: Mapping[str, Any] = {}


def scalars(draws: Draws, labels: Labels = _NONE) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the name, such as ``shape[0]``, and the draws of each element of each quantity."""
    for name, values in draws.items():
        for index in np.ndindex(values.shape[2:]):
            suffix = f"[{labels[name][index[0]]}]" if name in labels else str(list(index))
            yield name + (suffix if index else ""), values[(..., *index)]


class Monitored(NamedTuple):
    """The draws of one run that are to be summarised, with the other arguments of `summarise`."""

    draws: Draws
    without_moments: Collection[str] = ()
    labels: Labels = _NONE
    conditions: Draws = _NONE


def summarise(
    draws: Draws,
    without_moments: Collection[str] = (),
    labels: Labels = _NONE,
    conditions: Draws = _NONE,
    superchains: int | None = None,
) -> Summary:
    """Compute the moments, intervals and convergence diagnostics of every scalar in the draws.

    The scalars in `without_moments` get NaN for their mean, standard deviation and MCSE. If a
    quantity has a mask in `conditions`, its moments and intervals use only the draws selected,
    while its R-hat and ESS use them all. With `superchains`, the diagnostics are those for many
    short chains, and R-hat is the nested one.
    """
    return summarise_each([Monitored(draws, without_moments, labels, conditions)], superchains)[0]


def summarise_each(runs: Sequence[Monitored], superchains: int | None = None) -> list[Summary]:
    """`summarise` several runs at once, which have the same numbers of chains and draws."""
    named = [dict(scalars(run.draws, run.labels)) for run in runs]
    rows = iter(_rows([values for each in named for values in each.values()], superchains))
    summaries = [{name: next(rows) for name in each} for each in named]
    for run, draws, summary in zip(runs, named, summaries, strict=True):
        for name, row in summary.items():
            if (mask := run.conditions.get(name.partition("[")[0])) is not None and not mask.all():
                row |= _given(mask, draws[name], superchains)
            if name in run.without_moments:
                row |= dict.fromkeys(("mean", "sd", "mcse"), math.nan)
    return summaries


def _estimates(ordered: Any) -> Any:
    """A row of `_ESTIMATES` for each row of sorted draws."""
    moments = ordered.mean(axis=1), ordered.std(axis=1)
    return namespace(ordered).column_stack(
        [*moments, sorted_quantiles(ordered), sorted_hpd(ordered)]
    )


def _statistics(values: Any, superchains: int | None = None) -> Any:
    """A row of `_ESTIMATES` and `Mixing` for each scalar, from draws by (scalar, chain, draw)."""
    xp = namespace(values)
    with np.errstate(all="ignore"):
        ordered = xp.sort(values.reshape(len(values), -1), axis=1)
        found = (
            nested_mixing(values, ordered, superchains) if superchains else mixing(values, ordered)
        )
        return xp.column_stack([_estimates(ordered), *found])


def _rows(each: list[NDArray[Any]], superchains: int | None) -> list[dict[str, float]]:
    """The statistics of scalars whose draws have the same shape."""
    size = each[0].size if each else 1
    is_large = len(each) * size >= _ACCELERATOR_GROUP
    on_device = is_large and on_accelerator() and not superchains
    count = max((_ACCELERATOR_GROUP if on_device else _HOST_GROUP) // size, 1)

    def of_group(first: int) -> list[list[float]]:
        values = np.array(each[first : first + count], float)
        if not on_device:
            return _statistics(values, superchains).tolist()
        with jax.enable_x64(True):
            padded = np.resize(values, (count, *values.shape[1:]))
            return np.asarray(Compiler()(_statistics, (), padded)(padded))[: len(values)].tolist()

    # With short runs NumPy releases the GIL too briefly for threads to help.
    with ThreadPoolExecutor(available_cores()) as pool:
        mapper = pool.map if count == 1 and not on_device else map
        rows = chain.from_iterable(mapper(of_group, range(0, len(each), count)))
        return [dict(zip((*_ESTIMATES, *Mixing._fields), row, strict=True)) for row in rows]


def _given(mask: NDArray[Any], values: NDArray[Any], superchains: int | None) -> dict[str, float]:
    """The estimates from the draws that a mask selects, and the error of their mean."""
    kept = values[mask].astype(float) if mask.any() else np.full(1, math.nan)
    with np.errstate(all="ignore"):
        row = dict(zip(_ESTIMATES, _estimates(np.sort(kept)[None])[0].tolist(), strict=True))
        # A conditional mean is a ratio of two means, so the delta method gives its error.
        mcse = _rows([mask * (values - row["mean"])], superchains)[0]["mcse"]
    return row | {"mcse": mcse * values.size / kept.size}


def acceptance(moves: Info, earlier: Mapping[str, Any] = _NONE) -> dict[str, dict[str, Any]]:
    """Total each move's counts over the chains and any `earlier` run, with its acceptance rate."""
    table = dict(earlier)
    for name, counts in moves.items():
        totals = {
            kind: round(float(np.sum(count))) + earlier.get(name, {}).get(kind, 0)
            for kind, count in counts._asdict().items()
        }
        rate = totals["accepted"] / totals["proposed"] if totals["proposed"] else None
        table[name] = totals | {"rate": rate}
    return table


def shortfall(summary: Summary, min_ess: float = MIN_ESS) -> float:
    """Roughly how many times as long the chains must be to converge, or NaN if that is unknown."""
    r_hats, sizes = (np.array([row[key] for row in summary.values()]) for key in ("r_hat", "ess"))
    # R-hat less 1 and the reciprocal of the ESS both fall in proportion as the chains lengthen.
    each = np.append((r_hats - 1) / (MAX_R_HAT - 1), min_ess / np.maximum(sizes, 1.0))
    return float(np.max(each)) if summary else math.nan


def verdict(
    summary: Summary, plan: Mapping[str, int], advice: str = "", min_ess: float = MIN_ESS
) -> tuple[bool, str]:
    """Decide whether the chains converged, and return that with a sentence on what to do next.

    `plan` is the run configuration, from which a longer run is suggested. `advice` is appended to a
    verdict of poor mixing.
    """
    if not summary:
        return False, "Not converged: nothing was monitored."
    if undefined := [
        name for name, row in summary.items() if math.isnan(row["r_hat"] + row["ess"])
    ]:
        if plan["draws"] < _FEW_DRAWS and not plan.get("superchains"):
            return (
                False,
                f"Not converged: {plan['draws']} draws are too few to tell. Raise draws (--draws), "
                "or judge many short chains by nested R-hat (--superchains).",
            )
        return False, f"Not converged: {undefined[0]} is not finite in every draw. Check the prior."
    worst = max(summary, key=lambda name: summary[name]["r_hat"])
    slowest = min(summary, key=lambda name: summary[name]["ess"])
    r_hat, ess = summary[worst]["r_hat"], summary[slowest]["ess"]
    if all(row["sd"] == 0 for row in summary.values()):
        return False, f"Not converged: no chain ever moved.{advice}"
    if math.isinf(r_hat):
        return False, (
            f"Not converged: the chains are stuck on different values of {worst}, so do not use "
            f"these results. Run far longer (--warmup, --thin).{advice}"
        )
    problems, kind = [], "nested R-hat" if plan.get("superchains") else "R-hat"
    if r_hat > MAX_R_HAT:
        problems.append(f"{kind} of {worst} is {r_hat:.3f} (the limit is {MAX_R_HAT})")
    if ess < min_ess:
        problems.append(f"the ESS of {slowest} is {ess:.0f} (the minimum is {min_ess:g})")
    if not problems:
        return True, f"Converged: {kind} is at most {r_hat:.3f} and the ESS at least {ess:,.0f}."
    warmup = max(plan["warmup"], _MIN_ADVISED_WARMUP)
    if superchains := plan.get("superchains"):
        chains = max(plan["chains"], superchains * SUPERCHAIN_SIZE)
        return False, (
            f"Not converged: {' and '.join(problems)}. Warm up for longer "
            f"(--warmup {_NESTED_WARMUP_FACTOR * warmup}), with {SUPERCHAIN_SIZE} or more chains "
            f"in each superchain (--chains {chains}).{advice}"
        )
    factor = min(math.ceil(_SAFETY_FACTOR * shortfall(summary, min_ess)), _MAX_ADVISED_FACTOR)
    return False, (
        f"Not converged: {' and '.join(problems)}. Run {factor} times as long: "
        f"--thin {factor * plan['thin']} --warmup {factor * warmup}.{advice}"
    )
