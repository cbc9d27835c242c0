"""What the values of a column suggest, whatever it is called. Nothing here changes a table."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.reading import names
from cpjax.data.reading.calendar import find_grid, parse_periods
from cpjax.data.reading.table import Table
from cpjax.data.times import Floats, has_time_of_day

Groups = NDArray[np.intp]
"""For each row, the number of its unit."""

MIN_ROWS = 6
"""With fewer, a pattern is too likely to be chance."""
MOSTLY = 0.8
"""The fraction of rows that must follow a pattern which missing rows can break."""
MAX_DISPERSION = 10.0
"""Whole numbers that scatter more than this, over Poisson counts, may well be measurements."""

_MIN_DISPERSION = 0.25
_LATE_ENTRY = 0.2  # of a life
_SMALL_MEAN = 4.0  # about 2% of Poisson counts with this mean are 0
_MANY_SMALL = 0.1  # the fraction of 1s and 2s that shows a stretch with a small mean
_IDENTIFIER = re.compile(r"[^\W\d_]|[^\W\d_].{0,30}\d\w{0,3}|(?=\S*\d)(?=\S*[^\W\d_])[\w-]{6,}")


def as_one(table: Table) -> Groups:
    """Every row in the same group."""
    return np.zeros(len(table), np.intp)


def numbers(table: Table, name: str) -> Floats | None:
    """A column's numbers, with NaN where one is missing. None if it holds anything else."""
    values = None if table.holds_dates(name) else table.peek(name)
    return values if values is not None and values.dtype.kind == "f" else None


def varying_numbers(table: Table, groups: Groups | None = None) -> Iterator[tuple[str, Floats]]:
    """The unused columns of numbers, but for those that are constant or only number the rows."""
    for name in table.unused():
        values = numbers(table, name)
        is_varied = values is not None and np.nanmin(values) < np.nanmax(values)
        if values is not None and is_varied and not is_row_number(values, groups):
            yield name, values


def date_columns(table: Table) -> dict[str, NDArray[Any]]:
    """The unused columns of dates, with NaT where one is missing."""
    peeked = {name: table.peek(name) for name in table.unused() if table.holds_dates(name)}
    return {name: dates for name, dates in peeked.items() if dates is not None}


def is_whole(values: Floats) -> bool:
    """Whether the numbers that are there could be counts."""
    return not np.any((values < 0) | (values % 1 > 0))


def is_row_number(values: Floats, groups: Groups | None = None) -> bool:
    """Whether a column runs 1, 2, 3 or 0, 1, 2 down the table, or down each group's rows."""
    if not len(values) or values[0] not in (0, 1):
        return False
    position = np.arange(len(values))
    if np.array_equal(values - values[0], position):
        return True
    if groups is None:
        return False
    order = np.argsort(groups, kind="stable")
    within = position - np.searchsorted(groups[order], groups[order])
    return np.array_equal(values[order] - values[0], within)


def labels(table: Table, name: str) -> NDArray[Any] | None:
    """A full column of numbers, dates or whole periods, the last by their starts. Or else None."""
    if whole := parse_periods(table.cells(name)):
        return whole.starts
    values = table.peek(name)
    return None if values is None or np.isnan(values).any() else values


def steps(times: NDArray[Any], groups: Groups) -> NDArray[Any]:
    """From each time to the next of its group."""
    if not groups.any():
        return np.diff(np.sort(times))
    order = np.lexsort((times, groups))
    return np.diff(times[order])[np.diff(groups[order]) == 0]


def evenness(times: NDArray[Any], groups: Groups, tolerance: float = 1e-6) -> float:
    """The fraction of the `steps` that are the usual one, or 0 if two of a group's times are tied.

    Months count as even, and so do working days. One step alone shows nothing.
    """
    if len(times) < 3:
        return 0.0
    if times.dtype.kind == "M":
        grid = find_grid(np.unique(times[:1000]))
        if grid and grid.is_monthly and np.all(grid.at(index := grid.locate(times)) == times):
            times = index
        elif not has_time_of_day(times) and np.is_busday(days := times.astype("M8[D]")).all():
            times = np.busday_count(days.min(), days)
    lengths = steps(times, groups).astype(float)
    if lengths.size < 2 or lengths.min() == 0:
        return 0.0
    return float(np.mean(np.isclose(lengths, np.median(lengths), rtol=tolerance, atol=0)))


def vary_as_counts(
    values: Floats, times: NDArray[Any], groups: Groups, max_dispersion: float = MAX_DISPERSION
) -> bool:
    """Whether whole numbers scatter about as much as counts do, and are no running total.

    The dispersion is the variance between neighbours over the mean. For Poisson counts it is near
    1, even across changes.
    """
    ordered = values[np.lexsort((times, groups))]
    differences = np.diff(ordered := ordered[~np.isnan(ordered)])
    if not np.any(differences < 0):
        return False
    return bool(_MIN_DISPERSION < np.mean(differences**2) / 2 / ordered.mean() < max_dispersion)


def seem_to_omit_zeros(counts: Floats) -> bool:
    """Whether counts are small enough that some would be 0, and yet none is."""
    if not counts.size or counts.min() == 0:
        return False
    return bool(counts.mean() < _SMALL_MEAN or np.mean(counts <= 2) >= _MANY_SMALL)


def is_shuffled(times: NDArray[Any]) -> bool:
    """Whether numbers are in neither rising nor falling order, and by more than a few slips."""
    rises, falls = np.sum(np.diff(times) > 0), np.sum(np.diff(times) < 0)
    return bool(min(rises, falls) >= max(2, (rises + falls) / 5))


def is_last(times: NDArray[Any], groups: Groups) -> NDArray[np.bool_]:
    """Which row of each group has its latest time. Of tied rows, the one furthest down."""
    order = np.lexsort((times, groups))
    last = np.zeros(len(times), bool)
    last[order[np.diff(groups[order], append=-1) != 0]] = True
    return last


def is_entry(values: Floats, ages: Floats) -> bool:
    """Whether numbers are bounded by these lifetimes, and on their scale, as ages at entry are."""
    if len(ages) < MIN_ROWS or not np.all((values >= 0) & (values <= ages)) or not values.any():
        return False
    # Where the ranges overlap, the order in every row can hardly be chance.
    if np.mean(ages < values.max()) > 1 - MOSTLY:
        return True
    late = values[values > 0] / ages[values > 0]
    return bool(np.median(late) > _LATE_ENTRY and 2 * len(np.unique(values)) > len(late))


def is_constant_within(values: NDArray[Any], groups: Groups) -> bool:
    """Whether each group has one value."""
    own = np.empty(groups.max(initial=0) + 1, values.dtype)
    own[groups] = values
    return bool(np.all(values == own[groups]))


def two_valued(table: Table) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """The unused columns with two labels, and which rows differ from the first."""
    for name in table.unused():
        if len(set(table.sample(name))) <= 4 and table.groups(name).max(initial=0) == 1:
            yield name, table.groups(name) == 1


def repeated_labels(table: Table) -> Iterator[tuple[str, Groups]]:
    """The unused columns that could name units with several rows each."""
    for name in table.unused():
        is_measured = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", x) for x in table.sample(name))
        if is_measured or table.holds_dates(name) or "" in (distinct := set(table.cells(name))):
            continue
        if 1 < len(distinct) < len(table) and table.varies(name):
            yield name, table.groups(name)


def is_identifier(table: Table, name: str) -> bool:
    """Whether a column's name or labels are those of things, like P7, and not of their kinds."""
    if any(names.suggests(name, x) for x in ("attribute", "failure", "cost")):
        return False
    return names.suggests(name, "unit") or all(map(_IDENTIFIER.fullmatch, set(table.sample(name))))


def named_index(table: Table, groups: Groups) -> str | None:
    """An unused column of 1, 2, 3 that has a name, and so may number periods and not just rows."""
    for name in table.unused() if len(table) >= MIN_ROWS else ():
        is_first = table.sample(name)[0] == "1" and not name.startswith("column ")
        values = numbers(table, name) if is_first else None
        if values is not None and is_row_number(values, groups):
            return name
    return None
