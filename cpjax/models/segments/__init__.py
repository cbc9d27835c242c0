"""A Poisson process whose intensity changes an unknown number of times, at unknown places.

Ruggeri and Sivaganesan (2005), section 5.
"""

from cpjax.models.segments.model import Segments
from cpjax.models.segments.published import published
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.models.segments.tuned import tuned

__all__ = ["Params", "Position", "Segments", "SegmentsTarget", "published", "tuned"]
