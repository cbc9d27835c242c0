"""From a source to data: its rows, what they are, and then the reader for that kind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cpjax.data.reading import names
from cpjax.data.reading.counts import read_counts
from cpjax.data.reading.fleet import read_fleet
from cpjax.data.reading.header import to_table
from cpjax.data.reading.layout import has_counts, settle_layout
from cpjax.data.reading.lifetimes import read_lifetimes
from cpjax.data.reading.measurements import read_measurements
from cpjax.data.reading.options import Options
from cpjax.data.reading.parts import join_date_parts
from cpjax.data.reading.series import read_events
from cpjax.data.reading.sources import read_rows
from cpjax.data.reading.table import GIVEN, Role, Table
from cpjax.data.times import Time
from cpjax.errors import InputError
from cpjax.files import PathLike

_READERS = {
    "events": read_events,
    "fleet": read_fleet,
    "counts": read_counts,
    "lifetimes": read_lifetimes,
    "measurements": read_measurements,
}


class Reading(NamedTuple):
    """Data, why they are of their kind, and the role of each column, or None if it has none."""

    data: Any
    reason: str
    columns: dict[str, Role | None]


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
    censored: str | None = None,
    label: str | None = None,
    skipped: str | None = None,
    cumulative: bool | None = None,
    ignore: Sequence[str] | str | None = None,
) -> Any:
    """Read failure data from a table. See docs/files.md.

    Where a table has two plausible readings, this either raises `InputError`, or leaves a sentence
    in the data's ``warnings``. Both name the flag that settles it, which is an argument here.

    Parameters
    ----------
    source
        The path of a text, xlsx or Parquet file; an open file; a table or series of pandas, polars
        or Arrow; an array; or a dict of columns.
    kind
        "events", "fleet", "counts", "lifetimes" or "measurements". By default it follows from
        the other arguments, the names of the columns, and their values.
    time, gaps
        The column of times or dates, or that of the gaps between them.
    event, failed
        The column that tells failures from censoring or the end, and its value for a failure.
        Several values are parted by commas.
    start, end
        The window of observation. For lifetimes, `end` may name a column.
    count, unit, entry, covariates
        Columns: the failures in a period or the units in a row; the system; its start; numbers or
        labels for `two-stage`.
    value, trials, exposure
        Columns: the measurements; the units tested in each period; the time at risk in each.
    day_first, decimal, sheet, encoding
        What settles a doubt about the file: True or False; "point" or "comma"; and two names.
    censored
        For a life table, the column of the units that were withdrawn, beside `count` that failed.
    label
        For counts, whether a row's date or number is the "start" or the "end" of its period.
    skipped
        For counts, whether periods with no row or no count were "unobserved", had "zero" failures,
        or are "merged" into the next row.
    cumulative
        Whether the counts are running totals.
    ignore
        Columns that have no role, whatever they seem to be.

    Examples
    --------
    >>> read({"weeks": ["6", "9+", "13"]}, kind="lifetimes")
    Lifetimes(2 failures and 1 censored, up to age 13)
    """
    return explain(**locals()).data


def explain(
    source: Any,
    *,
    covariates: Sequence[str] | str | None = None,
    ignore: Sequence[str] | str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    **given: Any,
) -> Reading:
    """`read`, with the reasons."""
    options = Options(covariate=_listed(covariates) or None, **given)
    table = to_table(read_rows(source, sheet, encoding), decimal, day_first)
    for name in _listed(ignore):
        table.take("ignore", name)
    if options.kind in (None, "events", "fleet", "counts") and options.value is None:
        options = join_date_parts(table, options, has_counts=has_counts(table, options))
    kind, reason = settle_layout(table, options)
    options.require_fit(kind)
    data = _READERS[kind](table, options)
    _note_unused(table)
    data.warnings = tuple(dict.fromkeys(table.warnings))
    data.notes = tuple(
        x for x in dict.fromkeys([*data.notes, *table.notes]) if x not in data.warnings
    )
    return Reading(data, reason, {name: table.roles.get(name) for name in table.names})


def _listed(columns: Sequence[str] | str | None) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns or ())


def _note_unused(table: Table) -> None:
    if unused := table.unused():
        used = ", ".join(repr(x) for x, role in table.roles.items() if role.flag != "ignore")
        table.notes.append(f"Read {used}, and not {', '.join(map(repr, unused))}.")
    has_dates = any(column.values.dtype.kind == "M" for column in table.was_read.values())
    if table.spelling.day_first is not None and not has_dates:
        order = "day" if table.spelling.day_first else "month"
        table.notes.append(f"No column of dates is read, so --{order}-first has no effect on any.")


def read_times(path: PathLike) -> Any:
    """The numbers or dates in a file's only column, or in the one that is named as a time."""
    table = to_table(read_rows(path))
    columns = table.named(names.TIMES) or table.unused()
    if len(columns) != 1 or names.key(columns[0]) in names.GAPS:
        raise InputError(f"{table.source} needs one column called time or date.")
    return table.values(table.assign(columns[0], "time", GIVEN))
