"""Conversion of results and settings to values that JSON can hold."""

import hashlib
import json
import math
from typing import Any

import jax
import numpy as np


def plain(value: Any) -> Any:
    """Convert a value recursively to dicts, lists and scalars, as a JSON round trip would.

    Any other object, such as an intensity family, is replaced by its `name` or else its repr.
    """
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
    """Copy a value, turning tuples into lists, and NaN and infinities into None."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def digest(value: Any) -> str:
    """Hash JSON values, with a result that is the same in every process."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
