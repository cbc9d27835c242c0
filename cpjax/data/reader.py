"""Failure times or lifetimes from a CSV file."""

import itertools
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from cpjax.data.events import Events
from cpjax.data.lifetimes import Lifetimes, RowError
from cpjax.data.table import Table, read_table
from cpjax.data.times import Time, dates_at, parse_time, show_time
from cpjax.errors import InputError, unknown
from cpjax.files import PathLike

_TIME_NAMES = ("time", "times", "date", "dates", "datetime", "timestamp")
_AGE_NAMES = ("age", "life", "lifetime", "hours", "days", "weeks", "months", "years", "cycles")
_GAP_NAMES = ("gap", "gaps", "interval", "intervals")
_STATUS_NAMES = ("status", "cens", "censor", "censored", "censoring", "failed", "events")
_FLAGS = {"0", "1", "2", "f", "s", "c", "yes", "no", "failed", "censored", "suspended"}


def read(
    path: PathLike,
    *,
    kind: str = "events",
    time: str | None = None,
    gaps: str | None = None,
    event: str | None = None,
    failed: str | int | None = None,
    start: Time | None = None,
    end: Time | None = None,
    count: str | None = None,
    entry: str | None = None,
    covariates: Sequence[str] | str | None = None,
) -> Any:
    """Read `Events` or `Lifetimes` from a CSV file.

    Parameters
    ----------
    kind
        "events" or "lifetimes".
    time, gaps
        The column of failure times or ISO dates, or that of the gaps between failures.
        Neither is needed when the file leaves no doubt.
    event, failed
        The column that tells failures from the end of observation, and its value for a failure.
        A column named ``event`` is used by default, with 1 for a failure and 0 for the end.
    start, end
        The window, as for `Events`.
    count, entry, covariates
        Columns of lifetimes. Those named ``count`` and ``entry`` are used by default.
    """
    only_for = {
        Events.kind: {"gaps": gaps, "start": start, "end": end},
        Lifetimes.kind: {"count": count, "entry": entry, "covariate": covariates or None},
    }
    if kind not in only_for:
        raise unknown("kind of data", kind, only_for)
    for other, options in only_for.items():
        if other != kind and (given := [name for name, v in options.items() if v is not None]):
            raise InputError(f"--{given[0]} is for {other}, and the file is read as {kind}.")
    table = read_table(path)
    if kind == Lifetimes.kind:
        names = [covariates] if isinstance(covariates, str) else covariates or []
        return _lifetimes(
            table, time, _event_column(table, event, kind), failed, count, entry, names
        )
    event = _event_column(table, event, kind)
    column, holds_gaps = _time_column(table, time, gaps, event)
    times = _add_up(table, column, start) if holds_gaps else _times(table, column, start)
    is_failure = _failures(table, event, failed)

    notes = []
    if stops := [t for t, failure in zip(times, is_failure, strict=True) if not failure]:
        if len(stops) > 1:
            raise InputError(
                f"{table.source} has {len(stops)} rows that {event!r} marks as no failure, but "
                "one system has one end of observation. Are these lifetimes, or several systems?"
            )
        if end is None:
            end = stops[0]
        elif parse_time(end, "end") != stops[0]:
            notes.append(f"The given end replaces the file's, {show_time(stops[0])}.")
    if unused := [name for name in table.names if name and name not in (column, event)]:
        notes.append(f"Read the column {column!r}, and not {', '.join(map(repr, unused))}.")

    events = Events(list(itertools.compress(times, is_failure)), end, start=start)
    events.notes += tuple(notes)
    return events


def _lifetimes(
    table: Table,
    time: str | None,
    event: str | None,
    failed: str | int | None,
    count: str | None,
    entry: str | None,
    covariates: Sequence[str],
) -> Lifetimes:
    columns = {
        role: table.find(role if name is None else name)
        for role, name in (("count", count), ("entry", entry))
        if name is not None or _named(table, (role,))
    }
    covariates = list(map(table.find, covariates))
    others = [
        name for name in table.names if name and name not in (event, *columns.values(), *covariates)
    ]
    named = [name for name in _named(table, _TIME_NAMES + _AGE_NAMES) if name in others]
    candidates = named or others if time is None else [table.find(time)]
    if len(candidates) != 1:
        raise InputError(
            f"Which column of {table.source} holds the lifetimes? Name it with --time. "
            f"The columns are: {', '.join(table.names)}."
        )
    columns["times"] = candidates[0]
    try:
        lifetimes = Lifetimes(
            event=_failures(table, event, failed),
            covariates={name: _parse(table, name) for name in covariates},
            **{role: _parse(table, name) for role, name in columns.items()},
        )
    except RowError as error:
        _, place = table.cells(columns[error.column])[error.row]
        raise InputError(f"{place} (row {error.row + 1}) {error.complaint}") from None
    if unused := [name for name in others if name != columns["times"]]:
        lifetimes.notes += (
            f"Read the column {columns['times']!r}, and not {', '.join(map(repr, unused))}.",
        )
    if event is None:
        lifetimes.notes += ("No column tells failures from censored units, so every unit failed.",)
    return lifetimes


def read_times(path: PathLike) -> list[Any]:
    """The numbers or dates in a file's only column, or in the one that is named as a time."""
    table = read_table(path)
    columns = _named(table, _TIME_NAMES) or [name for name in table.names if name]
    if len(columns) != 1 or columns[0].casefold() in _GAP_NAMES:
        raise InputError(f"{table.source} needs one column called time or date.")
    return _parse(table, columns[0])


def _named(table: Table, names: tuple[str, ...]) -> list[str]:
    return [name for name in table.names if name.casefold() in names]


def _event_column(table: Table, event: str | None, kind: str) -> str | None:
    if event is not None or _named(table, ("event",)):
        return table.find("event" if event is None else event)
    for name in _named(table, _STATUS_NAMES):
        # In a log of events, such a column may be about something else, like a work order.
        labels = {_label(text) for text, _ in table.cells(name)}
        if kind == Lifetimes.kind or (len(labels) > 1 and labels <= _FLAGS):
            raise InputError(
                f"In {table.source}, which value means a failure in the column {name!r}? "
                "Name the column with --event, and the value with --failed."
            )
    return None


def _time_column(
    table: Table, time: str | None, gaps: str | None, event: str | None
) -> tuple[str, bool]:
    """The column to read, and whether it holds gaps."""
    if time is not None and gaps is not None:
        raise InputError("Give the column of times (--time) or of gaps (--gaps), not both.")
    if time is not None:
        return table.find(time), False
    if gaps is not None:
        return table.find(gaps), True

    others = [name for name in table.names if name and name != event]
    candidates = _named(table, _TIME_NAMES) or _named(table, _GAP_NAMES) or others
    if len(candidates) != 1:
        raise InputError(
            f"Which column of {table.source} holds the failures? Name it with --time or --gaps. "
            f"The columns are: {', '.join(table.names)}."
        )
    column = candidates[0]
    if column.casefold() not in _TIME_NAMES + _GAP_NAMES:
        values = np.array(_parse(table, column))
        if values.dtype.kind == "f" and np.any(np.diff(values) < 0):
            raise InputError(
                f"The numbers in {column!r} of {table.source} are not in order. Name the column "
                "with --gaps if they are gaps between failures, or with --time if they are times."
            )
    return column, column.casefold() in _GAP_NAMES


def _parse(table: Table, column: str) -> list[Any]:
    values = []
    for text, place in table.cells(column):
        values.append(parse_time(text, place))
        if type(values[-1]) is not type(values[0]):
            raise InputError(f"{place} is {text}, but a column cannot mix numbers and dates.")
    return values


def _times(table: Table, column: str, start: Time | None) -> list[Any]:
    times = _parse(table, column)
    for time, (text, place) in zip(times, table.cells(column), strict=True):
        if start is None and isinstance(time, float) and time < 0:
            raise InputError(f"{place} is {text}: a failure time cannot be negative.")
    return times


def _add_up(table: Table, column: str, start: Time | None) -> list[Any]:
    """Times from gaps, added as decimals so that 0.1 and 0.2 are not past an end of 0.3."""
    gaps = _parse(table, column)
    for gap, (text, place) in zip(gaps, table.cells(column), strict=True):
        if not isinstance(gap, float) or gap < 0:
            raise InputError(f"{place} is {text}: a gap must be a number and not negative.")
    totals = list(itertools.accumulate(Decimal(repr(gap)) for gap in gaps))
    origin = 0.0 if start is None else parse_time(start, "start")
    if isinstance(origin, np.datetime64):
        return [dates_at(origin, float(total)) for total in totals]
    return [float(Decimal(repr(origin)) + total) for total in totals]


def _failures(table: Table, event: str | None, failed: str | int | None) -> list[bool]:
    """Whether each row is a failure."""
    if event is None:
        if failed is not None:
            raise InputError("--failed needs a column to look in: name it with --event.")
        return [True] * len(table.rows)
    cells = [(_label(text), place) for text, place in table.cells(event)]
    if failed is not None:
        labels, wanted = {label for label, _ in cells}, _label(str(failed))
        if cells and wanted not in labels and labels | {wanted} != {"0", "1"}:
            raise InputError(f"No row of {table.source} has {failed!r} in the column {event!r}.")
    elif event.casefold() != "event":
        raise InputError(f"Which value of {event!r} means a failure? Give it with --failed.")
    for label, place in cells:
        if not label or (failed is None and label not in ("0", "1")):
            raise InputError(
                f"{place} is {label!r}: use 1 for a failure and 0 for the end of observation, "
                "or give the value that means a failure with --failed."
            )
    return [label == _label("1" if failed is None else str(failed)) for label, _ in cells]


def _label(text: str) -> str:
    """One spelling for a flag, so that 1, 1.0 and TRUE agree."""
    text = text.strip().casefold()
    try:
        return f"{float(text):g}"
    except ValueError:
        return {"true": "1", "false": "0"}.get(text, text)
