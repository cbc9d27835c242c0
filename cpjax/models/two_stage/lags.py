"""The lag functions of the lag regression, which phase in the covariates' effect from 0 to 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.errors import InputError, unknown
from cpjax.numerics.edits import watch
from cpjax.prototypes import is_reference, load_reference


@dataclass(frozen=True)
class Lag:
    """A lag function l(r), where r is the age divided by the lag time.

    Attributes
    ----------
    function
        ``r -> l(r)``, elementwise. It may jump or bend at r = 1, and should be smooth elsewhere.
    formula
        How a report writes the function.
    """

    name: str
    function: Callable[[Array], Array]
    formula: str = "a function of your own"


LAGS = {
    lag.name: lag
    for lag in (
        Lag("linear", lambda r: jnp.minimum(r, 1.0), "min(t / lag_time, 1)"),
        Lag("step", lambda r: jnp.where(r > 1, 1.0, 0.0), "0 until lag_time, and then 1"),
        Lag("exponential", lambda r: -jnp.expm1(-r), "1 - exp(-t / lag_time)"),
        Lag("immediate", jnp.ones_like, "1 at every age"),
    )
}

# A user's lag is checked at these values of r, which reach far enough for a slow one to near 1.
_RATIOS = np.append(0.0, np.geomspace(1e-6, 1e9, 301))
# Its two ends may miss 0 and 1 by this much, which admits a lag that only tends to its limits.
_END_TOLERANCE = 1e-3
# It may fall by this much from one value to the next, which allows for rounding in float32.
_FALL_TOLERANCE = 1e-6


def check_lag(name: str, value: Any) -> Lag:
    """Convert the value of the setting `name` to a `Lag`, or raise an `InputError`.

    The value may be a `Lag`, a built-in lag's name, a function, or a ``file.py:name`` reference. A
    function must work under `jax.jit` and rise from 0 to 1.
    """
    found = watch(load_reference(value)) if is_reference(value) else value
    if isinstance(found, Lag):
        return found
    if not callable(found):
        if not isinstance(found, str) or found not in LAGS:
            raise unknown(name, value, LAGS)
        return LAGS[found]
    lag = Lag(getattr(found, "__name__", "").strip("<>") or "own", cast(Any, found))
    try:
        values = np.asarray(jax.jit(lag.function)(_RATIOS), float)
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"The lag {lag.name!r} must take an array, and be written with jax.numpy: {cause}"
        ) from error
    if values.shape != _RATIOS.shape:
        raise InputError(f"The lag {lag.name!r} must return one value for each that it is given.")
    is_rising = np.all(np.diff(values) >= -_FALL_TOLERANCE)
    if not (is_rising and abs(values[0]) < _END_TOLERANCE and abs(values[-1] - 1) < _END_TOLERANCE):
        raise InputError(
            f"The lag {lag.name!r} must rise from 0 to 1, and never fall. It runs from "
            f"{values[0]:g} at age 0 to {values[-1]:g}, with a greatest value of {values.max():g}."
        )
    return lag
