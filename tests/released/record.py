"""Record what a release offers and stores, for the tests in this folder to hold later code to.

Run it once for each release, with that release's cpjax: ``python record.py FOLDER``. The folder
``28deedf`` beside this file was made so. Never write a release's folder again.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import lzma
import re
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import cpjax
from cpjax import sweeps
from cpjax.cli import main
from cpjax.models import ANALYSES, MODELS

DOCUMENTED_MODULES = [
    "cpjax",
    *(f"cpjax.{name}" for name in ("analysis", "bench", "checks", "data", "kernels")),
    *(f"cpjax.{name}" for name in ("likelihoods", "models", "models.segments", "plots", "sweeps")),
]
SCRIPT_IMPORTS = {
    "cpjax.bench.measure": ["Measurement", "STEPS_PER_CHAIN", "Sampler", "disagreement", "measure"],
    "cpjax.files": ["write_csv", "write_text"],
    "cpjax.models.report": ["QUANTILES", "show_table"],
    "cpjax.models.segments.published": ["jump_probabilities"],
    "cpjax.models.segments.target": ["PROBES"],
    "cpjax.plots.style": ["BLUE"],
    "cpjax.sampling.blocks": ["available_cores"],
    "cpjax.sampling.runner": ["Run", "sample"],
}
COMMANDS = ("fit", "forecast", "diagnose", "compare", "extend", "check", "bench")

COUNTS = cpjax.Counts([7, 3, 9, 1, 0, 2, 1], [1, 1.5, 3, 4, 4.5, 7, 8])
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
}
CHECKPOINTED = {"max_changes": 3, "chains": 8, "draws": 300, "warmup": 40}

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


def parameters(function):
    """Each parameter as its name, its kind and any default that is a plain value."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | None) else "optional"

    return [f"{each.name} {each.kind.name} {default(each.default)}" for each in found]


def members(kind):
    """The public attributes that cpjax gives a class, with the parameters of its methods."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("cpjax")]
    names = {name for base in own for name in vars(base)} | {
        field.name for field in (dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ())
    }
    return {
        name: parameters(member) if inspect.isroutine(member := getattr(kind, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def describe(value):
    return {
        "parameters": parameters(value) if callable(value) else None,
        "members": members(value) if inspect.isclass(value) else {},
    }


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


def interface():
    listed = {name: importlib.import_module(name).__all__ for name in DOCUMENTED_MODULES}
    names = {
        f"{module}:{name}": describe(getattr(importlib.import_module(module), name))
        for module, own in (listed | SCRIPT_IMPORTS).items()
        for name in own
    }
    models = {}
    for name, model in ANALYSES.items():
        settings = sorted(model.checks)
        cases = settings_cases(model, settings)
        models[name] = {
            "kernels": list(getattr(model, "kernels", ())),
            "settings": settings,
            "defaults": " ".join(settings_digest(model, settings, *case) for case in cases),
        }
    return {"names": names, "models": models, "flags": {name: flags(name) for name in COMMANDS}}


def contents(fit):
    """What a fit must still say when it is opened."""
    draws = {name: np.nan_to_num(x).tolist() for name, x in fit.posterior.items()}
    return {"text": digest(str(fit)), "dict": digest(fit.to_dict()), "draws": digest(draws)}


def study():
    """Two parts, since they differ in their kernels."""
    kernels = ["tuned", "published"]
    return sweeps.grid("segments", "aircraft", kernel=kernels, intensity="constant", max_changes=3)


STUDY_OPTIONS = {"warmup": 400, "thin": 20, "most_draws": 512}


def write_checkpoint(path):
    """Stop a fit just after it first saves itself, which is during warm-up."""
    save = cpjax.Fit.save

    def save_and_stop(fit, path):
        save(fit, path)
        raise KeyboardInterrupt

    cpjax.Fit.save = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        cpjax.fit("segments", load("aircraft"), checkpoint=path, **CHECKPOINTED)
    cpjax.Fit.save = save


def record(folder):
    folder.mkdir()
    stored = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (model, data, settings) in FITS.items():
            sizes = {"chains": 8, "draws": 5} if model in MODELS else {}
            cpjax.fit(model, load(data), **sizes, **settings).save(Path(scratch, f"{name}.nc"))
        write_checkpoint(Path(scratch, "checkpoint.nc"))
        for path in sorted(Path(scratch).glob("*.nc")):
            stored[path.stem] = contents(cpjax.Fit.load(path))
            (folder / f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes(), preset=9))
    sweeps.run(study(), folder / "sweep", **STUDY_OPTIONS)
    for unfinished in ("parts/0000001.json", "results.csv"):
        (folder / "sweep" / unfinished).unlink()
    rows = [
        f"{json.dumps(f'{section} {name}')}: {json.dumps(value)}"
        for section, entries in (interface() | {"fits": stored}).items()
        for name, value in entries.items()
    ]
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
