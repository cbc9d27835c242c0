"""A delimited text file as named columns of text."""

import codecs
import csv
import io
from dataclasses import dataclass
from pathlib import Path

from cpjax.data.times import parse_time
from cpjax.errors import InputError, unknown
from cpjax.files import PathLike


@dataclass(frozen=True)
class Table:
    """Rows of trimmed text, with the line of the file that each came from."""

    source: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]

    def find(self, name: str) -> str:
        """The column that `name` refers to, ignoring letter case and outer spaces."""
        matches = [own for own in self.names if own.casefold() == name.strip().casefold()]
        if not matches:
            raise unknown(f"column in {self.source}:", name, self.names)
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns named {name!r}.")
        return matches[0]

    def cells(self, name: str) -> list[tuple[str, str]]:
        """Each cell of a column, with its place for use in a message."""
        name = self.find(name)
        index = self.names.index(name)
        return [
            (row[index], f"{self.source}, line {line}: {name!r}")
            for row, line in zip(self.rows, self.lines, strict=True)
        ]


def read_table(path: PathLike) -> Table:
    """Read a file with a header row, or one column of values with none. Blank rows are skipped."""
    source = Path(path).name
    text = _read_text(Path(path))
    header = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(",;\t", key=header.count)
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}.") from None
    numbered = [(line, row) for line, row in numbered if any(row)]
    if not numbered:
        raise InputError(f"{source} is empty.")

    first_line, first = numbered[0]
    if not any(cell[:1].isdigit() or _is_value(cell) for cell in first[:1]):
        names, numbered = first, numbered[1:]
    elif len(first) == 1:
        names = ["column 1"]
    else:
        raise InputError(
            f"{source}, line {first_line}: there are {len(first)} fields and no header. "
            "Add a row of column names, and write decimals with a point."
        )
    for line, row in numbered:
        if any(row[len(names) :]):
            raise InputError(
                f"{source}, line {line}: there are {len(row)} fields, but the header on line "
                f"{first_line} has {len(names)}. Put the column names on the first line, and "
                "write numbers like 1234.5, with no commas."
            )
    rows = [row + [""] * (len(names) - len(row)) for _, row in numbered]
    return Table(source, names, rows, [line for line, _ in numbered])


def _is_value(cell: str) -> bool:
    """Whether a cell holds data, good or bad, and so cannot be a column name."""
    try:
        parse_time(cell, "")
    except InputError:
        return cell.casefold().lstrip("+-") in ("nan", "inf", "infinity", "na", "n/a")
    return True


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as 'CSV UTF-8'.")
    return text
