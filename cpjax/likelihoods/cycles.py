"""Calendar cycles, each a fixed effect for every equal part of a day, a week or a year.

An effect adds to the log of a rate, to the log odds of failure, or to a measurement. The parts are
counted from the start of the data, and the effects of several cycles add up.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Data
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.settings import Setting, Settings, positive, reals

CALENDAR = {"day": 1.0, "week": 7.0, "year": 365.2425}
"""The cycles that have names, and their lengths in days."""

Cycles = Mapping[str, Any]
"""The effects of each cycle, under its name or its length. None leaves them to be estimated."""

# The limit on the steps over which a factor is integrated. Beyond it, the cycles average out.
_MAX_STEPS = 500_000


def length_of(cycle: str) -> float:
    """Return the length of a cycle, from its key in `Cycles`."""
    return CALENDAR.get(cycle) or float(cycle)


def _key(name: str, cycle: Any) -> str:
    """Check a cycle's name or length, and return it as text, since JSON has no other keys."""
    if isinstance(cycle, str) and cycle.replace(".", "", 1).isdecimal():
        cycle = float(cycle)
    if not isinstance(cycle, str):
        return np.format_float_positional(positive(name, cycle), trim="-")
    if cycle not in CALENDAR:
        raise InputError(f"{name} takes day, week, year, a length, or false, not {cycle!r}.")
    return cycle


def _check_cycles(name: str, value: Any) -> Cycles:
    if not isinstance(value, Mapping):
        listed = [] if value is False else value if isinstance(value, list | tuple) else [value]
        return {_key(name, cycle): None for cycle in listed}
    checked = {cycle: None if x is None else reals(name, x) for cycle, x in value.items()}
    return {_key(name, cycle): effects or None for cycle, effects in checked.items()}


CYCLES = Setting(_check_cycles, "The cycles to allow for: day, week, year, a length, or false")


def cycles_of(settings: Settings) -> dict[float, Floats]:
    """Return the effects of a fit's cycles, by length."""
    cycles = settings.get("cycles") or {}
    if None in cycles.values():
        raise InputError(
            "Only a fit under the default prior and kernel estimates a cycle. Give its effects "
            "too, as in cycles={'week': [0.1, 0.1, 0.1, 0.1, 0.1, -0.3, -0.3]}."
        )
    return {length_of(cycle): np.array(effects) for cycle, effects in cycles.items()}


def part_of(elapsed: Floats, length: float, num_parts: int) -> NDArray[np.intp]:
    """Return the part of a cycle in which each time since the start falls."""
    return np.floor(elapsed / length * num_parts).astype(np.intp) % num_parts


def effects_at(data: Data, settings: Settings, times: Floats) -> Floats:
    """Return the total effect of a fit's cycles at some times."""
    total = np.zeros_like(times)
    for length, effects in cycles_of(settings).items():
        total += effects[part_of(times - data.start, length, len(effects))]
    return total


def shortest_part(settings: Settings) -> float:
    """Return the shortest time over which the effect of a fit's cycles stays the same."""
    parts = (length / len(effects) for length, effects in cycles_of(settings).items())
    return min(parts, default=math.inf)


def cyclic_time(data: Data, settings: Settings, start: float, waits: Floats) -> Floats:
    """Integrate the factor that the cycles put on a rate, from `start` over each of some waits."""
    step, longest = shortest_part(settings), np.max(waits, initial=0.0)
    if step == math.inf:
        return waits
    numbers = (start - data.start) // step + np.arange(min(longest // step, _MAX_STEPS) + 3)
    edges = data.start + step * numbers
    factors = np.exp(effects_at(data, settings, edges[:-1] + step / 2))
    ahead = np.cumulative_sum(step * (factors - 1), include_initial=True)
    return waits + np.interp(start + waits, edges, ahead) - np.interp(start, edges, ahead)
