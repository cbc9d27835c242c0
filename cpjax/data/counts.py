"""The failures of one system, counted by period."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpjax.data.base import Data, Points
from cpjax.data.columns import checked_column, require_rows
from cpjax.data.times import (
    DAY,
    Floats,
    Time,
    parse_time,
    parse_times,
    read_only,
    show_count,
    show_time,
)
from cpjax.errors import InputError

_SUSPICIOUS_FIRST_PERIOD = 50  # times the longest of the others


class Counts(Data):
    """Numbers of failures in consecutive periods, which may differ in length.

    Parameters
    ----------
    counts
        The failures in each period.
    times
        When each period ends, as numbers or dates. By default 1, 2, 3 and so on.
    start
        When the first began: 0 by default, or for dates, one period before its end.
    trials
        For pass-or-fail batches, the units tested in each period.

    Attributes
    ----------
    edges
        The start, and then the end of each period.

    Examples
    --------
    >>> Counts([5, 3, 0, 1], times=[7, 14, 21, 30])
    Counts(9 failures in 4 periods from 0 to 30)
    """

    kind = "counts"

    def __init__(
        self, counts: Any, times: Any = None, *, start: Time | None = None, trials: Any = None
    ) -> None:
        given = None if times is None else parse_times(times, "times")
        values = checked_column(counts, "count", None if given is None else len(given))
        is_whole = (values >= 0) & (values % 1 == 0) & (values < 1e12)
        require_rows(is_whole, values, "count", "a number of failures is a whole number, 0 or more")
        if not len(values):
            raise InputError("There are no periods.")
        if trials is not None:
            trials = _checked_trials(trials, values)
        ends: Any = np.arange(1.0, len(values) + 1) if given is None else given
        if np.any(ends[1:] < ends[:-1]):
            self.notes += ("The periods were not in order and have been sorted.",)
            order = np.argsort(ends)
            ends, values = ends[order], values[order]
            trials = None if trials is None else trials[order]
        if (repeats := ends[1:][ends[1:] == ends[:-1]]).size:
            raise InputError(f"Two periods end at {show_time(repeats[0])}. Add their counts up.")
        first = self._first_start(ends) if start is None else parse_time(start, "start")
        if isinstance(first, np.datetime64) != (ends.dtype.kind == "M"):
            raise InputError("The start and the periods' ends must both be dates, or both numbers.")
        if ends[0] <= first:
            raise InputError(
                f"The first period ends at {show_time(ends[0])}, which is not after its start, "
                f"{show_time(first)}. Times are the ends of periods: set an earlier --start."
            )
        if isinstance(first, np.datetime64):
            self.origin, first, ends = first, 0.0, (ends - first) / DAY
        self.counts, self.edges = read_only(values), read_only(np.append(first, ends))
        self.trials = None if trials is None else read_only(trials)
        self.start, self.end = float(first), float(ends[-1])

    def _first_start(self, ends: NDArray[Any]) -> Any:
        if ends.dtype.kind == "M" and len(ends) > 1:
            first = ends[0] - (ends[1] - ends[0])
            self.notes += (
                f"The first period is taken to begin on {show_time(first)}, and so to be as long "
                "as the second. If not, set start (--start).",
            )
            return first
        is_far = len(ends) > 2 and ends[0] > _SUSPICIOUS_FIRST_PERIOD * np.diff(ends).max()
        if ends.dtype.kind == "M" or is_far:
            raise InputError(
                f"When did the first period, which ends at {show_time(ends[0])}, begin? "
                "Set start (--start)."
            )
        return 0.0

    def __str__(self) -> str:
        failures = show_count(self.num_failures, "failure")
        if self.trials is not None:
            failures += f" among {show_count(int(self.trials.sum()), 'trial')}"
        return f"{failures} in {show_count(len(self.counts), 'period')} {self.show_window()}"

    @property
    def num_failures(self) -> int:
        return int(self.counts.sum())

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """Each period stands at its middle."""
        trials = {} if self.trials is None else {"trials": self.trials}
        return (self.edges[:-1] + self.edges[1:]) / 2, {"count": self.counts} | trials

    def boundaries(self) -> Floats:
        return self.edges

    def points(self) -> Points:
        middles = self.observations()[0]
        if self.trials is None:
            return Points(middles, self.counts, "failures")
        tested = self.trials > 0
        return Points(
            middles[tested], self.counts[tested] / self.trials[tested], "fraction that failed"
        )

    def describe(self) -> dict[str, Any]:
        trials = {} if self.trials is None else {"trials": int(self.trials.sum())}
        return super().describe() | {"periods": len(self.counts)} | trials

    def arrays(self) -> dict[str, NDArray[Any]]:
        trials = {} if self.trials is None else {"trials": self.trials}
        return {"counts": self.counts, "times": self.edges[1:]} | trials

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        start, trials = description["start"], arrays.get("trials")
        return cls(arrays["counts"], arrays["times"], start=start, trials=trials)


def _checked_trials(trials: Any, counts: Floats) -> Floats:
    trials = checked_column(trials, "trials")
    if len(trials) != len(counts):
        raise InputError(f"trials has {len(trials)} rows, but count has {len(counts)}.")
    is_whole = (trials >= 0) & (trials % 1 == 0) & (trials < 1e12)
    require_rows(is_whole, trials, "trials", "a number of trials is a whole number, 0 or more")
    require_rows(counts <= trials, counts, "count", "that is more than the period's trials")
    return trials
