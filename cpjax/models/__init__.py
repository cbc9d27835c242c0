"""The models, by name."""

from cpjax.errors import InputError, unknown
from cpjax.models.base import Model, Target
from cpjax.models.priors import GammaPrior
from cpjax.models.report import Layer, Panel, Report
from cpjax.models.segments import Segments
from cpjax.prototypes import is_reference, load_reference

MODELS: dict[str, Model] = {model.name: model for model in (Segments(),)}


def get_model(model: str | Model | type[Model]) -> Model:
    """The model of that name or at ``file.py:name``. A `Model` passes through."""
    found = load_reference(str(model)) if is_reference(model) else model
    if isinstance(found, type) and issubclass(found, Model):
        if missing := sorted(found.__abstractmethods__):
            raise InputError(f"The model {found.__name__} lacks {', '.join(missing)}.")
        found = found()
    if isinstance(found, Model):
        if missing := [name for name in ("name", "kernels") if not hasattr(found, name)]:
            raise InputError(f"The model {type(found).__name__} lacks {', '.join(missing)}.")
        return found
    if not isinstance(model, str) or is_reference(model):
        raise InputError(f"{model} is not a cpjax.models.Model.")
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    return MODELS[model]


__all__ = ["MODELS", "GammaPrior", "Layer", "Model", "Panel", "Report", "Target", "get_model"]
