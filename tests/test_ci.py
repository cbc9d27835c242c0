"""What `.ci/run` may not leave out."""

import os
import shutil
import subprocess
import sys

from tests.support import ROOT


def run_pytest(*arguments, **options):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    return subprocess.run(command, capture_output=True, text=True, **options).stdout


def test_in_ci_a_test_that_does_not_run_fails(tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_absent.py").write_text("import pytest; pytest.importorskip('no_such')")
    tests = "def test_a(): pytest.skip()\ndef test_b(): pytest.xfail()\ndef test_c(): pass"
    (tmp_path / "test_idle.py").write_text(f"import pytest\n{tests}")
    environment = os.environ | {"CI": "true"}
    printed = run_pytest("--continue-on-collection-errors", cwd=tmp_path, env=environment)
    assert "2 failed, 1 passed, 1 error" in printed


def test_ci_has_the_planted_faults_the_hard_problems_and_the_examples():
    files = ["checks/test_planted_faults.py", "bench/test_suite.py", "test_examples.py"]
    printed = run_pytest("--collect-only", "-m", "exhaustive", *files, cwd=ROOT / "tests")
    assert "[pass-rates]" in printed
    for words in ("planted_faults", "[burst]", "[two-modes]", "[60-changes]", "examples_run"):
        assert words not in printed
