"""The built-in segment likelihoods.

`LIKELIHOODS` holds, by name, those that are one `SegmentLikelihood` whatever the data and settings.
The modules `poisson`, `negative_binomial`, `renewal` and `hawkes` model an intensity of failures,
and `rates` has what those four share.
"""

from cpjax.partition.likelihoods.binomial import BINOMIAL
from cpjax.partition.likelihoods.measurements import NORMAL, STUDENT_T
from cpjax.partition.likelihoods.regression import REGRESSION

LIKELIHOODS = {each.name: each for each in (BINOMIAL, NORMAL, STUDENT_T, REGRESSION)}
