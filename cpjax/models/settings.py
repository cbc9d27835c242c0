"""Checks for the values of settings."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from cpjax.data.reading import read_times
from cpjax.data.times import parse_times, show_time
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


random_seed = whole_number(0, 2**63 - 1)
"""The check for a seed that a JAX key is made from."""


def real(name: str, value: Any) -> float:
    """A finite number."""
    if not _is_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not _is_number(value) or not 0 < value < 1:
        raise InputError(f"{name} must be a number above 0 and below 1, not {value!r}.")
    return float(value)


def probability_below_one(name: str, value: Any) -> float:
    """A probability that may be 0."""
    if not _is_number(value) or not 0 <= value < 1:
        raise InputError(f"{name} must be a number, at least 0 and below 1, not {value!r}.")
    return float(value)


def reals(name: str, value: Any) -> list[float]:
    """One finite number, or several."""
    return [
        real(name, x) for x in (value if isinstance(value, tuple | list | np.ndarray) else [value])
    ]


def interval(name: str, value: Any) -> tuple[float, float]:
    """Two ages in order."""
    ends = reals(name, value)
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"{name} must be two ages, the lower first (--set {name}=0,100), not {value!r}."
        )
    return ends[0], ends[1]


def _pair(meaning: str, lowest_first: float = 0.0) -> Check:
    def check(name: str, value: Any) -> tuple[float, float]:
        pair = value.tolist() if isinstance(value, np.ndarray) else value
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(_is_number, pair))
        if not is_pair or pair[0] <= lowest_first or pair[1] <= 0:
            raise InputError(f"{name} must be {meaning} (--set {name}=2,0.5), not {value!r}.")
        return float(pair[0]), float(pair[1])

    return check


gamma_pair = _pair("two positive numbers, the shape and rate of a Gamma distribution")
inverse_gamma_pair = _pair("two positive numbers, the shape and scale of an inverse gamma")
beta_pair = _pair("two positive numbers, the parameters of a Beta distribution")
normal_pair = _pair("a mean and a positive variance", -math.inf)


def times(name: str, value: Any) -> list[float] | list[str]:
    """Numbers or dates: one, several, or a CSV file of them. Dates come back as ISO text."""
    is_file = isinstance(value, os.PathLike) or (isinstance(value, str) and Path(value).is_file())
    if is_file:
        value = read_times(value)
    elif isinstance(value, str) and value.lower().endswith((".csv", ".tsv", ".txt")):
        raise InputError(f"{name}: there is no file {value}.")
    parsed = parse_times([value] if np.isscalar(value) or isinstance(value, date) else value, name)
    return [show_time(time) for time in parsed] if parsed.dtype.kind == "M" else parsed.tolist()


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
