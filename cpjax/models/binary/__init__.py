"""Binary segmentation of a power-law process by Bayes factors, and the test of its trend.

Kim, Kim and Jang (2005).
"""

from cpjax.models.binary.model import BinarySegmentation, Trend

__all__ = ["BinarySegmentation", "Trend"]
