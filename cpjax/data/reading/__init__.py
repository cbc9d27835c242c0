"""From a table as people save it to data. Where a guess would change the answer, it asks.

`sources` and `header` make a `Table` of text, `layout` decides what its rows are, and the module
for that kind of data reads them. `doubts` then looks in the columns that are left for a second
reading.
"""

from cpjax.data.reading.reader import Reading, explain, read, read_times

__all__ = ["Reading", "explain", "read", "read_times"]
