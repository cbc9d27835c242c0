"""Results and settings as the values that JSON holds."""

import math
from typing import Any

import jax
import numpy as np


def plain(value: Any) -> Any:
    """A value in the form that JSON gives back. An object such as a family stands by its name."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "name", None) or repr(value)


def strict_json(value: Any) -> Any:
    """A copy in which tuples are lists, and numbers that JSON lacks are None."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
