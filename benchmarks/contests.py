"""Who is measured against whom, on which posterior, and with what run."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import cpjax
from benchmarks.baselines import jags
from benchmarks.baselines.c_sampler import CSampler
from benchmarks.problems import long_series, make_target, reference_target
from cpjax.bench.measure import Sampler
from cpjax.models import MODELS
from cpjax.sampling.runner import sample
from tests.references import PER_FAILURE_SETTINGS


class Entrant(NamedTuple):
    """A sampler, made from a target, with a run that suits it and any optional install it needs."""

    make: Callable[[Any], Sampler]
    chains: int
    warmup: int
    thin: int
    needs: str | None = None


class Contest(NamedTuple):
    """The first entrant is the baseline, which ``tuned`` should beat by the `wanted` ratio."""

    target: Callable[[], Any]
    scored: tuple[str, ...]
    wanted: float
    entrants: dict[str, Entrant]


def _ours(
    model: str, kernel: str, scored: tuple[str, ...], chains: int, warmup: int, thin: int
) -> Entrant:
    keep = tuple(dict.fromkeys(name.partition("[")[0] for name in scored))
    builder = MODELS[model].kernels[kernel]
    return Entrant(
        lambda target: partial(sample, target, builder, keep=keep, progress=False),
        chains,
        warmup,
        thin,
    )


def _optional(module: str, name: str, *arguments: Any) -> Callable[[Any], Sampler]:
    def make(target: Any) -> Sampler:
        return getattr(import_module(f"benchmarks.baselines.{module}"), name)(target, *arguments)

    return make


def _segments(target: Callable[[], Any], wanted: float, *, is_long: bool = False) -> Contest:
    scored = ("num_changes", "log_intensity[0]", "log_intensity[2]")
    # A random walk is thinned well within its autocorrelation time, and gets few, long chains.
    entrants = {
        "C": Entrant(CSampler, 4, *((2_000_000, 1000) if is_long else (50_000, 50)), "cc"),
        "tuned": _ours("segments", "tuned", scored, *((1024, 100) if is_long else (4096, 50)), 1),
    }
    if not is_long:
        entrants["published"] = _ours("segments", "published", scored, 4096, 0, 50)
        bayesbay = _optional("bayesbay_sampler", "BayesBay")
        entrants["BayesBay"] = Entrant(bayesbay, 2, 5000, 20, "bayesbay")
    return Contest(target, scored, wanted, entrants)


def _duel(
    model: str,
    target: Callable[[], Any],
    scored: tuple[str, ...],
    wanted: float,
    peer: dict[str, Entrant],
    *run: int,
) -> Contest:
    return Contest(target, scored, wanted, peer | {"tuned": _ours(model, "tuned", scored, *run)})


def _spike_slab_in_jags(target: Any) -> Sampler:
    return jags.spike_slab(target, cpjax.load("aircraft").times / float(target.time_scale))


_SHAPES = ("rate", "variance", *(f"shape[{i}]" for i in range(13)))

CONTESTS = {
    "segments, coal": _segments(partial(reference_target, "coal_power_law_years"), 300),
    "segments, aircraft": _segments(partial(reference_target, "aircraft_power_law_hours"), 100),
    "segments, 10,000 events": _segments(
        lambda: make_target("segments", long_series(10_000), max_changes=10), 30, is_long=True
    ),
    "hmm, ntds": _duel(
        "hmm",
        partial(make_target, "hmm", "ntds", prior="published"),
        ("rate[0]", "rate[1]", "transition[0, 0]", "transition[1, 1]"),
        30,
        {"JAGS": Entrant(jags.hmm, 4, 200, 2, "jags")},
        *(1024, 30, 1),
    ),
    "hazard, insulation": _duel(
        "hazard",
        partial(make_target, "hazard", "insulation", no_change_probability=0),
        ("early_rate", "late_rate", "change_time"),
        30,
        {"JAGS": Entrant(jags.hazard, 4, 1000, 5, "jags")},
        *(1024, 30, 1),
    ),
    "spike-slab, aircraft": _duel(
        "spike-slab",
        partial(make_target, "spike-slab", "aircraft", **PER_FAILURE_SETTINGS),
        (*_SHAPES, *(f"is_change[{i}]" for i in range(12))),
        30,
        {"JAGS": Entrant(_spike_slab_in_jags, 4, 1000, 2, "jags")},
        *(1024, 60, 1),
    ),
    "dynamic, aircraft": _duel(
        "dynamic",
        partial(make_target, "dynamic", "aircraft", **PER_FAILURE_SETTINGS),
        (*_SHAPES, "drift"),
        5,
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
        1,
        {"NumPyro": Entrant(_optional("numpyro_nuts", "two_stage", 500), 4, 500, 1, "numpyro")},
        *(16, 150, 1),
    ),
}
