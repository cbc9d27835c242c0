"""Power-law processes whose shape may change at each failure.

Ruggeri and Sivaganesan (2005), sections 3 and 4.
"""

from cpjax.models.per_failure.dynamic import Dynamic
from cpjax.models.per_failure.hierarchical import Hierarchical
from cpjax.models.per_failure.spike_slab import SpikeSlab

__all__ = ["Dynamic", "Hierarchical", "SpikeSlab"]
