"""The usual form of a doubt about an unused column."""

from cpjax.data.reading.options import flag
from cpjax.data.reading.table import Table


def doubt(name: str, sign: str, meaning: str, flags: str) -> str:
    """The `sign` that a column has some `meaning`, and the `flags` that would give it that."""
    return (
        f"{name!r} is not used, but {sign}. If it {meaning}, give {flags}. If not, give "
        f"{flag('ignore', name)}."
    )


def status_doubt(table: Table, name: str, failing_row: int | None, sign: str, more: str) -> str:
    """A `doubt` that a column is a status. `failing_row` is one that would be a failure."""
    value = (
        "--failed VALUE" if failing_row is None else flag("failed", table.cells(name)[failing_row])
    )
    meaning = "tells failures from rows that are none"
    return doubt(name, sign, meaning, f"{flag('event', name)} {value}{more}")
