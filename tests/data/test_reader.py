import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpjax import InputError, read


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
        ("time\n1,5\n", {}, "line 2.*no commas"),
        ("1,5\n2,5\n", {}, "no header"),
        ("date\n01/02/2024\n", {}, "line 2.*2024-01-31"),
        ("time\n1\n2024-01-01\n", {}, "line 3.*mix"),
        ("time,event\n1,1\n2,2\n", {}, "line 3.*--failed"),
        ("time,event\n1,0\n2,0\n", {}, "several systems"),
        ("time,event\n1,0\n2,1\n", {}, "past the end"),
        ("time,status\n1,1\n2,0\n", {}, "--event.*--failed"),
        ("time,status\n1,1\n2,0\n", {"event": "status"}, "--failed"),
        ("time,event\n1,F\n", {"failed": "x"}, "No row"),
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


@given(st.text('time,gap event;01.-e\n\r\t"2024', max_size=40))
def test_any_text_is_read_or_refused_plainly(read_text, text):
    try:
        events = read_text(text)
    except InputError:
        return
    assert events.start < events.end < np.inf
