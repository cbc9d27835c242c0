"""One system or a fleet, from a table with a row for each failure."""

import itertools
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.reading import names, status
from cpjax.data.reading.table import Table
from cpjax.data.times import dates_at, parse_time, show_time
from cpjax.errors import InputError

_FIRST_CALENDAR_YEAR = 1000


class _Log(NamedTuple):
    """The column of times or gaps, and which rows are failures or end the observation."""

    column: str
    values: NDArray[Any]
    holds_gaps: bool
    is_failure: NDArray[np.bool_]
    is_end: NDArray[np.bool_]


def choose_column(table: Table, choices: list[str], meaning: str, flags: str) -> str:
    """The only one of `choices`, which then counts as used."""
    if len(choices) != 1:
        hint = (
            " It has no header." if all(name.startswith("column ") for name in table.names) else ""
        )
        raise InputError(
            f"Which column of {table.source} holds {meaning}?{hint} Name it with {flags}. The "
            f"columns are: {', '.join(table.names)}."
        )
    table.take(choices[0])
    return choices[0]


def _read_log(table: Table, options: Any, groups: list[NDArray[np.intp]]) -> _Log:
    if options.time is not None and options.gaps is not None:
        raise InputError("Give the column of times (--time) or of gaps (--gaps), not both.")
    named = table.take(options.time or options.gaps)
    event = status.find_column(table, options.event, is_expected=False)
    usual = table.named(names.TIMES) or table.named(names.GAPS)
    if not any(map(table.holds_dates, usual)):  # numbers beside dates may be repair times
        usual += filter(table.holds_dates, table.unused())
    column = named or choose_column(
        table,
        usual or table.named(names.AGES) or table.unused(),
        "the failures",
        "--time or --gaps",
    )
    values, is_marked = table.marked_values(column)
    key = names.key(column)
    is_failure = status.read_failures(table, event, options.failed, is_marked)
    is_end = status.read_ends(table, event, is_failure) | is_marked
    holds_gaps = options.gaps is not None or (named is None and key in names.GAPS)
    if values.dtype.kind == "M":
        if holds_gaps:
            raise InputError(f"{table.place(column, 0)} is a date, but a gap must be a number.")
        return _Log(column, values, False, is_failure, is_end)
    if (below := np.flatnonzero(values < 0)).size and (holds_gaps or options.start is None):
        raise InputError(
            f"{table.place(column, below[0])} is {values[below[0]]:g}: a "
            f"{'gap' if holds_gaps else 'failure time'} cannot be negative."
        )
    is_vague = named is None and key not in names.TIMES | names.GAPS
    if is_vague and any(np.any(np.diff(values[rows][is_failure[rows]]) < 0) for rows in groups):
        raise InputError(
            f"The numbers in {column!r} of {table.source} are not in order. Name the column "
            "with --gaps if they are gaps between failures, or with --time if they are times. "
            "If each is the life of a unit, give --data-kind lifetimes."
        )
    return _Log(column, values, holds_gaps, is_failure, is_end)


def add_up(gaps: NDArray[Any], start: Any) -> NDArray[Any]:
    """Times from gaps, added as decimals so that 0.1 and 0.2 are not past an end of 0.3."""
    totals = itertools.accumulate(Decimal(repr(gap)) for gap in gaps.tolist())
    origin = 0.0 if start is None else parse_time(start, "start")
    if isinstance(origin, np.datetime64):
        return dates_at(origin, np.array(list(totals), float))
    return np.array([float(Decimal(repr(origin)) + total) for total in totals])


def _system(table: Table, log: _Log, rows: Any, start: Any, end: Any) -> Events:
    times = add_up(log.values[rows], start) if log.holds_gaps else log.values[rows]
    stops = times[log.is_end[rows]]
    is_calendar = names.key(log.column) in names.CALENDAR
    if len(stops) > 1:
        raise InputError(
            f"{table.source} has {len(stops)} rows that are no failure, but one system has one end "
            "of observation. For units that are not repaired, give --data-kind lifetimes. For "
            "several systems, name their column with --unit."
        )
    if start is None and is_calendar and times.dtype.kind == "f" and times.size:
        start = times.min() if times.min() > _FIRST_CALENDAR_YEAR else None  # 1851 is not an age
    return Events(
        times[log.is_failure[rows]], stops[0] if end is None and stops.size else end, start=start
    )


def read_events(table: Table, options: Any) -> Events:
    """One system."""
    log = _read_log(table, options, [np.arange(len(table.rows))])
    start, end = table.time(options.start, "start"), table.time(options.end, "end")
    events = _system(table, log, slice(None), start, end)
    if end is not None and log.is_end.any():
        own = _system(table, log, slice(None), start, None)
        if own.end != events.end:
            table.notes.append(f"The given end replaces the file's, {own.show(own.end)}.")
    return events


def rows_by_unit(table: Table, unit: str) -> dict[str, list[int]]:
    """The rows of each name in a column, whatever its letter case."""
    members: dict[str, list[int]] = {}
    spelled: dict[str, str] = {}
    for row, name in enumerate(table.cells(unit)):
        if not name:
            raise InputError(f"{table.place(unit, row)} is empty. Fill it in, or remove the row.")
        members.setdefault(spelled.setdefault(name.casefold(), name), []).append(row)
    for name, rows in members.items():
        if names.key(name) in names.SUMS and len(members) > 1:
            raise InputError(
                f"{table.place(unit, rows[0])} is {name!r}, which would count the other units "
                "twice. Remove such rows, or rename the unit if it is a real one."
            )
    return members


def read_fleet(table: Table, options: Any) -> Fleet:
    """Several systems. A system's own start or end takes precedence over the one for all."""
    unit, entry = table.take(options.unit, names.UNITS), table.take(options.entry, {"entry"})
    if unit is None:
        raise InputError(f"Which column of {table.source} names the systems? Give it with --unit.")
    members = rows_by_unit(table, unit)
    log = _read_log(table, options, [np.array(rows) for rows in members.values()])
    entries = None if entry is None else table.values(entry)
    start, end = table.time(options.start, "start"), table.time(options.end, "end")
    systems, open_ended = {}, 0
    for name, rows in members.items():
        has_end = log.is_end[rows].any()
        open_ended += not has_end and end is None
        try:
            if entries is not None and len(own := np.unique(entries[rows])) > 1:
                raise InputError(f"It has two starts, {show_time(own[0])} and {show_time(own[1])}.")
            own_start = start if entries is None else entries[rows[0]]
            systems[name] = _system(table, log, rows, own_start, None if has_end else end)
        except InputError as error:
            raise InputError(f"{table.source}, system {name!r}: {error}") from None
    fleet = Fleet(systems)
    fleet.notes = fleet.own_notes()
    if uncounted := int(log.is_failure.sum()) - len(fleet):
        table.notes.append(
            f"{uncounted} failures fall at the start of their system, so they mark its origin and "
            "are not counted. If observation began earlier, set --start or --entry."
        )
    if open_ended:
        table.notes.append(
            f"{open_ended} systems are taken to end at their last failure. If observation went on, "
            "set --end, or give each a row that marks its end."
        )
    return fleet
