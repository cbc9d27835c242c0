"""A series of real values, such as readings of wear or drift."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpjax.data.base import Data, Points
from cpjax.data.columns import checked_column
from cpjax.data.times import (
    DAY,
    Floats,
    Times,
    dates_at,
    parse_times,
    read_only,
    show_count,
    show_time,
)
from cpjax.errors import InputError

# A likelihood finds each covariate by name in an observation, which has these entries already.
_RESERVED_NAMES = {"time", "value", "covariates", "history"}


class Measurements(Data):
    """A series of real values in order of time, such as readings of wear or drift.

    A change point can fall only halfway between two successive times.

    Parameters
    ----------
    values
        The measurements, as finite numbers of shape `(n,)`. Several series that change together
        have the shape `(n, p)`, or are a DataFrame or a dict of columns, which names them.
    times
        When each was taken, of shape `(n,)`, as numbers or dates. None means 1, 2, 3 and so on.
        Values with the same time always lie in the same segment.
    covariates
        A column of numbers of shape `(n,)` under the name of each covariate, or a DataFrame.
    name
        What was measured, to label summaries and figures.

    Attributes
    ----------
    values, times
        Read-only arrays, sorted by time. Dates become days since `origin`, which is the first of
        them.
    columns
        The names of the columns of `values`, or an empty tuple if that is a vector.
    covariates
        A dict of read-only arrays, which may be empty.
    start, end
        The window, which reaches beyond the first and last times by half the step to the
        neighbouring time.

    Raises
    ------
    InputError
        If a value or a time is missing or infinite, or there are fewer than two distinct times.

    Examples
    --------
    >>> import cpjax
    >>> wear = cpjax.Measurements([0.11, 0.12, 0.31], times=[10, 20, 30], name="wear")
    >>> wear
    Measurements(3 measurements of wear from 10 to 30)
    >>> wear.boundaries().tolist()
    [5.0, 15.0, 25.0, 35.0]
    """

    kind = "measurements"

    def __init__(
        self,
        values: ArrayLike | Mapping[str, ArrayLike],
        times: Times | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        name: str = "",
    ) -> None:
        given = None if times is None else parse_times(times, "times")
        self.columns, values = _checked_values(values, None if given is None else len(given))
        when: Any = np.arange(1.0, len(values) + 1) if given is None else given
        self.covariates = _checked_covariates({} if covariates is None else covariates, len(when))
        if len(np.unique(when)) < 2:
            raise InputError("Measurements are needed at two or more different times.")
        if np.any(when[1:] < when[:-1]):
            self.notes += ("The measurements were not in order of time and have been sorted.",)
            order = np.argsort(when, kind="stable")
            when, values = when[order], values[order]
            self.covariates = {n: read_only(x[order]) for n, x in self.covariates.items()}
        if when.dtype.kind == "M":
            self.origin, when = when[0], (when - when[0]) / DAY
        self.values, self.times, self.name = read_only(values), read_only(when), str(name)
        steps = np.diff(np.unique(when))
        self.start, self.end = float(when[0] - steps[0] / 2), float(when[-1] + steps[-1] / 2)

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        subject = f" of {self.name}" if self.name else ""
        subject += f" in {show_count(len(self.columns), 'column')}" if self.columns else ""
        subject += f" with {show_count(len(self.covariates), 'covariate')}" * bool(self.covariates)
        first, last = (self._show_in_full(time) for time in self.times[[0, -1]])
        return f"{show_count(len(self), 'measurement')}{subject} from {first} to {last}"

    def _show_in_full(self, time: float) -> str:
        return show_time(time if self.origin is None else dates_at(self.origin, time))

    def show_change(self, time: float) -> str:
        after = int(np.searchsorted(self.times, time))
        return "Between {} and {}".format(
            *map(self._show_in_full, self.times[after - 1 : after + 1])
        )

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        columns = {"value": self.values, **self.covariates}
        if self.covariates:
            columns["covariates"] = np.column_stack(list(self.covariates.values()))
        return self.times, columns

    def with_observed(self, times: Floats, columns: Mapping[str, NDArray[Any]]) -> Self:
        return self.restore(self.arrays() | {"values": columns["value"]}, self.describe())

    def points(self) -> Points:
        return Points(self.times, self.values, self.name or "value")

    def describe(self) -> dict[str, Any]:
        shared = super().describe()
        for of_failures in ("failures", "censored", "ties"):
            del shared[of_failures]
        names = {"columns": list(self.columns), "covariates": list(self.covariates)}
        shared |= {"measurements": len(self), "name": self.name}
        return shared | {kind: each for kind, each in names.items() if each}

    def arrays(self) -> dict[str, NDArray[Any]]:
        # A fingerprint may leave out the arrays named "covariate", but these are part of the data.
        inputs = {f"input_{i}": x for i, x in enumerate(self.covariates.values())}
        return {"values": self.values, "times": self.times} | inputs

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        values: Any = arrays["values"]
        if "columns" in description:
            values = dict(zip(description["columns"], values.T, strict=True))
        names = description.get("covariates", ())
        covariates = {name: arrays[f"input_{i}"] for i, name in enumerate(names)}
        return cls(values, arrays["times"], covariates=covariates, name=description["name"])


def _checked_values(values: Any, rows: int | None) -> tuple[tuple[str, ...], Floats]:
    """Return the names of the columns, if there are several series, and the values as numbers."""
    # A pandas Series has items too, but is one column.
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        named = [(str(name), column) for name, column in values.items()]
    elif (
        table := values if isinstance(values, np.ndarray) else np.array(values, object)
    ).ndim == 2:
        named = [(f"column {i + 1}", column.tolist()) for i, column in enumerate(table.T)]
    else:
        return (), checked_column(values, "values", rows)
    if not named or len(dict(named)) < len(named):
        raise InputError("The values need one or more columns, each with a name of its own.")
    columns = [checked_column(column, name, rows) for name, column in named]
    if len(set(map(len, columns))) > 1:
        raise InputError("The columns of the values differ in length.")
    return tuple(dict(named)), read_only(np.column_stack(columns))


def _checked_covariates(covariates: Any, rows: int) -> dict[str, Floats]:
    if not (isinstance(covariates, Mapping) or hasattr(covariates, "columns")):
        raise InputError("Give the covariates by name, as a dict of columns or a DataFrame.")
    if taken := _RESERVED_NAMES & set(map(str, covariates)):
        raise InputError(f"A covariate cannot be called {min(taken)!r}. Choose another name.")
    return {str(name): checked_column(x, str(name), rows) for name, x in covariates.items()}
