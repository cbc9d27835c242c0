"""Failures that are counted by period."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpjax.data.base import Data, Points
from cpjax.data.columns import checked_column, require_rows
from cpjax.data.times import (
    DAY,
    Floats,
    Time,
    Times,
    parse_time,
    parse_times,
    read_only,
    show_count,
    show_time,
)
from cpjax.errors import InputError

# A default start of 0 is refused if it makes the first period this many times as long as any other,
# since the times are then probably calendar years or meter readings. A much lower limit would
# refuse a first inspection that really was late.
_SUSPICIOUS_FIRST_PERIOD = 50
# No real period has a count this large, and the totals of smaller counts over thousands of periods
# are still exact in float64.
_MAX_COUNT = 1e12
# These bounds allow any real unit, and keep rates and their squares within the range of float64.
_MIN_EXPOSURE, _MAX_EXPOSURE = 1e-100, 1e100


class Counts(Data):
    """Numbers of failures in consecutive periods, which may differ in length.

    Parameters
    ----------
    counts
        The number of failures in each period, of shape `(n,)`.
    times
        When each period ends, of shape `(n,)`, as numbers or dates. None means 1, 2, 3 and so on.
        The periods are sorted by these times.
    start
        When the first period began. None means 0 for numbers. For dates, it makes the first period
        as long as the second.
    trials
        For batches of units that each pass or fail, the number tested in each period, of shape
        `(n,)`. None means that the failures are not out of a fixed number.
    exposure
        The time at risk in each period, of shape `(n,)`, in any unit, such as drive-days. Rates are
        then per that unit. None means the length of each period. A period with an exposure of 0 was
        not observed.

    Attributes
    ----------
    counts, trials
        The arguments as read-only arrays, in order of time. `trials` may be None.
    edges
        The start of the first period and then the end of each, of shape `(n + 1,)`. Dates become
        days since `origin`, which is the start.
    exposures
        The time at risk in each period, of shape `(n,)`. The property `exposure` is their total.

    Raises
    ------
    InputError
        If a count is negative, fractional, above its trials or in a period with no exposure; if two
        periods end together; if both `trials` and `exposure` are given; or if `start` is None and
        the times suggest no start, as with calendar years.

    Examples
    --------
    >>> import cpjax
    >>> cpjax.Counts([5, 3, 0, 1], times=[7, 14, 21, 30])
    Counts(9 failures in 4 periods from 0 to 30)
    >>> cpjax.Counts([2, 0, 7], trials=[50, 50, 80])
    Counts(9 failures among 180 trials in 3 periods from 0 to 3)
    >>> cpjax.Counts([5, 0, 12], exposure=[400, 0, 900])
    Counts(17 failures in 3 periods (1 not observed) from 0 to 3, with an exposure of 1,300)
    """

    kind = "counts"

    def __init__(
        self,
        counts: ArrayLike,
        times: Times | None = None,
        *,
        start: Time | None = None,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> None:
        given = None if times is None else parse_times(times, "times")
        values = checked_column(counts, "count", None if given is None else len(given))
        is_whole = (values >= 0) & (values % 1 == 0) & (values < _MAX_COUNT)
        require_rows(is_whole, values, "count", "a number of failures is a whole number, 0 or more")
        if not len(values):
            raise InputError("There are no periods.")
        if trials is not None:
            trials = _checked_trials(trials, values)
        if exposure is not None:
            exposure = _checked_exposure(exposure, values, has_trials=trials is not None)
        ends: Any = np.arange(1.0, len(values) + 1) if given is None else given
        if np.any(ends[1:] < ends[:-1]):
            self.notes += ("The periods were not in order and have been sorted.",)
            order = np.argsort(ends)
            ends, values = ends[order], values[order]
            trials, exposure = (None if x is None else x[order] for x in (trials, exposure))
        if (repeats := ends[1:][ends[1:] == ends[:-1]]).size:
            raise InputError(
                f"Two periods end at {show_time(repeats[0])}, and each needs its own end."
            )
        first = self._first_start(ends) if start is None else parse_time(start, "start")
        if isinstance(first, np.datetime64) != (ends.dtype.kind == "M"):
            raise InputError("The start and the periods' ends must both be dates, or both numbers.")
        if ends[0] <= first:
            raise InputError(
                f"The first period ends at {show_time(ends[0])}, which is not after its start, "
                f"{show_time(first)}. Times are the ends of periods: set an earlier --start, or "
                "if the labels in a file are their starts, give --label start."
            )
        if isinstance(first, np.datetime64):
            self.origin, first, ends = first, 0.0, (ends - first) / DAY
        self.counts, self.edges = read_only(values), read_only(np.append(first, ends))
        self.trials = None if trials is None else read_only(trials)
        self.start, self.end = float(first), float(ends[-1])
        self.exposures = read_only(self.lengths if exposure is None else exposure)

    def _first_start(self, ends: NDArray[Any]) -> Any:
        """The default start of the first period. Raises `InputError` if none is plausible."""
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
        periods = show_count(len(self.counts), "period")
        if unobserved := np.count_nonzero(self.exposures == 0):
            periods += f" ({unobserved:,} not observed)"
        exposure = f", with an exposure of {self.exposure:,.10g}" if self.has_own_exposure else ""
        return f"{failures} in {periods} {self.show_window()}{exposure}"

    @property
    def lengths(self) -> Floats:
        """The length of each period, as an array of shape `(n,)`."""
        return np.diff(self.edges)

    @property
    def exposure(self) -> float:
        """The total time at risk, which is the sum of `exposures`."""
        return self.duration if self.is_whole_time else float(self.exposures.sum())

    @property
    def is_whole_time(self) -> bool:
        """Whether every period's exposure equals its length, so that all were fully observed."""
        return np.array_equal(self.exposures, self.lengths)

    @property
    def has_own_exposure(self) -> bool:
        """Whether an observed period's exposure differs from its length.

        Rates are then per unit of exposure, and not per unit of time.
        """
        return bool(np.any((self.exposures > 0) & (self.exposures != self.lengths)))

    def _optional_columns(self) -> dict[str, NDArray[Any]]:
        trials = {} if self.trials is None else {"trials": self.trials}
        return trials | ({} if self.is_whole_time else {"exposure": self.exposures})

    @property
    def num_failures(self) -> int:
        return int(self.counts.sum())

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """Return the counts as a table with one row for each period, for a segment likelihood.

        Returns
        -------
        times : NDArray
            The midpoint of each period, of shape `(n,)`.
        columns : dict[str, NDArray]
            The column `count`; `trials`, if they were given; and `exposure`, unless it equals the
            lengths of the periods. Each has shape `(n,)`.
        """
        columns = {"count": self.counts} | self._optional_columns()
        return (self.edges[:-1] + self.edges[1:]) / 2, columns

    def with_observed(self, times: Floats, columns: Mapping[str, NDArray[Any]]) -> Self:
        return self.restore(self.arrays() | {"counts": columns["count"]}, self.describe())

    def boundaries(self) -> Floats:
        return self.edges

    def points(self) -> Points:
        """Return a point to plot at the middle of each period that was observed.

        Returns
        -------
        Points
            The fraction that failed if there are trials, the failures per unit of exposure if
            `has_own_exposure` is true, and otherwise the counts.
        """
        middles = self.observations()[0]
        sizes, label = np.sign(self.exposures), "failures"
        if self.trials is not None:
            sizes, label = self.trials, "fraction that failed"
        elif self.has_own_exposure:
            sizes, label = self.exposures, "failures per unit of exposure"
        is_observed = sizes > 0
        return Points(middles[is_observed], self.counts[is_observed] / sizes[is_observed], label)

    def describe(self) -> dict[str, Any]:
        trials = {} if self.trials is None else {"trials": int(self.trials.sum())}
        exposure = {} if self.is_whole_time else {"exposure": self.exposure}
        return super().describe() | {"periods": len(self.counts)} | trials | exposure

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"counts": self.counts, "times": self.edges[1:]} | self._optional_columns()

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        optional = {name: arrays.get(name) for name in ("trials", "exposure")}
        return cls(arrays["counts"], arrays["times"], start=description["start"], **optional)


def _checked_trials(trials: Any, counts: Floats) -> Floats:
    trials = checked_column(trials, "trials")
    if len(trials) != len(counts):
        raise InputError(f"trials has {len(trials)} rows, but count has {len(counts)}.")
    is_whole = (trials >= 0) & (trials % 1 == 0) & (trials < _MAX_COUNT)
    require_rows(is_whole, trials, "trials", "a number of trials is a whole number, 0 or more")
    require_rows(counts <= trials, counts, "count", "that is more than the period's trials")
    return trials


def _checked_exposure(exposure: Any, counts: Floats, *, has_trials: bool) -> Floats:
    if has_trials:
        raise InputError(
            "Give trials, for units that each pass or fail, or exposure, for time at risk, but not "
            "both. A period with 0 trials was not observed."
        )
    exposure = checked_column(exposure, "exposure")
    if len(exposure) != len(counts):
        raise InputError(f"exposure has {len(exposure)} rows, but count has {len(counts)}.")
    is_usable = (exposure == 0) | ((exposure > _MIN_EXPOSURE) & (exposure < _MAX_EXPOSURE))
    require_rows(is_usable, exposure, "exposure", "an exposure is 0, or from 1e-100 to 1e100")
    rule = "a period with no exposure was not observed, and so has no failure"
    require_rows((counts == 0) | (exposure > 0), counts, "count", rule)
    if not exposure.any():
        raise InputError("Every exposure is 0, so nothing was observed.")
    return exposure
