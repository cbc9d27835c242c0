"""The examples of today's manual, and of the last release's, run as they are written."""

import json
import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import cpjax
from cpjax import Fit
from cpjax.checks import check
from cpjax.cli import main
from cpjax.kernels.base import take_steps
from tests.support import ROOT, assert_mean, blocks

RELEASE = ROOT / "tests" / "released" / "12c3940"


class Page(NamedTuple):
    """A page's code. Blocks marked sh or py are left out: they need a cluster, or install."""

    name: str
    python: tuple[str, ...]
    commands: tuple[str, ...]
    files: tuple[tuple[str, bytes], ...]


def pages():
    """Each page that has code, once for each different form of that code and of its files."""
    found = {}
    for prefix, root in (("", ROOT), ("released ", RELEASE)):
        for path in [*root.glob("README.md"), *sorted(root.glob("docs/*.md"))]:
            python, commands = blocks(path, "python"), "".join(blocks(path, "")).splitlines()
            names = sorted(set(re.findall(r"examples/\w+\.\w+", " ".join([*python, *commands]))))
            files = tuple((name, (root / name).read_bytes()) for name in names)
            if python or commands:
                page = Page(path.name, tuple(python), tuple(commands), files)
                found.setdefault(page, prefix + path.name)
    return [pytest.param(page, id=name) for page, name in found.items()]


def after_the_new_move(_names, printed):
    assert ("PASSED" in printed[0], "agrees" in printed[1], "Converged" in printed[2]) == (
        True,
    ) * 3


def after_the_new_model(_names, printed):
    assert ("PASSED" in printed[0], "reference" in printed[2]) == (True, True)
    assert "The intensity is falling" in printed[1]
    fit = Fit.load("out/drift/fit.nc")
    assert (fit.converged, fit.settings["usual_level"]) == (True, 5)
    assert fit.to_dict()["p_falling"] > 0.999
    assert [panel.title for panel in fit.report.panels] == ["Intensity"]
    assert {"fit.png", "ranks.png"} <= {path.name for path in Path("out/drift").iterdir()}


def after_the_new_likelihood(names, printed):
    assert ("PASSED" in printed[0], *("Converged" in each for each in printed[1:])) == (True,) * 3
    found = json.loads(Path("out/repairs/summary.json").read_text())
    assert found["acceptance"]["partition"]["rate"] >= 0.5
    assert Fit.load("out/repairs/fit.nc").probability_of_change(40, 50) > 0.9
    assert set(names["table"]["status"]) == {"ok"}
    p_change = names["table"].groupby("data")["p_change"].mean()
    assert p_change["steady"] < 0.5 < p_change["halved"]


def after_plain_jax(names, _printed):
    steady, slowed = np.asarray(names["p_change"]).reshape(2, 16).mean(axis=1)
    assert (steady < 0.3, slowed > 0.95) == (True, True)
    # At the best mean of a Poisson prior, the posteriors have that mean too.
    best = float(np.exp(np.asarray(names["log_mean"])))
    tuned = cpjax.posterior("segments", names["series"], intensity="constant", mean_changes=best)
    counts = np.asarray(cpjax.sample(jax.random.key(0), tuned)[0]["num_changes"])
    assert_mean(counts.mean(axis=0), best, precision=0.01)
    assert 1887 < 1851 + np.median(names["shifted"]["change_times"]) / 365.25 < 1893


def after_the_kernels(names, _printed):
    assert names["history"][0].position.num_changes.shape == (1000,)
    normal = names["guided_walk"](lambda x: -(x**2) / 2, 0.5)
    keys = jax.random.split(jax.random.key(0), (2, 20_000))
    with jax.enable_x64(True):
        walk = jax.vmap(lambda a, b: take_steps(normal, b, normal.init(jnp.ones(()), a), 200)[0])
        assert stats.kstest(walk(*keys).position, "norm").pvalue > 0.001
    for builder in ("with_nuts", "tempered"):
        result = check("segments", names[builder], replicates=1000, larger=False)
        assert result.passed, result


AFTERWARDS = {
    "new-move.md": after_the_new_move,
    "new-model.md": after_the_new_model,
    "new-likelihood.md": after_the_new_likelihood,
    "jax.md": after_plain_jax,
    "kernels.md": after_the_kernels,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:arviz")  # of the Pareto shape at a change
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # ArviZ's own calls
@pytest.mark.parametrize("page", pages())
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("examples").mkdir()
    for name, content in page.files:
        Path(name).write_bytes(content)
    exec("\n".join(page.python), names := {})
    plt.close("all")
    printed = [capsys.readouterr().out]
    for line in page.commands:
        program, *arguments = shlex.split(line, comments=True)
        assert (program, main(arguments)) == ("cpjax", 0), line
        printed.append(capsys.readouterr().out)
    assert not re.search("Not converged|DIFFERS", "".join(printed))
    if page.name in AFTERWARDS:
        AFTERWARDS[page.name](names, printed[1:])


@pytest.mark.exhaustive
def test_the_tutorials_mistake_breaks_the_round_trip(tmp_path):
    path = Path(shutil.copy(ROOT / "examples" / "split_merge.py", tmp_path))
    path.write_text(path.read_text().replace("(b - a) / 2", "(b - a)"))
    assert "round trip" in check("segments", f"{path}:kernel").reasons[0]
