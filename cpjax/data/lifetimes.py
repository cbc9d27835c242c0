"""The lifetimes of units that are not repaired."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import Floats, parse_times, read_only
from cpjax.errors import InputError


class Lifetimes:
    """Ages at failure or at censoring, one row per unit or group of like units.

    Parameters
    ----------
    times
        Age at failure, or at the end of observation.
    event
        1 for a failure and 0 for a unit that was still working. By default every unit failed.
    covariates
        A column of numbers for each name.

    Examples
    --------
    >>> Lifetimes([12, 40, 90], event=[1, 1, 0])
    Lifetimes(2 failures, 1 censored)
    """

    kind = "lifetimes"

    def __init__(
        self, times: Any, event: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> None:
        self.times = _column(times, "times")
        rows = len(self.times)
        _require(self.times >= 0, self.times, "times", "a lifetime cannot be negative")
        flags = np.ones(rows) if event is None else np.asarray(event)
        flags = _column(flags.astype(float) if flags.dtype == bool else flags, "event", rows)
        _require(np.isin(flags, (0, 1)), flags, "event", "use 1 for failed and 0 for censored")
        self.event = read_only(flags == 1)
        self.covariates = {
            name: _column(values, name, rows) for name, values in (covariates or {}).items()
        }

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"Lifetimes({np.sum(self.event)} failures, {np.sum(~self.event)} censored)"


def _column(values: Any, name: str, rows: int | None = None) -> Floats:
    column = parse_times(values, name)
    if column.dtype.kind == "M":
        raise InputError(f"{name} holds dates, but lifetimes need numbers.")
    if rows is not None and len(column) != rows:
        raise InputError(f"{name} has {len(column)} rows, but times has {rows}.")
    return read_only(column)


def _require(valid: NDArray[np.bool_], values: Floats, name: str, rule: str) -> None:
    if not valid.all():
        row = int(np.argmin(valid))
        raise InputError(f"{name}[{row}] is {values[row]:g}: {rule}.")
