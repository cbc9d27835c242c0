"""Numbers and dates as times."""

import datetime as dt
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.errors import InputError

Time = float | str | dt.date | np.datetime64
"""A number, or a date as an object or in ISO 8601 form."""

Floats = NDArray[np.floating[Any]]

DAY = np.timedelta64(86_400_000_000, "us")
_ISO_DATE = re.compile(r"\d{4}-\d{2}-\d{2}")


def parse_time(value: Any, what: str) -> float | np.datetime64:
    """One finite number or one date. A date with a time zone is converted to UTC."""
    given = value
    if isinstance(value, str):
        value = _parse_text(value.strip(), what)
    if value != value:  # NaN, and the missing dates of NumPy and pandas
        raise InputError(f"{what} is {given}: times must be finite, with none missing.")
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(value, dt.date | np.datetime64):
        return np.array(value, "datetime64[us]").flat[0]
    if isinstance(value, dt.timedelta | np.timedelta64):
        raise InputError(f"{what} is the duration {given}: divide it by a unit to get a number.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{what} is {given!r}, which is neither a number nor a date.")
    if not np.isfinite(float(value)):
        raise InputError(f"{what} is {given}: times must be finite.")
    return float(value)


def _parse_text(text: str, what: str) -> float | dt.datetime:
    try:
        return dt.datetime.fromisoformat(text) if _ISO_DATE.match(text) else float(text)
    except ValueError:
        raise InputError(
            f"{what} is {text!r}, which is neither a number like 12.5 nor a date like 2024-01-31."
        ) from None


def parse_times(values: Any, what: str) -> NDArray[Any]:
    """A one-dimensional array of finite floats, or of dates."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries: remove them or fill them in.")
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise InputError(f"{what} must be a flat list of numbers or dates.")
    if array.dtype.kind in "iuf" and np.isfinite(array).all():
        return array.astype(np.float64)
    if array.dtype.kind == "M" and not np.isnat(array).any():
        return array.astype("datetime64[us]")
    entries = array.tolist() if array.dtype.kind in "Ub" else array
    parsed = [parse_time(value, f"{what}[{index}]") for index, value in enumerate(entries)]
    if len({type(value) for value in parsed}) > 1:
        raise InputError(f"{what} mixes numbers and dates.")
    return np.array(parsed)


def is_bare_date(time: Any) -> bool:
    """Whether a time was given as a date with no time of day."""
    if isinstance(time, np.datetime64):
        return time.dtype == np.dtype("datetime64[D]")
    return type(time) is dt.date or bool(
        isinstance(time, str) and _ISO_DATE.fullmatch(time.strip())
    )


def has_time_of_day(times: Any) -> bool:
    """Whether any of these is a date that is not at midnight."""
    return times.dtype.kind == "M" and bool(np.any(times > times.astype("datetime64[D]")))


def dates_at(origin: np.datetime64, days: Any) -> Any:
    """The dates that lie `days` after `origin`."""
    return origin + np.round(np.asarray(days) * DAY.astype(np.int64)).astype("timedelta64[us]")


def show_time(value: float | np.datetime64) -> str:
    """A time in full, for a message."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:.15g}"


def show_rounded(time: float, span: float) -> str:
    """A time, rounded to about a thousandth of `span` or finer."""
    return f"{round(float(time), 4 - int(np.floor(np.log10(span)))):.15g}"


def show_count(count: int, noun: str) -> str:
    """A number of things, such as "1 failure" or "1,200 failures"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """`array`, protected from edits that would bypass validation."""
    array.flags.writeable = False
    return array
