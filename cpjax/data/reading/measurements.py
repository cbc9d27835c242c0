"""Measurements, from a table with a row for each."""

from cpjax.data.measurements import Measurements
from cpjax.data.reading import doubts, names
from cpjax.data.reading.calendar import parse_periods
from cpjax.data.reading.options import Options
from cpjax.data.reading.series import choose_column
from cpjax.data.reading.table import Table
from cpjax.errors import InputError


def read_measurements(table: Table, options: Options) -> Measurements:
    """A measurement that is labelled with a whole period stands at its start."""
    clock, column = table.take("time", options.time), table.take("value", options.value)
    if clock is None:
        usual = table.named(names.TIMES) or list(filter(table.holds_dates, table.unused()))
        usual = usual or table.named(names.PERIODS | names.AGES | names.ROW_NUMBERS)
        # With no other column, one such as "hours" holds the measurements themselves.
        if usual and (column is not None or len(table.unused()) > 1):
            clock = choose_column(table, usual, "time", "the times")
    column = column or choose_column(table, table.unused(), "value", "the measurements")
    times = None
    if clock is not None:
        whole = parse_periods(table.cells(clock), prefers_weeks=names.suggests(clock, "week"))
        times = table.values(clock) if whole is None else whole.starts
    elif table.unused():
        table.notes.append(
            "The rows are taken to be in order, and numbered from 1. If not, give --time."
        )
        table.warnings += doubts.about_measurements(table)
    if (values := table.values(column)).dtype.kind == "M":
        raise InputError(f"{column!r} holds dates, but measurements are numbers.")
    return Measurements(values, times, name="" if column.startswith("column ") else column)
