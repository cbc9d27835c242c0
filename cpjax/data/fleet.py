"""The failure times of several systems."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpjax.data.base import TimedData
from cpjax.data.events import Events
from cpjax.data.times import Floats, Time, is_bare_date, read_only, show_count, show_time
from cpjax.errors import InputError


class Fleet(TimedData):
    """Like systems, each observed over its own window of age. Some may have no failure.

    Parameters
    ----------
    systems
        The `Events` of each, by name or in a list. Numbers are ages, and a system's ``start`` is
        its age when observation began. With dates, its age is the days since its own start.

    Attributes
    ----------
    times
        The ages of all failures, sorted.
    starts, ends
        The window of each system.

    Examples
    --------
    >>> Fleet({"A": Events([30, 70], end=100), "B": Events([], end=60)})
    Fleet(2 failures in 2 systems, at ages from 0 to 100)
    """

    kind = "fleet"

    def __init__(self, systems: Mapping[Any, Events] | Iterable[Events]) -> None:
        named = list(systems.items() if isinstance(systems, Mapping) else enumerate(systems))
        self.systems = {str(name): events for name, events in named}
        members = list(self.systems.values())
        if not members or not all(isinstance(each, Events) for each in members):
            raise InputError("A fleet needs one or more systems, each given as cpjax.Events.")
        if len(members) < len(named):
            raise InputError("Two systems of the fleet have the same name.")
        if len({each.origin is None for each in members}) > 1:
            raise InputError("Some systems have dates and others numbers. Give all the same way.")
        self.times = read_only(np.sort(np.concatenate([each.times for each in members])))
        self.starts, self.ends = map(read_only, np.array([(e.start, e.end) for e in members]).T)
        self.start, self.end = float(self.starts.min()), float(self.ends.max())
        self.covers_days = any(each.covers_days for each in members)
        noted = [(name, note) for name, each in self.systems.items() for note in each.notes]
        self.notes = self.own_notes() + tuple(f"System {name}: {note}" for name, note in noted[:3])
        self.notes += (f"There are {len(noted) - 3} more such notes.",) * (len(noted) > 3)

    def own_notes(self) -> tuple[str, ...]:
        """The notes that are not those of one system."""
        note = f"The clock of the intensity starts at the earliest entry, age {self.start:g}."
        return (note,) * (self.start != 0)

    def __str__(self) -> str:
        failures, ties = self._show_counts()
        systems = show_count(len(self.systems), "system")
        unit = " days" if self.is_dated else ""
        return f"{failures} in {systems}, at ages {self.show_window()}{unit}{ties}"

    @property
    def exposure(self) -> float:
        return float(np.sum(self.ends - self.starts))

    @property
    def is_dated(self) -> bool:
        return next(iter(self.systems.values())).is_dated

    @property
    def is_daily(self) -> bool:
        """Whether every time is a date with no time of day."""
        return all(each.is_daily for each in self.systems.values())

    def time_until(self, date: Time, what: str = "time") -> float:
        """The days from the latest end of a system's observation until a date."""
        is_whole_day = self.covers_days and is_bare_date(date)
        ahead = (each.to_number(date, what) - each.end for each in self.systems.values())
        return min(ahead) + is_whole_day

    def at_risk(self, ages: Floats) -> NDArray[np.intp]:
        """How many systems were observed at each age."""
        return np.subtract(*(np.searchsorted(np.sort(x), ages) for x in (self.starts, self.ends)))

    def exposure_until(self, ages: Floats) -> Floats:
        """The total time for which the systems were observed, up to each age."""
        edges = np.unique(np.append(self.starts, self.ends))
        totals = np.cumsum(self.at_risk(edges[1:]) * np.diff(edges))
        return np.interp(ages, edges, np.append(0.0, totals))

    def describe(self) -> dict[str, Any]:
        origins = [each.origin for each in self.systems.values()]
        return super().describe() | {
            "systems": len(self.systems),
            "names": list(self.systems),
            "origins": None if origins[0] is None else list(map(show_time, np.array(origins))),
        }

    def arrays(self) -> dict[str, NDArray[Any]]:
        members = self.systems.values()
        return {
            "times": np.concatenate([each.times for each in members]),
            "failures": np.array([len(each) for each in members]),
            "starts": self.starts,
            "ends": self.ends,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], description: dict[str, Any]) -> Self:
        parts = np.split(arrays["times"], np.cumsum(arrays["failures"])[:-1])
        origins = description["origins"] or [None] * len(parts)
        members = [
            Events.restore({"times": times}, {"start": a, "end": b, "origin": origin, "notes": []})
            for times, a, b, origin in zip(
                parts, arrays["starts"], arrays["ends"], origins, strict=True
            )
        ]
        return cls(dict(zip(description["names"], members, strict=True)))
