import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpjax import InputError, read
from cpjax.data.reading import sheets


@pytest.fixture(scope="module")
def read_text(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "log.csv"

    def read_text(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(path, **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "options", "end"),
    [
        ("time\n1\n3\n7\n", {}, 7),
        ("1\n3\n7", {}, 7),
        ("hours\n1\n3\n7\n", {"end": 9}, 9),
        ("gap\n1\n2\n4\n", {}, 7),
        ("time\n7\n1\n3\n", {}, 7),
        ("\ufeff Time \r\n\r\n 1\r\n3 \r\n7\r\n\r\n", {}, 7),
        ("time\n1\n3\n7\n".encode("utf-16"), {}, 7),
        ("time;event\n1;1\n3;1.0\n7;TRUE\n9;0\n", {}, 9),
        ("gap\tevent\n1\t1\n2\t1\n4\t1\n2\t0\n", {}, 9),
        ("a,b\n1,1\n2,3\n4,7\n", {"gaps": "A"}, 7),
        ("a,b\n1,1\n2,3\n4,7\n", {"time": "b"}, 7),
        ("time,cens\n1,0\n3,0\n7,0\n9,1\n", {"event": "cens", "failed": 0}, 9),
        ("date\n2020-01-02\n2020-01-04\n2020-01-08\n", {"start": "2020-01-01"}, 7),
        ("Pump 3 log\nExported,2024-01-01\n\ntime,event\n1,1\n3,1\n7,1\n", {}, 7),
        ("sep=;\nZeit (h);Störung\n1,0;ä\n3,00;ö\n7;ü\n".encode("cp1252"), {"time": "zeit"}, 7),
        ("time\n1\n3\n7\n".encode("utf-16-be"), {}, 7),
        ("time\n1,0\n3\n7,00\n", {}, 7),
        ("FN,IF,FT\n1,1,1\n2,2,3\n3,4,7\n", {}, 7),
        ("FN  IF\n1   1\n2   2\n3   4\n", {}, 7),
        ("1 3 7\n", {}, 7),
        ("Days since last failure\n1\n2\n4\n", {}, 7),
        ("time,note\n1,a; b\n3,c; d\n7,e\n", {}, 7),
        ('time,note\n1,"two\nlines"\n3,c\n7,e\n', {}, 7),
        ("Total hours,500\nPart,Hours\nseal,1\nseal,3\nseal,7\n", {}, 7),
        ("time,event\n1,Failure\n2,PM\n3,failed\n7,F\n8,PM\n", {"failed": "Failure"}, 7),
        ("On\n20200102\n20200104\n20200108\n", {"start": "20200101"}, 7),
        ("on,by\n2 Jan 2020,A\n4 Jan 2020,A\n8 Jan 2020,B\n", {"start": "2020-01-01"}, 7),
        ("time\n1\n3\n7\n9+\n", {}, 9),
        ("time,outcome\n1,Failed\n3,failed\n7,F\n9,Running\n", {}, 9),
        ("date\n13/01/2020\n15/01/2020\n19/01/2020\n", {"start": "12/01/2020"}, 7),
        ("date\n1/2/20\n1/4/20\n1/8/20\n", {"start": "2020-01-01", "day_first": False}, 7),
        ("when\nJan 2, 2020\nJanuary 4, 2020\nJan 8, 2020\n", {"start": "1 Jan 2020"}, 7),
        ("when,n\n2-Jan-20,a\n04 JAN 2020,b\n2020/01/08 00:00,c\n", {"start": "2020-01-01"}, 7),
        ("date\n20200102\n20200104\n20200108\n", {"start": "2020-01-01"}, 7),
        ("gap\n1\n2\n4\n", {"start": "2020-01-01", "end": "2020-01-10"}, 9),
    ],
)
def test_layouts_of_the_same_failures(read_text, text, options, end):
    events = read_text(text, **options)
    assert (events.times.tolist(), events.end) == ([1, 3, 7], end)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("days\n3\n1\n2\n", {}, "--gaps.*--time"),
        ("a,b\n1,2\n", {}, "Which column"),
        ("time\n1\n", {"time": "tim"}, "Did you mean 'time'"),
        ("time,Time\n1,2\n", {"time": "time"}, "2 columns named"),
        ("time\n1\n", {"time": "time", "gaps": "time"}, "not both"),
        ("time\n1\nsoon\n", {}, "line 3.*'soon'"),
        ("time\n1\n-4\n", {}, "line 3.*negative"),
        ("gap\n1\n-4\n", {}, "line 3.*negative"),
        ("nan\n1\n", {}, "line 1.*finite"),
        ("time,note\n1,a\n,b\n", {}, "line 3"),
        ("pump\n1,5\n", {}, "line 2.*--decimal comma"),
        ('time\n"1,500"\n', {}, "line 2.*--decimal point or"),
        ("time;note\n1.500;a\n", {}, "line 2.*--decimal point or"),
        ("time;note\n1,5;a\n2.5;a\n", {}, "line 3.*decimal mark differs"),
        ("date\n13/01/2024\n01/13/2024\n", {}, "day first.*month first"),
        ("date\n13/01/24\n", {}, "--day-first"),
        ("date\n13/01/2024\n", {"day_first": False}, "line 2"),
        ("date\n2024-02-30\n", {}, "line 2"),
        ("time\nsoon\n1\n2\n", {}, "line 2.*'soon'"),
        ('time,note\n10,seal\n20,"\n30,"\n40,valve\n', {}, "line 3.*quotation mark"),
        ("~10\n20\n30\n", {}, "line 1"),
        ("Op hours\n10 h\n20\n30\n", {}, "line 2"),
        ("date\nNov-23\nDec-23\n", {}, "line 2"),
        ("hours,failures\n10,5\n20,3\n15,4\n", {}, "--gaps.*--time"),
        ("date,bugs\n2024-01-31,12\n2024-02-29,0\n2024-03-31,30\n", {}, "--count 'bugs'"),
        ("Date failed,Time (h)\n2024-01-05,3\n", {}, "Which column"),
        ("time;version\n1.200;1.2\n", {}, "--decimal"),
        ("hours,status\n10,F\n30,S\n", {"kind": "lifetimes", "failed": 1}, "No row"),
        ("hours,fate\n10,Failed\n30,Removed\n", {"kind": "lifetimes"}, "line 3.*'Removed'"),
        ("12x\n13\n", {}, "line 1.*'12x'"),
        ("time\n1\n2\nTotal\n", {}, "line 4"),
        ('time,note\n1,"a\n2,b\n', {}, "never closed"),
        ("date,machine\n2024-01-01,A\n2024-01-02,B\n", {}, "--unit machine.*--data-kind events"),
        ("T,FC\n1,5\n2,3\n", {"kind": "events"}, "counts failures by period"),
        ("hours,event,count\n1,1,2\n5,0,9\n", {}, "--data-kind lifetimes"),
        ("year,count\n1851,4\n1852,5\n1853,1\n", {}, "--start"),
        ("T,FC\n1,5\n2,0.5\n", {}, "line 3.*whole number"),
        ("unit,time,event\nA,5,1\nA,3,0\nB,1,1\n", {}, "system 'A'.*past the end"),
        ("time,cens\n1,1\n2,1\n", {"kind": "lifetimes"}, "1 in R, and 0 in SurPyval"),
        ("time,state\n1,C\n2,S\n", {"kind": "lifetimes"}, "--failed"),
        ("time,event\n1+,1\n", {"kind": "lifetimes"}, "says failed"),
        ("1,5\n2,5\n", {}, "no header"),
        ("date\n01/02/2024\n", {}, "line 2.*--day-first or --month-first"),
        ("time\n1\n2024-01-01\n", {}, "line 3.*mix"),
        ("time,event\n1,1\n2,2\n", {}, "line 3.*--failed"),
        ("time,event\n1,0\n2,0\n", {}, "several systems"),
        ("time,event\n1,0\n2,1\n", {}, "past the end"),
        ("time,status\n1,1\n2,0\n", {}, "--event.*--failed"),
        ("time,status\n1,1\n2,0\n", {"event": "status"}, "--failed"),
        ("time,event\n1,G\n", {"failed": "x"}, "No row"),
        (b"time\n\xff\x00\x81", {}, "UTF-8"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read_text, text, options, message):
    with pytest.raises(InputError, match=message):
        read_text(text, **options)


def test_what_was_passed_over_is_noted(read_text):
    notes = " ".join(read_text("time,unit,event\n1,A,1\n5,A,0\n", end=6).notes)
    assert "not 'unit'" in notes
    assert "replaces the file's, 5" in notes


def test_gaps_add_up_without_rounding(read_text):
    assert read_text("gap\n0.1\n0.2\n", end=0.3).times.tolist() == [0.1, 0.3]


@given(st.lists(st.floats(1e-9, 1e12), min_size=1, max_size=20))
def test_times_are_read_back_exactly(read_text, times):
    events = read_text("time\n" + "\n".join(map(repr, times)))
    np.testing.assert_array_equal(events.times, sorted(times))


@given(
    st.lists(
        st.sampled_from(
            [
                *',; \n\n\n\r\t"+-./01',
                "time",
                "gap",
                "event",
                "unit",
                "FC",
                "13",
                "2024",
                "e9",
                "Jan",
                "S",
            ]
        ),
        max_size=25,
    ).map("".join)
)
@settings(max_examples=1500)
def test_any_text_is_read_or_refused_plainly(read_text, text):
    try:
        events = read_text(text)
    except InputError:
        return
    assert events.start < events.end < np.inf


@given(
    st.lists(st.integers(1, 10**9), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Prüfung 7", "# exported 2024-01-31, by hand"]),
    st.sampled_from([("1", "0"), ("F", "S"), ("Failed", "censored"), ("TRUE", "False")]),
)
def test_every_way_of_saving_gives_the_same_lifetimes(
    read_text, cents, marks, encoding, newline, title, flags
):
    rows = [f" {x / 100:.2f} {marks[0]}{flags[x % 2]}".replace(".", marks[1]) for x in cents]
    text = newline.join([title, f"HOURS{marks[0]} Event", *rows])
    data = read_text(text.encode(encoding), kind="lifetimes")
    assert data.times.tolist() == [x / 100 for x in cents]
    assert data.event.tolist() == [x % 2 == 0 for x in cents]


@pytest.mark.parametrize(
    ("cell", "options"),
    [("1,234.5", {}), ("1.234,5", {}), ("1 234,5", {}), ("1'234.5", {}), ("1.2345E3", {})],
)
def test_grouped_digits(read_text, cell, options):
    assert read_text(f"time\tnote\n{cell}\ta\n", **options).end == 1234.5


def test_another_column_can_show_the_decimal_mark(read_text):
    assert read_text('time,cost\n"4,128",0.5\n').end == 4128


def test_spaced_columns_are_not_grouped_digits(read_text):
    assert read_text("FN FT\n1 120\n2 340\n").times.tolist() == [120, 340]
    assert read_text("time\n1 120\n1 340\n").times.tolist() == [1120, 1340]


@pytest.mark.parametrize("months", ["Dec-23 Jan-24 Feb-24", "2023-12 2024-01 2024-02"])
def test_counts_by_whole_month(read_text, months):
    data = read_text("month,failures\n" + "".join(f"{month},4\n" for month in months.split()))
    assert (str(data.origin)[:10], data.edges.tolist()) == ("2023-12-01", [0, 31, 62, 91])


def test_a_number_that_is_not_text_is_never_respelled():
    with pytest.raises(InputError, match="decimal mark differs"):
        read({"time": [1.125, 2.375]}, decimal="comma")


def test_a_calendar_year_is_not_an_age(read_text):
    events = read_text("year\n1851.25\n1852.5\n1860\n")
    assert (events.start, len(events)) == (1851.25, 2)


def test_censoring_marks_and_a_covariate_of_labels(read_text):
    data = read_text("weeks,arm\n6+,B\n7,a\n9*,b\n>10,A\n", kind="lifetimes", covariates="arm")
    assert (data.times.tolist(), data.event.tolist()) == ([6, 7, 9, 10], [0, 1, 0, 0])
    assert data.covariates["arm"].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("T,FC,CFC\n1,5,5\n3,0,5\n4,2,7\n", {}),
        ("week,Failures (cumulative)\n1,5\n3,5\n4,7\n", {}),
        ("interval,failures\n1,5\n2,0\n1,2\n", {}),
        ("T,CFC\n1,5\n3,5\n4,7\n", {}),
        ("day,failures\n3,0\n1,5\n4,2\n", {}),
        ("hours,n\n1,5\n2,0\n1,2\n", {"gaps": "hours", "count": "n"}),
        ("date,count\n2024-01-02,5\n2024-01-04,0\n2024-01-05,2\n", {"start": "2024-01-01"}),
    ],
)
def test_layouts_of_the_same_counts(read_text, text, options):
    data = read_text(text, **options)
    assert (data.counts.tolist(), data.edges.tolist()) == ([5, 0, 2], [0, 1, 3, 4])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("unit,days,event\nA,3,1\nB,9,0\na,1,1\nA,5,0\n", {"time": "days"}),
        ("pump,gap,event\nA,1,1\nA,2,1\nA,2,0\nB,9,0\n", {"unit": "pump"}),
        (
            "unit,entry,date,event\nA,2024-01-01,2024-01-02,1\nA,2024-01-01,2024-01-04,1\n"
            "B,2023-05-01,2023-05-10,0\n",
            {"end": "2024-01-06"},
        ),
    ],
)
def test_layouts_of_the_same_fleet(read_text, text, options):
    fleet = read_text(text, **options)
    found = {name: (each.times.tolist(), each.end) for name, each in fleet.systems.items()}
    assert found == {"A": ([1, 3], 5), "B": ([], 9)}


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    dates = pd.date_range("2024-01-01", periods=3).to_pydatetime()
    for row in (["Pump log"], [], [None, "Date", "Cost"], *([None, x, 1.5] for x in dates)):
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path)
    assert read(path).times.tolist() == [1, 2]
    book.create_sheet("Other").append([4])
    book.save(path)
    with pytest.raises(InputError, match="--sheet: Sheet, Other"):
        read(path)
    assert read(path, sheet="other").times.tolist() == [4]
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_pandas_objects_and_arrays():
    times = [0.1, 1 / 3, 7.0]
    for source in (np.array(times), times, pd.Series(times), pd.DataFrame({"time": times})):
        assert read(source).times.tolist() == times
    weekly = pd.Series([4, 0, 2], pd.date_range("2024-01-07", periods=3, freq="W"), name="count")
    assert read(weekly).edges.tolist() == [0, 7, 14, 21]
    with pytest.raises(InputError, match=r"line 2.*empty"):
        read(pd.Series([1, np.nan, 3]))


def test_input_past_the_limits_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    path = tmp_path / "large.csv"
    monkeypatch.setattr(sheets.csv, "reader", None)
    with path.open("wb") as file:
        file.truncate(sheets.MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 200"):
        read(path)
    path.write_bytes(b"1\n" * (sheets.MAX_ROWS + 1))
    with pytest.raises(InputError, match="5,000,000 rows"):
        read(path)


def workbook(path, *rows, edit=(b"", b"")):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(*edit))
    return path


@pytest.mark.parametrize("cells", [("time", 1, "=A2+2", 7), ("=1+2", 5, 7), ("gap", 1, "=A2")])
def test_a_formula_with_no_saved_value_is_not_a_blank_row(tmp_path, cells):
    with pytest.raises(InputError, match="is a formula with no saved value"):
        read(workbook(tmp_path / "log.xlsx", *zip(cells)))


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("type", ("F", '="F"', "S"), {"event": "type", "failed": "F"}),
        ("event", (1, "=1", 0), {"kind": "lifetimes", "failed": 1}),
        ("unit", ("A", "=B2", "B"), {}),
        ("x", ("a", "=B2", "b"), {"kind": "lifetimes", "covariates": "x"}),
    ],
)
def test_such_a_formula_is_refused_in_any_column_that_is_read(tmp_path, name, cells, options):
    path = workbook(tmp_path / "log.xlsx", ("time", name), *zip((1, 3, 7), cells, strict=True))
    with pytest.raises(InputError, match=f"line 3: '{name}' is a formula with no saved value"):
        read(path, **options)


@pytest.mark.parametrize(
    "rows",
    [
        [("time", "cost"), (1, "=A2*9"), (7, "=A3*9")],
        [("time", "cost", None, "=SUM(B:B)"), (1, 2, None, "=B2"), (7, 2), (None, "=SUM(B2:B3)")],
        [("=TODAY()",), ("time",), (1,), (7,)],
        [("time",), (1,), (7,), (None,), ('=""',)],
    ],
)
def test_formulas_that_hide_no_failure_do_no_harm(tmp_path, rows):
    as_text = (b'<c r="A5">', b'<c r="A5" t="str">')  # as Excel saves a result of empty text
    assert read(workbook(tmp_path / "log.xlsx", *rows, edit=as_text)).times.tolist() == [1, 7]


def test_a_first_row_that_lacks_its_value_is_not_taken_for_the_header(read_text):
    with pytest.raises(InputError, match="line 2: 'when'"):
        read_text("when,note\n,a\n2020-01-04,b\n2020-01-09,c\n", time="when")
