"""The built-in models, and the types with which to write another.

A `Model` turns data and settings into a `Target`, the posterior that a kernel samples, and turns
the `Draws` into a `Report`, whose figure is made of `Panel` and `Layer` records. To forecast, it
also makes a `PosteriorPredictive`, or `Hazards` for lifetimes, from a `Subsample` of the draws.
`MODELS` lists the built-in models that are sampled, and `get_model` finds one by name.
"""

from cpjax.approximations.importance import Evidence
from cpjax.errors import InputError, unknown
from cpjax.models.base import Analysis, Model
from cpjax.models.binary import BinarySegmentation, Trend
from cpjax.models.growth import GROWTH_MODELS
from cpjax.models.hazard import Hazard
from cpjax.models.hmm import HiddenMarkov, HiddenMarkovEM
from cpjax.models.nhpp_growth import NHPPGrowth
from cpjax.models.per_failure import Dynamic, Hierarchical, SpikeSlab
from cpjax.models.segments import Segments
from cpjax.models.self_exciting import SelfExciting
from cpjax.models.two_stage import LagRegression, TwoStage
from cpjax.numerics.edits import watch
from cpjax.predictive.failures import Hazards, PosteriorPredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.priors import GammaPrior
from cpjax.prototypes import is_reference, load_reference
from cpjax.report.base import Layer, Panel, Report
from cpjax.target import Target

_ALL = (
    Segments(),
    Hierarchical(),
    Dynamic(),
    SpikeSlab(),
    BinarySegmentation(),
    Trend(),
    Hazard(),
    TwoStage(),
    LagRegression(),
    HiddenMarkov(),
    HiddenMarkovEM(),
    SelfExciting(),
    *GROWTH_MODELS,
    NHPPGrowth(),
)

MODELS: dict[str, Model] = {model.name: model for model in _ALL if isinstance(model, Model)}
"""The built-in models that are sampled by MCMC, by name.

`cpjax.fit` also takes the names of models that need no sampling, such as `"trend"`. Those are not
listed here.

Examples
--------
>>> from cpjax.models import MODELS
>>> list(MODELS["segments"].kernels)
['tuned', 'published']
"""

ANALYSES: dict[str, Analysis] = {model.name: model for model in _ALL}
"""Every built-in model by name, whether it is sampled or computed directly."""


def get_model(model: str | Analysis | type[Analysis]) -> Model:
    """Find a sampled model by its name, or load one from a file.

    Parameters
    ----------
    model
        A name in `MODELS`; `"file.py:name"`, for a model that is defined in a Python file; a
        subclass of `Model`, which is constructed with no arguments; or an instance, which is
        returned as it is.

    Returns
    -------
    Model
        An instance of the model.

    Raises
    ------
    InputError
        If there is no such model, if it lacks a required method or attribute, or if it is computed
        directly and so has no sampler.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.models import get_model
    >>> model = get_model("spike-slab")
    >>> model.settings(cpjax.load("aircraft"), "published")["change_probability"]
    0.5
    """
    found = get_analysis(model)
    if not isinstance(found, Model):
        raise InputError(f"The model {found.name!r} is computed directly: it has no sampler.")
    return found


def get_analysis(model: str | Analysis | type[Analysis]) -> Analysis:
    """Find or load a model as `get_model` does, but accept one that has no sampler too."""
    found = load_reference(str(model)) if is_reference(model) else model
    if not isinstance(found, str) and found not in _ALL:
        watch(found)
    if isinstance(found, type) and issubclass(found, Analysis):
        if missing := sorted(found.__abstractmethods__):
            raise InputError(f"The model {found.__name__} lacks {', '.join(missing)}.")
        found = found()
    if isinstance(found, Analysis):
        needed = ("name", "kernels") if isinstance(found, Model) else ("name",)
        if missing := [name for name in needed if not hasattr(found, name)]:
            raise InputError(f"The model {type(found).__name__} lacks {', '.join(missing)}.")
        return found
    if not isinstance(model, str) or is_reference(model):
        raise InputError(f"{model} is not a cpjax.models.Model.")
    if model not in ANALYSES:
        raise unknown("model", model, ANALYSES)
    return ANALYSES[model]


__all__ = [
    "MODELS",
    "Draws",
    "Evidence",
    "GammaPrior",
    "Hazards",
    "Layer",
    "Model",
    "Panel",
    "PosteriorPredictive",
    "Report",
    "Subsample",
    "Target",
    "get_model",
]
