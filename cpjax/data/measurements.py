"""A series of real values, such as readings of wear or drift."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpjax.data.base import Data, Points
from cpjax.data.columns import checked_column
from cpjax.data.times import DAY, Floats, dates_at, parse_times, read_only, show_count, show_time
from cpjax.errors import InputError


class Measurements(Data):
    """Real values in the order of time. Changes fall halfway between two of their times.

    Parameters
    ----------
    values
        Finite numbers.
    times
        When each was taken, as numbers or dates. By default 1, 2, 3 and so on. Several values may
        share a time, and then share a segment.
    name
        What was measured, for summaries and figures.

    Attributes
    ----------
    times
        Sorted numbers. Dates become days since `origin`.
    start, end
        The window reaches half a step beyond the first time and the last.

    Examples
    --------
    >>> Measurements([0.11, 0.12, 0.31], times=[10, 20, 30], name="wear")
    Measurements(3 measurements of wear from 10 to 30)
    """

    kind = "measurements"

    def __init__(self, values: Any, times: Any = None, *, name: str = "") -> None:
        given = None if times is None else parse_times(times, "times")
        values = checked_column(values, "values", None if given is None else len(given))
        when: Any = np.arange(1.0, len(values) + 1) if given is None else given
        if len(np.unique(when)) < 2:
            raise InputError("Measurements are needed at two or more different times.")
        if np.any(when[1:] < when[:-1]):
            self.notes += ("The measurements were not in order of time and have been sorted.",)
            order = np.argsort(when, kind="stable")
            when, values = when[order], values[order]
        if when.dtype.kind == "M":
            self.origin, when = when[0], (when - when[0]) / DAY
        self.values, self.times, self.name = read_only(values), read_only(when), str(name)
        steps = np.diff(np.unique(when))
        self.start, self.end = float(when[0] - steps[0] / 2), float(when[-1] + steps[-1] / 2)

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        subject = f" of {self.name}" if self.name else ""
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
        return self.times, {"value": self.values}

    def points(self) -> Points:
        return Points(self.times, self.values, self.name or "value")

    def describe(self) -> dict[str, Any]:
        shared = super().describe()
        for of_failures in ("failures", "censored", "ties"):
            del shared[of_failures]
        return shared | {"measurements": len(self), "name": self.name}

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"values": self.values, "times": self.times}

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        return cls(arrays["values"], arrays["times"], name=description["name"])
