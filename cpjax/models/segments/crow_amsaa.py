"""The classical estimates for one power law with no change, which growth engineers compare with."""

import numpy as np
from scipy.special import logsumexp

from cpjax.data import Counts, Events, Fleet
from cpjax.report.text import show_number

_LOG_SHAPES = (-7.0, 7.0)


def estimate(data: Events | Fleet | Counts) -> dict[str, float | None] | None:
    """Maximum likelihood for ``E N(t) = rate * t^shape``, with t from the start in the data's unit.

    None if the likelihood has no maximum.
    """
    count, span = data.num_failures, data.duration
    if count == 0:
        return None
    if isinstance(data, Events):
        total = -np.sum(np.log((data.times - data.start) / span))
        shape, exposure = (count / total if total > 0 else np.inf), 1.0
    else:
        shape, exposure = _climb(data)
    if not _LOG_SHAPES[0] + 0.01 < np.log(shape) < _LOG_SHAPES[1] - 0.01:
        return None
    unbiased = None
    if isinstance(data, Events) and (freedom := count - 1 - (data.times[-1] == data.end)) > 0:
        unbiased = float(shape * freedom / count)
    expected = count / exposure
    with np.errstate(over="ignore"):
        rate = np.exp(np.log(expected) - shape * np.log(span))
    return {
        "shape": float(shape),
        "unbiased_shape": unbiased,
        "rate": float(rate),
        "growth_rate": float(1 - shape),
        "mtbf": float(span / expected / shape),
        "cumulative_mtbf": float(span / expected),
    }


def _climb(data: Fleet | Counts) -> tuple[float, float]:
    """The shape, and the exposure on a clock that ends at 1."""
    from scipy.optimize import minimize_scalar  # slow to import

    def log_increments(starts: np.ndarray, stops: np.ndarray, shape: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            low, high = (np.log((x - data.start) / data.duration) for x in (starts, stops))
        return shape * high + np.log(-np.expm1(shape * (low - high)))

    def log_exposure(shape: float) -> float:
        if isinstance(data, Counts):
            return 0.0
        return float(np.asarray(logsumexp(log_increments(data.starts, data.ends, shape))))

    def loss(log_shape: float) -> float:
        shape = np.exp(log_shape)
        if isinstance(data, Counts):
            return float(-data.counts @ log_increments(data.edges[:-1], data.edges[1:], shape))
        total = np.sum(np.log((data.times - data.start) / data.duration))
        return len(data) * (log_exposure(shape) - log_shape) - shape * total

    best = minimize_scalar(loss, bounds=_LOG_SHAPES, method="bounded", options={"xatol": 1e-10}).x  # pyright: ignore
    is_peak = loss(best) < min(map(loss, _LOG_SHAPES)) - 1e-9
    return (np.exp(best), np.exp(log_exposure(np.exp(best)))) if is_peak else (np.inf, 1.0)


def lines(found: dict[str, float | None]) -> list[str]:
    """The estimates as text."""
    shown = {name: show_number(value) for name, value in found.items() if value is not None}
    unbiased = f" (unbiased {found['unbiased_shape']:.6g})" if found["unbiased_shape"] else ""
    return [
        "",
        "Crow-AMSAA maximum likelihood, for one power law with no change:",
        f"  shape {found['shape']:.6g}{unbiased}, rate {found['rate']:.6g}, growth rate "
        f"{shown['growth_rate']};",
        f"  MTBF {shown['mtbf']} at the end, and {shown['cumulative_mtbf']} cumulative.",
    ]
