"""The built-in segment likelihoods. `poisson` has one for each kind of failure data."""

from cpjax.partition.likelihoods.binomial import BINOMIAL
from cpjax.partition.likelihoods.measurements import NORMAL, STUDENT_T

LIKELIHOODS = {likelihood.name: likelihood for likelihood in (BINOMIAL, NORMAL, STUDENT_T)}
