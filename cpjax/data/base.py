"""What every kind of data provides."""

import hashlib
import json
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import Floats, Time, dates_at, parse_time, show_count, show_rounded, show_time
from cpjax.errors import InputError


class Data(ABC):
    """Observations over the window (start, end].

    Attributes
    ----------
    start, end
        Numbers. Dates become days since `origin`.
    origin
        The date at time 0, or None for numeric data.
    notes
        What was assumed or rearranged on the way in. Every fit repeats these.
    """

    kind: ClassVar[str]

    start: float = 0.0
    end: float
    origin: np.datetime64 | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    @property
    def duration(self) -> float:
        """The length of the window."""
        return self.end - self.start

    @property
    @abstractmethod
    def num_failures(self) -> int:
        """The number of failures."""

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
        """`restore`, but for the origin and the notes."""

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
        }

    @classmethod
    def restore(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        """The inverse of `arrays` and `describe`."""
        data = cls.from_arrays(arrays, description)
        if description["origin"] is not None:
            data.origin = np.datetime64(description["origin"], "us")
        data.notes = tuple(description["notes"])
        return data

    def fingerprint(self, *, with_covariates: bool = True) -> str:
        """A digest that is equal for equal observations."""
        digest = hashlib.sha256(json.dumps([self.kind, self.start, self.end]).encode())
        for name, values in self.arrays().items():
            if with_covariates or not name.startswith("covariate"):
                digest.update(np.append(len(values), values).astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def to_number(self, time: Time, what: str = "time") -> float:
        """A number or date on the scale of the data."""
        value = parse_time(time, what)
        if not isinstance(value, np.datetime64):
            return value
        if self.origin is None:
            raise InputError(f"{what} is the date {time}, but the times are numbers.")
        return float((value - self.origin) / np.timedelta64(1, "D"))

    def show(self, time: float) -> str:
        """A time or date, rounded to about a thousandth of the window or finer."""
        if self.origin is None:
            return show_rounded(time, self.duration)
        unit = "D" if self.duration > 365 else "m" if self.duration > 1 else "s"
        return str(np.datetime_as_string(dates_at(self.origin, time), unit=unit))

    def show_window(self) -> str:
        """The window in full."""
        start, end = (
            show_time(time if self.origin is None else dates_at(self.origin, time))
            for time in (self.start, self.end)
        )
        return f"from {start} to {end}"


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

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"ties": self.num_ties}

    def _show_counts(self) -> tuple[str, str]:
        ties = f", {self.num_ties} tied with the one before" * (self.num_ties > 0)
        return show_count(len(self), "failure"), ties
