"""A column of text as numbers or dates, however they are spelled."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import Floats, parse_time
from cpjax.errors import InputError

Place = Callable[[int], str]
"""Where a cell is, for a message."""

_NUMBER = re.compile(r"[-+\u2212>]? ?[.,]?\d[\d.,'\u2019 \xa0\u202f]*([eE][-+]?\d+)? ?[+*]?")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|na|n/a|#n/a|null)", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T ,]+(\d.*))?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDY_DATE = re.compile(
    rf"(\w{{3,9}},? )?(\d+(st|nd|rd|th|\.)?[-/ ]?{_MONTH}|{_MONTH}[-/ ]\d+(st|nd|rd|th)?\b)"
    r",?[-/ ]?\d+([ ,]+\d.*)?",
    re.I,
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_SIGNS = str.maketrans("\u2212\uff0e", "-.")
_SPACES = re.compile(r"(?<=\d)['\u2019 \xa0\u202f](?=\d{3}(?!\d))")


class Spelling(NamedTuple):
    """What the user has settled, and what the rest of the file says of its decimal mark."""

    decimal: str | None = None
    day_first: bool | None = None
    has_semicolons: bool = False
    mark_elsewhere: str | None = None


def is_date(text: str) -> bool:
    """Whether a cell has the form of a date."""
    if numeric := _NUMERIC_DATE.fullmatch(text):
        return len(numeric[1]) != 3 and len(numeric[4]) != 3
    return bool(_WORDY_DATE.fullmatch(text))


def is_value(text: str) -> bool:
    """Whether a cell holds data, good or bad, and so is no column name."""
    return bool(_NUMBER.fullmatch(text) or _MISSING.fullmatch(text) or is_date(text))


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or holds a usual mark for no value."""
    return not text or (bool(_MISSING.fullmatch(text)) and "inf" not in text.casefold())


def parse(cells: Sequence[str], place: Place, spelling: Spelling) -> NDArray[Any]:
    """Numbers or dates, as the first cell is."""
    if cells and is_date(cells[0]):
        return parse_dates(cells, place, spelling.day_first)
    return parse_numbers(cells, place, spelling)


def _refuse(text: str, place: str, *, among_dates: bool) -> InputError:
    if not text:
        return InputError(f"{place} is empty. Fill it in, or remove the row.")
    if _MISSING.fullmatch(text):
        return InputError(f"{place} is {text}: values must be finite, with none missing.")
    if is_value(text) and is_date(text) != among_dates:
        return InputError(f"{place} is {text}, but a column cannot mix numbers and dates.")
    return InputError(
        f"{place} is {text!r}, which is neither a number like 12.5 nor a date like 2024-01-31."
    )


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+"


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, from the first number that shows it. One like 1,234 does not."""
    for text in cells:
        marks = [mark for mark in text if mark in ".,"]
        if marks and _NUMBER.fullmatch(text) and not is_date(text) and not _EITHER.fullmatch(text):
            is_grouping = len(marks) > 1 and marks[0] == marks[-1]
            return {".": ",", ",": "."}[marks[0]] if is_grouping else marks[-1]
    return None


def _decimal_mark(cells: Sequence[str], place: Place, spelling: Spelling) -> str:
    usual = "," if spelling.has_semicolons else "."
    if shown := shown_mark(cells):
        return shown
    if spelling.mark_elsewhere:
        return spelling.mark_elsewhere
    for row, text in enumerate(cells):
        if _EITHER.fullmatch(text) and usual not in text:
            raise InputError(
                f"{place(row)} is {text}, which may be thousands or decimals. Say which mark is "
                "the decimal one: --decimal point or --decimal comma."
            )
    return usual


def parse_numbers(cells: Sequence[str], place: Place, spelling: Spelling) -> Floats:
    """With either decimal mark, and any grouping of digits."""
    joined, plain = "".join(cells), cells
    may_differ = "," in (spelling.decimal, spelling.mark_elsewhere) or spelling.has_semicolons
    if re.search(r"[^-+\d.eE]", joined) or ("." in joined and may_differ):
        plain = [_SPACES.sub("", text).translate(_PLAIN_SIGNS) for text in cells]
        decimal = spelling.decimal or _decimal_mark(plain, place, spelling)
        other = "." if decimal == "," else ","
        grouped = re.compile(rf"{_grouped(other)}(\{decimal}\d*)?")
        plain = [
            (text.replace(other, "" if grouped.fullmatch(text) else "?")).replace(decimal, ".")
            for text in plain
        ]
    values = np.empty(len(cells))
    for row, text in enumerate(plain):
        try:
            values[row] = np.nan if "_" in text else float(text)
        except ValueError:
            values[row] = np.nan
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        row = int(bad[0])
        if "?" in plain[row] and _NUMBER.fullmatch(cells[row]) and not is_date(cells[row]):
            raise InputError(
                f"{place(row)} is {cells[row]}, but the column's decimal mark differs."
            )
        raise _refuse(cells[row], place(row), among_dates=False)
    return values


def parse_months(cells: Sequence[str]) -> NDArray[Any] | None:
    """Whole months, like 2024-01, Jan 2024 or Jan-24. None unless every cell is one."""
    for form in ("%Y-%m", "%m-%Y", "%b-%Y", "%B-%Y", "%b-%y"):
        with suppress(ValueError):
            dashed = (re.sub(r"[/ ]", "-", text) for text in cells)
            return np.array([dt.datetime.strptime(x, form) for x in dashed], "datetime64[M]")
    return None


def spell_out(text: str) -> str:
    """20240131 as 2024-01-31. Anything else stays as it is."""
    return re.sub(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$", r"\1-\2-\3", text)


def find_day_first(cells: Sequence[str], place: Place) -> bool | None:
    """Whether days come before months, or None if no date depends on that."""
    shown: dict[bool, int] = {}
    doubtful = None
    for row, text in enumerate(cells):
        if (match := _NUMERIC_DATE.fullmatch(text)) and len(match[1]) <= 2:
            first, second = int(match[1]), int(match[3])
            if len(match[4]) == 4 and max(first, second) > 12:
                shown.setdefault(first > 12, row)
            elif doubtful is None and (first != second or len(match[4]) < 4):
                doubtful = row
    if len(shown) == 2:
        raise InputError(
            f"{place(shown[True])} is {cells[shown[True]]}, with the day first, but "
            f"{cells[shown[False]]} has the month first. Write all dates like 2024-01-31."
        )
    if doubtful is not None and not shown:
        raise InputError(
            f"{place(doubtful)} is {cells[doubtful]}, and nothing shows whether the day or the "
            "month comes first. Say which: --day-first or --month-first."
        )
    return next(iter(shown), None)


def parse_dates(cells: Sequence[str], place: Place, day_first: bool | None) -> NDArray[Any]:
    """A year of two digits is the latest that is not beyond next year."""
    if all(map(_ISO_DATE.fullmatch, cells)):
        try:
            return np.array(cells, "datetime64[us]")
        except ValueError:
            pass  # the slow way says where
    day_first = find_day_first(cells, place) if day_first is None else day_first
    known: dict[str, Any] = {}
    for row, text in enumerate(cells):
        if text not in known:
            try:
                known[text] = parse_time(_parse_date(text, bool(day_first)), "")
            except (ValueError, OverflowError, Warning):
                raise _refuse(text, place(row), among_dates=True) from None
    return np.array([known[text] for text in cells], "datetime64[us]")


def _parse_date(text: str, day_first: bool) -> dt.datetime:
    from dateutil import parser

    if not is_date(text):
        raise ValueError(text)
    has_century = re.search(r"\d{4}", re.split(r"\d+:", text)[0])
    if match := _NUMERIC_DATE.fullmatch(text):  # dateutil would swap a day and month that misfit
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        year, month, day = (third, second, first) if day_first else (third, first, second)
        year, month, day = (first, second, third) if len(match[1]) == 4 else (year, month, day)
        date = dt.date(year if has_century else 2000 + year, month, day)
        text = f"{date} {match[5] or ''}"
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # about a time zone that it does not know
        value = parser.parse(text, default=dt.datetime(2000, 1, 1), dayfirst=not match)
    if not has_century:
        latest = dt.date.today().year + 1
        value = value.replace(year=latest - (latest - value.year) % 100)
    return value
