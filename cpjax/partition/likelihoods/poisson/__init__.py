"""The Poisson process of failures, as one small likelihood for each kind of data."""

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.partition.likelihoods.poisson.base import PoissonLikelihood
from cpjax.partition.likelihoods.poisson.counts import counts_likelihood
from cpjax.partition.likelihoods.poisson.lifetimes import LIFETIMES
from cpjax.partition.likelihoods.poisson.times import events_likelihood, fleet_likelihood
from cpjax.settings import Settings


def likelihood_for(data: Data, settings: Settings) -> PoissonLikelihood:
    """The likelihood that suits these data, and their `intensity` and `resolution`."""
    intensity, is_fleet = settings["intensity"], isinstance(data, Fleet)
    if isinstance(data, Lifetimes):
        return LIFETIMES
    if isinstance(data, Counts) or settings["resolution"]:
        is_rounded = not isinstance(data, Counts)
        return counts_likelihood(intensity, is_rounded=is_rounded, is_fleet=is_fleet)
    return fleet_likelihood(intensity) if is_fleet else events_likelihood(intensity)
