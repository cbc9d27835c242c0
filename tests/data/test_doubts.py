"""A second reading is warned of where there is one, and only there."""

import io

import numpy as np
import pytest

import cpjax
from cpjax import InputError, read
from cpjax.data import BUNDLED

RNG = np.random.default_rng(0)
DATES = np.datetime64("2024-01-01") + np.cumsum(RNG.integers(1, 40, 30)).astype("m8[D]")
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


def from_text(text, **options):
    return read(io.StringIO(text.replace(" ", "\n").replace("~", " ")), **options)


QUARTERS = " ".join(f"{y},Q{q},{q + y % 3}" for y in (2022, 2023) for q in (1, 2, 3, 4))
YEARS = " ".join(f"{2010 + i},{x}" for i, x in enumerate([0, 2, 3, 4, 1, 6]))
LIFE = {"kind": "lifetimes"}


@pytest.mark.parametrize(
    ("text", "options", "shown"),
    [
        (
            "unit,date A,2024-01-01 A,2024-01-05 B,2024-01-03",
            {"end": "2024-01-09"},
            "1 failure in 2 systems",
        ),
        ("time,failures 120,1 340,2 415,4 801,1 990,2", {}, "5 periods from 0 to 990"),
        (
            "date,incidents " + " ".join(f"2024-01-0{x},0" for x in range(1, 8)),
            {},
            "0 failures in 7",
        ),
        (
            f"year,failures {YEARS}",
            {"start": 2012, "end": 2013},
            "7 failures in 2 periods from 2012",
        ),
        (f"year,part,failures {QUARTERS}", {}, "8 periods from 2022-01-01"),
        ("year,m,failures 2023,Dec,4 2024,Jan,1", {}, "2 periods from 2023-12-01"),
        ("month,failures 10,9 11,8 12,9 1,2 2,0 3,2", {}, "6 periods from 9 to 15"),
        ("unit,week,cfc A,1,2 A,2,3 B,1,4 B,2,9", {}, "12 failures in 2 periods"),
        ("time,status 9,F 4,S 7,F 2,S 8,F 3,F", {}, "4 failures and 2 censored"),
        ("hours,failures,suspensions 10,2,0 20,3,5 30,0,70", LIFE, "5 failures and 75 censored"),
        (
            "hours,mode 10,wear 20, 30,crack",
            LIFE | {"event": "mode", "failed": "wear,crack"},
            "2 failures and 1",
        ),
        ("n,hours 1,5 2,9 3,4 4,7 5,8 6,3", LIFE, "6 failures"),
        (
            "installed,failed 2024-01-01,2024-01-09 2024-01-02,",
            LIFE | {"end": "2024-02-01"},
            "1 failure and 1",
        ),
        ("unit,time,until A,3,9 A,5,9 B,2,7", {"end": "until"}, "ages from 0 to 9"),
        ("FN,IF,FT 1,3,3 2,8,11 3,4,15 4,7,22 5,3,25 6,8,33", {}, "6 failures"),
    ],
)
def test_tables_with_one_plain_reading(text, options, shown):
    data = from_text(text, **options)
    assert shown in str(data)
    assert data.warnings == ()


@pytest.mark.parametrize(
    ("text", "options", "wanted"),
    [
        (
            "date,hour,failures "
            + " ".join(f"2024-01-0{d},{h},{h + d % 2}" for d in (1, 2) for h in (2, 3)),
            {},
            "--unit 'hour'",
        ),
        ("unit,week,failures A,1,2 A,2,3 A,3,5 B,1,4 B,2,9 B,3,9", {}, "--cumulative"),
        ("week,found~to~date 1,2 2,3 3,9", {"count": "found to date"}, "--no-cumulative"),
        ("week,failures,units 1,4,3 2,1,4 3,6,5 4,2,6", {}, "--exposure 'units'"),
        (
            "stress,hours,status "
            + " ".join(f"{s},{h}00,S" for s in ("low", "high") for h in range(1, 6)),
            LIFE,
            "--unit 'stress'",
        ),
        ("day,duration " + " ".join(f"2024-01-0{x},{x % 3}.5" for x in range(1, 8)), {}, "--value"),
        ("time,failure 1,1 2,1 3,1 4,1 5,1 6,0", {}, "--count 'failure'"),
        ("a,suspensions 100,300 250,410 300,500", LIFE | {"time": "a"}, "like 90+"),
        ("start,duration,event 0,300,1 10,120,1 20,90,0", LIFE, "--entry 'start'"),
        ("hours,reason 10,worn~out 20,still~running 30,removed", LIFE, "--event 'reason'"),
        ("hours,state,freq 10,F,5 20,F,8 30,S,160", LIFE, "--count 'freq'"),
        ("unit,time,until A,3,9 A,5,9 B,2,7", {}, "--end 'until'"),
        ("revolutions 1100000000 1200000000 1250000000 1300000000", {}, "could be Unix times"),
    ],
)
def test_tables_with_two(text, options, wanted):
    assert [wanted in warning for warning in from_text(text, **options).warnings] == [True]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "site,week,failures x,1,9 y,1,8 z,1,17 x,2,3 y,2,4 z,2,7",
            {"unit": "site"},
            "'z' is the sum",
        ),
        ("day,failures Jan~15,4 Jan~16,2 Jan~17,7", {}, "labels of periods"),
        ("week,failures,on 1,4,2024-01-01", {"exposure": "on"}, "needs numbers"),
        ("time 2024-01-01~10:00~EST 2024-01-02~09:00~EST", {"end": "2024-01-03T16:00Z"}, "no zone"),
        ("gap 1704067200", {"start": "2023-12-01"}, "too long"),
        ("x", LIFE, "No unit"),
    ],
)
def test_tables_with_none(text, options, message):
    with pytest.raises(InputError, match=message):
        from_text(text, **options)
