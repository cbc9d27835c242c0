import pytest

import cpjax
from cpjax import InputError, Lifetimes


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"times": [3, -1]}, r"times\[1\] is -1: a lifetime cannot be negative"),
        ({"times": [0, 1]}, r"times\[0\] is 0: a failure must come after age 0"),
        ({"times": [3, 4], "count": [1, 0.5]}, r"count\[1\]"),
        ({"times": [3, 4], "entry": [5, 0]}, r"entry\[0\]"),
        ({"times": [3, 4], "event": [1, 2]}, r"event\[1\]"),
        ({"times": [3, 4], "covariates": {"load": [1]}}, "load has 1 rows"),
        ({"times": []}, "No unit was observed"),
    ],
)
def test_bad_rows_are_refused_by_number(columns, message):
    with pytest.raises(InputError, match=message):
        Lifetimes(**columns)


def read(tmp_path, text, **options):
    (tmp_path / "units.csv").write_text(text)
    return cpjax.read(tmp_path / "units.csv", kind="lifetimes", **options)


def test_a_file_gives_counts_entries_and_covariates(tmp_path):
    text = "id,Hours,event,count,entry,volts\n7,90,0,4000000000,10,5\n8,12,1,2,0,6\n"
    data = read(tmp_path, text, covariates=["VOLTS"])
    assert (len(data), data.num_failures, data.num_censored) == (2, 2, 4_000_000_000)
    assert (data.exposure, data.covariates["volts"].tolist()) == (320_000_000_024, [5, 6])
    assert data.notes == ("Read 'volts', 'count', 'entry', 'event', 'Hours', and not 'id'.",)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,event\n5,1\n\n-2,1\n", {}, r"line 4: 'time' \(row 2\) is -2"),
        ("time,status\n5,1\n6,0\n", {}, "--failed"),
        ("time,censored\n5,TRUE\n6,TRUE\n", {}, "--failed"),
        ("a,b\n5,1\n", {}, "--time"),
        ("time,arm\n5,x\n", {"covariates": "arm"}, "from 2 to 20 labels"),
        ("time\n5\n", {"end": 9}, "--end is for events"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)


def test_a_test_with_no_failures_can_say_so(tmp_path):
    assert read(tmp_path, "time,status\n5,0\n6,0\n", event="status", failed=1).num_censored == 2
