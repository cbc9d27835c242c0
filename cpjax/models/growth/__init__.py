"""Reliability growth: each fix changes the rate of the next exponential gap by a rule."""

from cpjax.models.growth.catalogue import GROWTH_MODELS

__all__ = ["GROWTH_MODELS"]
