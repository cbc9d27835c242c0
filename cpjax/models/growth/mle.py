"""Jelinski and Moranda's maximum-likelihood estimates."""

from typing import Any

import numpy as np

from cpjax.data.times import Floats

_MAX_FAULTS = 1e12


def shows_growth(lengths: Floats) -> bool:
    """Whether later gaps, the failure-free time last, are long enough for a finite estimate."""
    failures = len(lengths) - 1
    mean_fixes = np.arange(failures + 1) @ lengths / lengths.sum()
    return failures > 0 and bool(mean_fixes > (failures - 1) / 2 * (1 + 1e-9))


def maximum_likelihood(lengths: Floats) -> dict[str, Any] | None:
    """The estimates with a real number of faults and with a whole one, or None if infinite."""
    from scipy.optimize import brentq  # slow to import

    if not shows_growth(lengths):
        return None
    failures, duration = len(lengths) - 1, lengths.sum()
    fixes = np.arange(failures)
    mean_fixes = np.arange(failures + 1) @ lengths / duration

    def score(log_faults: float) -> float:
        return float(np.sum((fixes - mean_fixes) / (np.exp(log_faults) - fixes)))

    def at(faults: float) -> dict[str, float]:
        rate = failures / (duration * (faults - mean_fixes))
        value = np.sum(np.log(rate * (faults - fixes))) - failures
        return {"faults": float(faults), "rate": float(rate), "log_likelihood": float(value)}

    faults, bounds = failures, np.log([failures, _MAX_FAULTS])
    if score(bounds[0]) > 0:
        if score(bounds[1]) >= 0:
            return None
        root: Any = brentq(score, *bounds, xtol=1e-13)
        faults = np.exp(root)
    whole = max(at(np.floor(faults)), at(np.ceil(faults)), key=lambda fit: fit["log_likelihood"])
    return at(faults) | {"whole": whole}
