"""Warnings of a second plausible reading, from the columns that the first one left unused.

Each names the column, the flag that gives the other reading, and the flag that confirms this one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.reading import names, shapes, status
from cpjax.data.reading.options import flag
from cpjax.data.reading.table import GIVEN, Table
from cpjax.data.times import Floats, has_time_of_day

_MANY = 0.3  # the fraction of 0s and 1s, or of shortest steps, that suggests counts
_MAX_OVERRUN = 3  # how far past the last failure of a fleet its ends may plausibly lie


def _doubt(name: str, sign: str, meaning: str, flags: str) -> str:
    return (
        f"{name!r} is not used, but {sign}. If it {meaning}, give {flags}. If not, give "
        f"{flag('ignore', name)}."
    )


def _status_doubt(table: Table, name: str, failing_row: int | None, sign: str, more: str) -> str:
    value = (
        "--failed VALUE" if failing_row is None else flag("failed", table.cells(name)[failing_row])
    )
    meaning = "tells failures from rows that are none"
    return _doubt(name, sign, meaning, f"{flag('event', name)} {value}{more}")


def about_log(table: Table, times: NDArray[Any], groups: shapes.Groups) -> Iterator[str]:
    """For events or a fleet: whether a row may be a period's count, or no failure at all."""
    if len(table) < 3 or not table.unused():
        return
    index = _index(table, groups) if times.dtype.kind == "f" else None
    for name, values in shapes.varying_numbers(table, groups):
        if shapes.is_whole(values) and (
            sign := _sign_of_counts(name, values, times, groups, index)
        ):
            yield _doubt(name, sign, "counts the failures of each period", flag("count", name))
    if table.holder("event") is None:
        for name, differs in shapes.two_valued(table):
            is_last = shapes.is_last(times, groups)
            if len(table) >= shapes.MIN_ROWS and len(set(differs == is_last)) == 1:
                sign = "it sets the last row apart" + " for each system" * bool(groups.any())
                yield _status_doubt(table, name, int(np.argmin(is_last)), sign, "")
            elif times.dtype.kind == "f" and status.is_yes_or_no(table, name):
                more = ", and for units that are not repaired, --data-kind lifetimes"
                yield _status_doubt(table, name, None, "it says yes or no for each row", more)


def _index(table: Table, groups: shapes.Groups) -> str | None:
    """An unused column of 1, 2, 3 that has a name, and so may number periods and not just rows."""
    for name in table.unused() if len(table) >= shapes.MIN_ROWS else ():
        is_first = table.sample(name)[0] == "1" and not name.startswith("column ")
        values = shapes.numbers(table, name) if is_first else None
        if values is not None and shapes.is_row_number(values, groups):
            return name
    return None


def _sign_of_counts(
    name: str, values: Floats, times: NDArray[Any], groups: shapes.Groups, index: str | None
) -> str:
    """Why whole numbers beside the times of a log might be counts, or nothing."""
    evenness, is_long = shapes.evenness(times, groups), len(times) >= shapes.MIN_ROWS
    if evenness >= (shapes.MOSTLY if is_long else 1):
        return "it holds whole numbers beside evenly spaced times"
    if names.suggests(name, "count") and not names.suggests(name, "cost"):
        return "it is named like a count"
    if any(names.suggests(name, x) for x in ("cost", "length", "attribute", "unit")):
        return ""
    if names.key(name) in names.GAPS or (
        groups.any() and shapes.is_constant_within(values, groups)
    ):
        return ""
    if index is not None and shapes.vary_as_counts(values, times, groups):
        return f"it holds whole numbers beside {index!r}, which may number periods"
    steps = shapes.steps(times, groups).astype(float)
    if not steps.size or not steps.min() > 0 or has_time_of_day(times):
        return ""
    # Failures that so often came in neighbouring periods would sometimes share one.
    is_dense = is_long and np.mean(steps == steps.min()) >= _MANY
    if is_dense or (np.mean(values <= 1) >= _MANY and np.nanmax(values) > 1):
        return "it holds whole numbers, and no two rows share a time"
    return ""


def about_last_rows(
    table: Table,
    event: str,
    times: NDArray[Any],
    groups: shapes.Groups,
    is_other: NDArray[np.bool_],
) -> Iterator[str]:
    """For rows that are taken as other work, such as a service: whether they mark the end."""
    if is_other.any() and np.array_equal(is_other, shapes.is_last(times, groups)):
        label = table.cells(event)[np.argmax(is_other)]
        yield (
            f"{event!r} sets the last row apart, but {label!r} is not known to mark the end of "
            "observation. If it does, give --end, or write 'end' in its place."
        )


def about_pooling(table: Table, times: NDArray[Any], *, is_vouched: bool) -> Iterator[str]:
    """For one system: whether it may be several, or its numbers no times at all."""
    if len(table) < shapes.MIN_ROWS:
        return
    is_explained, falls = False, times[1:] < times[:-1]
    for name in table.unused() if falls.any() else ():
        if _restarts_time(table, name, falls):
            is_explained = True
            sign = "time starts afresh with each of its labels"
            yield _doubt(name, sign, "names the systems of a fleet", flag("unit", name))
    for name in () if is_explained else table.unused():
        if shapes.is_identifier(table, name) and 1 < len(set(table.cells(name))) <= len(table) / 2:
            is_explained = True
            yield _doubt(
                name, "its labels repeat", "names the systems of a fleet", flag("unit", name)
            )
    clock = table.holder("time") or ""
    is_calendar = times.dtype.kind == "M" or names.key(clock) in names.CALENDAR
    if not (is_vouched or is_explained or is_calendar) and shapes.is_shuffled(times):
        yield (
            f"The numbers in {clock!r} are in no order, and are read as times. If they are gaps "
            f"between failures, give {flag('gaps', clock)}. If each is the life of a unit, give "
            f"--data-kind lifetimes. If they are times, {flag('time', clock)} confirms that."
        )


def _restarts_time(table: Table, name: str, falls: NDArray[np.bool_]) -> bool:
    """Whether each label has one run of rows, and time falls only from one run to the next."""
    cells, rows = table.cells(name), np.flatnonzero(falls)
    if 2 * len(rows) >= len(cells) or names.suggests(name, "attribute"):
        return False
    if any(cells[row] == cells[row + 1] for row in rows.tolist()):
        return False
    runs = 1 + np.count_nonzero(np.diff(table.groups(name)))
    return bool(runs == table.groups(name).max() + 1 and 2 * runs <= len(cells))


def about_fleet(table: Table, times: NDArray[Any], groups: shapes.Groups) -> Iterator[str]:
    """For a fleet: whether a column with one value for each system bounds its window."""
    is_dated = times.dtype.kind == "M"
    spare = shapes.date_columns(table) if is_dated else dict(shapes.varying_numbers(table))
    for name, values in spare.items():
        if not shapes.is_constant_within(values, groups) or np.all(values == times):
            continue
        is_entry = is_dated or names.key(name) in names.ENTRIES
        if is_entry and table.holder("entry") is None and np.all(values <= times):
            sign = "it has one time for each system, before its failures"
            yield _doubt(name, sign, "says when that system began", flag("entry", name))
        is_near = is_dated or values.max() < _MAX_OVERRUN * times.max()
        if is_near and table.holder("end") is None and np.all(values >= times):
            sign = "it has one time for each system, after its failures"
            yield _doubt(name, sign, "says when its observation ended", flag("end", name))


def about_counts(table: Table, counts: Floats, groups: shapes.Groups) -> Iterator[str]:
    """For counts with no exposure: whether the amount at risk varied."""
    clock = table.holder("time")
    is_age = clock and names.key(clock) in names.AGES - names.STEPS
    if is_age and table.roles[clock or ""].reason != GIVEN and (index := _index(table, groups)):
        yield (
            f"{clock!r} is read as the end of each period. If it is the time at risk in each, give "
            f"{flag('exposure', clock or '')}. If not, give {flag('ignore', index)}."
        )
    for name, values in shapes.varying_numbers(table, groups):
        # An exposure is there in every period with a failure. A cost is there in those alone.
        is_cost = names.suggests(name, "cost") or (
            not counts.all() and np.array_equal(values > 0, counts > 0)
        )
        is_total = np.array_equal(np.cumsum(counts), values) or np.array_equal(counts, values)
        is_label = names.key(name) in names.TIMES | names.STEPS - names.AGES | names.ROW_NUMBERS
        is_calendar = any(names.suggests(name, noun) for noun in ("week", "month", "quarter"))
        is_label |= name.startswith("column ") or bool(is_calendar and np.nanmax(values) <= 53)
        if np.all(values[counts > 0] > 0) and not (is_cost or is_total or is_label):
            flags = flag("exposure", name)
            if shapes.is_whole(values) and not np.any(values < counts):
                flags += f", or for units that each pass or fail, {flag('trials', name)}"
            sign = "it varies, and a change in the amount at risk would pass for one in the rate"
            yield _doubt(name, sign, "is the time at risk in each period", flags)


def about_lifetimes(table: Table, ages: Floats, is_failure: NDArray[np.bool_]) -> Iterator[str]:
    """For lifetimes: whether some are censored, entered late, grouped or repeated after all."""
    if len(table) < 3:
        return
    lacks_status = is_failure.all() and not (table.holder("event") or table.holder("censored"))
    for name in table.unused() if lacks_status else ():
        if sign := _sign_of_status(table, name):
            yield _status_doubt(
                table, name, None, f"{sign}, and every unit is taken to have failed", ""
            )
        elif table.holder("count") and _may_be_withdrawals(shapes.numbers(table, name)):
            sign, meaning = "it holds whole numbers", "counts the units that were withdrawn"
            yield _doubt(name, sign, meaning, flag("censored", name))
    for name, dates in shapes.date_columns(table).items() if lacks_status else ():
        if np.isnat(dates).any():
            flags = f"{flag('time', name)} and --end"
            yield _doubt(name, "it is blank for some units", "is the date of failure", flags)
    for name, values in shapes.varying_numbers(table):
        if table.holder("entry") is None and _may_be_entry(name, values, ages):
            sign = "it is never above the lifetime"
            yield _doubt(name, sign, "is the age when observation began", flag("entry", name))
        if table.holder("count") is None and _may_be_quantity(name, values, ages, is_failure):
            sign, meaning = "it holds whole numbers", "counts the units in each row"
            yield _doubt(name, sign, meaning, flag("count", name))
    if table.holder("unit") is None and table.holder("entry") is None:
        yield from _about_repeats(table)


def _sign_of_status(table: Table, name: str) -> str:
    """Why a column might tell failures from censoring, or nothing."""
    if table.holds_dates(name) or len(set(table.sample(name))) > status.MAX_LABELS:
        return ""
    if table.groups(name).max() == 1:
        return "it has two values"
    return "it has a few labels" if table.varies(name) and status.may_tell(table, name) else ""


def _may_be_withdrawals(values: Floats | None) -> bool:
    return (
        values is not None
        and shapes.is_whole(values)
        and 0 == np.nanmin(values) < np.nanmax(values)
    )


def _may_be_quantity(
    name: str, values: Floats, ages: Floats, is_failure: NDArray[np.bool_]
) -> bool:
    """Where like units share a row, no two rows are alike."""
    if not shapes.is_whole(values) or any(names.suggests(name, x) for x in ("count", "quantity")):
        return shapes.is_whole(values)
    is_small = is_failure.any() and np.median(values[is_failure]) <= 3 and values.min() == 1
    is_small = is_small and values.max() > 2  # or it is a label
    has_survivors = not is_failure[np.nanargmax(values)] and np.nanmax(values) > 10 * np.nanmedian(
        values
    )
    return bool(
        (is_small or has_survivors) and np.all(shapes.steps(ages, is_failure.astype(np.intp)) > 0)
    )


def _may_be_entry(name: str, values: Floats, ages: Floats) -> bool:
    if names.key(name) in names.ENTRIES:
        return bool(np.all(values <= ages))
    return not names.suggests(name, "cost") and shapes.is_entry(values, ages)


def _about_repeats(table: Table) -> Iterator[str]:
    for name in table.unused():
        # A few labels are more likely batches or treatments, unless their name says otherwise.
        fewest = 1 if names.suggests(name, "unit") else max(shapes.MIN_ROWS, len(table) // 100)
        distinct = set(table.cells(name)) if shapes.is_identifier(table, name) else set()
        if fewest < len(distinct) < len(table) and "" not in distinct:
            flags = f"{flag('unit', name)}, and if they are repaired, --data-kind fleet"
            sign = "its labels repeat, and each row is taken as a unit of its own"
            yield _doubt(name, sign, "names units that have several rows", flags)


def about_measurements(table: Table) -> Iterator[str]:
    """For measurements that are numbered by row: whether a column holds their times."""
    for name, values in shapes.varying_numbers(table):
        is_sorted = np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0)
        if is_sorted and len(table) >= shapes.MIN_ROWS:
            yield _doubt(name, "it is in order", "holds the times", flag("time", name))
