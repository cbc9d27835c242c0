"""Stored work is continued only with the code that began it."""

import json
import sys
import threading
from dataclasses import replace
from functools import partial

import pytest

import cpjax
from cpjax import Events, InputError, sweeps
from cpjax.digests import code_digest
from cpjax.kernels import KernelBuilder, parallel_tempering
from cpjax.models.segments import published, tuned
from cpjax.prototypes import load_reference
from tests import toys
from tests.support import run_python
from tests.toys import POLYNOMIAL

SOURCE = """
from datetime import date
from functools import partial, update_wrapper

import jax
import numpy as np
import pandas as pd
from scipy import interpolate, stats
from cpjax.kernels import KernelBuilder, parallel_tempering, sequence
from tests import toys

from argparse import Namespace
from jax.scipy.stats.norm import logpdf

STEP, TABLE, OPTIONS, FLAGS = 0.7, np.arange(3), {"x": 11}, Namespace(y=12)

TRUTH, NAMED = 0.5, update_wrapper(partial(pow, 51), pow)
DAY, SPLINE = date(2024, 1, 1), interpolate.CubicSpline([0, 1, 2], [0, 1, 4])
GAMMA, FRAME = stats.gamma(2.0), pd.DataFrame({"a": [1, 2], "b": ["x", "y"]})

@jax.jit
def jitted(x):
    return x * 31

@jax.vmap
def mapped(x):
    return x * 41

def unused(target):
    assert 0 < TRUTH < 1, (DAY, SPLINE, GAMMA, FRAME, jitted, mapped, NAMED)
    return logpdf(np.append(target.values, OPTIONS["x"]).at[0].add(FLAGS.y))

class Helper:
    def scale(self):
        return 1.0

def step_size(factor=1.0, other=unused):
    return STEP * TABLE[1] * Helper().scale() * factor  # a comment

def build(target, _prepared, _tuning):
    return sequence(toys.jumps(target), toys.walk(target, step_size()))

builder = KernelBuilder(build, thin=2)
tempered = parallel_tempering(builder)
"""
EDITS = {
    "a global": ("0.7", "0.8"),
    "an array": ("arange(3)", "arange(4)"),
    "a method": ("return 1.0", "return 2.0"),
    "a default": ("factor=1.0", "factor=1.5"),
    "an operator": ("STEP *", "STEP +"),
    "an attribute": ("toys.jumps", "toys.walk"),
    "an item": ("11", "21"),
    "a flag": ("y=12", "y=22"),
    "an import": ("stats.norm", "stats.laplace"),
    "a field": ("thin=2", "thin=3"),
    "a constant between two comparisons": ("NAMED = 0.5", "NAMED = 0.6"),
    "a date": ("2024, 1, 1", "2024, 1, 2"),
    "a spline": ("[0, 1, 4]", "[0, 1, 5]"),
    "a distribution": ("gamma(2.0)", "gamma(3.0)"),
    "a table": ('"a": [1, 2]', '"a": [1, 3]'),
    "a jitted function": ("x * 31", "x * 32"),
    "a mapped function": ("x * 41", "x * 42"),
    "an argument of a named partial": ("partial(pow, 51)", "partial(pow, 52)"),
}


def digest_of(path, source, name):
    path.write_text(source)
    return code_digest(load_reference(f"{path}:{name}"))


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_changes_the_digest(edit, tmp_path):
    before = digest_of(tmp_path / "own.py", SOURCE, "tempered")
    assert digest_of(tmp_path / "own.py", SOURCE.replace(*EDITS[edit]), "tempered") != before
    assert digest_of(tmp_path / "own.py", SOURCE, "tempered") == before


def test_comments_folders_and_processes_do_not(tmp_path):
    before = digest_of(tmp_path / "own.py", SOURCE, "tempered")
    moved = "\n\n" + SOURCE.replace("a comment", "") + "values = 3"
    assert digest_of(tmp_path / "moved.py", moved, "tempered") == before
    code = f"""
from cpjax.digests import code_digest
from cpjax.prototypes import load_reference
print(code_digest(load_reference({str(tmp_path / "own.py:tempered")!r})))
for name in ("drift.py:Drift", "weibull.py:weibull"):
    print(code_digest(load_reference(f"examples/{{name}}")))
"""
    first, second = (run_python(code, PYTHONHASHSEED=seed) for seed in "12")
    assert (first, first.split()[0]) == (second, before)
    assert "unreadable" not in first


def test_copies_of_two_built_in_kernels_differ():
    copies = [replace(tuned, thin=2), replace(published, thin=2), parallel_tempering(tuned)]
    assert len(set(map(code_digest, copies))) == 3


@pytest.mark.parametrize(
    "folder",
    ["lib/python{}.{}/site-packages".format(*sys.version_info), "src"],
    ids=["installed", "local"],
)
@pytest.mark.parametrize("use", ["import mine", "from mine import scale", "pass"])
def test_a_users_package_is_known_by_its_content_even_once_installed(folder, use, tmp_path):
    (package := tmp_path / folder / "mine").mkdir(parents=True)
    (package / "__init__.py").write_text("from mine.inner import scale")
    body = {"import mine": "mine.scale()", "pass": "from mine import scale; scale()"}
    code = f"""
from cpjax.digests import code_digest
{use}
def measure(): {body.get(use, "scale()")}
print(code_digest(measure))
"""

    def digest(factor):
        (package / "inner.py").write_text(f"def scale(): return {factor}")
        paths = {"PYTHONPATH": str(package.parent), "PYTHONUSERBASE": str(tmp_path)}
        return run_python(code, **paths, PYTHONDONTWRITEBYTECODE="1")

    assert digest(1) == digest(1) != digest(2)


def test_a_module_that_a_function_imports_counts_as_it_is_in_memory(monkeypatch, tmp_path):
    def measure():
        import my_levels

        return my_levels.LEVEL

    (tmp_path / "my_levels.py").write_text("LEVEL = 1")
    monkeypatch.syspath_prepend(tmp_path)
    before = code_digest(measure)
    assert (measure(), code_digest(measure)) == (1, before)
    sys.modules["my_levels"].LEVEL = 2
    assert code_digest(measure) != before


def test_code_that_cannot_be_read_is_never_taken_for_the_same(tmp_path):
    lock = threading.Lock()

    def measure(fit, truth):
        with lock:
            return {}

    run = partial(sweeps.run, sweeps.grid("trend", "aircraft"), tmp_path, measure=measure)
    with pytest.warns(UserWarning, match="cannot be resumed: its measure refers to"):
        run()
    with pytest.raises(InputError, match="cannot go on: its measure refers to"):
        run()


def test_a_sweep_refuses_a_measure_whose_constant_has_changed(tmp_path):
    names = {"TRUTH": 5}
    exec("def measure(fit, truth): return {'covers': 0 < TRUTH < 10}", names)
    run = partial(sweeps.run, sweeps.grid("trend", "aircraft"), tmp_path, measure=names["measure"])
    assert run()["covers"].tolist() == run()["covers"].tolist() == [True]
    names["TRUTH"] = 50
    with pytest.raises(InputError, match="other code for its measure"):
        run()
    names["TRUTH"], path = 5, tmp_path / "study.json"
    path.write_text(path.read_text().replace(sys.implementation.cache_tag, "cpython-27"))
    with pytest.raises(InputError, match="another Python"):
        run()


def test_a_checkpoint_refuses_edited_code(tmp_path):
    (path := tmp_path / "own.py").write_text(SOURCE)
    options = {"kernel": f"{path}:builder", "checkpoint": tmp_path / "fit.nc", "warmup": 10}
    cpjax.fit(POLYNOMIAL, Events([1.0]), draws=10, **options)
    assert cpjax.fit(POLYNOMIAL, Events([1.0]), draws=20, **options).num_draws == 20
    path.write_text(SOURCE.replace(*EDITS["a global"]))
    with pytest.raises(InputError, match="other code for its kernel"):
        cpjax.fit(POLYNOMIAL, Events([1.0]), draws=30, **options)
    with pytest.raises(InputError, match="other code for its kernel"):
        cpjax.Fit.load(tmp_path / "fit.nc", model=POLYNOMIAL, kernel=options["kernel"]).extend(1)


def test_a_sweep_folder_refuses_other_code_and_notes_that_it_cannot_tell(tmp_path):
    def run(thin):
        kernel = {"mine": KernelBuilder(toys.jump_and_walk, thin=thin)}
        return sweeps.run(sweeps.grid(POLYNOMIAL, Events([1.0]), kernel=kernel), tmp_path)

    assert run(2)["kernel"].tolist() == run(2)["kernel"].tolist() == ["mine"]
    with pytest.raises(InputError, match="other code for its kernel 'mine'"):
        run(3)
    study = json.loads((tmp_path / "study.json").read_text())
    del study["code"]
    (tmp_path / "study.json").write_text(json.dumps(study))
    with pytest.warns(UserWarning, match="by name only"):
        assert len(run(3)) == 1
