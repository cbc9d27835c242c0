"""How a model declares its settings, and the functions that check their values.

A model's `schema` maps each name to a `Setting`, which holds its check, its meaning, its defaults
and any `Condition` under which it applies. A `Context` resolves a schema into `Settings`, a plain
dict with a value for every name.

A check is a function `(name, value) -> value` that returns the value in a standard form, or raises
`cpjax.InputError`. Most names here are checks, such as `positive` and `gamma_pair`, while
`whole_number` and `one_of` make them. No check for numbers accepts a Boolean, NaN or infinity.
"""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.data.reading import read_times
from cpjax.data.times import parse_times, show_time
from cpjax.errors import InputError, unknown
from cpjax.numerics.arrays import is_traced
from cpjax.numerics.edits import watch

__all__ = [
    "Condition",
    "Context",
    "Setting",
    "Settings",
    "beta_pair",
    "flag",
    "fraction",
    "gamma_pair",
    "inverse_gamma_pair",
    "non_negative",
    "normal_pair",
    "one_of",
    "positive",
    "real",
    "when",
    "whole_number",
]

Settings = dict[str, Any]
"""The values of a model's settings by name, such as `{"max_changes": 5, "prior": "default"}`.

A setting that does not apply has the value None.
"""

Check = Callable[[str, Any], Any]
"""A check `(name, value) -> value`, which returns a standard form or raises `InputError`."""


class Context:
    """The data, prior and given settings from which the value of every setting follows.

    A default that is a function receives a context, and so does a `Condition`. `context[name]` is
    the value of a setting: None if it does not apply, the user's value if there is one, and
    otherwise its default. The arguments `data`, `prior` and `given` are also attributes.

    Parameters
    ----------
    schema
        The `Setting` of each name.
    data
        The data to be fitted.
    prior
        Which defaults to use: "default" or "published".
    given
        The settings that the user gave, already checked.
    is_test
        Whether to prefer each setting's `test` value, as the kernel checks do.

    Examples
    --------
    >>> from cpjax.settings import Context, Setting, positive
    >>> schema = {"width": Setting(positive, "The prior's width", default=2.0, published=100.0)}
    >>> Context(schema, None, "default", {})["width"]
    2.0
    >>> Context(schema, None, "published", {})["width"]
    100.0
    >>> Context(schema, None, "published", {"width": 5.0})["width"]
    5.0
    """

    def __init__(
        self, schema: "Schema", data: Any, prior: str, given: Settings, *, is_test: bool = False
    ) -> None:
        self.data, self.prior, self.given = data, prior, given
        self._schema, self._is_test = schema, is_test

    def __getitem__(self, name: str) -> Any:
        setting = self._schema[name]
        for condition in setting.only_with:
            if not condition.holds(self):
                if name in self.given:
                    raise InputError(condition.refusal.format(name=name, data=self.data, of=self))
                return None
        if name in self.given:
            return self.given[name]
        value = setting.default
        if self.prior == "published" and setting.published is not ...:
            value = setting.published
        if self._is_test and setting.test is not ...:
            value = setting.test
        return value(self) if callable(value) else value

    def settings_without_effect(self) -> list[str]:
        """Describe the given settings whose `has_effect` condition fails.

        Returns
        -------
        list[str]
            The message of each failed condition, for use as a warning.
        """
        conditions = {
            name: self._schema[name].has_effect for name in self.given if name in self._schema
        }
        return [
            condition.refusal.format(name=name, data=self.data, of=self)
            for name, condition in conditions.items()
            if condition is not None and not condition.holds(self)
        ]

    def resolve(self) -> Settings:
        """Work out the value of every setting in the schema.

        Returns
        -------
        Settings
            The given value or the default of each setting, and None for those that do not apply.

        Raises
        ------
        InputError
            If a setting was given although one of its `only_with` conditions fails.
        """
        return {name: self[name] for name in self._schema}


class Condition(NamedTuple):
    """A condition under which a setting applies or has an effect, with a message for its failure.

    Attributes
    ----------
    holds
        `context -> bool`, where `context` is a `Context`. Any result is read for its truth value.
    refusal
        The error or warning for a setting that is given when the condition fails. It is a template
        for `str.format`, in which `{name}` is the setting's name, `{data}` is the data, and
        `{of[other]}` is the value of the setting called `other`.

    Examples
    --------
    >>> from cpjax.settings import Condition, Context, Setting, positive, whole_number
    >>> has_changes = Condition(
    ...     lambda context: context["changes"] > 0,
    ...     "{name} had no effect, because changes={of[changes]}.",
    ... )
    >>> schema = {
    ...     "changes": Setting(whole_number(0), "The number of changes", default=0),
    ...     "gap": Setting(positive, "The shortest segment", default=1.0, has_effect=has_changes),
    ... }
    >>> Context(schema, None, "default", {"gap": 2.0}).settings_without_effect()
    ['gap had no effect, because changes=0.']
    """

    holds: Callable[[Context], Any]
    refusal: str


def when(other: str, value: Any) -> Condition:
    """Make the condition that another setting has a certain value.

    Parameters
    ----------
    other
        The name of the other setting.
    value
        The value that it must equal, whether given or by default.

    Returns
    -------
    Condition
        A condition for the `only_with` of a `Setting`.

    Examples
    --------
    >>> from cpjax.settings import Context, Setting, one_of, positive, when
    >>> schema = {
    ...     "family": Setting(one_of("exponential", "weibull"), "Family", default="exponential"),
    ...     "shape": Setting(positive, "Shape", default=1.5, only_with=[when("family", "weibull")]),
    ... }
    >>> Context(schema, None, "default", {}).resolve()
    {'family': 'exponential', 'shape': None}
    >>> Context(schema, None, "default", {"shape": 2.0}).resolve()
    Traceback (most recent call last):
    cpjax.errors.InputError: shape applies only with family=weibull.
    """
    shown = str(value).lower()
    return Condition(
        lambda context: context[other] == value, f"{{name}} applies only with {other}={shown}."
    )


@dataclass(frozen=True)
class Setting:
    """The declaration of one of a model's settings: its check, meaning, defaults and conditions.

    Each of `default`, `published` and `test` may be a value, or a function `context -> value` of a
    `Context`, through which it can depend on the data and on other settings.

    Parameters
    ----------
    check
        `(name, value) -> value`. It returns a user's value in a standard form, or raises
        `cpjax.InputError` for a bad one.
    help
        What the setting means, as users are shown it.
    default
        Its value under `prior="default"`.
    published
        Its value under `prior="published"`. If this is left out, `default` is used.
    test
        Its value in the test problem of `cpjax.checks.check`. If this is left out, `default` is
        used.
    only_with
        Conditions that must all hold for it to apply. If one fails, the setting is None, and giving
        it is an error.
    has_effect
        A condition under which it changes anything. If that fails, giving the setting draws a
        warning from the fit. None means that it always has an effect.

    Examples
    --------
    >>> from cpjax.settings import Context, Setting, positive
    >>> schema = {
    ...     "width": Setting(positive, "The prior's width", default=2.0),
    ...     "height": Setting(positive, "Its height", default=lambda context: 1 / context["width"]),
    ... }
    >>> Context(schema, None, "default", {"width": 4.0}).resolve()
    {'width': 4.0, 'height': 0.25}
    """

    check: Check
    help: str
    _: KW_ONLY
    default: Any = None
    published: Any = ...
    test: Any = ...
    only_with: Sequence[Condition] = ()
    has_effect: Condition | None = None


Schema = Mapping[str, Setting]
"""The declarations of some settings, by name."""


def checks_of(schema: Schema) -> dict[str, Check]:
    """The check of each declared setting."""
    return {name: setting.check for name, setting in schema.items()}


def apply_settings(checks: Mapping[str, Check], given: Mapping[str, Any]) -> Settings:
    """Check the given settings, and drop those that are None so that they keep their defaults."""
    for name, value in given.items():
        if name not in checks:
            raise unknown("setting", name, checks)
        if callable(value) or dataclasses.is_dataclass(value):
            watch(value)
    return {name: checks[name](name, value) for name, value in given.items() if value is not None}


def without_auto(given: Mapping[str, Any], names: Sequence[str]) -> Settings:
    """Drop any of the named settings that is "auto", which is the same as leaving it out."""
    return {
        n: x for n, x in given.items() if not (n in names and isinstance(x, str) and x == "auto")
    }


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array) and not value.ndim and not is_traced(value):
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _real(name: str, value: Any, holds: Callable[[Any], bool], meaning: str) -> Any:
    """Check a real number. A traced one has no value yet, and passes as it is."""
    if isinstance(value, jax.Array) and is_traced(value) and not value.ndim:
        return value.astype(float)
    if not _is_number(value) or not holds(value):
        raise InputError(f"{name} must be {meaning}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Check that a setting is a finite number above 0.

    Parameters
    ----------
    name
        The setting's name, for the error message.
    value
        The value to check.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If it is anything else.

    Examples
    --------
    >>> from cpjax.settings import positive
    >>> positive("width", 2)
    2.0
    >>> positive("width", 0)
    Traceback (most recent call last):
    cpjax.errors.InputError: width must be a positive number, not 0.
    """
    return _real(name, value, lambda x: x > 0, "a positive number")


def non_negative(name: str, value: Any) -> float:
    """Check that a setting is a finite number, 0 or more.

    Parameters
    ----------
    name
        The setting's name, for the error message.
    value
        The value to check.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If it is anything else.

    Examples
    --------
    >>> from cpjax.settings import non_negative
    >>> non_negative("gap", 0)
    0.0
    >>> non_negative("gap", -1)
    Traceback (most recent call last):
    cpjax.errors.InputError: gap must be a number, 0 or more, not -1.
    """
    return _real(name, value, lambda x: x >= 0, "a number, 0 or more")


def whole_number(lowest: int, highest: int | None = None) -> Callable[[str, Any], int]:
    """Make the check for a setting that is a whole number in a range.

    Parameters
    ----------
    lowest
        The smallest value allowed.
    highest
        The largest value allowed, or None for no limit.

    Returns
    -------
    Callable[[str, Any], int]
        The check `(name, value) -> int`. It accepts a whole float such as 3.0, and raises
        `cpjax.InputError` for a bad value.

    Examples
    --------
    >>> from cpjax.settings import whole_number
    >>> check = whole_number(1, 10)
    >>> check("states", 3.0)
    3
    >>> check("states", 11)
    Traceback (most recent call last):
    cpjax.errors.InputError: states must be a whole number, from 1 to 10, not 11.
    """

    def check(name: str, value: Any) -> int:
        is_whole = _is_number(value) and value == int(value)
        if not is_whole or value < lowest or (highest is not None and value > highest):
            bounds = f"{lowest} or more" if highest is None else f"from {lowest} to {highest}"
            raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}.")
        return int(value)

    return check


random_seed = whole_number(0, 2**63 - 1)
"""The check for the seed of a JAX key, which must fit in a signed 64-bit integer."""


def real(name: str, value: Any) -> float:
    """Check that a setting is a finite number, of either sign.

    Parameters
    ----------
    name
        The setting's name, for the error message.
    value
        The value to check.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If it is anything else.

    Examples
    --------
    >>> from cpjax.settings import real
    >>> real("level", -4)
    -4.0
    >>> real("level", float("inf"))
    Traceback (most recent call last):
    cpjax.errors.InputError: level must be a finite number, not inf.
    """
    return _real(name, value, lambda _: True, "a finite number")


def fraction(name: str, value: Any) -> float:
    """Check that a setting is a number strictly between 0 and 1.

    Parameters
    ----------
    name
        The setting's name, for the error message.
    value
        The value to check.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If it is anything else.

    Examples
    --------
    >>> from cpjax.settings import fraction
    >>> fraction("level", 0.95)
    0.95
    >>> fraction("level", 95)
    Traceback (most recent call last):
    cpjax.errors.InputError: level must be a number above 0 and below 1, not 95.
    """
    return _real(name, value, lambda x: 0 < x < 1, "a number above 0 and below 1")


def probability(name: str, value: Any) -> float:
    """Check that a setting is a probability, which may be 0 or 1."""
    return _real(name, value, lambda x: 0 <= x <= 1, "a number from 0 to 1")


def probability_below_one(name: str, value: Any) -> float:
    """Check that a setting is a probability that may be 0 but not 1."""
    return _real(name, value, lambda x: 0 <= x < 1, "a number, at least 0 and below 1")


def reals(name: str, value: Any) -> list[float]:
    """Check that a setting is one finite number or several, and return them as a list."""
    return [
        real(name, x) for x in (value if isinstance(value, tuple | list | np.ndarray) else [value])
    ]


def interval(name: str, value: Any) -> tuple[float, float]:
    """Check that a setting is a pair of ages (low, high), with 0 <= low < high."""
    ends = reals(name, value)
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"{name} must be two ages, the lower first (--set {name}=0,100), not {value!r}."
        )
    return ends[0], ends[1]


def _pair(meaning: str, first_above: float = 0.0) -> Check:
    """Make the check for two numbers: the first above `first_above`, and the second above 0."""

    def check(name: str, value: Any) -> tuple[float, float]:
        if is_traced(value) and jnp.shape(jnp.asarray(value)) == (2,):
            return tuple(jnp.asarray(value, float))  # pyright: ignore
        pair = value.tolist() if isinstance(value, np.ndarray | jax.Array) else value
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(_is_number, pair))
        if not is_pair or pair[0] <= first_above or pair[1] <= 0:
            raise InputError(f"{name} must be {meaning} (--set {name}=2,0.5), not {value!r}.")
        return float(pair[0]), float(pair[1])

    return check


gamma_pair = _pair("two positive numbers, the shape and rate of a Gamma distribution")
"""The check for a setting that is the `(shape, rate)` of a Gamma distribution.

It takes the setting's name and a tuple, list or NumPy array of two positive numbers. It returns a
tuple of floats, or raises `cpjax.InputError`.

Examples
--------
>>> from cpjax.settings import gamma_pair
>>> gamma_pair("rate_prior", [2, 0.5])
(2.0, 0.5)
"""

inverse_gamma_pair = _pair("two positive numbers, the shape and scale of an inverse gamma")
"""The check for a setting that is the `(shape, scale)` of an inverse gamma distribution.

It takes the setting's name and a tuple, list or NumPy array of two positive numbers. It returns a
tuple of floats, or raises `cpjax.InputError`.

Examples
--------
>>> from cpjax.settings import inverse_gamma_pair
>>> inverse_gamma_pair("variance_prior", (3, 1))
(3.0, 1.0)
"""

beta_pair = _pair("two positive numbers, the parameters of a Beta distribution")
"""The check for a setting that is the two shapes `(a, b)` of a Beta distribution.

It takes the setting's name and a tuple, list or NumPy array of two positive numbers. It returns a
tuple of floats, or raises `cpjax.InputError`.

Examples
--------
>>> from cpjax.settings import beta_pair
>>> beta_pair("probability_prior", (1, 9))
(1.0, 9.0)
"""

normal_pair = _pair("a mean and a positive variance", -math.inf)
"""The check for a setting that is the `(mean, variance)` of a normal distribution.

It takes the setting's name and a tuple, list or NumPy array of two finite numbers, the second of
them positive. It returns a tuple of floats, or raises `cpjax.InputError`. The second number is a
variance, whereas `cpjax.priors.NormalPrior` takes a standard deviation.

Examples
--------
>>> from cpjax.settings import normal_pair
>>> normal_pair("location_prior", (-1, 4))
(-1.0, 4.0)
"""


def times(name: str, value: Any) -> list[float] | list[str]:
    """Check that a setting is one time, several, or the path of a CSV file of them.

    Times may be numbers or dates. They are returned as a list, with dates as ISO text.
    """
    is_file = isinstance(value, os.PathLike) or (isinstance(value, str) and Path(value).is_file())
    if is_file:
        value = read_times(value)
    elif isinstance(value, str) and value.lower().endswith((".csv", ".tsv", ".txt")):
        raise InputError(f"{name}: there is no file {value}.")
    parsed = parse_times([value] if np.isscalar(value) or isinstance(value, date) else value, name)
    return [show_time(time) for time in parsed] if parsed.dtype.kind == "M" else parsed.tolist()


def flag(name: str, value: Any) -> bool:
    """Check that a setting is True or False.

    Parameters
    ----------
    name
        The setting's name, for the error message.
    value
        The value to check: a Python or NumPy Boolean.

    Returns
    -------
    bool
        The value.

    Raises
    ------
    InputError
        If it is anything else, 0 and 1 included.

    Examples
    --------
    >>> from cpjax.settings import flag
    >>> flag("drift", True)
    True
    >>> flag("drift", 1)
    Traceback (most recent call last):
    cpjax.errors.InputError: drift must be true or false, not 1.
    """
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def one_of(*choices: str) -> Check:
    """Make the check for a setting that is one of a few names.

    Parameters
    ----------
    *choices
        The names that are allowed.

    Returns
    -------
    Callable[[str, Any], str]
        The check `(name, value) -> str`, which raises `cpjax.InputError` for any other value.

    Examples
    --------
    >>> from cpjax.settings import one_of
    >>> check = one_of("exponential", "weibull")
    >>> check("family", "weibull")
    'weibull'
    >>> check("family", "gamma")
    Traceback (most recent call last):
    cpjax.errors.InputError: ...'gamma'...
    """

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(name, value, choices)
        return value

    return check
