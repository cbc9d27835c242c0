"""From a file as people save it to data. It never guesses where a guess changes the answer."""

from cpjax.data.reading.reader import read, read_times

__all__ = ["read", "read_times"]
