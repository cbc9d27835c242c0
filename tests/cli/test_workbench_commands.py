import json

import pytest

from cpjax.cli import main

PROTOTYPE = """\
import jax.numpy as jnp
from cpjax.kernels import gibbs
from tests.toys import PolynomialModel as Toy, jump_and_walk as good
print("chatter")

def idle(target, prepared, tuning):
    return gibbs(lambda key, position: position)

def crashes(target, prepared, tuning):
    return gibbs(lambda key, position: jnp.ones(2) + jnp.ones(3))

def takes_too_few(target):
    return None

def fails_later(target, prepared, tuning):
    return gibbs(jnp.negative)
"""


@pytest.fixture(autouse=True)
def prototype(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(PROTOTYPE)
    (tmp_path / "typo.py").write_text("x = 1\ndef f(:\n")


@pytest.mark.parametrize(("kernel", "status"), [("good", 0), ("idle", 1)])
def test_check_exits_0_only_on_a_pass(kernel, status, capsys, tmp_path):
    assert main(f"check own.py:Toy --kernel own.py:{kernel} --json --out out".split()) == status
    result = json.loads(capsys.readouterr().out)
    assert (result["passed"], result["kernel"]) == (status == 0, f"own.py:{kernel}")
    assert json.loads((tmp_path / "out" / "check.json").read_text()) == result


def test_fit_and_bench_take_a_kernel_from_a_file(capsys):
    assert main(["fit", "own.py:Toy", "coal", "--kernel", "own.py:good", "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)["acceptance"]) == {"grow", "shrink", "walk"}
    options = "--kernel plain --kernel own.py:good --draws 3000 --thin 2 --json"
    assert main(["bench", "own.py:Toy", "coal", *options.split()]) == 0
    assert json.loads(capsys.readouterr().out)["kernels"]["own.py:good"]["agrees"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check segments --kernel own.py", "own.py:name"),
        ("check segments --kernel own.py:god", "Did you mean 'good'"),
        ("check segments --kernel none.py:good", "Cannot read"),
        ("check segments --kernel typo.py:f", "typo.py, line 2: SyntaxError"),
        ("check segments --kernel own.py:takes_too_few", "is not a kernel builder"),
        ("check segments --kernel fast", "Unknown kernel 'fast'"),
        ("check own.py:Toy --kernel own.py:crashes", "own.py, line 10: TypeError"),
        ("check own.py:Toy --kernel own.py:fails_later", "own.py:fails_later: TypeError"),
        ("check dynamic --data-kind lifetimes", "fits events, not lifetimes"),
        ("check own.py:good", "is not a cpjax.models.Model"),
        ("bench own.py:Toy", "give DATA"),
        ("bench segments --seconds 0", "seconds must be"),
        ("bench segments --chains 0", "chains must be"),
    ],
)
def test_bad_input_exits_2_with_a_plain_message(command, message, capsys):
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
