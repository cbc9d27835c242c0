"""The commands that sample nothing, and how a doubt about a file reaches a fit's reader."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from cpjax import Fit
from cpjax.cli import main
from cpjax.models import ANALYSES

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def test_read_shows_the_kind_the_roles_and_the_doubts(capsys):
    assert main(["read", str(INPUTS / "exposure_counts.csv")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert text.startswith("counts: 517 failures in 24 periods")
    for part in ("Warning: 'drive_days'", "failures count its name", "2023-12-01 2024-01-01 43"):
        assert part in text


@pytest.mark.parametrize("name", ["coal", "valve-seats", "motorettes"])
def test_read_shows_each_kind(name, capsys):
    assert main(["read", name]) == 0
    assert "  ...\n" in capsys.readouterr().out


def test_read_takes_standard_input_and_gives_json(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("gap\n3\n4\n".encode("utf-16"))))
    assert main(["read", "-", "--json", "--end", "9"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["data"]["end"], result["columns"]["gap"]["role"]) == (9, "gaps")


def test_read_loads_no_jax_and_survives_a_narrow_code_page():
    program = (
        "import sys; from cpjax.cli import main; sys.argv[1:] = ['read', '-']; "
        "sys.exit(main() or 'jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        input="time,насос\n1,a\n3,b\n".encode(),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert "насос".encode("ascii", "backslashreplace") in done.stdout


def test_models_lists_every_model_with_a_sentence_of_its_own(capsys):
    assert main(["models", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["models"]
    assert [each["name"] for each in listed] == list(ANALYSES)
    assert len({each["description"] for each in listed}) == len(listed)


@pytest.mark.parametrize("name", ANALYSES)
def test_models_explains_every_setting(name, capsys):
    assert main(["models", name]) == 0
    text = " ".join(capsys.readouterr().out.split())
    model = ANALYSES[name]
    assert all(f" {setting} " in text for setting in model.checks_for({}))
    assert all(setting.help in text for setting in model.schema.values())


@pytest.mark.slow
def test_a_doubt_stands_above_the_answer_and_is_stored(tmp_path, capsys):
    settings = ["--set", "intensity=constant", "--set", "shape_prior=1,1", "--out"]
    assert (
        main(["fit", "segments", str(INPUTS / "exposure_counts.csv"), *settings, str(tmp_path)])
        == 0
    )
    for text in (capsys.readouterr().out, str(fit := Fit.load(tmp_path / "fit.nc"))):
        assert text.count("'drive_days' is not used") == 1
        assert text.index("Warning: 'drive_days'") < text.index("Is there a change?")
        assert "shape_prior had no effect" in text
    assert "drive_days" in fit.to_dict()["warnings"][0]


def test_the_suite_refuses_flags_for_files(capsys):
    assert main(["bench", "--suite", "--month-first"]) == 2
    assert "takes no --month-first" in capsys.readouterr().err
