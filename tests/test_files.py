import csv
import os
from pathlib import Path

import pytest

from cpjax import InputError
from cpjax.files import write_csv, write_text


@pytest.mark.parametrize("label", ["pump\r=1+1", "pump\n=1+1", 'a,"b"\r\n=1'])
def test_a_line_break_in_a_label_starts_no_row(tmp_path, label):
    write_csv(path := tmp_path / "table.csv", [{"label": label, "x": 1}, {"x": "=2"}])
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [["label", "x"], [label, "1"], ["", "'=2"]]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_replaced_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    write_text(path, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_a_link_is_followed_and_kept(tmp_path):
    (link := tmp_path / "latest.nc").symlink_to(target := tmp_path / "fit.nc")
    for text in ("first", "second"):
        write_text(link, text)
        assert (link.is_symlink(), target.read_text()) == (True, text)


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        write_text(path, "new")


def test_the_new_file_is_kept_and_named_if_the_old_one_is_in_use(tmp_path, monkeypatch):
    def as_on_windows(*_):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "summary.json").write_text("old")
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(OSError, match="Access is denied") as refusal:
        write_text(path, "new")
    (kept,) = set(tmp_path.iterdir()) - {path}
    assert (path.read_text(), kept.read_text()) == ("old", "new")
    assert str(kept) in str(refusal.value)
