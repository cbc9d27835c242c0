"""Atomic writes, and the format versions of stored files."""

import csv
import io
import numbers
import os
import stat
import tempfile
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cpjax.errors import InputError

PathLike = str | os.PathLike[str]


class SignedPng(io.BytesIO):
    """A figure in memory, which is to name `software` as its maker."""

    def __init__(self, software: str) -> None:
        super().__init__()
        self.software = software


def write_files(contents: Mapping[PathLike, bytes | memoryview]) -> None:
    """Write some files atomically, replacing none of them unless all have been written.

    A file that is replaced keeps its permissions, and a symbolic link is followed.
    """
    written: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            require_replaceable(path)
            target = Path(path).resolve()
            written[target] = target.with_name(f"{uuid.uuid4().hex[:8]}.unfinished{target.suffix}")
            try:
                _write_like(target, written[target], content)
            except OSError as error:
                raise OSError(f"Cannot write {path}: {error.strerror}.") from error
    except BaseException:
        for temporary in written.values():
            with suppress(OSError):
                temporary.unlink()
        raise
    for target, temporary in written.items():
        try:
            temporary.replace(target)
        except OSError as error:  # On Windows, another program may have the old file open.
            message = f"Cannot replace {target}: {error.strerror}. The new file is {temporary}."
            raise OSError(message) from error


def _write_like(target: Path, path: Path, content: bytes | memoryview) -> None:
    """Write a new file through to the disk, with the owner and permissions of any `target`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    old = target.stat() if target.exists() else None
    path.touch(0o600 if old else 0o666, exist_ok=False)
    with path.open("wb") as file:
        if old:
            # Only root can give a file away, and Windows has no such owners.
            with suppress(OSError, AttributeError):
                os.chown(path, -1, old.st_gid)
                os.chown(path, old.st_uid, -1)
            path.chmod(stat.S_IMODE(old.st_mode))
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def require_replaceable(path: PathLike) -> None:
    """Refuse a path at which there is a folder, a device or a file that is read-only."""
    if not (path := Path(path)).exists():
        return
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "not a regular file"
        raise InputError(f"Cannot write {path}: it is {kind}.")
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")


def require_writable(folder: PathLike) -> None:
    """Create a folder and check that it is writable, so that a long run cannot fail at its end."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write into the folder {folder}: {error.strerror}.") from None


def require_format(path: PathLike, kind: str, version: object, newest: int) -> None:
    """Refuse a stored fit or sweep that has no format version, or one from a later cpjax."""
    if not isinstance(version, numbers.Integral):
        raise InputError(f"{path} is not a cpjax {kind}: it has no format version.")
    if int(version) > newest:
        raise InputError(
            f"{path} has format version {version}, and this cpjax reads up to {newest}. "
            "Upgrade cpjax."
        )


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_files({path: text.encode()})


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write dicts atomically as the rows of a CSV file, under a header of all their keys.

    Text that a spreadsheet would evaluate as a formula is prefixed with an apostrophe.
    """

    def cell(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
        return f"'{value}" if is_formula else value

    def line(cells: Iterable[Any]) -> str:
        # Before Python 3.13, a line break is quoted only if it is part of the line's terminator.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(map(cell, cells))
        return text.getvalue().removesuffix("\r\n") + "\n"

    names = list(dict.fromkeys(name for row in rows for name in row))
    write_text(path, "".join(map(line, [names, *(map(row.get, names) for row in rows)])))
