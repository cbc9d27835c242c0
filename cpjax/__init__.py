"""Bayesian change-point analysis of failure data in JAX.

An analysis starts with data: `load` gives a bundled data set, `read` reads a file or a table, and
classes such as `Events` and `Lifetimes` take arrays. `fit` samples a model's posterior and returns
a `Fit`, which prints a summary and can plot, forecast, check the model and save itself. `compare`
ranks fits to the same data, `evidence` and `quadrature` integrate over a model's parameters, and
`simulate` draws data from a model.

Each name is imported on first use, so importing cpjax is quick. Importing it changes no JAX
setting: functions such as `fit` switch on float64 for their own duration.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cpjax._version import __version__

if TYPE_CHECKING:
    from cpjax.analysis import compare
    from cpjax.api.fitting import evidence, fit, quadrature
    from cpjax.api.pure import posterior, sample
    from cpjax.api.result import Fit
    from cpjax.api.simulation import simulate
    from cpjax.cache import use_compilation_cache
    from cpjax.data import Counts, Events, Fleet, Lifetimes, Measurements, load, read
    from cpjax.errors import InputError
    from cpjax.likelihoods import Intensity
    from cpjax.partition import SegmentLikelihood

# This maps each public name to the module that `__getattr__` imports it from.
_HOMES = {
    "Counts": "data",
    "Events": "data",
    "Fleet": "data",
    "compare": "analysis",
    "Fit": "api.result",
    "InputError": "errors",
    "Intensity": "likelihoods",
    "Lifetimes": "data",
    "Measurements": "data",
    "SegmentLikelihood": "partition",
    "evidence": "api.fitting",
    "fit": "api.fitting",
    "load": "data",
    "posterior": "api.pure",
    "quadrature": "api.fitting",
    "read": "data",
    "sample": "api.pure",
    "simulate": "api.simulation",
    "use_compilation_cache": "cache",
}
_PACKAGES = (
    "analysis",
    "bench",
    "checks",
    "data",
    "kernels",
    "likelihoods",
    "models",
    "partition",
    "plots",
    "priors",
    "settings",
    "sweeps",
)

__all__ = [
    "Counts",
    "Events",
    "Fit",
    "Fleet",
    "InputError",
    "Intensity",
    "Lifetimes",
    "Measurements",
    "SegmentLikelihood",
    "__version__",
    "compare",
    "evidence",
    "fit",
    "load",
    "posterior",
    "quadrature",
    "read",
    "sample",
    "simulate",
    "use_compilation_cache",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"cpjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'cpjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cpjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
