"""Published data sets that ship with cpjax."""

from pathlib import Path
from typing import Any, NamedTuple

from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.reading import read
from cpjax.data.times import Time
from cpjax.errors import InputError, unknown


class Source(NamedTuple):
    """Where a bundled data set is kept, who published it, and its window."""

    file: str
    citation: str
    kind: str = Events.kind
    start: Time | None = None
    end: Time | None = None
    covariates: tuple[str, ...] = ()


BUNDLED = {
    "coal": Source(
        "coal_dates.csv", "Jarrett 1979, Biometrika 66", start="1851-01-01", end="1963-01-01"
    ),
    "aircraft": Source("aircraft_generator.csv", "Rigdon and Basu 1989"),
    "ntds": Source("ntds.csv", "Jelinski and Moranda 1972"),
    "musa-sys1": Source("musa_sys1.csv", "Musa 1979, System 1", end=91208),
    "nist-growth": Source("nist_growth.csv", "NIST/SEMATECH e-Handbook, section 8.4.5.2"),
    "insulation": Source("insulation.csv", "Lawless 1982", Lifetimes.kind),
    "motorettes": Source(
        "motorettes.csv", "Nelson's class-B insulation test", Lifetimes.kind, covariates=("temp_c",)
    ),
    "valve-seats": Source("valve_seats.csv", "Nelson 1995, Technometrics 37", Fleet.kind),
}


def load(name: str, *, start: Time | None = None, end: Time | None = None) -> Any:
    """A bundled data set. `start` and `end` replace the window of a series of events.

    Examples
    --------
    >>> load("aircraft")
    Events(13 failures from 0 to 4596)
    """
    if name not in BUNDLED:
        raise unknown("data set", name, BUNDLED)
    source = BUNDLED[name]
    path = Path(__file__).parent / "files" / source.file
    if source.kind == Events.kind:
        start, end = source.start if start is None else start, source.end if end is None else end
        return read(path, start=start, end=end)
    if start is not None or end is not None:
        raise InputError(f"{name} is not one series of events, so it takes no start or end.")
    return read(path, kind=source.kind, covariates=source.covariates)
