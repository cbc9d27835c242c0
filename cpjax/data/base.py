"""What every kind of data provides."""

import hashlib
import json
from abc import ABC, abstractmethod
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
"""Each class of data by its kind. The built-in ones come first, and are never replaced."""


class Points(NamedTuple):
    """Observations as a figure shows them."""

    times: Floats
    values: Floats
    label: str


class Data(ABC):
    """Observations over the window (start, end].

    For a kind of your own, give a subclass a new `kind`, an `end`, `arrays` and `from_arrays`. A
    fit to it then saves, and loads wherever the class has been defined.

    Attributes
    ----------
    start, end
        Numbers. Dates become days since `origin`.
    origin
        The date at time 0, or None for numeric data.
    notes
        What was assumed or rearranged on the way in. Every fit repeats these.
    warnings
        Where the source has a second plausible reading. A fit puts these above its answer.
    covers_days
        Whether an end or a horizon that is a bare date reaches to the close of that day. Where all
        times are bare dates, each stands for its whole day as it is, and this is false.
    is_blank
        Whether this is only a window, in which failures are to be simulated.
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
        """The length of the window."""
        return self.end - self.start

    @property
    def num_failures(self) -> int:
        """The number of failures, for data that hold any."""
        return 0

    @property
    def is_dated(self) -> bool:
        """Whether the times came as dates, and so count in days."""
        return self.origin is not None

    @property
    def exposure(self) -> float:
        """The total time under observation."""
        return self.duration

    @abstractmethod
    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays that, with `describe`, determine the data."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        """`restore`, but for the origin, the notes and the warnings."""

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """For a segment likelihood, the time of each observation and its columns by name.

        By default these are the `arrays`, of which one must be called ``times``.
        """
        columns = dict(self.arrays())
        times = columns.pop("times", None)
        if times is None or any(np.shape(x)[:1] != np.shape(times) for x in columns.values()):
            raise InputError(
                f"A segment likelihood needs one row for each time. Give {type(self).__name__} an "
                "array called times, and others as long; or define its observations()."
            )
        return np.asarray(times, float), columns

    def boundaries(self) -> Floats | None:
        """The start, each time at which a change may fall, and the end; or None for any time.

        By default, changes fall halfway between two observations.
        """
        times = np.unique(self.observations()[0])
        return np.concatenate([[self.start], (times[:-1] + times[1:]) / 2, [self.end]])

    def points(self) -> Points | None:
        """What a figure shows of the observations, if they have one value each."""
        return None

    def describe(self) -> dict[str, Any]:
        """What was understood, as JSON values."""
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
        """The inverse of `arrays` and `describe`."""
        data = cls.from_arrays(arrays, description)
        if description["origin"] is not None:
            data.origin = np.datetime64(description["origin"], "us")
        data.notes = tuple(description["notes"])
        data.warnings = tuple(description.get("warnings", ()))
        data.covers_days = description.get("covers_days", False)
        return data

    def fingerprint(self, *, with_covariates: bool = True) -> str:
        """A digest that is equal for equal observations."""
        digest = hashlib.sha256(json.dumps([self.kind, self.start, self.end]).encode())
        for name, values in self.arrays().items():
            if with_covariates or not name.startswith("covariate"):
                digest.update(_to_bytes(np.atleast_1d(values)))
        return digest.hexdigest()[:16]

    def to_number(self, time: Time, what: str = "time") -> float:
        """A number or date on the scale of the data."""
        value = parse_time(time, what)
        if not isinstance(value, np.datetime64):
            return value
        if self.origin is None:
            raise InputError(f"{what} is the date {time}, but the times are numbers.")
        return float((value - self.origin) / np.timedelta64(1, "D"))

    def time_until(self, date: Time, what: str = "time") -> float:
        """The days from the end of observation until a date."""
        return self.to_number(date, what) + (self.covers_days and is_bare_date(date)) - self.end

    def show(self, time: float) -> str:
        """A time or date, rounded to about a thousandth of the window or finer."""
        if self.origin is None:
            return show_rounded(time, self.duration)
        unit = "D" if self.duration > 365 else "m" if self.duration > 1 else "s"
        return str(np.datetime_as_string(dates_at(self.origin, time), unit=unit))

    def show_change(self, time: float) -> str:
        """Where a change lies, to open a sentence."""
        return f"At {self.show(time)}"

    def show_window(self) -> str:
        """The window in full."""
        start, end = (
            show_time(time if self.origin is None else dates_at(self.origin, time))
            for time in (self.start, self.end)
        )
        return f"from {start} to {end}"


def _to_bytes(values: NDArray[Any]) -> bytes:
    if values.dtype.kind in "biuf":
        return np.append(len(values), values).astype("<f8").tobytes()
    return json.dumps(values.tolist(), default=str).encode()


class TimedData(Data):
    """Data with a time for each failure."""

    times: Floats

    def __len__(self) -> int:
        return len(self.times)

    @property
    def num_failures(self) -> int:
        return len(self)

    @property
    def num_ties(self) -> int:
        """How many failures fall at the same time as the one before."""
        return int(np.sum(np.diff(self.times) == 0))

    @property
    def precision(self) -> float:
        """The shortest gap that is not a tie, which is the most that times can be rounded to."""
        gaps = np.diff(self.times, prepend=self.start)
        return float(np.min(gaps[gaps > 0], initial=self.duration))

    def observations(self) -> tuple[Floats, dict[str, NDArray[Any]]]:
        return self.times, {}

    def boundaries(self) -> None:
        return None

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"ties": self.num_ties}

    def _show_counts(self) -> tuple[str, str]:
        ties = f", {self.num_ties} tied with the one before" if self.num_ties > 0 else ""
        return show_count(len(self), "failure"), ties
