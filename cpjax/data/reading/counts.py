"""Counts, from a table with a row for each period, or for each unit and period."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.counts import Counts
from cpjax.data.reading import names
from cpjax.data.reading.series import add_up, choose_column, rows_by_unit
from cpjax.data.reading.table import Table
from cpjax.data.reading.values import parse_months
from cpjax.data.times import Floats, show_count
from cpjax.errors import InputError


def read_counts(table: Table, options: Any) -> Counts:
    """A row with no count was not observed. The counts and exposures of several units add up."""
    if options.time is not None and options.gaps is not None:
        raise InputError("Give the periods' ends (--time) or their lengths (--gaps), not both.")
    clock = table.take(options.time or options.gaps)
    sizes = {role: table.take(getattr(options, role)) for role in ("trials", "exposure")}
    sizes = {role: name for role, name in sizes.items() if name is not None}
    unit = table.take(options.unit)
    column = table.take(options.count) or choose_column(
        table,
        table.named(names.COUNTS) or table.named(names.TOTALS) or table.unused(),
        "the counts",
        "--count",
    )
    if clock is None and (
        others := [n for n in table.unused() if names.key(n) not in names.TOTALS | names.UNITS]
    ):
        choices = table.named(names.TIMES) or table.named(names.PERIODS | names.AGES) or others
        clock = choose_column(table, choices, "the ends of the periods", "--time")
    if unit is None and options.gaps is None and _repeats(table, clock):
        unit = table.take(None, names.UNITS)
    units = {} if unit is None else rows_by_unit(table, unit)
    has_units = len(units) > 1
    if has_units and (clock is None or options.gaps is not None):
        raise InputError("Counts by unit need the period of each row. Name its column with --time.")
    if names.key(column) in names.TOTALS and (has_units or "trials" in sizes):
        flag, rest = ("--unit", "") if has_units else ("--trials", " and trials")
        raise InputError(
            f"{column!r} is a running total. With {flag}, give each period's own failures{rest}."
        )
    counts, is_missing = _own_counts(table, column, options)
    ends, start = None, options.start
    if clock is not None:
        ends, start = _period_ends(table, clock, options, has_units)
    given: dict[str, Any] = {role: table.values(name, is_missing) for role, name in sizes.items()}
    if "exposure" in sizes:
        table.notes.append(f"The exposure is {sizes['exposure']!r}, and rates are per unit of it.")
    with table.in_lines({"count": column} | sizes):
        if not has_units and (given or not is_missing.any()):
            return Counts(counts, ends, start=start, **given)
        Counts(counts, **given)  # so that a bad value is traced to its row before any are added up
    ends = np.arange(1.0, len(counts) + 1) if ends is None else ends
    if has_units:
        assert clock is not None
        _require_every_period(table, clock, units, ends)
        table.notes.append(
            f"The counts of {len(units):,} units are added up in each period."
            + (" Its exposure is its length, times the units observed in it." if not given else "")
        )
    else:
        Counts(counts, ends, start=start)  # which refuses a period that is listed twice
    return _pooled(counts, ends, start, given, ~is_missing)


def _repeats(table: Table, clock: str | None) -> bool:
    return clock is not None and len(set(table.cells(clock))) < len(table.rows)


def _own_counts(table: Table, column: str, options: Any) -> tuple[Floats, NDArray[np.bool_]]:
    """The failures in each row, and the rows that give none because they were not observed."""
    if names.key(column) in names.TOTALS:
        return np.diff(table.values(column), prepend=0), np.zeros(len(table.rows), bool)
    is_missing = table.is_missing(column)
    if is_missing.size and is_missing.all():
        raise InputError(f"{column!r} of {table.source} holds no count.")
    counts = table.values(column, is_missing)
    seen = counts[~is_missing]
    if options.count is None and len(set(seen)) > 7 and np.all(np.diff(seen) >= 0):
        raise InputError(
            f"{column!r} never falls, so it may be a running total. If so, call it 'cumulative "
            f"failures'. If it counts each period's own, confirm that with --count {column}."
        )
    if is_missing.any():
        table.notes.append(
            f"{column!r} is blank in {show_count(int(is_missing.sum()), 'row')}, from line "
            f"{table.lines[np.argmax(is_missing)]}. A blank is taken as not observed; for no "
            "failure, write 0."
        )
    return counts, is_missing


def _period_ends(table: Table, column: str, options: Any, has_units: bool) -> tuple[Any, Any]:
    """When each row's period ends, and when the first begins."""
    if (months := parse_months(table.cells(column))) is not None and len(months):
        if len(np.unique(months) if has_units else months) != np.ptp(months).astype(int) + 1:
            raise InputError(f"{column!r} must list each month once, with 0 if it had no failure.")
        table.notes.append(f"Each row is a whole month, from {months.min()} to {months.max()}.")
        start = months.min() if options.start is None else table.time(options.start, "start")
        return months + np.timedelta64(1, "M"), start
    ends = table.values(column)
    start = table.time(options.start, "start")
    key = names.key(column)
    is_named = options.time is not None or ends.dtype.kind == "M" or has_units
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


def _require_every_period(
    table: Table, clock: str, units: dict[str, list[int]], ends: NDArray[Any]
) -> None:
    """A unit may join late or leave early, but a period that it skips could mean two things."""
    period = np.unique(ends, return_inverse=True)[1]
    for name, rows in units.items():
        ordered = np.array(rows)[np.argsort(period[rows], kind="stable")]
        steps = np.diff(period[ordered])
        if (odd := np.flatnonzero(steps != 1)).size:
            place = table.place(clock, int(ordered[odd[0] + 1]))
            if steps[odd[0]] == 0:
                raise InputError(f"{place} repeats a period of unit {name!r}. Add their counts up.")
            raise InputError(
                f"{place} follows a period for which unit {name!r} has no row. Give it one, with 0 "
                "if it had no failure, or a blank count if it was not observed. If each row is one "
                "failure, give --data-kind fleet."
            )


def _pooled(
    counts: Floats,
    ends: NDArray[Any],
    start: Any,
    sizes: dict[str, Any],
    is_seen: NDArray[np.bool_],
) -> Counts:
    """The rows added up by period. With no `sizes`, each observed one adds its period's length."""
    distinct, period = np.unique(ends, return_inverse=True)
    totals = np.bincount(period, counts)
    sizes = {role: np.bincount(period, values) for role, values in sizes.items()}
    if not sizes:
        lengths = Counts(totals, distinct, start=start).lengths
        sizes = {"exposure": np.bincount(period, is_seen) * lengths}
    return Counts(totals, distinct, start=start, **sizes)
