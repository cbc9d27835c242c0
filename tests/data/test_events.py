import datetime as dt

import numpy as np
import pandas as pd
import pytest

import cpjax
from cpjax import Events, InputError


def test_the_window_ends_at_the_last_failure_and_ties_are_kept():
    events = Events([1, 2, 2, 5])
    assert (events.start, events.end, len(events), events.num_ties) == (0, 5, 4, 1)
    assert events.notes == ()


@pytest.mark.parametrize(
    ("times", "note", "kept"),
    [
        ([3, 1, 2], "sorted", [1, 2, 3]),
        ([0, 1, 2], "marks the origin", [1, 2]),
        ([0, 0, 2], "2 failures at 0 mark the origin", [2]),
        (range(1900, 1912), "calendar years", list(range(1900, 1912))),
    ],
)
def test_nothing_is_rearranged_or_assumed_in_silence(times, note, kept):
    events = Events(times)
    assert events.times.tolist() == kept
    assert note in " ".join(events.notes)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda texts: [dt.date.fromisoformat(text) for text in texts],
        lambda texts: np.array(texts, "datetime64[D]"),
        lambda texts: pd.Series(pd.to_datetime(texts)),
        lambda texts: pd.Series(pd.to_datetime(texts, utc=True)).dt.tz_convert("Etc/GMT-9"),
    ],
)
def test_dates_count_in_days(convert):
    events = Events(convert(["2020-01-03", "2020-03-01"]), "2020-03-02", start="2020-01-01")
    assert (events.times.tolist(), events.end) == ([2, 60], 61)
    assert events.to_number("2020-01-02T12:00") == 1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, -2]}, "-2 is negative"),
        ({"times": [1, np.nan]}, r"times\[1\] is nan.*finite"),
        ({"times": [np.inf]}, r"times\[0\] is inf.*finite"),
        ({"times": [1, None]}, r"times\[1\] is None"),
        ({"times": [1, 7], "end": 5}, "7 is past the end, 5"),
        ({"times": [1, 7], "start": 2}, "1 is before the start, 2"),
        ({"times": [1], "end": np.inf}, "end is inf"),
        ({"times": []}, "set end"),
        ({"times": [0]}, "window from 0 to 0 is empty"),
        ({"times": [[1, 2]]}, "flat list"),
        ({"times": [[1, 2], [3]]}, "flat list"),
        ({"times": [True]}, "neither a number nor a date"),
        ({"times": ["2020-01-01", "3"]}, "mixes numbers and dates"),
        ({"times": ["2020-01-01", "2020-02-01"], "end": 40}, "need a date"),
        ({"times": np.array(["2020-01-01", "NaT"], "M8[D]")}, "none missing"),
        ({"times": np.array([1, 2], "m8[h]")}, "duration"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
    ],
)
def test_bad_events_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        Events(**arguments)


def test_the_callers_array_is_neither_shared_nor_changed():
    times = np.array([2.0, 1.0])
    events = Events(times)
    times[0] = -1
    assert (events.times.tolist(), times[1]) == ([1, 2], 1)


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("coal", "191 failures from 1851-01-01 to 1963-01-01, 1 tied"),
        ("aircraft", "13 failures from 0 to 4596"),
        ("ntds", "34 failures from 0 to 849"),
        ("musa-sys1", "136 failures from 0 to 91208, 3 tied"),
        ("nist-growth", "10 failures from 0 to 1500"),
        ("insulation", "12 failures and 0 censored"),
        ("motorettes", "17 failures and 23 censored"),
        ("valve-seats", "48 failures in 41 systems"),
    ],
)
def test_bundled_data_are_as_published(name, description):
    assert description in repr(cpjax.load(name))


def test_a_bundled_window_can_be_replaced():
    coal = cpjax.load("coal", start="1851-03-15", end="1962-03-22")
    assert (len(coal), coal.end) == (190, 40549)
    assert "marks the origin" in coal.notes[0]
