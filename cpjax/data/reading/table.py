"""Rows of text as named columns: where the header is, and what a column holds."""

import os
import re
from collections.abc import Collection, Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.columns import RowError
from cpjax.data.reading import names, sheets, values
from cpjax.data.reading.sheets import Sheet
from cpjax.data.reading.values import Spelling, is_date, is_value
from cpjax.data.times import Time
from cpjax.errors import InputError, unknown

_SAMPLED_ROWS = 200
# Like 12x, ~10 or 10 h: data, and not a name.
_BAD_VALUE = re.compile(r"[^\w\s]? ?\d\S*( \w{1,5})?")
_CENSORING_MARK = re.compile(r"> ?(.*\d)|(.*\d) ?[+*]")


@dataclass
class Table:
    """Columns of text. It keeps track of which were used, and of what was assumed."""

    source: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    spelling: Spelling
    notes: list[str]
    unsaved: Sequence[tuple[int, int]] = ()

    def __post_init__(self) -> None:
        self.used: dict[str, None] = {}
        self.has_compact_dates = False

    def find(self, name: str) -> str:
        """The column that `name` refers to, ignoring letter case and outer spaces."""
        name = str(name).strip()
        matches = [own for own in self.names if own.casefold() == name.casefold()]
        matches = matches or [
            own for own in self.names if own and names.key(own) == names.key(name)
        ]
        if not matches and name.isdecimal() and 0 < int(name) <= len(self.names):
            matches = [self.names[int(name) - 1]]
        if not matches:
            raise unknown(f"column in {self.source}:", name, self.names)
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns named {name!r}.")
        return matches[0]

    def take(self, name: str | None, usual: Collection[str] = ()) -> str | None:
        """The named column, or else the one with a usual name, if any. It then counts as used."""
        found = self.named(usual) if name is None else [self.find(name)]
        if len(found) > 1:
            raise InputError(
                f"In {self.source}, {found[0]!r} and {found[1]!r} seem to say the same."
            )
        for line, index in self.unsaved:
            if found and self.names[index : index + 1] == found:
                raise InputError(
                    f"{self.source}, line {line}: {found[0]!r} is a formula with no saved value. "
                    "Open the workbook and save it again."
                )
        self.used |= dict.fromkeys(found)
        return next(iter(found), None)

    def unused(self) -> list[str]:
        """The columns that hold something and have no role yet."""
        return [
            name
            for i, name in enumerate(self.names)
            if name not in self.used
            and (not self.rows or any(any(r[i : i + 1]) for r in self.rows))
        ]

    def named(self, usual: Collection[str]) -> list[str]:
        """The columns with one of these names that have no role yet."""
        return [name for name in self.names if names.key(name) in usual and name not in self.used]

    def cells(self, name: str) -> list[str]:
        """The text of a column."""
        index = self.names.index(self.find(name))
        return [row[index] if index < len(row) else "" for row in self.rows]

    def place(self, name: str, row: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.source}, line {self.lines[row]}: {name!r}"

    def holds_dates(self, name: str) -> bool:
        """Whether a column begins with a date."""
        return any(map(is_date, self.cells(name)[:1]))

    def values(self, name: str, zero_at: NDArray[np.bool_] | None = None) -> NDArray[Any]:
        """A column as numbers or dates. The rows `zero_at` are not read."""
        cells = self.cells(name)
        if zero_at is not None:
            cells = ["0" if skip else text for text, skip in zip(cells, zero_at, strict=True)]
        return self._parse(name, cells)

    def is_missing(self, name: str) -> NDArray[np.bool_]:
        """Which cells of a column are empty, or say that they have no value."""
        return np.array(list(map(values.is_missing, self.cells(name))), bool)

    @contextmanager
    def in_lines(self, columns: dict[str, str]) -> Generator[None]:
        """Turn a complaint about a row into one about a line of the file."""
        try:
            yield
        except RowError as error:
            place = self.place(columns[error.column], error.row)
            raise InputError(f"{place} (row {error.row + 1}) {error.complaint}") from None

    def marked_values(self, name: str) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """`values`, and which are marked as censored, like 6+, 6* or >6."""
        cells = self.cells(name)
        if not re.search(r"[+*>]", "".join(cells)):
            return self._parse(name, cells), np.zeros(len(cells), bool)
        marks = list(map(_CENSORING_MARK.fullmatch, cells))
        bare = [m[1] or m[2] if m else text for m, text in zip(marks, cells, strict=True)]
        return self._parse(name, bare), np.array(list(map(bool, marks)))

    def _parse(self, name: str, cells: list[str]) -> NDArray[Any]:
        place = partial(self.place, name)
        may_be_compact = len(cells) > 2 or "date" in name.casefold()
        if may_be_compact and cells and all(values.spell_out(text) != text for text in cells):
            self.notes.append(f"{cells[0]} is read as the date {values.spell_out(cells[0])}.")
            cells = list(map(values.spell_out, cells))
            self.has_compact_dates = True
        if cells and is_date(cells[0]):
            if self.spelling.day_first is None:
                found = values.find_day_first(cells, place)
                self.spelling = self.spelling._replace(day_first=found)
            if not re.search(r"\d{4}", cells[0]):
                self.notes.append("Years of two digits are taken to be in the last hundred years.")
        return values.parse(cells, place, self.spelling)

    def time(self, given: Time | None, what: str) -> Any:
        """A start or an end, which may be spelled as the file's dates are."""
        if self.has_compact_dates and isinstance(given, str | int):
            given = values.spell_out(str(given))
        if isinstance(given, str) and is_date(given.strip()):
            return values.parse_dates([given.strip()], lambda _: what, self.spelling.day_first)[0]
        return given


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Table:
    """From a path, or from anything that pandas makes a table of."""
    marks = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
    if decimal not in marks:
        raise unknown("decimal mark", decimal, ("point", "comma"))
    is_file = isinstance(source, str | os.PathLike)
    found = (
        sheets.from_file(Path(source), sheet, encoding) if is_file else sheets.from_object(source)
    )
    spelling = Spelling(marks[decimal], day_first, found.delimiter == ";")
    if found.names is not None:
        return Table(found.source, found.names, found.rows, found.lines, spelling, [])
    if not found.rows:
        raise InputError(f"{found.source} is empty.")

    place = _find_header(found)
    first = 0 if place is None else place + 1
    header = [] if place is None else found.rows[place]
    rows, lines = found.rows[first:], found.lines[first:]
    notes = [
        *found.notes,
        *([f"Passed over what comes before line {found.lines[first - 1]}."] if first > 1 else []),
    ]
    top = 0 if place is None else found.lines[place]
    unsaved = [(line, index) for line, index in found.unsaved if line >= top]
    if _is_one_column(found.delimiter, header, rows, spelling):
        rows = [[",".join(row)] for row in rows]
        header = [",".join(header)] if header else []
    elif not header and len(rows) == 1:
        rows, lines = [[cell] for cell in rows[0]], lines * len(rows[0])
        unsaved = [(line, 0) for line, _ in unsaved]
    width = len(header) or max(map(len, rows))
    for line, row in zip(lines, rows, strict=True):
        if len(row) > width:
            raise InputError(
                f"{found.source}, line {line}: there are {len(row)} fields, but the header on line "
                f"{found.lines[first - 1]} has {width}. Name every column. If this is one number "
                "with a decimal comma, say so: --decimal comma."
            )
    header = [name or f"column {i + 1}" for i, name in enumerate(header or [""] * width)]
    mark = values.shown_mark(cell for row in rows[:_SAMPLED_ROWS] for cell in row)
    # Another column is believed only if it agrees with the delimiter.
    if mark in {",": ["."], ";": [","], None: []}.get(found.delimiter, [".", ","]):
        spelling = spelling._replace(mark_elsewhere=mark)
    return Table(found.source, header, rows, lines, spelling, notes, unsaved)


def _find_header(sheet: Sheet) -> int | None:
    """The row of names. Only what comes before it is passed over, so no bad row can be."""
    sample = sheet.rows[:_SAMPLED_ROWS]
    kinds = [[is_value(cell) + is_date(cell) for cell in row] for row in sample]
    typical = max(later := [row for row in kinds if any(row)] or [[]], key=later[::-1].count)
    numeric = [(i, kind) for i, kind in enumerate(typical) if kind]
    candidates = []

    def is_header(place: int) -> bool:
        return not any(kinds[place]) and any(names.key(x) in names.ALL for x in sample[place])

    for place, row in enumerate(kinds):
        if numeric and 2 * sum(row[i : i + 1] == [kind] for i, kind in numeric) > len(numeric):
            # A title may hold a value, as in "Exported, 2024-05-01".
            is_title = not row[0] and any(map(is_header, range(len(kinds))[place + 1 : place + 4]))
            if not is_title or any(known for known, *_ in candidates):
                break
        elif not any(row) and not _BAD_VALUE.fullmatch(" ".join(sample[place])):
            is_wide = sum(map(bool, sample[place])) >= len(numeric)
            # A first row of data whose value is missing is all text too, but names no value.
            names_values = any(any(sample[place][i : i + 1]) for i, _ in numeric)
            candidates.append((is_header(place), is_wide, names_values, place))
    return max(candidates)[-1] if candidates else None


def _is_one_column(
    delimiter: str | None, header: list[str], rows: list[list[str]], spelling: Spelling
) -> bool:
    """Whether the commas of a file lie within its values: decimal ones, or those of May 4, 2024."""
    if delimiter != "," or len(header) > 1 or all(len(row) == 1 for row in rows):
        return False
    joined = [",".join(row) for row in rows[:_SAMPLED_ROWS]]
    if all(map(is_date, joined)) and not any(is_date(row[0]) for row in rows[:_SAMPLED_ROWS]):
        return True
    is_vouched = spelling.decimal is not None or any(names.key(n) in names.ALL for n in header)
    is_ragged = bool(header) and any(len(row) == 1 for row in rows)
    return (is_vouched or is_ragged) and all(map(is_value, joined))
