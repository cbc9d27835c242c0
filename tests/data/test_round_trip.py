"""Random data of each kind, written in each layout, never come back as other data in silence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpjax import Counts, Events, Fleet, Lifetimes, Measurements
from tests.data.asking import read_asking

DAY = np.timedelta64(1, "D")

# A layout gives the data, its columns, the flags that no file could show, and all else that is
# true. It calls each column by one of these keys, which then gets a name in some language.
NAMES = {
    "time": ["time", "Hours", "Zeit", "x"],
    "date": ["date", "Timestamp", "Datum", "когда"],
    "gap": ["gap", "TBF", "Abstand", "days"],
    "week": ["week", "period", "Woche", "t"],
    "year": ["Year", "year", "Jahr", "año"],
    "count": ["failures", "defects", "Anzahl", "y"],
    "total": ["cumulative failures", "Total failures", "Summe", "found"],
    "unit": ["unit", "machineID", "Anlage", "tag"],
    "event": ["event", "dead", "Ausfall", "status"],
    "entry": ["entry", "start", "Beginn", "from"],
    "size": ["count", "qty", "Stück", "how many"],
    "exposure": ["unit_days", "km", "Betriebsstunden", "size"],
    "value": ["wear", "reading", "Dicke", "v"],
    "cost": ["cost", "Downtime (h)", "Kosten", "z"],
    "remark": ["remark", "note", "Bemerkung", "text"],
}
LAYOUTS = []


def layout(function):
    LAYOUTS.append(function)
    return function


def some_day(rng):
    return np.datetime64("2015-01-01") + rng.integers(3000) * DAY


def some_gaps(rng, size=None):
    return 1.0 + rng.exponential(rng.choice([8, 60, 900]), size or rng.integers(12, 60)).round()


def some_counts(rng, size=None):
    size = size or rng.integers(12, 60)
    levels = rng.choice([0.8, 3, 12, 80]) * rng.choice([1, 1, 0.3, 3], 2)
    counts = rng.poisson(np.where(np.arange(size) < size // 2, *levels))
    counts[[0, -1]] += 2
    return counts


def some_units(rng, size):
    return np.array([f"{rng.choice(['P', 'SN-', 'rig '])}{i + 1}" for i in range(size)])


def flags(rng, is_failure):
    yes, no = [("1", "0"), ("TRUE", "FALSE"), ("failed", "running"), ("ja", "nein")][
        rng.integers(4)
    ]
    return np.where(is_failure, yes, no), {"event": "event", "failed": yes}


@layout
def failure_times(rng):
    times = np.cumsum(some_gaps(rng))
    columns = {"time": times, "cost": rng.integers(1, 500, len(times))}
    return Events(times), columns, {}, {"time": "time"}


@layout
def gaps_between_failures(rng):
    gaps = some_gaps(rng)
    return Events(np.cumsum(gaps)), {"gap": gaps}, {}, {"gaps": "gap"}


@layout
def gaps_under_the_name_of_times(rng):
    gaps = some_gaps(rng)
    return Events(np.cumsum(gaps)), {"time": gaps}, {}, {"gaps": "time"}


@layout
def times_and_a_last_row_for_the_end(rng):
    times = np.cumsum(some_gaps(rng))
    labels, answers = flags(rng, times < times[-1])
    return (
        Events(times[:-1], times[-1]),
        {"time": times, "event": labels},
        {},
        {"time": "time"} | answers,
    )


@layout
def dates_with_costs_and_remarks(rng):
    start = some_day(rng)
    dates = start + (np.cumsum(some_gaps(rng) // 4).astype(int) + 1) * DAY
    form = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d"])
    columns = {
        "date": pd.DatetimeIndex(dates).strftime(str(form)),
        "cost": rng.integers(1, 500, len(dates)),
        "remark": rng.choice(["seal", "valve", "worn out"], len(dates)),
    }
    answers = {"time": "date", "day_first": form.startswith("%d"), "kind": "events"}
    return Events(dates, start=start), columns, {"start": str(start)}, answers


@layout
def time_stamps(rng):
    seconds = some_day(rng) + np.cumsum(some_gaps(rng) * 1009).astype("m8[s]")
    in_utc = pd.DatetimeIndex(seconds, tz="UTC")
    spellings = [
        seconds.astype(int),
        seconds.astype(int) * 1000,
        in_utc.strftime("%Y-%m-%dT%H:%M:%SZ"),
        in_utc.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M:%S UTC%z"),
        in_utc.tz_convert("America/St_Johns").astype(str),
    ]
    return Events(seconds), {"date": spellings[rng.integers(5)]}, {}, {}


def _fleet(rng):
    units = some_units(rng, rng.integers(3, 7))
    return {unit: np.cumsum(some_gaps(rng, rng.integers(3, 9))) for unit in units}


def _rows(systems):
    units = np.repeat(list(systems), [len(x) for x in systems.values()])
    return units, np.concatenate(list(systems.values()))


@layout
def fleet_by_age(rng):
    units, ages = _rows(systems := _fleet(rng))
    labels, answers = flags(rng, np.append(units[1:] == units[:-1], False))
    truth = Fleet({unit: Events(x[:-1], x[-1]) for unit, x in systems.items()})
    return (
        truth,
        {"unit": units, "time": ages, "event": labels},
        {},
        {"unit": "unit", "time": "time"} | answers,
    )


@layout
def fleet_with_dates_of_entry(rng):
    start, (units, days) = some_day(rng), _rows(systems := _fleet(rng))
    ages = {unit: int(rng.integers(1, 2000)) for unit in systems}
    span = int(days.max()) + 5
    truth = Fleet({x: Events(ages[x] + systems[x], ages[x] + span, start=ages[x]) for x in systems})
    columns = {
        "unit": units,
        "entry": [start - ages[x] * DAY for x in units],
        "date": start + days.astype(int) * DAY,
    }
    window = {"start": str(start), "end": str(start + span * DAY)}
    return truth, columns, window, {"time": "date", "unit": "unit", "entry": "entry"}


@layout
def counts_by_number(rng):
    counts, first = some_counts(rng), rng.choice([1, 1, 18])
    weeks = first + np.arange(len(counts))
    answers = {"count": "count", "time": "week", "start": first - 1, "cumulative": False}
    return Counts(counts, weeks, start=first - 1), {"week": weeks, "count": counts}, {}, answers


@layout
def running_totals(rng):
    counts = some_counts(rng)
    columns = {"week": np.arange(len(counts)) + 1, "total": np.cumsum(counts)}
    return Counts(counts), columns, {}, {"count": "total", "time": "week", "cumulative": True}


@layout
def counts_by_calendar(rng):
    counts = some_counts(rng)
    frequency, form = [
        ("D", "%Y-%m-%d"), ("M", "%Y-%m-01"), ("M", "%Y-%m"), ("M", "%b %Y"), ("M", "%Y%m"),
        ("Q", "%YQ%q"), ("Q", "Q%q %Y"), ("W", "%G-W%V"), ("W", None),
    ][rng.integers(9)]  # fmt: skip
    index = pd.period_range(str(some_day(rng)), periods=len(counts), freq=frequency)
    truth = Counts(counts, (index + 1).start_time, start=index[0].start_time)
    labels = (
        index.astype(str)
        if form is None
        else (index.start_time if frequency == "W" else index).strftime(form)
    )
    order = slice(None, None, rng.choice([1, -1]))
    return truth, {"date": labels[order], "count": counts[order]}, {}, {"count": "count"}


@layout
def counts_by_the_last_day_of_a_week(rng):
    counts = some_counts(rng)
    ends = some_day(rng) + 7 * np.arange(len(counts)) * DAY
    return Counts(counts, ends), {"date": ends, "count": counts}, {}, {"count": "count"}


@layout
def counts_by_year_and_week(rng):
    counts = some_counts(rng, 60)
    index = pd.period_range(str(some_day(rng)), periods=60, freq="W")
    parts = index.start_time.isocalendar()
    columns = {"year": parts.year.to_numpy(), "week": parts.week.to_numpy(), "count": counts}
    truth = Counts(counts, (index + 1).start_time, start=index[0].start_time)
    return truth, columns, {}, {"count": "count"}


@layout
def counts_with_zeros_left_out(rng):
    counts = some_counts(rng)
    counts[rng.integers(2, len(counts) - 2)] = 0
    days = some_day(rng) + np.arange(len(counts)) * DAY
    columns = {"date": days[counts > 0], "count": counts[counts > 0]}
    return (
        Counts(counts, days + DAY, start=days[0]),
        columns,
        {},
        {"count": "count", "skipped": "zero"},
    )


@layout
def counts_with_blanks_for_zeros(rng):
    counts = rng.poisson(rng.choice([0.8, 2]), 30)
    counts[[0, -1]] += 2
    columns = {"week": np.arange(30) + 1, "count": np.where(counts, counts.astype(str), "")}
    return Counts(counts), columns, {}, {"count": "count", "time": "week", "skipped": "zero"}


@layout
def counts_with_an_outage(rng):
    counts = some_counts(rng)
    weeks, is_seen = np.arange(len(counts)) + 1, np.ones(len(counts), bool)
    is_seen[(first := rng.integers(2, len(counts) - 6)) : first + rng.integers(1, 5)] = False
    columns = {"week": weeks[is_seen], "count": counts[is_seen]}
    if rng.integers(2):
        columns = {"week": weeks, "count": np.where(is_seen, counts.astype(str), "")}
    answers = {"count": "count", "time": "week", "skipped": "unobserved"}
    return Counts(counts * is_seen, exposure=1.0 * is_seen), columns, {}, answers


@layout
def counts_with_an_exposure(rng):
    counts = some_counts(rng)
    exposure = np.cumsum(rng.integers(1, 900, len(counts))) + 1000
    columns = {"week": np.arange(len(counts)) + 1, "count": counts, "exposure": exposure}
    answers = {"count": "count", "time": "week", "exposure": "exposure"}
    return Counts(counts, exposure=exposure), columns, {}, answers


@layout
def counts_by_unit(rng):
    units, size = some_units(rng, rng.integers(2, 5)), rng.integers(8, 20)
    counts = np.array([some_counts(rng, size) for _ in units])
    weeks = np.tile(np.arange(size) + 1, len(units))
    columns = {"unit": units.repeat(size), "week": weeks, "count": counts.ravel()}
    truth = Counts(counts.sum(axis=0), exposure=np.full(size, len(units)))
    return truth, columns, {}, {"count": "count", "time": "week", "unit": "unit"}


def _lives(rng):
    ages = some_gaps(rng)
    is_failure = rng.random(len(ages)) < 0.6
    is_failure[:4] = True, False, False, True
    return ages, is_failure


@layout
def censored_lifetimes(rng):
    ages, is_failure = _lives(rng)
    labels, answers = flags(rng, is_failure)
    columns = {"unit": some_units(rng, len(ages)), "time": ages, "event": labels}
    kind = {"kind": "lifetimes"}
    options = kind if rng.integers(2) else {}
    return Lifetimes(ages, is_failure), columns, options, kind | {"time": "time"} | answers


@layout
def lifetimes_with_late_entry(rng):
    ages, is_failure = _lives(rng)
    entry = rng.integers(0, 3 * ages.mean(), len(ages))
    labels, answers = flags(rng, is_failure)
    columns = {"entry": entry, "time": entry + ages, "event": labels}
    answers = {"time": "time", "entry": "entry"} | answers
    return Lifetimes(entry + ages, is_failure, entry=entry), columns, {"kind": "lifetimes"}, answers


@layout
def grouped_lifetimes(rng):
    ages, is_failure = _lives(rng)
    ages, size = (
        np.cumsum(ages),
        np.where(is_failure, rng.geometric(0.6, len(ages)), rng.integers(1, 400, len(ages))),
    )
    size[0] = 1
    labels, answers = flags(rng, is_failure)
    columns = {"time": ages, "event": labels, "size": size}
    answers = {"time": "time", "count": "size"} | answers
    return Lifetimes(ages, is_failure, count=size), columns, {"kind": "lifetimes"}, answers


@layout
def lifetimes_from_dates(rng):
    ages, is_failure = _lives(rng)
    installed = some_day(rng) + rng.integers(0, 400, len(ages)) * DAY
    failed = installed + ages.astype(int) * DAY
    end = failed.max() + 3 * DAY
    columns = {"entry": installed, "date": np.where(is_failure, failed.astype(str), "")}
    truth = Lifetimes(np.where(is_failure, ages, (end - installed) / DAY), is_failure)
    return (
        truth,
        columns,
        {"kind": "lifetimes", "end": str(end)},
        {"time": "date", "entry": "entry"},
    )


@layout
def a_row_for_each_unit_and_day(rng):
    units = some_units(rng, rng.integers(4, 12))
    days, entry = rng.integers(3, 15, len(units)), rng.integers(0, 9000, len(units))
    is_failure = rng.random(len(units)) < 0.5
    is_failure[0] = True
    day = np.concatenate([np.arange(n) for n in days])
    labels, answers = flags(rng, is_failure.repeat(days) & (day == days.repeat(days) - 1))
    columns = {
        "date": some_day(rng) + day * DAY,
        "unit": units.repeat(days),
        "time": entry.repeat(days) + 24 * day,
        "event": labels,
    }
    truth = Lifetimes(entry + 24 * days, is_failure, entry=entry)
    return truth, columns, {"kind": "lifetimes"}, {"time": "time"} | answers | {"unit": "unit"}


@layout
def measurements(rng):
    size = rng.integers(12, 60)
    values = rng.normal(rng.choice([0, 20, 900]), rng.choice([1, 5, 100]), size).round(
        rng.choice([0, 2])
    )
    times = [np.arange(size) + 1, np.arange(size) + 1900, some_day(rng) + np.arange(size) * DAY][
        rng.integers(3)
    ]
    key = "date" if times.dtype.kind == "M" else "time"
    return (
        Measurements(values, times),
        {key: times, "value": values},
        {},
        {"value": "value", "time": key},
    )


def write_and_read(make, seed, path):
    rng = np.random.default_rng(seed)
    truth, columns, options, answers = make(rng)
    names = {key: str(rng.choice(NAMES[key])) for key in columns}
    table = pd.DataFrame({names[key]: columns[key] for key in rng.permutation(list(columns))})
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
    table.to_csv(path, sep=separator, decimal=decimal, index=False, float_format="%.12g")
    answers = {flag: names.get(x, x) for flag, x in answers.items() if flag not in options}
    return read_asking(path if rng.integers(4) else table, truth, options, answers)


@pytest.mark.parametrize("make", LAYOUTS, ids=lambda make: make.__name__)
@given(seed=st.integers(0, 2**32))
@settings(max_examples=40)
def test_the_same_data_come_back_or_a_message_names_the_flag(tmp_path_factory, make, seed):
    assert write_and_read(make, seed, tmp_path_factory.getbasetemp() / "round_trip.csv") <= 4
