"""A power-law process to which each fix may add another (Ruggeri and Soyer)."""

from cpjax.models.self_exciting.model import SelfExciting

__all__ = ["SelfExciting"]
