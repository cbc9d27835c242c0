"""The error that cpjax raises for input it cannot use."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, settings or files. The message names the cause and, where known, the remedy."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not one of `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    return InputError(f"Unknown {kind} {name!r}.{hint} {listing}")


def describe(error: Exception) -> str:
    """An error's message, after its type unless it is an `InputError`, which explains itself."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
