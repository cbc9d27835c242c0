"""A posterior for every sampled model and every likelihood of `segments`."""

from functools import partial
from typing import Any

import cpjax
from cpjax.bench import SUITE, Problem, series
from cpjax.models import MODELS


def _case(name: str, model: str, data: Any, **settings: Any) -> Problem:
    return Problem(
        name, "", model, partial(cpjax.load, data) if isinstance(data, str) else data, settings
    )


def _bunched_counts() -> cpjax.Counts:
    return cpjax.Counts([4, 19, 7, 2, 25, 9, 3, 16, 11, 5, 22, 6, 41, 68, 25, 90, 37, 52, 74, 30])


_LEVEL = {"intensity": "constant"}
_OTHER_SEGMENTS = (
    _case("coal, default", "segments", "coal"),
    # This kernel's default run has 650,000 steps, which would take a GPU five minutes.
    _case(
        "published kernel",
        "segments",
        "aircraft",
        kernel="published",
        chains=64,
        warmup=4000,
        draws=400,
        thin=30,
    ),
    _case("fleet", "segments", "valve-seats"),
    _case("counts", "segments", _bunched_counts, likelihood="poisson", **_LEVEL),
    _case(
        "negative_binomial", "segments", _bunched_counts, likelihood="negative_binomial", **_LEVEL
    ),
    _case("renewal", "segments", "coal", likelihood="renewal", **_LEVEL),
    _case("hawkes", "segments", "coal", likelihood="hawkes", **_LEVEL),
    _case("beta_binomial", "segments", series.pass_rates, likelihood="beta_binomial"),
    _case("ar1", "segments", series.measurements, likelihood="ar1"),
    _case("student_t", "segments", series.measurements, likelihood="student_t"),
    _case("regression", "segments", series.under_load),
)
_OTHER_MODELS = (
    _case(name, name, model.example)
    for name, model in MODELS.items()
    if name not in {problem.model for problem in SUITE.values()}
)

CASES = {case.name: case for case in (*_OTHER_SEGMENTS, *SUITE.values(), *_OTHER_MODELS)}
"""Those of the suite have known answers. The settings are arguments of `cpjax.fit`."""
