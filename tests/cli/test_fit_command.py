import json

import pytest

from cpjax import Fit
from cpjax.cli import main
from tests.support import run_python


def test_json_is_all_of_standard_output_and_out_writes_three_files(tmp_path, capsys):
    log, out = tmp_path / "log.csv", tmp_path / "new" / "folder"
    log.write_text("wait\n" + "1\n" * 30 + "9\n" * 12)
    options = "--gaps wait --end 140 --set rate_prior=0.5,0.01 --seed 7 --draws 500 --json --out"
    assert main(["fit", "segments", str(log), *options.split(), str(out)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["data"]["failures"], result["data"]["end"]) == (42, 140)
    assert (result["settings"]["rate_prior"], result["run"]["seed"]) == ([0.5, 0.01], 7)
    assert result["change_times"][0]["q2.5"] < 30 < result["change_times"][0]["q97.5"]
    assert sorted(path.name for path in out.iterdir()) == ["fit.nc", "fit.png", "summary.json"]
    assert (
        json.loads((out / "summary.json").read_text())
        == result
        == Fit.load(out / "fit.nc").to_dict()
    )


def test_the_answer_is_printed(capsys):
    assert main(["fit", "segments", "aircraft"]) == 0
    assert "Is there a change?" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("segmnts coal", "Did you mean 'segments'"),
        ("segments nowhere.csv", "neither a file nor a bundled data set"),
        ("segments .", "Cannot read"),
        ("dynamic insulation", "fits events"),
        ("segments coal --time date", "--time is for files"),
        ("segments coal --end 1900-01-01", "past the end"),
        ("segments coal --set seed=1", "Unknown setting 'seed'"),
        ("segments coal --set max_changes", "NAME=VALUE"),
        ("segments coal --set rate_prior=a,b", "two positive numbers"),
        ("segments coal --draws 0", "draws must be"),
        ("segments coal --out /dev/null/x", "Cannot write into"),
    ],
)
def test_bad_input_exits_2_with_a_plain_message(command, message, capsys):
    assert main(["fit", *command.split()]) == 2
    printed = capsys.readouterr()
    assert (printed.out, message in printed.err) == ("", True)


def test_the_command_line_and_the_data_do_not_import_jax():
    code = "import sys, cpjax, cpjax.cli; cpjax.load('coal'); print('jax' in sys.modules)"
    assert run_python(code) == "False"
