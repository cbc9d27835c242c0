"""What the labels of counts stand for, and what a window does to them."""

import numpy as np
import pytest

from cpjax import Counts, InputError, read

MONTHS = {"month": ["2024-01", "2024-02", "2024-03"], "failures": [5, 0, 2]}
MONDAYS = {"date": ["2024-01-01", "2024-01-08", "2024-01-15"], "failures": [5, 0, 2]}
WEEKS = {"week": [1, 2, 3, 4], "failures": [5, 0, 2, 7]}


@pytest.mark.parametrize(
    ("columns", "options", "origin", "edges", "counts"),
    [
        (MONDAYS, {}, "2023-12-25", [0, 7, 14, 21], [5, 0, 2]),
        (MONDAYS, {"label": "start"}, "2024-01-01", [0, 7, 14, 21], [5, 0, 2]),
        (
            MONDAYS,
            {"start": "2024-01-01", "end": "2024-01-21"},
            "2024-01-01",
            [0, 7, 14, 21],
            [5, 0, 2],
        ),
        (MONTHS, {"end": "2024-03-31"}, "2024-01-01", [0, 31, 60, 91], [5, 0, 2]),
        (MONTHS, {"end": "2024-04-01"}, "2024-01-01", [0, 31, 60, 91], [5, 0, 2]),
        (
            MONTHS,
            {"start": "2024-01-11", "end": "2024-03-10"},
            "2024-01-11",
            [0, 21, 50, 60],
            [5, 0, 2],
        ),
        (MONTHS, {"start": "2024-02", "end": "Feb 2024"}, "2024-02-01", [0, 29], [0]),
        (
            MONTHS,
            {"end": "2024-05", "skipped": "zero"},
            "2024-01-01",
            [0, 31, 60, 91, 121, 152],
            [5, 0, 2, 0, 0],
        ),
        (WEEKS, {"start": 1, "end": 3, "label": "end"}, None, None, "--label start"),
        (WEEKS, {"start": 2, "end": 3}, None, [2, 3], [2]),
        (WEEKS, {"end": 6, "skipped": "zero"}, None, range(7), [5, 0, 2, 7, 0, 0]),
        (WEEKS, {"start": 2.5}, None, None, "within the period from 2 to 3"),
        (WEEKS, {"start": 7}, None, None, "No period"),
        (WEEKS, {"end": "2024-01-01"}, None, None, "both be dates"),
        (WEEKS, {"end": 1e12}, None, None, "over 5,000,000 periods"),
        (WEEKS, {"skipped": "none"}, None, None, "Choose from: unobserved"),
        (MONTHS, {"end": "2024-05"}, None, None, "2 months.*--skipped unobserved"),
        (MONTHS, {"label": "end"}, None, None, "names whole periods"),
        ({"week": [0, 1, 2], "count": [5, 0, 2]}, {}, None, [0, 1, 2, 3], [5, 0, 2]),
        (
            {"T": [0.1, 0.2, 0.4], "FC": [5, 0, 2]},
            {"skipped": "zero"},
            None,
            [0, 0.1, 0.2, 0.3, 0.4],
            [5, 0, 0, 2],
        ),
        (
            {"year": [1851, 1852, 1853, 1854], "count": [4, 5, 0, 1]},
            {"end": 1854},
            None,
            range(1851, 1856),
            [4, 5, 0, 1],
        ),
        (
            {"year": [2023, 2024], "quarter": [4, 1], "count": [3, 1]},
            {},
            "2023-10-01",
            [0, 92, 183],
            [3, 1],
        ),
        ({"week": ["202352", "202401"], "count": [3, 1]}, {}, "2023-12-25", [0, 7, 14], [3, 1]),
        ({"week": [3, 2, 1], "cumulative failures": [7, 5, 5]}, {}, None, [0, 1, 2, 3], [5, 0, 2]),
        (
            {"week": [1, 2, 3], "cumulative failures": [5, 4, 7]},
            {},
            None,
            None,
            "line 2.*--no-cumulative",
        ),
    ],
)
def test_the_periods_or_the_refusal(columns, options, origin, edges, counts):
    if edges is None:
        with pytest.raises(InputError, match=counts):
            read(columns, **options)
        return
    data = read(columns, **options)
    np.testing.assert_allclose(data.edges, edges, atol=1e-12)
    assert (data.counts.tolist(), data.origin) == (counts, origin and np.datetime64(origin))


def test_a_window_says_what_it_leaves_out():
    assert "leave out 3 periods, with 12 failures" in " ".join(read(WEEKS, start=2, end=3).notes)


def test_counts_in_python_still_take_the_ends_of_periods():
    assert str(Counts([5, 3], ["2024-03-01", "2024-03-02"]).origin)[:10] == "2024-02-29"


def test_a_count_that_covers_a_missed_reading_is_kept_so():
    data = read({"week": [1, 2, 3, 6, 7, 8], "failures": [20, 22, 17, 63, 19, 21]})
    assert (data.exposures.tolist(), len(data.warnings)) == ([1, 1, 1, 3, 1, 1], 1)


@pytest.mark.parametrize(("skipped", "exposures"), [("zero", [2, 2, 2]), ("unobserved", [2, 1, 1])])
def test_a_period_that_one_unit_skips(skipped, exposures):
    table = {"unit": list("AABB"), "week": [1, 3, 1, 2], "count": [2, 1, 0, 4]}
    assert read(table, skipped=skipped).exposures.tolist() == exposures


def test_a_horizon_after_daily_counts_covers_its_day_as_their_dates_do():
    data = read({"date": ["2024-03-01", "2024-03-02"], "failures": [5, 3]})
    assert data.time_until("2024-03-12") == 10


def test_inspections_that_grow_further_apart_cover_the_time_between():
    data = read({"T": [100, 200, 300, 500, 700, 1000], "FC": [20, 18, 15, 12, 7, 4]})
    assert data.exposures.tolist() == [100, 100, 100, 200, 200, 300]


def test_an_end_at_the_last_label_keeps_that_row_whole():
    firsts = {"date": ["2024-01-01", "2024-02-01"], "failures": [5, 3]}
    assert read(firsts, end="2024-02-01").edges.tolist() == [0, 31, 60]
