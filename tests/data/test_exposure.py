"""Counts with an exposure, with periods that were not observed, and by unit."""

import numpy as np
import pandas as pd
import pytest

import cpjax
from cpjax import Counts, Fleet, InputError


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "log.csv").write_text(text.replace(" ", "\n"))
        return cpjax.read(tmp_path / "log.csv", **options)

    return from_text


def test_an_exposure_is_read_sorted_with_its_period_and_named_in_a_note(read):
    counts = read("month,failures,hours 2022-02,4,80 2022-01,6,100", exposure="hours")
    assert (counts.counts.tolist(), counts.exposures.tolist()) == ([6, 4], [100, 80])
    assert "The exposure is 'hours'" in " ".join(counts.notes)
    again = Counts.restore(counts.arrays(), counts.describe())
    assert again.fingerprint() == counts.fingerprint() != Counts([6, 4], [31, 59]).fingerprint()


@pytest.mark.parametrize("blank", ["", "NA", "nan"])
def test_a_blank_count_is_a_period_that_was_not_observed(read, blank):
    counts = read(f"week,failures 1,5 2,{blank} 4,0 5,3")
    assert (counts.exposures.tolist(), counts.has_own_exposure) == ([1, 0, 2, 1], False)
    assert "blank in 1 row, from line 3" in " ".join(counts.notes)
    for size in ("exposure", "trials"):
        sized = read(f"week,failures,n 1,5,9 2,{blank},9 3,{blank},", **{size: "n"})
        assert sized.arrays()[size].tolist() == [9, 0, 0]


def test_a_missing_count_in_pandas_was_not_observed():
    table = pd.DataFrame({"week": [1, 2, 3], "failures": [5, None, 3]})
    assert cpjax.read(table).exposures.tolist() == [1, 0, 1]


BY_UNIT = "unit,month,failures,load A,1,4,10 A,2,0,10 A,3,,10 b,2,2,5 B,3,3,7"


@pytest.mark.parametrize("options", [{}, {"unit": "unit"}, {"unit": "unit", "count": "failures"}])
def test_counts_by_unit_add_up_with_the_units_observed_as_their_exposure(read, options):
    counts = read(BY_UNIT, **options)
    assert (counts.counts.tolist(), counts.exposures.tolist()) == ([4, 2, 3], [1, 2, 1])
    assert read(BY_UNIT, exposure="load", **options).exposures.tolist() == [10, 15, 7]


def test_whole_months_by_unit_count_unit_days(read):
    counts = read("unit,month,count A,2023-01,1 B,2023-01,2 A,2023-02,0")
    assert counts.exposures.tolist() == [62, 28]


def test_a_column_that_numbers_each_units_failures_leaves_a_fleet(read):
    assert isinstance(read("unit,time,count A,3,1 A,8,2 B,5,1", unit="unit"), Fleet)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("unit,week,count A,1,2 A,3,1 B,1,0 B,2,4", {}, "line 3.*unit 'A' has no row"),
        ("unit,week,count A,1,2 A,1,1 B,1,0", {}, "line 3.*repeats a period of unit 'A'"),
        ("unit,week,count A,1,-2 B,1,4 B,2,1", {}, "line 2.*whole number"),
        ("unit,week,count A,1,2 B,1,4 Total,1,6", {}, "line 4.*count the other units twice"),
        ("unit,time A,2 B,4 TOTAL,6", {}, "line 4.*count the other units twice"),
        ("week,count,h 1,2,0 2,1,5", {"exposure": "h"}, "line 2.*not observed"),
        ("week,count,h 1,2, 2,1,5", {"exposure": "h"}, "line 2.*'h' is empty"),
        ("week,count,h 1,2,-1 2,1,5", {"exposure": "h"}, "line 2.*an exposure is 0, or"),
        ("week,count,h,n 1,2,3,4", {"exposure": "h", "trials": "n"}, "not both"),
        ("week,count 1, 2,", {"kind": "counts"}, "holds no count"),
        ("week,count 1,3 2,inf", {}, "finite"),
        ("week,count 1,3 2, 2,4", {}, "Two periods end at 2"),
        ("time,h 1,3 2,4", {"kind": "events", "exposure": "h"}, "--exposure is for counts"),
    ],
)
def test_what_cannot_be_settled_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_an_exposure_that_equals_the_length_changes_nothing():
    plain, given = Counts([1, 2], [2, 5]), Counts([1, 2], [2, 5], exposure=np.array([2, 3]))
    assert plain.fingerprint() == given.fingerprint()
