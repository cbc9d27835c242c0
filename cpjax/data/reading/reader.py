"""Decide what kind of data a table holds, and read it."""

from collections.abc import Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpjax.data.columns import RowError
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.data.reading import names, status
from cpjax.data.reading.series import add_up, choose_column, read_events, read_fleet
from cpjax.data.reading.table import Table, read_table
from cpjax.data.reading.values import is_value, parse_months
from cpjax.data.times import Floats, Time
from cpjax.errors import InputError, unknown
from cpjax.files import PathLike

_MAX_LEVELS = 20
_OPTIONS_OF = {
    "events": ("time", "gaps", "event", "failed", "start", "end"),
    "fleet": ("time", "gaps", "event", "failed", "start", "end", "unit", "entry"),
    "counts": ("time", "gaps", "count", "start", "trials"),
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
        there is a column of units or of counts, or `value` or `trials` is given.
    time, gaps
        The column of times or dates, or that of the gaps between them.
    event, failed
        The column that tells failures from censoring or the end, and its value for a failure.
    start, end
        The window, as for `Events`.
    count, unit, entry, covariates
        Columns: the failures in a period or the units in a row; the system; its start; numbers or
        labels for `two-stage`.
    value, trials
        Columns: the measurements; the units tested in each period.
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
        time, gaps, event, failed, start, end, count, unit, entry, wanted, value, trials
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
        "counts": _counts,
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
    if kind is None and options.trials is not None:
        return "counts"
    if options.unit is not None:
        return "fleet"
    taken = {table.find(name) for name in (options.time, options.gaps, options.event) if name}

    def is_tally(name: str) -> bool:
        """Not a column of ones, nor one that only numbers the rows."""
        cells = table.cells(name)
        is_index = cells == [str(number + 1) for number in range(len(cells))]
        return name not in taken and len(table.names) > 1 and not is_index and set(cells) != {"1"}

    tallies = [options.count] if options.count else table.named(names.COUNTS | names.TOTALS)
    if tallies := [name for name in tallies if options.count or is_tally(name)]:
        if options.event or table.named(names.EVENTS | names.STATUSES):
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


@contextmanager
def _in_lines(table: Table, columns: dict[str, str]) -> Generator[None]:
    """Turn a complaint about a row into one about a line of the file."""
    try:
        yield
    except RowError as error:
        place = table.place(columns[error.column], error.row)
        raise InputError(f"{place} (row {error.row + 1}) {error.complaint}") from None


def _counts(table: Table, options: _Options) -> Counts:
    if options.time is not None and options.gaps is not None:
        raise InputError("Give the periods' ends (--time) or their lengths (--gaps), not both.")
    clock = table.take(options.time or options.gaps)
    trials = table.take(options.trials)
    column = table.take(options.count) or choose_column(
        table,
        table.named(names.COUNTS) or table.named(names.TOTALS) or table.unused(),
        "the counts",
        "--count",
    )
    counts = table.values(column)
    if names.key(column) in names.TOTALS:
        counts = np.diff(counts, prepend=0)
    elif options.count is None and len(set(counts)) > 7 and np.all(np.diff(counts) >= 0):
        raise InputError(
            f"{column!r} never falls, so it may be a running total. If so, call it 'cumulative "
            f"failures'. If it counts each period's own, confirm that with --count {column}."
        )
    if clock is None and (
        others := [n for n in table.unused() if names.key(n) not in names.TOTALS]
    ):
        choices = table.named(names.TIMES) or table.named(names.PERIODS | names.AGES) or others
        clock = choose_column(table, choices, "the ends of the periods", "--time")
    ends, start = (None, options.start) if clock is None else _period_ends(table, clock, options)
    tested = None if trials is None else table.values(trials)
    if tested is not None and names.key(column) in names.TOTALS:
        raise InputError(
            f"{column!r} is a running total. With --trials, give each period's own failures and "
            "trials."
        )
    with _in_lines(table, {"count": column, "trials": trials or ""}):
        return Counts(counts, ends, start=start, trials=tested)


def _period_ends(table: Table, column: str, options: _Options) -> tuple[Any, Any]:
    """When each period ends, and when the first begins."""
    if (months := parse_months(table.cells(column))) is not None and len(months):
        if len(months) != np.ptp(months).astype(int) + 1:
            raise InputError(f"{column!r} must list each month once, with 0 if it had no failure.")
        table.notes.append(f"Each row is a whole month, from {months.min()} to {months.max()}.")
        start = months.min() if options.start is None else table.time(options.start, "start")
        return months + np.timedelta64(1, "M"), start
    ends = table.values(column)
    start = table.time(options.start, "start")
    key = names.key(column)
    is_named = options.time is not None or ends.dtype.kind == "M"
    is_index = not is_named and np.array_equal(ends, np.arange(len(ends)) + 1)
    if options.gaps is not None or (key in names.GAPS and not is_named and not is_index):
        if ends.dtype.kind == "M" or np.any(ends <= 0):
            raise InputError(f"The lengths of periods in {column!r} must be positive numbers.")
        return add_up(ends, start), start
    if not is_named and key not in names.TIMES | names.PERIODS and np.any(np.diff(ends) <= 0):
        raise InputError(
            f"The numbers in {column!r} of {table.source} are not in order. Name the column with "
            "--gaps if they are the lengths of the periods, or with --time if they are their ends."
        )
    return ends, start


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
    with _in_lines(table, columns | {"times": clock}):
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
