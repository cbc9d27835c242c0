"""Which rows are failures, and which mark censoring or the end of observation."""

import numpy as np
from numpy.typing import NDArray

from cpjax.data.reading import names
from cpjax.data.reading.table import Table
from cpjax.errors import InputError

_WORDS = names.FAILURE_WORDS | names.CENSORED_WORDS
_CODES = frozenset({"0", "1", "2", "-1"})
_YES_OR_NO = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


def _label(text: str) -> str:
    """One spelling for a flag, so that 1, 1.0 and TRUE agree."""
    try:
        return f"{float(text.replace(',', '.')):g}"
    except ValueError:
        return _YES_OR_NO.get(names.key(text), names.key(text) or text)


def _labels(table: Table, column: str) -> set[str]:
    return set(map(_label, set(table.cells(column))))


def find_column(table: Table, given: str | None, *, is_expected: bool) -> str | None:
    """In a log of events, a column called status may be about something else, like a work order."""
    if given is not None or table.named({"event"}):
        return table.take(given, {"event"})
    for name in table.unused():
        key, sample = names.key(name), set(table.cells(name)[:1000])
        is_named = key in names.EVENTS | names.STATUSES
        if is_named or len(sample) <= 8:
            labels = _labels(table, name) - {""}
            in_words = labels & names.FAILURE_WORDS and (is_expected or labels <= _WORDS)
            is_telling = labels & _WORDS or (len(labels) > 1 and labels <= _CODES)
            if in_words or (is_named and (is_telling or (is_expected and key != "type"))):
                return table.take(name)
    return None


def read_failures(
    table: Table, column: str | None, failed: str | int | None, is_marked: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Whether each row is a failure. `is_marked` are those whose time says that it is censored."""
    if column is None:
        if failed is not None:
            raise InputError("--failed needs a column to look in: name it with --event.")
        return ~is_marked
    cells, labels = table.cells(column), _labels(table, column)
    if failed is not None:
        wanted = _label(str(failed))
        failing = names.FAILURE_WORDS if wanted in names.FAILURE_WORDS else {wanted}
        working = labels - failing - {""}
        has_none = labels <= names.CENSORED_WORDS or labels | failing == {"0", "1"}
        if cells and not failing & labels and not has_none:
            raise InputError(f"No row of {table.source} has {failed!r} in the column {column!r}.")
        if len(working) > 1 or working - names.CENSORED_WORDS - _CODES:
            table.notes.append(
                f"In {column!r}, these are no failure: {', '.join(sorted(working)[:6])}."
            )
    elif labels & _WORDS and not ({"c", "s"} <= labels and not labels & names.FAILURE_WORDS):
        failing, working = names.FAILURE_WORDS, names.CENSORED_WORDS  # C can also be "complete"
    elif names.key(column) in names.EVENTS:
        failing, working = {"1"}, {"0"}
    else:
        raise InputError(
            f"In {table.source}, which value of the column {column!r} means a failure? Tools "
            "differ: it is 1 in R, and 0 in SurPyval. Say so with --failed, as in "
            f"--event {column} --failed 1."
        )
    meaning = {text: _label(text) in failing for text in set(cells)}
    if strange := {text for text in meaning if _label(text) not in failing | working}:
        row = next(i for i, text in enumerate(cells) if text in strange)
        raise InputError(
            f"{table.place(column, row)} is {cells[row]!r}, which is not known to mean a failure "
            "or the lack of one. Correct it, or give the value that means a failure with --failed."
        )
    is_failure = np.array([meaning[text] for text in cells], bool)
    if (both := np.flatnonzero(is_failure & is_marked)).size:
        raise InputError(f"{table.place(column, both[0])} says failed, but its time says censored.")
    return is_failure


def read_ends(table: Table, column: str | None, is_failure: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which rows of a log end the observation. One for other work, such as a service, does not."""
    if column is None:
        return ~is_failure
    cells, endings = table.cells(column), names.CENSORED_WORDS | _CODES
    meaning = {text: _label(text) in endings for text in set(cells)}
    return ~is_failure & np.array([meaning[text] for text in cells], bool)
