"""The models, by name."""

from cpjax.errors import unknown
from cpjax.models.base import Model, Target
from cpjax.models.segments import Segments

MODELS: dict[str, Model] = {model.name: model for model in (Segments(),)}


def get_model(model: str | Model) -> Model:
    """The registered model of that name; a `Model` passes through."""
    if isinstance(model, Model):
        return model
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    return MODELS[model]


__all__ = ["MODELS", "Model", "Target", "get_model"]
