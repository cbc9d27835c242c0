"""A hazard that changes at an unknown age (Ebrahimi, Gelfand, Ghosh and Ghosh)."""

from cpjax.models.hazard.model import Hazard

__all__ = ["Hazard"]
