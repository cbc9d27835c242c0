"""The Poisson process of failures, with one likelihood for each kind of data.

`base` has the form that they share, `M^n exp(S - M E)`. `times`, `counts` and `lifetimes` supply n,
S and E for their data, and `grouping` counts rounded times by period.
"""

from cpjax.data.base import Data, TimedData
from cpjax.data.counts import Counts
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.partition.likelihoods.poisson.base import PoissonLikelihood
from cpjax.partition.likelihoods.poisson.counts import counts_likelihood, has_exposure
from cpjax.partition.likelihoods.poisson.lifetimes import lifetimes_likelihood
from cpjax.partition.likelihoods.poisson.times import events_likelihood, fleet_likelihood
from cpjax.settings import Settings


def likelihood_for(data: Data, settings: Settings) -> PoissonLikelihood:
    """Return the Poisson likelihood for these data, at the set `intensity` and `resolution`."""
    intensity = settings["intensity"]
    if isinstance(data, Lifetimes) and not settings.get("inspections"):
        return lifetimes_likelihood(intensity)
    if isinstance(data, Counts | Lifetimes) or settings["resolution"]:
        is_rounded, is_exposed = isinstance(data, TimedData), has_exposure(data, settings)
        return counts_likelihood(intensity, is_rounded=is_rounded, has_exposure=is_exposed)
    return fleet_likelihood(intensity) if isinstance(data, Fleet) else events_likelihood(intensity)
