"""Reliability growth: each fix changes the rate of the next exponential gap by a rule."""

from cpjax.models.growth.models import (
    Gaudoin,
    GaudoinLavergneSoler,
    GoelOkumoto,
    JelinskiMoranda,
    Kremer,
    Moranda,
)

__all__ = ["Gaudoin", "GaudoinLavergneSoler", "GoelOkumoto", "JelinskiMoranda", "Kremer", "Moranda"]
