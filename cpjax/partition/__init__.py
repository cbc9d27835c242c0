"""The change-point engine: an unknown number of changes, under any segment likelihood.

It serves every posterior of the form

    p(shared) L(shared) p(k, change times) prod over segments of p(params) L(params, shared)

Describe the last factor in a `SegmentLikelihood`, and pass it as ``likelihood=`` to the model
``segments``. docs/new-likelihood.md is a tutorial, and docs/likelihoods.md has the details.
"""

from cpjax.partition.likelihood import Conditional, SegmentLikelihood
from cpjax.partition.quadrature import Quadrature
from cpjax.partition.sampler import tuned
from cpjax.partition.series import Segment, Series
from cpjax.partition.target import PartitionTarget

__all__ = [
    "Conditional",
    "PartitionTarget",
    "Quadrature",
    "Segment",
    "SegmentLikelihood",
    "Series",
    "tuned",
]
