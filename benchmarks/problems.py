"""The posteriors that the benchmarks use."""

from typing import Any

import cpjax
from cpjax.bench import SUITE
from cpjax.models import MODELS
from tests.references import PARTITION


def make_target(model: str, data: Any, **settings: Any) -> Any:
    """The posterior, for a data set or the name of a bundled one."""
    data = cpjax.load(data) if isinstance(data, str) else data
    return MODELS[model].target(data, MODELS[model].settings(data, **settings))


def reference_target(case: str) -> Any:
    """A case of `segments` whose posterior is known."""
    return make_target("segments", PARTITION[case].events, **PARTITION[case].settings)


def suite_target(name: str) -> Any:
    """A problem of `cpjax.bench.SUITE`."""
    return make_target(SUITE[name].model, SUITE[name].data(), **SUITE[name].settings)
