"""An unknown number of changes at unknown times, under any segment likelihood.

With the Poisson likelihood this is Ruggeri and Sivaganesan (2005), section 5.
"""

from cpjax.models.segments.model import Segments
from cpjax.models.segments.published import published
from cpjax.models.segments.target import Params, Position, SegmentsTarget
from cpjax.partition import tuned

__all__ = ["Params", "Position", "Segments", "SegmentsTarget", "published", "tuned"]
