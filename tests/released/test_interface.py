"""The names, flags and settings that the docs of commit 12c3940 show are still there."""

import dataclasses
import importlib
import json
from pathlib import Path

import jax
import pytest

import cpjax
from cpjax.models import ANALYSES, get_model
from tests.released import record


def recorded(name):
    return json.loads((Path(__file__).parent / "12c3940" / f"{name}.json").read_text())


@pytest.mark.parametrize(("module", "names"), recorded("names").items())
def test_the_names_in_the_reference_are_still_public(module, names):
    if module == "Fit":
        present = [*dir(cpjax.Fit), *(field.name for field in dataclasses.fields(cpjax.Fit))]
    else:
        present = importlib.import_module(module).__all__
    assert set(names) <= set(present)


@pytest.mark.parametrize(("command", "flags"), recorded("flags").items())
def test_a_command_keeps_its_flags(command, flags):
    assert set(flags) <= set(record.flags(command))


@pytest.mark.parametrize(("name", "released"), recorded("models").items())
def test_a_model_keeps_its_kernels_its_defaults_and_its_refusals(name, released):
    model, names = ANALYSES[name], released["settings"]
    assert list(getattr(model, "kernels", ()))[: len(released["kernels"])] == released["kernels"]
    cases = record.settings_cases(model, names)
    for case, expected in zip(cases, released["defaults"].split(), strict=True):
        example, prior, given = case
        if name == "binary-segmentation":  # The changelog has this limit's removal.
            given = {"max_changes": 20} | given
        found = record.settings_digest(model, names, example, prior, given)
        is_now_allowed = (name, example, expected) == ("segments", "insulation", "refused")
        assert found == expected or (is_now_allowed and "intensity" in given), case


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("name", "on_target", "in_position"),
    [
        (
            "segments",
            "end max_changes redraw_rates terms",
            "num_changes boundaries params is_segment",
        ),
        ("hierarchical", "is_live redraw_rate redraw_variance", "log_rate path location"),
        ("dynamic", "is_live redraw_rate redraw_variance", "log_variance path drift"),
        ("spike-slab", "is_live redraw_rate", "path is_slab logit_probability"),
        ("hazard", "hazards stages", "log_rates change_times log_shapes has_change"),
        ("two-stage", "unpack", "shape"),
        ("hmm", "chain is_live", "number log_rates log_weights"),
        ("self-exciting", "redraw_rate", "log_rate log_shape added_bug logit_bug"),
        ("goel-okumoto", "values rates", "faults rate fix_probability"),
        ("gaudoin-lavergne-soler", "values rates", "rate growth spread noise"),
    ],
)
def test_a_target_and_its_position_keep_what_the_kernels_page_named(name, on_target, in_position):
    model = get_model(name)
    data = cpjax.load(model.example)
    target = model.target(data, model.settings(data))
    position = jax.eval_shape(target.sample_prior, jax.random.key(0))
    assert all(hasattr(target, each) for each in on_target.split())
    assert set(in_position.split()) <= set(position if type(position) is dict else dir(position))


@pytest.mark.usefixtures("float64")
def test_the_target_of_segments_keeps_its_events_and_its_prior():
    model, data = get_model("segments"), cpjax.load("aircraft")
    target = model.target(data, model.settings(data))
    assert target.events.times[:13] * data.duration == pytest.approx(data.times)
    assert target.events.times[13] == float("inf")
    assert isinstance(target.prior.rate, cpjax.priors.GammaPrior)
