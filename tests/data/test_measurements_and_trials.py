import numpy as np
import pytest

from cpjax import Counts, InputError, Measurements, read


def test_measurements_are_sorted_with_a_note_and_change_only_between_distinct_times():
    data = Measurements([3, 1, 2, 4], [30, 10, 10, 70])
    assert (data.values.tolist(), "sorted" in data.notes[0]) == ([1, 2, 3, 4], True)
    assert data.boundaries().tolist() == [0, 20, 50, 90]
    assert data.show_change(50) == "Between 30 and 70"


@pytest.mark.parametrize(
    "data",
    [
        Measurements([0.5, -2, 7], ["2024-01-01", "2024-01-03", "2024-02-01T12:00"], name="drift"),
        Counts([1, 0, 2], [3, 1, 2], trials=[4, 0, 9]),
    ],
)
def test_the_arrays_and_the_description_restore_the_data(data):
    restored = type(data).restore(data.arrays(), data.describe())
    assert (str(restored), restored.fingerprint()) == (str(data), data.fingerprint())


def test_trials_stay_with_their_periods_and_tell_data_sets_apart():
    data = Counts([1, 0, 2], [3, 1, 2], trials=[4, 0, 9])
    assert (data.counts.tolist(), data.trials.tolist()) == ([0, 2, 1], [0, 9, 4])
    assert data.fingerprint() != Counts(data.counts).fingerprint()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Measurements([1.0]), "two or more different times"),
        (lambda: Measurements([1, 2], [5, 5]), "two or more different times"),
        (lambda: Measurements([1, np.nan, 2]), r"values\[1\] is nan"),
        (lambda: Measurements([1, 2], [1, 2, 3]), "values has 2 rows, but times has 3"),
        (lambda: Counts([3, 1], trials=[2, 5]), r"count\[0\] is 3: that is more than"),
        (lambda: Counts([1, 1], trials=[2, 2.5]), r"trials\[1\] is 2.5"),
        (lambda: Counts([1, 1], trials=[2]), "trials has 1 rows, but count has 2"),
        (lambda: read({"a": [1, 2], "b": [3, 4]}, kind="measurements"), "--value"),
        (lambda: read({"t": [1, 2], "x": [1.5, None]}, value="x"), "'x'"),
        (lambda: read({"x": [1, 2]}, value="x", end=9), "--end is for events or fleet"),
        (lambda: read({"x": [1, 2]}, kind="lifetimes", value="x"), "--value is for measurements"),
        (lambda: read({"bad": [1, 9], "n": [5, 5]}, count="bad", trials="n"), "row 2.*more than"),
    ],
)
def test_bad_values_are_refused_by_their_place(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("columns", "options", "times"),
    [
        ({"year": [1990, 1995], "x": [4, -2]}, {"value": "x"}, [1990, 1995]),
        ({"x": [4, -2], "taken": ["2024-01-01", "2024-01-11"]}, {"value": "x"}, [0, 10]),
        ({"month": ["2024-01", "2024-03"], "x": [4, -2]}, {"kind": "measurements"}, [0, 60]),
        ({"index": [0, 1], "x": [4, -2]}, {"value": "x"}, [0, 1]),
        ({"rig": [7, 9], "x": [4, -2]}, {"value": "x", "time": "rig"}, [7, 9]),
        ({"rig": [7, 9], "x": [4, -2]}, {"value": "x"}, [1, 2]),
        ({"hours": [4, -2]}, {"kind": "measurements"}, [1, 2]),
    ],
)
def test_the_reader_finds_the_times_of_measurements(columns, options, times):
    data = read(columns, **options)
    assert (data.values.tolist(), data.times.tolist()) == ([4, -2], times)


def test_the_reader_takes_trials_beside_counts():
    data = read({"week": [1, 2], "tested": [50, 40], "failures": [3, 0]}, trials="tested")
    assert str(data) == "3 failures among 90 trials in 2 periods from 0 to 2"
