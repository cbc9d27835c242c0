"""Checks for the values of settings."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cpjax.errors import InputError, unknown

Settings = dict[str, Any]

Check = Callable[[str, Any], Any]
"""``(name, value) -> value`` in its standard form, raising `InputError` for a bad one."""


def apply_settings(checks: Mapping[str, Check], given: Mapping[str, Any]) -> Settings:
    """The given settings, checked. A value of None leaves a setting at its default."""
    for name in given:
        if name not in checks:
            raise unknown("setting", name, checks)
    return {name: checks[name](name, value) for name, value in given.items() if value is not None}


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    if not _is_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """A finite number, 0 or more."""
    if not _is_number(value) or value < 0:
        raise InputError(f"{name} must be a number, 0 or more, not {value!r}.")
    return float(value)


def whole_number(lowest: int, highest: int | None = None) -> Callable[[str, Any], int]:
    """The check for an integer in a range."""

    def check(name: str, value: Any) -> int:
        is_whole = _is_number(value) and value == int(value)
        if not is_whole or value < lowest or (highest is not None and value > highest):
            bounds = f"{lowest} or more" if highest is None else f"from {lowest} to {highest}"
            raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}.")
        return int(value)

    return check


def gamma_pair(name: str, value: Any) -> tuple[float, float]:
    """The (shape, rate) of a Gamma distribution."""
    pair = value.tolist() if isinstance(value, np.ndarray) else value
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not is_pair or not all(_is_number(number) and number > 0 for number in pair):
        raise InputError(
            f"{name} must be two positive numbers, the shape and rate of a Gamma distribution "
            f"(--set {name}=0.3,0.3), not {value!r}."
        )
    return float(pair[0]), float(pair[1])


def flag(name: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def one_of(*choices: str) -> Check:
    """The check for one of a few names."""

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(name, value, choices)
        return value

    return check
