"""The choice of a default fit's model from its data.

A model of `segments` is built from parts: a family, a trend, cycles and the noise. Quick tests on
the host decide which parts a record needs, so that a clean one pays for none of them. The sampler
then averages over the steps, the trends and the amount of noise. The effects of cycles, a fleet's
frailties and the list of outliers are estimated once, and held fixed.

`failures` and `measurements` choose for their kinds of data, and leave alone any setting that the
user gave. `pilot` has the rough fits that their tests rest on, and the other modules one part each.
"""

from cpjax.data import Counts, Data, Events, Fleet, Lifetimes, Measurements
from cpjax.models.segments.auto import failures, measurements
from cpjax.models.segments.settings import BUILT_IN
from cpjax.settings import Settings

__all__ = ["choose"]


def choose(data: Data, given: Settings) -> Settings:
    """Return the settings that suit some data, among those that are not `given`."""
    likelihood = given.get("likelihood")
    if given.get("prior_only") or (likelihood and likelihood not in BUILT_IN.values()):
        return {}
    if likelihood and data.kind not in likelihood.data_kinds:
        return {}
    if isinstance(data, Measurements):
        return measurements.choose(data, given)
    if isinstance(data, Events | Fleet | Counts | Lifetimes):
        return failures.choose(data, given)
    return {}
