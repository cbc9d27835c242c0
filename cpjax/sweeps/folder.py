"""The folder in which a sweep saves its results. Its format is described in docs/sweeps.md."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjax import migrations
from cpjax.errors import InputError
from cpjax.files import PathLike, require_format, require_writable, write_csv, write_text
from cpjax.sampling.own_code import Digests, require_same_code, warn_if_unreadable
from cpjax.sampling.snapshot import source_hash
from cpjax.sampling.specification import versions
from cpjax.sweeps.cells import Cell

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1

_LAST_COLUMNS = ("seconds", "message")


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from None


def _read_study(folder: Path) -> dict[str, Any]:
    """Read a folder's ``study.json``, refusing a format that this version cannot read."""
    stored = _read(folder / "study.json")
    version = stored.get("cpjax_sweep_format_version") if isinstance(stored, dict) else None
    require_format(folder, "sweep", version, FORMAT_VERSION)
    return stored


def may_choose(folder: Path) -> bool:
    """Whether a study's fits choose their models, as all do but those of an earlier version."""
    is_begun = (folder / "study.json").exists()
    return not is_begun or migrations.study_may_choose(_read_study(folder))


def sweep_versions() -> dict[str, str]:
    """The library versions, with a hash that tells cpjax's commits apart between releases."""
    return versions() | {"cpjax source": source_hash()}


def open_study(
    folder: Path, cells: Sequence[Cell], study: dict[str, Any], code: Digests
) -> set[int]:
    """Start a study in a new folder, or check that an existing folder holds the same study.

    `study` describes the cells and options, and `code` holds the digests of the user's code. Return
    the numbers of the parts that are already finished.
    """
    require_writable(folder)
    path = folder / "study.json"
    if not path.exists():
        if (folder / "results.csv").exists() or _parts(folder):
            raise InputError(f"{folder} holds results from elsewhere. Choose another folder.")
        warn_if_unreadable(code, f"The sweep in {folder}")
        record = {"cpjax_sweep_format_version": FORMAT_VERSION, "versions": sweep_versions()}
        write_text(path, json.dumps(record | {"study": study, "code": code}, indent=1))
        return set()
    stored = migrations.study_record(_read_study(folder), cells, code)
    remedy = "Choose another folder, or delete that one."
    if differing := [name for name, value in stored["study"].items() if study.get(name) != value]:
        raise InputError(
            f"{folder} holds another study, which differs in its {differing[0]}. {remedy}"
        )
    require_same_code(stored["code"], code, str(folder), remedy)
    if stored["versions"] != sweep_versions():
        warnings.warn(
            f"{folder} was begun with other library versions, so new cells may not have the "
            "draws that they would have had. Each part records its own.",
            stacklevel=3,
        )
    if stored["code"] != code:  # From now on, the folder knows the code that has been accepted.
        write_text(path, json.dumps(stored | {"code": code}, indent=1))
    return {int(part.stem) for part in _parts(folder)}


def _parts(folder: Path) -> list[Path]:
    """The files of the finished parts, in order."""
    return sorted(folder.glob(f"parts/{'[0-9]' * 7}.json"))


def save_part(folder: Path, number: int, part: dict[str, Any]) -> None:
    """Save one finished part, and warn if its worker had other library versions."""
    write_text(folder / "parts" / f"{number:07}.json", json.dumps(part, allow_nan=False))
    here = sweep_versions()
    if differing := [name for name, own in here.items() if part["versions"].get(name) != own]:
        name = differing[0]
        warnings.warn(
            f"A worker has {name} {part['versions'].get(name)}, and this machine has "
            f"{here[name]}, so its cells may have other draws than they would have here.",
            stacklevel=3,
        )


def _read_rows(folder: Path) -> list[dict[str, Any]]:
    """Read the finished rows in order, giving each every column and joining lists into text."""
    _read_study(folder)
    rows = [row for path in _parts(folder) for row in _read(path)["rows"]]
    names = dict.fromkeys(name for row in rows for name in row if name not in _LAST_COLUMNS)

    def cell(value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list) else value

    return [{name: cell(row.get(name)) for name in (*names, *_LAST_COLUMNS)} for row in rows]


def _table(rows: list[dict[str, Any]]) -> "DataFrame":
    import pandas as pd  # pandas is slow to import.

    return pd.DataFrame(rows)


def write_table(folder: Path) -> "DataFrame":
    """Write the finished rows to the folder's ``results.csv``, and return them as a table."""
    write_csv(folder / "results.csv", rows := _read_rows(folder))
    return _table(rows)


def load(folder: PathLike) -> "DataFrame":
    """Read the table of results from a sweep's folder, even if the sweep has not finished.

    Parameters
    ----------
    folder
        The folder that was given to `run` as ``out``.

    Returns
    -------
    DataFrame
        A row for each cell that has been saved so far, with the columns that `run` describes.

    Raises
    ------
    InputError
        If the folder holds no sweep, is damaged, or is in a later format than this version of cpjax
        reads.

    Examples
    --------
    >>> from cpjax import sweeps
    >>> _ = sweeps.run(sweeps.grid("moranda", "ntds", replicates=2), "replicates")
    >>> table = sweeps.load("replicates")
    >>> table[["model", "replicate", "failures"]].values.tolist()
    [['moranda', 0, 34], ['moranda', 1, 34]]
    """
    return _table(_read_rows(Path(folder)))
