"""The built-in segment likelihoods.

`LIKELIHOODS` holds, by name, those for pass rates and for measurements.
The modules `poisson`, `negative_binomial`, `renewal` and `hawkes` model an intensity of failures,
and `rates` has what those four share.
"""

from cpjax.partition.likelihoods.ar1 import AR1
from cpjax.partition.likelihoods.logistic import BETA_BINOMIAL, BINOMIAL
from cpjax.partition.likelihoods.measurements import NORMAL, STUDENT_T
from cpjax.partition.likelihoods.regression import REGRESSION

LIKELIHOODS = {
    each.name: each for each in (BINOMIAL, BETA_BINOMIAL, NORMAL, AR1, STUDENT_T, REGRESSION)
}
