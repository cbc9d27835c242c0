"""A second reading is warned of where there is one, and only there."""

import numpy as np
import pytest

import cpjax
from cpjax import InputError, read
from cpjax.data import BUNDLED

RNG = np.random.default_rng(0)
DATES = np.datetime64("2024-01-01") + np.cumsum(RNG.integers(1, 40, 30))
AGES = RNG.exponential(500, 30).round() + 1


@pytest.mark.parametrize("name", BUNDLED)
def test_no_bundled_data_set_is_in_doubt(name):
    assert cpjax.load(name).warnings == ()


@pytest.mark.parametrize(
    "spare",
    [
        {"cost": RNG.integers(1, 900, 30)},
        {"Kosten": RNG.integers(1, 900, 30)},
        {"Downtime (h)": RNG.geometric(0.5, 30)},
        {"ticket": 4000 + np.arange(30), "priority": RNG.integers(1, 4, 30)},
        {"error code": RNG.choice(["E101", "E7"], 30), "planned": RNG.choice(["yes", "no"], 30)},
        {"failures": RNG.choice(["seal", "valve"], 30)},
    ],
)
def test_a_log_with_other_columns_is_still_a_log(spare):
    data = read({"date": DATES} | spare)
    assert (data.kind, len(data), data.warnings) == ("events", 29, ())


@pytest.mark.parametrize(
    ("spare", "options", "wanted"),
    [
        ({"kaputt": np.arange(30) % 2}, {"kind": "lifetimes"}, "--event 'kaputt'"),
        ({"ab": (AGES * RNG.random(30)).round()}, {"kind": "lifetimes"}, "--entry 'ab'"),
        (
            {"it's $HOME": [f"P{i % 9}" for i in range(30)]},
            {"kind": "lifetimes"},
            "--unit 'it'\\''s $HOME'",
        ),
    ],
)
def test_a_doubt_names_its_column_and_ignore_ends_it(spare, options, wanted):
    doubted = read({"time": AGES} | spare, **options)
    settled = read({"time": AGES} | spare, **options, ignore=list(spare))
    assert [wanted in warning for warning in doubted.warnings] == [True]
    assert (settled.warnings, settled.fingerprint()) == ((), doubted.fingerprint())
    assert type(doubted).restore(doubted.arrays(), doubted.describe()).warnings == doubted.warnings


def test_survivors_that_share_the_last_age_are_censored_under_any_name():
    table = {"Stunden": [12, 90, 40, 90, 90], "Zustand": list("xyxyy")}
    assert read(table, kind="lifetimes").event.tolist() == [1, 0, 1, 0, 0]


def test_lifetimes_from_dates_with_a_late_log_and_ends_of_their_own():
    table = {
        "in": ["2020-01-01", "2020-01-21", "2020-01-01"],
        "failed on": ["2020-01-31", None, None],
        "last seen": [None, "2020-02-10", "2020-01-16"],
    }
    columns = {"time": "failed on", "entry": "in", "start": "2020-01-11"}
    data = read(table, **columns, end="last seen")
    assert (data.times.tolist(), data.entry.tolist()) == ([30, 20, 15], [10, 0, 10])
    assert "--end 'last seen'" in read(table, **columns, end="2020-03-01").warnings[0]


def test_a_system_with_no_failure_may_have_a_blank_time():
    fleet = read({"unit": ["A", "A", "B"], "time": [3, 8, None]}, end=10)
    assert (len(fleet), fleet.exposure) == (2, 20)


def test_no_flag_is_dropped_in_silence():
    notes = read({"time": [1, 3]}, sheet="a", encoding="cp1251", day_first=True).notes
    for flag in ("--sheet", "--encoding", "--day-first"):
        assert any(flag in note and "no effect" in note for note in notes)
    fleet = {"unit": ["A", "A", "B"], "time": [3, 8, 5], "event": [1, 0, 0], "entry": [0, 0, 2]}
    assert "--end does not apply" in read(fleet, end=6).warnings[0]
    assert read(fleet, start=1).starts.tolist() == [1, 2]
    with pytest.raises(InputError, match="both to --ignore and to --time"):
        read({"time": [1, 3]}, time="time", ignore="time")
