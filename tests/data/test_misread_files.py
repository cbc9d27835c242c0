"""Layouts that people bring, each of which was once misread or refused. All files are synthetic."""

import io
import os
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import cpjax
from cpjax import Counts, Events, InputError, Lifetimes, read
from tests.data.asking import is_same
from tests.data.samples import INPUTS, TWO_YEARS, YEAR_2015, given


def frame(name):
    return pd.read_csv(INPUTS / f"{name}.csv")


def asks(data, *words):
    return any(all(word in warning for word in words) for warning in data.warnings)


def rate(counts, rows):
    return counts.counts[rows].sum() / counts.exposures[rows].sum()


def test_a_fleet_ages_from_commissioning_and_is_observed_from_the_start():
    columns = {"time": "event_start", "unit": "site", "entry": "commissioned"}
    fleet = given("commissioned_before_log", **columns, **TWO_YEARS)
    assert (len(fleet), fleet.exposure, fleet.warnings) == (69, 12 * 731, ())
    assert fleet.starts[0] == (pd.Timestamp("2016-01-01") - pd.Timestamp("2013-07-31")).days
    assert round(365.25 * len(fleet) / fleet.exposure, 1) == 2.9
    assert asks(given("commissioned_before_log", **columns), "--start")
    with pytest.raises(InputError, match=r"'P0'.*before the start.*earlier --start"):
        given("commissioned_before_log", **columns, start="2016-11-01")


def test_a_week_number_labels_its_week():
    data = given("weeks_from_18_plain")
    assert is_same(data, given("weeks_from_18_plain", start=17))
    assert (data.edges[:2].tolist(), data.warnings) == ([17, 18], ())


def test_blank_and_skipped_weeks_are_unobserved_unless_the_user_says_otherwise():
    blank, skipped = given("counts_with_outage"), given("counts_outage_rows_removed")
    assert (np.flatnonzero(blank.exposures == 0) + 1).tolist() == list(range(16, 24))
    assert is_same(skipped, blank)
    assert asks(skipped, "'week'", "after 15", "--skipped unobserved", "--skipped zero")
    for name in ("counts_with_outage", "counts_outage_rows_removed"):
        zeros = given(name, skipped="zero")
        assert (zeros.exposure, len(zeros.counts), zeros.warnings) == (40, 40, ())
    assert given("counts_outage_rows_removed", skipped="merged").lengths.max() == 9


@pytest.mark.parametrize("skipped", [None, "zero"])
def test_skipped_days_are_zeros_until_the_end(skipped):
    data = given("zero_days_omitted", end="2024-04-29", skipped=skipped)
    assert (data.exposures.tolist(), data.counts[39], data.counts[40:].sum()) == ([1] * 60, 2, 0)
    assert asks(data, "--skipped") == (skipped is None)


@pytest.mark.parametrize("name", ["epoch_seconds", "epoch_created"])
@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_are_dates(name, per_second):
    table = frame(name)
    truth = Events(pd.to_datetime(table.iloc[:, 0], unit="s"))
    assert is_same(given(name), truth)
    assert is_same(read((table * per_second).assign(cost=np.arange(len(table)) % 7 + 20)), truth)


def test_a_start_that_is_a_number_keeps_large_times_as_numbers():
    data = given("epoch_created", start=1_700_000_000)
    assert (data.origin, data.times[0]) == (None, 1_700_098_972)


@pytest.mark.parametrize("name", ["defects_per_day", "defects_business_days"])
def test_whole_numbers_beside_even_labels_are_counts(name):
    data = given(name)
    seen = np.flatnonzero(data.exposures)
    assert (data.num_failures, len(seen)) == (205, 30)
    assert rate(data, seen[:15]) > 6 * rate(data, seen[15:])


@pytest.mark.parametrize("count", [None, "failures"])
def test_counts_by_unit_and_month(count):
    data = given("fleet_monthly_counts", unit="unit", time="month", count=count)
    rates = [round(rate(data, rows), 1) for rows in (slice(6), slice(6, None))]
    assert (data.num_failures, rates) == (111, [5.4, 0.7])


@pytest.mark.parametrize("kind", [None, "lifetimes"])
def test_a_column_that_answers_its_own_name_tells_failures(kind):
    data = given("gpu_summary", kind=kind)
    assert (data.num_failures, data.num_censored, data.warnings) == (29, 51, ())
    alive = frame("gpu_summary").assign(alive=lambda x: ~x.dead).drop(columns="dead")
    assert is_same(read(alive, kind=kind), data)


def test_a_start_beside_lifetimes_is_the_age_at_entry():
    table = frame("late_entry_start_stop")
    truth = Lifetimes(table.time, table.event, entry=table.start)
    assert is_same(given("late_entry_start_stop", kind="lifetimes"), truth)


def test_a_row_for_each_drive_and_day_gives_one_lifetime_a_drive():
    with pytest.raises(InputError, match=r"holds the lifetimes.*--time"):
        given("drive_daily_snapshots")
    data = given("drive_daily_snapshots", kind="lifetimes", time="smart_9_raw")
    assert data.entry.tolist() == list(range(8000, 11000, 100))
    assert (data.num_failures, data.exposure) == (10, 270 * 24)
    assert round(data.num_failures / data.exposure, 4) == 1.5e-3


def test_a_varying_column_beside_counts_is_asked_about():
    assert asks(given("exposure_counts"), "--exposure 'drive_days'", "--ignore 'drive_days'")
    assert not given("exposure_counts", ignore="drive_days").warnings
    data = given("exposure_counts", exposure="drive_days")
    rates = [round(365 * rate(data, rows), 3) for rows in (slice(12), slice(12, None))]
    assert (rates, data.warnings) == ([0.101, 0.104], ())


@pytest.mark.parametrize("count", [None, "Total failures"])
def test_a_total_that_may_not_be_a_running_one_is_asked_about(count):
    assert asks(given("total_failures", count=count), "'Total failures'", "--no-cumulative")
    for cumulative, failures in ((False, 18), (True, 8)):
        data = given("total_failures", count=count, cumulative=cumulative)
        assert (data.num_failures, data.warnings) == (failures, ())
    assert read({"month": [1, 2, 3], "Total failures": [4, 1, 2]}).num_failures == 7


def test_an_offset_has_its_sign():
    assert (24 * given("utc_offsets").times).round(9).tolist() == [23, 47]


@pytest.mark.parametrize("machine", ["UTC0", "CST6CDT", "CST-8", "CET-1CEST"])
@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone of the machine cannot be set")
def test_the_name_of_a_zone_means_the_same_on_any_machine(machine, monkeypatch):
    def first_gap(first, second):
        data = read({"time": [f"2024-03-09 12:00 {first}", f"2024-03-10 12:00 {second}"]})
        return str(data.origin)[11:16], round(24 * data.end, 9)

    try:
        with monkeypatch.context() as patch:
            patch.setitem(os.environ, "TZ", machine)
            time.tzset()
            assert first_gap("CST", "CST") == ("12:00", 24)
            assert first_gap("CST", "CDT") == ("18:00", 23)
            assert first_gap("GMT", "UTC") == ("12:00", 24)
            with pytest.raises(InputError, match=r"line 1.*zone CST.*offset"):
                first_gap("CST", "UTC")
    finally:
        time.tzset()


def test_dates_with_a_zone_are_as_without_it():
    plain = {"date": frame("local_dates_with_zone").date.str[:10]}
    for window in ({}, {"start": "2023-01-01", "end": "2023-04-08"}):
        data = given("local_dates_with_zone", **window)
        assert is_same(data, read(plain, **window))
        assert data.is_daily


def test_a_plain_window_is_in_the_zone_of_the_data():
    log = {"time": ["2024-01-01T00:30+01:00", "2024-06-30T23:30+02:00"]}
    data = read(log, start="2024-01-01", end="2024-06-30")
    assert (24 * data.times[0], round(24 * (data.end - data.times[1]), 9)) == (0.5, 0.5)


@pytest.mark.parametrize(
    ("name", "change", "first", "earlier"),
    [
        ("month_start_labels", "2023-10-01", "2023-01-01", "2022-12-01"),
        ("daily_counts", "2024-03-11", "2024-03-01", "2024-02-29"),
    ],
)
def test_a_date_labels_its_own_day_or_month(name, change, first, earlier):
    data = given(name)
    jump = np.argmax(np.diff(np.log(data.counts + 1))) + 1
    assert data.to_number(change) == data.edges[jump]
    assert is_same(given(name, start=first), data)
    # A script that gave the start of a period that ends at the first label keeps its meaning.
    as_ends = given(name, start=earlier)
    assert is_same(as_ends, Counts(frame(name).failures, frame(name).date, start=earlier))
    assert asks(as_ends, "--label start")
    assert not given(name, start=earlier, label="end").warnings


def test_polars_and_arrow_keep_their_names(tmp_path):
    columns = {"gap": [3, 10, 40, 55]}
    parquet.write_table(pa.table(columns), path := tmp_path / "log")
    frames = [pl.DataFrame(columns), pl.LazyFrame(columns), pl.Series("gap", columns["gap"])]
    for source in (*frames, pa.table(columns), pa.record_batch(columns), path):
        assert read(source).end == 108
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_series_from_groupby_holds_counts():
    days = pd.to_datetime(["2024-03-01"] * 3 + ["2024-03-02", "2024-03-05"] * 2)
    sizes = pd.DataFrame({"when": days}).groupby("when").size()
    assert read(sizes, skipped="zero").counts.tolist() == [3, 2, 0, 0, 2]
    assert read(sizes).num_failures == 7


@pytest.mark.parametrize(
    "options", [{"time": "failure_date", "entry": "installed"}, {"kind": "lifetimes"}]
)
def test_lifetimes_from_the_dates_of_installation_and_failure(options):
    data = given("install_removal_dates", end="2024-01-01", **options)
    assert (data.num_failures, data.num_censored, data.times[:3].tolist()) == (
        17,
        23,
        [945, 161, 1170],
    )
    with pytest.raises(InputError, match=r"23 units.*--end"):
        given("install_removal_dates", **options)


def test_a_year_and_a_week_are_consecutive_weeks():
    data = given("year_week")
    assert (data.lengths.tolist(), str(data.origin)[:10]) == ([7] * 55, "2021-05-03")
    assert is_same(given("year_week", time="Week"), data)


def test_an_end_date_covers_its_day():
    window = {"start": "2024-01-01", "end": "2024-12-31"}
    data = given("end_on_last_day", **window)
    assert (len(data), data.end) == (3, 366)
    assert is_same(Events(frame("end_on_last_day").date, **window), data)
    with pytest.raises(InputError, match="past the end"):
        given("end_on_last_day", start="2024-01-01", end="2024-12-31 00:00")


def test_a_date_as_the_horizon_of_a_fleet():
    fleet = given("machine_component_log", unit="machineID", **YEAR_2015)
    assert (len(fleet.systems), fleet.time_until("2016-12-31")) == (15, 365)
    assert type(fleet).restore(fleet.arrays(), fleet.describe()).time_until("2016-12-31") == 365
    assert asks(given("machine_component_log", **YEAR_2015), "--unit 'machineID'")


def test_timedeltas_count_in_days(tmp_path):
    ages = pd.Series(pd.to_timedelta([36, 6, 72], "h"), name="age")
    ages.to_csv(path := tmp_path / "ages.csv", index=False)
    for source in (ages, path, pl.from_pandas(ages), {"age": ages.to_numpy()}):
        assert read(source, kind="lifetimes").times.tolist() == [1.5, 0.25, 3]
    assert read(ages, gaps="age", end=pd.Timedelta(days=5)).end == 5


@pytest.mark.parametrize("frequency", ["h", "D", "W", "W-WED", "M", "Q", "Q-MAR", "Y-JUN"])
def test_pandas_periods_keep_their_bounds(frequency):
    index = pd.period_range("2023-05-17 22:00", periods=5, freq=frequency)
    truth = Counts([4, 0, 2, 7, 1], (index + 1).start_time, start=index[0].start_time)
    assert is_same(read(pd.Series(truth.counts.astype(int), index)), truth)
    assert is_same(read(pd.DataFrame({"period": index, "failures": truth.counts})), truth)


def test_an_open_stream():
    path = INPUTS / "daily_counts.csv"
    with path.open() as text, path.open("rb") as binary:
        for source in (text, binary, io.StringIO("\ufeff" + path.read_text())):
            assert is_same(read(source), read(path))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "options", "change"),
    [
        ("weeks_from_18_plain", {}, None),
        ("counts_outage_rows_removed", {}, None),
        ("defects_per_day", {}, 15),
        ("zero_days_omitted", {"end": "2024-04-29"}, "2024-04-10"),
        ("month_start_labels", {}, "2023-10-01"),
        ("daily_counts", {}, "2024-03-11"),
        ("exposure_counts", {"exposure": "drive_days"}, None),
        ("fleet_monthly_counts", {"unit": "unit", "time": "month"}, 6),
        ("epoch_seconds", {}, None),
        ("late_entry_start_stop", {"kind": "lifetimes"}, None),
        (
            "commissioned_before_log",
            {"time": "event_start", "unit": "site", "entry": "commissioned"} | TWO_YEARS,
            None,
        ),
    ],
)
def test_the_fit_gives_the_right_answer(name, options, change):
    data = given(name, **options)
    result = cpjax.fit("segments", data, intensity="constant").to_dict()
    assert result["likeliest_count"] == (change is not None)
    if change is not None:
        assert result["change_times"][0]["q50"] == data.to_number(change)


@pytest.mark.exhaustive
def test_bunched_weeks_are_warned_of_and_level_under_the_negative_binomial():
    data = given("overdispersed_weeks")
    named = cpjax.fit("segments", data, likelihood="poisson")
    assert asks(named, "bunch", "likelihood=negative_binomial")
    default = cpjax.fit("segments", data).to_dict()
    assert (default["settings"]["likelihood"], default["pattern"]) == (
        "negative_binomial",
        "steady",
    )


@pytest.mark.exhaustive
def test_with_no_failure_the_bound_on_the_mtbf_is_the_classical_one():
    fit = cpjax.fit("segments", given("zero_failures"), intensity="constant", num_changes=0)
    forecast = fit.forecast(level=0.8)
    assert forecast.to_dict()["mtbf"]["low"] <= 7392
    assert "4,343" in str(forecast)


@pytest.mark.exhaustive
def test_a_fleet_is_forecast_to_a_date():
    fleet = given("machine_component_log", unit="machineID", **YEAR_2015)
    fit = cpjax.fit("segments", fleet, intensity="constant")
    assert fit.forecast("2016-12-31").to_dict() == fit.forecast(365).to_dict()


def test_a_spreadsheets_serial_dates():
    counts = {"date": [45352, 45353, 45354], "failures": [5, 3, 1]}
    assert is_same(
        read(counts), Counts([5, 3, 1], [f"2024-03-0{x}" for x in "234"], start="2024-03-01")
    )
    log = {"date": [45352.5, 45360.0416666667]}
    assert asks(read(log), "--start 2024-03-01")
    assert (24 * read(log, start="2024-03-01").times).round(9).tolist() == [12, 193]


def test_other_ways_of_saving_the_same_tables():
    grouped = io.StringIO('week,failures,km\n1,6,"31,000"\n2,11,"28,000"\n3,9,"45,000"\n')
    assert asks(read(grouped), "--exposure 'km'")
    weeks = frame("year_week").rename(columns={"Unnamed: 0": ""})
    for table in (weeks.astype(float), weeks.iloc[:, ::-1]):
        assert is_same(read(io.StringIO(table.to_csv(index=False))), given("year_week"))
    with pytest.raises(InputError, match="line 3: 'month' is unlike the labels"):
        read({"month": ["2024-01", "2024-02", "Total"], "failures": [4, 2, 6]})
    with pytest.raises(InputError, match="holds no count"):
        read({"week": [1, 2], "failures": [None, None]})
