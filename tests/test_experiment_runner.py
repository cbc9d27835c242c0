import os

import pytest

from experiments.__main__ import LONGEST, SCRIPTS, main


def script(folder, name, code=""):
    """It prints its arguments, and adds a letter to a file each time that it runs."""
    path = folder / f"{name}.py"
    tally = f"with open({str(folder / name)!r}, 'a') as file: file.write('x')"
    path.write_text(f"import os, sys\n{tally}\nprint(*sys.argv[1:])\n{code}")
    return path


def test_a_failure_is_named_and_is_all_that_resuming_runs_again(tmp_path, capsys):
    scripts = [script(tmp_path, "bad", "sys.exit('no luck')"), script(tmp_path, "good")]
    options = ["--out", str(tmp_path / "out")]
    with pytest.raises(SystemExit, match=r"failed: bad\."):
        main(options, scripts)
    assert "no luck" in capsys.readouterr().out
    folder = tmp_path / "out" / "good"
    assert (folder / "output.txt").read_text() == f"--out {folder}\n"

    scripts[0] = script(tmp_path, "bad")
    main([*options, "--resume"], scripts)
    assert [(tmp_path / name).read_text() for name in ("bad", "good")] == ["xx", "x"]
    main(options, scripts)
    assert [(tmp_path / name).read_text() for name in ("bad", "good")] == ["xxx", "xx"]


def test_a_quick_run_does_not_count_as_the_full_one(tmp_path, capsys):
    scripts, options = [script(tmp_path, "study")], ["--out", str(tmp_path / "out")]
    main([*options, "--quick"], scripts)
    assert "--quick" in capsys.readouterr().out
    main([*options, "--resume"], scripts)
    assert (tmp_path / "study").read_text() == "xx"


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs a way to choose cores")
def test_each_script_gets_its_part_of_the_cores_and_the_caller_keeps_all(tmp_path):
    cores = sorted(os.sched_getaffinity(0))
    scripts = [script(tmp_path, "study", "print(sorted(os.sched_getaffinity(0)))")]
    main(["--out", str(tmp_path / "out"), "--jobs", "2"], scripts)
    own = (tmp_path / "out" / "study" / "output.txt").read_text().splitlines()[-1]
    assert own in (str(cores[::2]), str(cores[1::2]))
    assert sorted(os.sched_getaffinity(0)) == cores


def test_the_longest_experiments_exist():
    assert set(LONGEST) < {path.stem for path in SCRIPTS}
