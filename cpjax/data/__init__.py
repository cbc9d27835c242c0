"""What was observed. NumPy only."""

from cpjax.data.base import Data, Points
from cpjax.data.bundled import BUNDLED, load
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.data.reading import read
from cpjax.data.synthetic import power_law_series

__all__ = [
    "BUNDLED",
    "Counts",
    "Data",
    "Events",
    "Fleet",
    "Lifetimes",
    "Measurements",
    "Points",
    "load",
    "power_law_series",
    "read",
]
