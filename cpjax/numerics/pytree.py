"""A base for records of arrays that have methods."""

import dataclasses
from abc import ABC
from typing import Any, Self, cast, dataclass_transform

import jax


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,)
)
class PyTreeNode(ABC):  # noqa: B024
    """Makes each subclass a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True)(cls))

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields."""
        return dataclasses.replace(cast(Any, self), **fields)
