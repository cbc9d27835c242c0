"""The failure times of several systems."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from cpjax.data.events import Events


@dataclass(frozen=True, repr=False)
class Fleet:
    """Several systems, each with its own window, by name."""

    kind: ClassVar[str] = "fleet"

    systems: Mapping[str, Events]

    def __repr__(self) -> str:
        failures = sum(map(len, self.systems.values()))
        return f"Fleet({failures} failures in {len(self.systems)} systems)"
