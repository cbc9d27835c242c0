"""The base class of all data, and what data with exact failure times have in common."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import (
    Floats,
    Time,
    dates_at,
    is_bare_date,
    parse_time,
    show_count,
    show_rounded,
    show_time,
)
from cpjax.errors import InputError

KINDS: dict[str, type["Data"]] = {}
"""Every subclass of `Data` by its `kind`, for loading fits. A built-in class is never replaced."""

# Dates are shown to the day in a window of more days than this. In a shorter one a day is too
# coarse to place a change, so the time of day is shown too.
_MAX_DAYS_WITH_TIME_OF_DAY = 365


class Points(NamedTuple):
    """Observations as the points of a scatter plot against time, as `Data.points` returns them.

    Attributes
    ----------
    times
        The time of each point on the data's numeric scale, of shape `(n,)`.
    values
        The value of each point, of shape `(n,)`.
    label
        What the values are, to label the vertical axis.

    Examples
    --------
    >>> import cpjax
    >>> points = cpjax.Counts([2, 6], trials=[50, 60]).points()
    >>> points.times.tolist(), points.values.tolist(), points.label
    ([0.5, 1.5], [0.04, 0.1], 'fraction that failed')
    """

    times: Floats
    values: Floats
    label: str


class Data(ABC):
    """The base class of all data: observations made over the window of time `(start, end]`.

    Times are held as numbers. Where they were given as dates, they count in days from `origin`.

    For a kind of your own, give a subclass a new `kind`, an `end`, and the methods `arrays` and
    `from_arrays`. A fit to such data can then be saved, and loads with its data wherever the class
    has been defined.

    Attributes
    ----------
    kind
        The name of the kind of data, such as `"events"`. Models list the kinds that they accept,
        and a saved fit finds the class by this name.
    start, end
        When observation began and ended, on the data's numeric scale.
    origin
        The date at time 0, or None if the times are plain numbers or ages.
    notes
        Sentences on what was assumed or rearranged in reading the data. Every fit repeats them.
    warnings
        A sentence for each place where the source table has a second plausible reading. A fit
        prints them above its results.
    covers_days
        Whether a date with no time of day, given as an end or a forecast's horizon, means the close
        of that day. It is false if the failure times are such dates too, since each date then
        stands for its whole day already.
    is_blank
        Whether this is only a template: a window with no failures, for `cpjax.simulate` to fill.

    Examples
    --------
    A kind of data with one reading in each unit of time:

    >>> import numpy as np
    >>> from cpjax.data import Data
    >>> class Readings(Data):
    ...     kind = "readings"
    ...
    ...     def __init__(self, levels):
    ...         self.levels, self.end = np.asarray(levels, float), float(len(levels))
    ...
    ...     def arrays(self):
    ...         return {"times": np.arange(self.end) + 0.5, "levels": self.levels}
    ...
    ...     @classmethod
    ...     def from_arrays(cls, arrays, description):
    ...         return cls(arrays["levels"])
    >>> data = Readings([0.2, 0.1, 0.9])
    >>> data.boundaries().tolist()
    [0.0, 1.0, 2.0, 3.0]
    >>> Readings.restore(data.arrays(), data.describe())
    Readings(readings from 0 to 3)
    """

    kind: ClassVar[str]

    start: float = 0.0
    end: float
    origin: np.datetime64 | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    covers_days = False
    is_blank = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (kind := vars(cls).get("kind")) is not None:
            earlier = KINDS.get(kind)
            if earlier is None or not earlier.__module__.startswith("cpjax."):
                KINDS[kind] = cls

    def __str__(self) -> str:
        return f"{self.kind} {self.show_window()}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    @property
    def duration(self) -> float:
        """The length of the observation window, `end - start`."""
        return self.end - self.start

    @property
    def num_failures(self) -> int:
        """The number of failures, which is 0 for a kind of data that records none."""
        return 0

    @property
    def is_dated(self) -> bool:
        """Whether the times were given as dates, so that the unit of time is the day."""
        return self.origin is not None

    @property
    def exposure(self) -> float:
        """The total time at risk, which for a single system is the length of the window."""
        return self.duration

    @abstractmethod
    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the arrays that a saved fit stores. With `describe`, they determine the data.

        Returns
        -------
        dict[str, NDArray]
            The arrays by name.
        """

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        """Rebuild data from their stored arrays and description.

        A subclass defines this method, and may leave the origin, the notes and the warnings to
        `restore`, which calls it.

        Parameters
        ----------
        arrays
            What the method `arrays` returned.
        description
            What `describe` returned.

        Returns
        -------
        Self
            Data with the same observations and window.
        """

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """Return the data as a table with one row for each observation, for a segment likelihood.

        By default the columns are the `arrays`, of which one must be called `times`. `Events` and
        `Fleet` have a row for each failure, and no other column. `Measurements` have the column
        `value`.

        Returns
        -------
        times : NDArray
            The time of each observation, of shape `(n,)`.
        columns : dict[str, NDArray]
            The other columns by name, each with a first axis of length `n`.

        Raises
        ------
        InputError
            If the data do not have one row for each time. `Lifetimes` never do, because one
            lifetime can span several segments.
        """
        columns = dict(self.arrays())
        times = columns.pop("times", None)
        if times is None or any(np.shape(x)[:1] != np.shape(times) for x in columns.values()):
            raise InputError(
                f"A segment likelihood needs one row for each time. Give {type(self).__name__} an "
                "array called times, and others as long; or define its observations()."
            )
        return np.asarray(times, float), columns

    def with_observed(self, times: Floats, columns: Mapping[str, NDArray[Any]]) -> Self:
        """Copy these data with other observations, such as simulated ones.

        Parameters
        ----------
        times, columns
            The new observations, in the form that `observations` returns.

        Returns
        -------
        Data
            Data of the same kind, in the same window.
        """
        return self.restore(self.arrays() | {"times": times, **columns}, self.describe())

    def boundaries(self) -> Floats | None:
        """Return the times at which a segment may begin or end.

        By default a change point can fall only halfway between two successive times of observation.
        For `Counts` it falls between two periods, and for `Events` and `Fleet` anywhere.

        Returns
        -------
        NDArray or None
            The start of the window, each candidate change point in order, and the end of the
            window. None means that a change point may fall at any time.
        """
        times = np.unique(self.observations()[0])
        return np.concatenate([[self.start], (times[:-1] + times[1:]) / 2, [self.end]])

    def points(self) -> Points | None:
        """Return the observations as points to plot against time.

        Returns
        -------
        Points or None
            The points, or None if the observations do not have one value each.
        """
        return None

    def describe(self) -> dict[str, Any]:
        """Summarise the data in values that can be written as JSON.

        Returns
        -------
        dict[str, Any]
            The `kind`, `start`, `end`, `origin` and `notes`; any `warnings`; and for failure data
            the numbers of `failures`, `censored` units and `ties`. Each kind adds keys of its own.
        """
        return {
            "kind": self.kind,
            "failures": self.num_failures,
            "censored": 0,
            "ties": 0,
            "start": self.start,
            "end": self.end,
            "origin": None if self.origin is None else show_time(self.origin),
            "notes": list(self.notes),
            **({"warnings": list(self.warnings)} if self.warnings else {}),
            **({"covers_days": True} if self.covers_days else {}),
        }

    @classmethod
    def restore(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        """Rebuild stored data in full, with their origin, notes and warnings.

        Parameters
        ----------
        arrays
            What the method `arrays` returned.
        description
            What `describe` returned.

        Returns
        -------
        Self
            A copy of the data that were stored.
        """
        data = cls.from_arrays(arrays, description)
        if description["origin"] is not None:
            data.origin = np.datetime64(description["origin"], "us")
        data.notes = tuple(description["notes"])
        data.warnings = tuple(description.get("warnings", ()))
        data.covers_days = description.get("covers_days", False)
        return data

    def fingerprint(self, *, with_covariates: bool = True) -> str:
        """Hash the kind, the window and the arrays, to tell whether two data sets are the same.

        The origin, the notes and the warnings do not enter the hash.

        Parameters
        ----------
        with_covariates
            Whether covariates enter the hash. Without them, fits of the same lifetimes to different
            covariates count as fits of the same data.

        Returns
        -------
        str
            The first 16 hexadecimal digits of a SHA-256 digest.
        """
        digest = hashlib.sha256(json.dumps([self.kind, self.start, self.end]).encode())
        for name, values in self.arrays().items():
            if with_covariates or not name.startswith("covariate"):
                digest.update(_to_bytes(np.atleast_1d(values)))
        return digest.hexdigest()[:16]

    def to_number(self, time: Time, what: str = "time") -> float:
        """Convert a number or a date to the data's numeric scale of time.

        Parameters
        ----------
        time
            A number, or a date as an object or as ISO 8601 text.
        what
            What to call `time` in an error message.

        Returns
        -------
        float
            The number itself, or the days from `origin` to the date.

        Raises
        ------
        InputError
            If `time` is neither a finite number nor a date, or is a date and `origin` is None.

        Examples
        --------
        >>> import cpjax
        >>> cpjax.load("coal").to_number("1852-01-01")
        365.0
        """
        value = parse_time(time, what)
        if not isinstance(value, np.datetime64):
            return value
        if self.origin is None:
            raise InputError(f"{what} is the date {time}, but the times are numbers.")
        return float((value - self.origin) / np.timedelta64(1, "D"))

    def time_until(self, date: Time, what: str = "time") -> float:
        """Return the time from the end of observation until a later date, such as a horizon.

        Parameters
        ----------
        date
            A date, or a time on the data's numeric scale. If `covers_days` is true, a date with no
            time of day means the close of that day.
        what
            What to call `date` in an error message.

        Returns
        -------
        float
            The time, in days for dated data. It is negative if `date` is before the end.
        """
        time = self.to_number(date, what)
        if self.covers_days and is_bare_date(date):
            time += 1
        return time - self.end

    def show(self, time: float) -> str:
        """Format a time for a report, as a rounded number or as a date.

        Parameters
        ----------
        time
            A time on the data's numeric scale.

        Returns
        -------
        str
            A number, rounded to a ten-thousandth of the window or finer. If there is an `origin`, a
            date: to the day in a window of over a year, to the minute in one of over a day, and
            otherwise to the second.

        Examples
        --------
        >>> import cpjax
        >>> cpjax.load("coal").show(14_300.4)
        '1890-02-25'
        """
        if self.origin is None:
            return show_rounded(time, self.duration)
        is_long = self.duration > _MAX_DAYS_WITH_TIME_OF_DAY
        unit = "D" if is_long else "m" if self.duration > 1 else "s"
        return str(np.datetime_as_string(dates_at(self.origin, time), unit=unit))

    def show_change(self, time: float) -> str:
        """Say where a change point lies, in words that can open a sentence.

        Parameters
        ----------
        time
            The change point, on the data's numeric scale.

        Returns
        -------
        str
            A phrase such as `"At 1890-02-25"`. For `Measurements` it names the times on either
            side, as in `"Between 20 and 30"`.
        """
        return f"At {self.show(time)}"

    def show_window(self) -> str:
        """Format the observation window, without the rounding of `show`.

        Returns
        -------
        str
            A phrase such as `"from 0 to 400"`, with dates if there is an `origin`.
        """
        start, end = (
            show_time(time if self.origin is None else dates_at(self.origin, time))
            for time in (self.start, self.end)
        )
        return f"from {start} to {end}"


def _to_bytes(values: NDArray[Any]) -> bytes:
    """An array as bytes to hash, in which equal numbers agree whatever their dtype."""
    if values.dtype.kind in "biuf":
        return np.append(len(values), values).astype("<f8").tobytes()
    return json.dumps(values.tolist(), default=str).encode()


class TimedData(Data):
    """Data that record the time of every failure, sorted, in `times`."""

    times: Floats

    def __len__(self) -> int:
        return len(self.times)

    @property
    def num_failures(self) -> int:
        return len(self)

    @property
    def num_ties(self) -> int:
        """The number of failures that fall at the same time as the one before."""
        return int(np.sum(np.diff(self.times) == 0))

    @property
    def precision(self) -> float:
        """The shortest positive gap between failures, which bounds how coarsely times are rounded.

        The time from the start to the first failure counts as a gap. With no failures, this is the
        length of the window.
        """
        gaps = np.diff(self.times, prepend=self.start)
        return float(np.min(gaps[gaps > 0], initial=self.duration))

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        return self.times, {}

    def boundaries(self) -> None:
        return None

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"ties": self.num_ties}

    def _show_counts(self) -> tuple[str, str]:
        """The number of failures in words, and a clause about ties that is empty if none."""
        ties = f", {self.num_ties} tied with the one before" if self.num_ties > 0 else ""
        return show_count(len(self), "failure"), ties
