"""Warnings of a second plausible reading, from the columns that the first one left unused.

Each names the column, the flag that gives the other reading, and the flag that confirms this one.
"""

from cpjax.data.reading.doubts.lifetimes import about_lifetimes
from cpjax.data.reading.doubts.logs import about_fleet, about_last_rows, about_log, about_pooling
from cpjax.data.reading.doubts.series import about_counts, about_measurements

__all__ = [
    "about_counts",
    "about_fleet",
    "about_last_rows",
    "about_lifetimes",
    "about_log",
    "about_measurements",
    "about_pooling",
]
