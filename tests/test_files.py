import csv

import pytest

from cpjax.files import write_csv


@pytest.mark.parametrize("label", ["pump\r=1+1", "pump\n=1+1", 'a,"b"\r\n=1'])
def test_a_line_break_in_a_label_starts_no_row(tmp_path, label):
    write_csv(path := tmp_path / "table.csv", [{"label": label, "x": 1}, {"x": "=2"}])
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [["label", "x"], [label, "1"], ["", "'=2"]]
