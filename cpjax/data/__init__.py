"""What was observed. NumPy only."""

from cpjax.data.bundled import BUNDLED, Data, load
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.reader import read
from cpjax.data.synthetic import power_law_series

__all__ = ["BUNDLED", "Data", "Events", "Fleet", "Lifetimes", "load", "power_law_series", "read"]
