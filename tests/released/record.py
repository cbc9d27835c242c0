"""Record what a release documents and stores, for the tests in this folder to hold later code to.

Run it once for each release, from a checkout of that release which has this file:
``python -m tests.released.record FOLDER``. Never write a release's folder again.
"""

import contextlib
import hashlib
import io
import json
import lzma
import re
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import cpjax
from cpjax import sweeps
from cpjax.cli import main
from cpjax.models import ANALYSES, MODELS
from cpjax.sampling import storage
from tests.released import own_code

ROOT = Path(cpjax.__file__).parents[1]
COMMANDS = ("read", "models", "fit", "forecast", "diagnose", "compare", "extend", "check", "bench")

COUNTS = cpjax.Counts([7, 3, 9, 1, 0, 2, 1], [1, 1.5, 3, 4, 4.5, 7, 8])
READINGS = cpjax.Measurements([9, 12, 7, 15, 0.4, 1, 0.2, 0.6])
LEVEL = {"max_changes": 3, "intensity": "constant"}
FITS = {
    "segments_events": ("segments", "aircraft", {"max_changes": 3}),
    "segments_published": ("segments", "aircraft", {"max_changes": 3, "kernel": "published"}),
    "segments_counts": ("segments", COUNTS, {"max_changes": 3, "intensity": "constant"}),
    "segments_fleet": ("segments", "valve-seats", {"max_changes": 2, "intensity": "constant"}),
    "segments_lifetimes": ("segments", "insulation", {"max_changes": 3}),
    "spike_slab": ("spike-slab", "aircraft", {}),
    "binary_segmentation": ("binary-segmentation", "aircraft", {}),
    "hazard": ("hazard", "insulation", {}),
    "two_stage": ("two-stage", "motorettes", {}),
    "hmm": ("hmm", "ntds", {}),
    "hmm_em": ("hmm-em", "ntds", {"states": 2}),
    "self_exciting": ("self-exciting", "ntds", {}),
    "growth": ("gaudoin", "ntds", {}),
    "pass_rates": ("segments", cpjax.Counts([1, 0, 2, 9, 7, 11], trials=[100] * 6), {}),
    "normal": ("segments", READINGS, {}),
    "student_t": ("segments", READINGS, {"likelihood": "student_t"}),
    "own_likelihood": ("segments", READINGS, {"likelihood": own_code.waits}),
    "negative_binomial": ("segments", COUNTS, LEVEL | {"likelihood": "negative_binomial"}),
    "renewal": ("segments", "aircraft", LEVEL | {"likelihood": "renewal"}),
    "hawkes": ("segments", "aircraft", LEVEL | {"likelihood": "hawkes"}),
    "hierarchical": ("hierarchical", "aircraft", {}),
    "dynamic": ("dynamic", "aircraft", {}),
    "trend": ("trend", "aircraft", {}),
    "lag_regression": ("lag-regression", "motorettes", {}),
    "jelinski_moranda": ("jelinski-moranda", "ntds", {}),
    "goel_okumoto": ("goel-okumoto", "ntds", {}),
    "moranda": ("moranda", "ntds", {}),
    "gaudoin_lavergne_soler": ("gaudoin-lavergne-soler", "ntds", {}),
    "kremer": ("kremer", "ntds", {}),
    "nhpp_growth": ("nhpp-growth", "ntds", {}),
}
CHECKPOINTED = {"max_changes": 3, "chains": 8, "draws": 300, "warmup": 40}
OUT_COMMANDS = [
    "fit moranda ntds --chains 8 --draws 20 --out {out}",
    "forecast {out} --out {out}",
    "diagnose {out} --out {out}",
]

VALUES = {
    "add_prior": (2, 2),
    "arrival_shape_prior": (2, 2),
    "baseline": "general",
    "birth_prior": (2, 2),
    "births": "unseen",
    "burn_in": 5,
    "change_prior": (2, 2),
    "change_probability": 0.2,
    "change_range": (1e6, 2e6),
    "decay": True,
    "decay_prior": (2, 2),
    "drift_mean": 0.1,
    "early_family": "power_law",
    "evolution": "linear",
    "field_cost": 9,
    "initial": "stationary",
    "intensity": "cox_lewis",
    "interventions": [100, 900],
    "max_changes": 2,
    "max_states": 4,
    "mean_faults": 50,
    "mission": 10,
    "noise_prior": (2, 2),
    "num_changes": 4,
    "ordered": False,
    "rate_prior": (3, 2),
    "reading": "bounded",
    "rescale": True,
    "resolution": 1,
    "states": 3,
    "test_cost": 1,
    "time_scale": 7,
    "transitions": "upper",
    "varying": True,
}
"""The settings on which another's default, or its being allowed, depends."""


def digest(value):
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def load(data):
    return cpjax.load(data) if isinstance(data, str) else data


def flags(command):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z-]+", text.getvalue().split("\n\n")[0])))


def settings_cases(model, names):
    """Each prior, with none, one or two of the `VALUES` that are among `names`."""
    own = [name for name in VALUES if name in names]
    choices = [(), *((name,) for name in own)]
    choices += [(first, second) for first in own for second in own if first < second]
    examples = [model.example, *(("valve-seats", "insulation") if model.name == "segments" else ())]
    return [
        (example, prior, {name: VALUES[name] for name in chosen})
        for example in examples
        for prior in ("default", "published")
        for chosen in choices
    ]


def settings_digest(model, names, example, prior, given):
    """A short hash of the named settings to ten digits, or "refused"."""

    def rounded(value):
        if isinstance(value, tuple | list):
            return list(map(rounded, value))
        return f"{value:.10g}" if isinstance(value, int | float) else getattr(value, "name", value)

    try:
        with jax.enable_x64(True):
            settings = model.settings(load(example), prior, **given)
    except cpjax.InputError:
        return "refused"
    return digest([rounded(settings[name]) for name in names])[:4]


def model_interface(model):
    settings = sorted(model.schema)
    cases = settings_cases(model, settings)
    return {
        "kernels": list(getattr(model, "kernels", ())),
        "settings": settings,
        "defaults": " ".join(settings_digest(model, settings, *case) for case in cases),
    }


def public_names():
    """The names that the reference lists, by module, and under "Fit" the attributes of a fit."""
    page, names = (ROOT / "docs/reference.md").read_text(), {}
    for module, listed in re.findall(r"^\| `(cpjax[\w.]*)` \| (.*?) \|", page, re.M):
        names.setdefault(module, []).extend(re.findall(r"`(\w+)`", listed))
    return names | {"Fit": re.findall(r"`(\w+)`", page.split("| On a `Fit`")[1].split("\n\n")[0])}


def examples():
    """The README and the manual, cut down to the code that can be run."""
    pages = {}
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        found = re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(), re.S | re.M)
        if runnable := [block for block in found if block[0] in ("", "python")]:
            pages[path.name] = "\n".join(f"```{mark}\n{code}```\n" for mark, code in runnable)
    return pages


def contents(fit):
    """What a fit must still say when it is opened."""
    draws = {name: np.nan_to_num(x).tolist() for name, x in fit.posterior.items()}
    return {"text": digest(str(fit)), "dict": digest(fit.to_dict()), "draws": digest(draws)}


def study():
    """Two parts, since they differ in their kernels."""
    kernels = ["tuned", "published"]
    return sweeps.grid("segments", "aircraft", kernel=kernels, intensity="constant", max_changes=3)


STUDY_OPTIONS = {"warmup": 400, "thin": 20, "most_draws": 512}


def run_own_study(folder, measure=own_code.covers):
    """Two parts, with a simulator that uses `jax.random`."""
    cells = sweeps.grid("moranda", {"steady": own_code.steady}, replicates=33)
    return sweeps.run(cells, folder, measure=measure)


def write_checkpoint(path):
    """Stop a fit just after it first saves itself, which is during warm-up."""
    save = storage.save

    def save_and_stop(fit, path):
        save(fit, path)
        raise KeyboardInterrupt

    with mock.patch.object(storage, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        cpjax.fit("segments", load("aircraft"), checkpoint=path, **CHECKPOINTED)


def write_json(path, entries):
    rows = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def record_fits(folder, scratch):
    for name, (model, data, settings) in FITS.items():
        sizes = {"chains": 8, "draws": 5} if model in MODELS else {}
        cpjax.fit(model, load(data), **sizes, **settings).save(scratch / f"{name}.nc")
    write_checkpoint(scratch / "checkpoint.nc")
    paths = sorted(scratch.glob("*.nc"))
    write_json(folder / "contents.json", {x.stem: contents(cpjax.Fit.load(x)) for x in paths})
    for path in paths:
        (folder / f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes(), preset=9))


def record_folders(folder, scratch):
    sweeps.run(study(), folder / "sweep", **STUDY_OPTIONS)
    run_own_study(folder / "own_sweep")
    for unfinished in ("sweep/parts/0000001.json", "own_sweep/parts/0000000.json"):
        (folder / unfinished).unlink()
        (folder / unfinished).parents[1].joinpath("results.csv").unlink()
    for command in OUT_COMMANDS:
        assert main(command.format(out=scratch / "out").split()) == 0
    with tarfile.open(folder / "out.tar.xz", "w:xz") as archive:
        archive.add(scratch / "out", "out")


def record_docs(folder):
    write_json(folder / "names.json", public_names())
    write_json(folder / "flags.json", {name: flags(name) for name in COMMANDS})
    write_json(folder / "models.json", {n: model_interface(x) for n, x in ANALYSES.items()})
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("__*"))
    (folder / "docs").mkdir()
    for name, text in examples().items():
        (folder / "docs" / name).write_text(text)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    record_docs(folder)
    with tempfile.TemporaryDirectory() as scratch:
        record_fits(folder, Path(scratch))
        record_folders(folder, Path(scratch))
