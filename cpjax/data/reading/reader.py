"""Decide what kind of data a table holds, and read it."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpjax.data.events import Events
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.data.reading import names, status
from cpjax.data.reading.counts import read_counts
from cpjax.data.reading.series import choose_column, read_events, read_fleet
from cpjax.data.reading.table import Table, read_table
from cpjax.data.reading.values import is_value, parse_months
from cpjax.data.times import Floats, Time
from cpjax.errors import InputError, unknown
from cpjax.files import PathLike

_MAX_LEVELS = 20
_OPTIONS_OF = {
    "events": ("time", "gaps", "event", "failed", "start", "end"),
    "fleet": ("time", "gaps", "event", "failed", "start", "end", "unit", "entry"),
    "counts": ("time", "gaps", "count", "start", "trials", "exposure", "unit"),
    "lifetimes": ("time", "event", "failed", "count", "entry", "covariate"),
    "measurements": ("time", "value"),
}


@dataclass(frozen=True)
class _Options:
    time: str | None
    gaps: str | None
    event: str | None
    failed: str | int | None
    start: Time | None
    end: Time | None
    count: str | None
    unit: str | None
    entry: str | None
    covariate: Sequence[str] | None
    value: str | None
    trials: str | None
    exposure: str | None


def read(
    source: Any,
    *,
    kind: str | None = None,
    time: str | None = None,
    gaps: str | None = None,
    event: str | None = None,
    failed: str | int | None = None,
    start: Time | None = None,
    end: Time | None = None,
    count: str | None = None,
    unit: str | None = None,
    entry: str | None = None,
    covariates: Sequence[str] | str | None = None,
    value: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a text file, an xlsx workbook, a pandas object or an array. See docs/data.md.

    Parameters
    ----------
    kind
        "events", "fleet", "counts", "lifetimes" or "measurements". By default events, unless
        there is a column of units or of counts, or `value`, `trials` or `exposure` is given.
    time, gaps
        The column of times or dates, or that of the gaps between them.
    event, failed
        The column that tells failures from censoring or the end, and its value for a failure.
    start, end
        The window, as for `Events`.
    count, unit, entry, covariates
        Columns: the failures in a period or the units in a row; the system; its start; numbers or
        labels for `two-stage`.
    value, trials, exposure
        Columns: the measurements; the units tested in each period; the time at risk in each.
    day_first, decimal, sheet, encoding
        What settles a doubt about the file: True or False; "point" or "comma"; and two names.

    Examples
    --------
    >>> read({"weeks": ["6", "9+", "13"]}, kind="lifetimes")
    Lifetimes(2 failures and 1 censored, up to age 13)
    """
    if kind is not None and kind not in _OPTIONS_OF:
        raise unknown("kind of data", kind, _OPTIONS_OF)
    wanted = [covariates] if isinstance(covariates, str) else covariates or None
    options = _Options(
        time, gaps, event, failed, start, end, count, unit, entry, wanted, value, trials, exposure
    )
    table = read_table(source, sheet=sheet, encoding=encoding, decimal=decimal, day_first=day_first)
    is_assumed, kind = kind is None, _settle_kind(table, kind, options)
    for name, given in vars(options).items():
        if given is not None and name not in _OPTIONS_OF[kind]:
            homes = " or ".join(other for other, own in _OPTIONS_OF.items() if name in own)
            raise InputError(f"--{name} is for {homes}, and the file is read as {kind}.")
    readers = {
        "events": read_events,
        "fleet": read_fleet,
        "counts": read_counts,
        "lifetimes": _lifetimes,
        "measurements": _measurements,
    }
    data = readers[kind](table, options)
    if is_assumed and isinstance(data, Events):
        _refuse_hidden_counts(table, data)
    if unused := table.unused():
        used = ", ".join(map(repr, table.used))
        table.notes.append(f"Read {used}, and not {', '.join(map(repr, unused))}.")
    data.notes += tuple(dict.fromkeys(table.notes))
    return data


def _settle_kind(table: Table, kind: str | None, options: _Options) -> str:
    if kind not in (None, "events"):
        return kind
    if kind is None and options.value is not None:
        return "measurements"
    if kind is None and (options.trials or options.exposure or (options.unit and options.count)):
        return "counts"
    taken = {table.find(name) for name in (options.time, options.gaps, options.event) if name}
    units = table.cells(options.unit) if options.unit else [""] * len(table.rows)

    def is_tally(name: str) -> bool:
        """Not a column of ones, nor one that only numbers the rows, or those of each unit."""
        cells, numbers = table.cells(name), defaultdict(lambda: itertools.count(1))
        indices = [
            [str(next(numbers[unit])) for unit in own] for own in (units, [None] * len(units))
        ]
        is_plain = cells in indices or set(cells) == {"1"}
        return name not in taken and len(table.names) > 1 and not is_plain

    tallies = [options.count] if options.count else table.named(names.COUNTS | names.TOTALS)
    tallies = [name for name in tallies if options.count or is_tally(name)]
    has_status = options.event or table.named(names.EVENTS | names.STATUSES)
    if options.unit is not None:
        is_by_period = any(names.key(name) in names.COUNTS for name in tallies)
        return "counts" if kind is None and is_by_period and not has_status else "fleet"
    if tallies:
        if has_status:
            raise InputError(
                f"{table.source} has {tallies[0]!r} and a status. If it counts the units in each "
                "row, give --data-kind lifetimes. If it counts failures, give --data-kind counts."
            )
        if kind is None:
            return "counts"
        raise InputError(
            f"{table.source} counts failures by period, in {tallies[0]!r}, so it is not a list of "
            "events. The model segments fits it, with --data-kind counts."
        )
    for name in table.named(names.UNITS | names.LIKELY_UNITS) if kind is None else ():
        if len(set(map(str.casefold, table.cells(name)))) > 1:
            if names.key(name) in names.UNITS:
                return "fleet"
            raise InputError(
                f"The column {name!r} of {table.source} names several systems. Give --unit {name} "
                "to fit them as a fleet, by age, or --data-kind events to pool them in one log."
            )
    return "events"


def _refuse_hidden_counts(table: Table, events: Events) -> None:
    """Failures do not come on a calendar, so evenly spaced dates are the ends of periods."""
    gaps = np.diff(events.times, prepend=0.0)
    if not events.is_dated or len(gaps) < 2 or np.ptp(gaps) > (3 if gaps.min() >= 28 else 0):
        return
    for name in table.unused():
        if all(map(str.isdecimal, table.cells(name))):
            raise InputError(
                f"The dates of {table.source} are evenly spaced. If {name!r} counts the failures "
                f"of each period, give --count {name!r}. If each row is one failure, give "
                "--data-kind events."
            )


def _measurements(table: Table, options: _Options) -> Measurements:
    clock, column = table.take(options.time), table.take(options.value)
    if clock is None:
        usual = table.named(names.TIMES) or list(filter(table.holds_dates, table.unused()))
        usual = usual or table.named(names.PERIODS | names.AGES | names.ROW_NUMBERS)
        # With no other column, one such as "hours" holds the measurements themselves.
        if usual and (column is not None or len(table.unused()) > 1):
            clock = choose_column(table, usual, "the times", "--time")
    column = column or choose_column(table, table.unused(), "the measurements", "--value")
    times = None
    if clock is not None:
        times = parse_months(table.cells(clock))
        times = table.values(clock) if times is None else times
    elif table.unused():
        table.notes.append(
            "The rows are taken to be in order, and numbered from 1. If not, give --time."
        )
    if (values := table.values(column)).dtype.kind == "M":
        raise InputError(f"{column!r} holds dates, but measurements are numbers.")
    return Measurements(values, times, name="" if column.startswith("column ") else column)


def _lifetimes(table: Table, options: _Options) -> Lifetimes:
    clock = table.take(options.time)
    wanted = [table.take(n) or n for n in options.covariate or ()]
    columns = {
        "count": table.take(options.count, names.QUANTITIES),
        "entry": table.take(options.entry, {"entry"}),
    }
    event = status.find_column(table, options.event, is_expected=True)
    choices = table.named((names.TIMES - names.CALENDAR) | names.AGES) or table.unused()
    clock = clock or choose_column(table, choices, "the lifetimes", "--time")
    columns = {role: name for role, name in columns.items() if name is not None}
    ages, is_marked = table.marked_values(clock)
    if event is None and not is_marked.any():
        table.notes.append("No column tells failures from censored units, so every unit failed.")
    with table.in_lines(columns | {"times": clock}):
        return Lifetimes(
            ages,
            status.read_failures(table, event, options.failed, is_marked),
            covariates={k: x for name in wanted for k, x in _covariate(table, name).items()},
            **{role: table.values(name) for role, name in columns.items()},
        )


def _covariate(table: Table, column: str) -> dict[str, Floats]:
    """Numbers as they are. Labels become indicators, against the first in alphabetical order."""
    cells = table.cells(column)
    if 2 * sum(map(is_value, cells)) >= len(cells) or not all(cells):
        return {column: table.values(column)}
    spelled = {text.casefold(): text for text in reversed(cells)}
    base, *levels = sorted(spelled)
    if not 0 < len(levels) < _MAX_LEVELS:
        raise InputError(f"The covariate {column!r} needs from 2 to {_MAX_LEVELS} labels.")
    shown = " or ".join(repr(spelled[level]) for level in levels)
    table.notes.append(f"The covariate {column!r} compares {shown} with {spelled[base]!r}.")
    folded = np.array(list(map(str.casefold, cells)))
    return {
        column if len(levels) == 1 else f"{column}={spelled[level]}": 1.0 * (folded == level)
        for level in levels
    }


def read_times(path: PathLike) -> Any:
    """The numbers or dates in a file's only column, or in the one that is named as a time."""
    table = read_table(path)
    columns = table.named(names.TIMES) or table.unused()
    if len(columns) != 1 or names.key(columns[0]) in names.GAPS:
        raise InputError(f"{table.source} needs one column called time or date.")
    table.take(columns[0])
    return table.values(columns[0])
