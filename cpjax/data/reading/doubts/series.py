"""Doubts about counts and measurements."""

from collections.abc import Iterator

import numpy as np

from cpjax.data.reading import names, shapes
from cpjax.data.reading.doubts.wording import doubt
from cpjax.data.reading.options import flag
from cpjax.data.reading.table import GIVEN, Table
from cpjax.data.times import Floats


def about_counts(table: Table, counts: Floats, groups: shapes.Groups) -> Iterator[str]:
    """For counts with no exposure: whether the amount at risk varied."""
    clock = table.holder("time")
    is_age = clock and names.key(clock) in names.AGES - names.STEPS
    if (
        is_age
        and table.roles[clock or ""].reason != GIVEN
        and (index := shapes.named_index(table, groups))
    ):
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
            yield doubt(name, sign, "is the time at risk in each period", flags)


def about_measurements(table: Table) -> Iterator[str]:
    """For measurements that are numbered by row: whether a column holds their times."""
    for name, values in shapes.varying_numbers(table):
        is_sorted = np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0)
        if is_sorted and len(table) >= shapes.MIN_ROWS:
            yield doubt(name, "it is in order", "holds the times", flag("time", name))
