"""Who is measured against whom, on which posterior, and with what run."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import cpjax
from benchmarks.baselines import jags
from benchmarks.problems import make_target, reference_target
from cpjax.bench.measure import Sampler
from cpjax.models import MODELS
from cpjax.sampling.runner import sample
from tests.references import PER_FAILURE_SETTINGS


class Entrant(NamedTuple):
    """A sampler, made from a target, with a run that suits it and any optional install it needs.

    With no `draws`, the run is as long as the time allows. A sampler that cannot converge in the
    usual time gets `time_factor` times as much.
    """

    make: Callable[[Any], Sampler]
    chains: int
    warmup: int
    thin: int
    needs: str | None = None
    draws: int | None = None
    time_factor: float = 1


class Contest(NamedTuple):
    """The first entrant is the baseline."""

    target: Callable[[], Any]
    scored: tuple[str, ...]
    entrants: dict[str, Entrant]


def _optional(module: str, name: str, *arguments: Any) -> Callable[[Any], Sampler]:
    def make(target: Any) -> Sampler:
        return getattr(import_module(f"benchmarks.baselines.{module}"), name)(target, *arguments)

    return make


def _duel(
    model: str,
    target: Callable[[], Any],
    scored: tuple[str, ...],
    peers: dict[str, Entrant],
    *wide_run: int,
) -> Contest:
    """The peers against a default run, and against a `wide_run` that stores only what is scored."""
    builder = MODELS[model].kernels["tuned"]
    keep = tuple(dict.fromkeys(name.partition("[")[0] for name in scored))

    def make(keep: tuple[str, ...] | None, target: Any) -> Sampler:
        return partial(sample, target, builder, keep=keep, progress=False)

    sizes = builder.chains, builder.warmup, builder.thin
    ours = {"cpjax, default": Entrant(partial(make, None), *sizes, draws=builder.draws)}
    if wide_run:
        ours["cpjax, many chains"] = Entrant(partial(make, keep), *wide_run)  # pyright: ignore
    return Contest(target, scored, peers | ours)


def _spike_slab_in_jags(target: Any) -> Sampler:
    return jags.spike_slab(target, cpjax.load("aircraft").times / float(target.time_scale))


# At about ten effective draws a second, it needs two minutes to be sure of the ESS of 400.
_BAYESBAY = Entrant(
    _optional("bayesbay_sampler", "BayesBay"), 2, 5000, 20, "bayesbay", time_factor=12
)

_SHAPES = ("rate", "variance", *(f"shape[{i}]" for i in range(13)))

CONTESTS = {
    "segments, coal": _duel(
        "segments",
        partial(reference_target, "coal_power_law_years"),
        ("num_changes", "log_intensity[0]", "log_intensity[2]"),
        {"BayesBay": _BAYESBAY},
    ),
    "hmm, ntds": _duel(
        "hmm",
        partial(make_target, "hmm", "ntds", prior="published"),
        ("rate[0]", "rate[1]", "transition[0, 0]", "transition[1, 1]"),
        {"JAGS": Entrant(jags.hmm, 4, 200, 2, "jags")},
        *(1024, 30, 1),
    ),
    "hazard, insulation": _duel(
        "hazard",
        partial(make_target, "hazard", "insulation", no_change_probability=0),
        ("early_rate", "late_rate", "change_time"),
        {"JAGS": Entrant(jags.hazard, 4, 1000, 5, "jags")},
        *(1024, 30, 1),
    ),
    "spike-slab, aircraft": _duel(
        "spike-slab",
        partial(make_target, "spike-slab", "aircraft", **PER_FAILURE_SETTINGS),
        (*_SHAPES, *(f"is_change[{i}]" for i in range(12))),
        {"JAGS": Entrant(_spike_slab_in_jags, 4, 1000, 2, "jags")},
        *(1024, 60, 1),
    ),
    "dynamic, aircraft": _duel(
        "dynamic",
        partial(make_target, "dynamic", "aircraft", **PER_FAILURE_SETTINGS),
        (*_SHAPES, "drift"),
        {"NumPyro": Entrant(_optional("numpyro_nuts", "dynamic", 1000), 4, 1000, 1, "numpyro")},
        *(1024, 60, 1),
    ),
    "two-stage, motorettes": _duel(
        "two-stage",
        partial(make_target, "two-stage", "motorettes"),
        (
            "early_mean",
            "early_rate",
            "arrival_rate",
            "delay_shape",
            "delay_scale",
            "coefficient[0]",
        ),
        {"NumPyro": Entrant(_optional("numpyro_nuts", "two_stage", 500), 4, 500, 1, "numpyro")},
    ),
}
