"""The binomial likelihood for pass-or-fail batches, with a conjugate Beta prior.

Each trial in a segment fails with the same probability p. Under a Beta(a, b) prior, a segment with
f failures and s passes has the posterior Beta(a + f, b + s), and the marginal likelihood

    B(a + f, b + s) / B(a, b) * product of the batches' binomial coefficients
"""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from cpjax.data import Counts
from cpjax.errors import InputError
from cpjax.partition import Conditional, Segment, SegmentLikelihood
from cpjax.priors import BetaPrior
from cpjax.settings import Context, Setting, beta_pair

# The smaller parameter of the default Beta prior, as in Jeffreys's prior. A larger one would pull
# the segments towards the pooled fraction, and a smaller one would ask for more evidence of a
# change.
_PRIOR_COUNT = 0.5


def _default_prior(context: Context) -> tuple[float, float]:
    """Return a Beta prior centred on the pooled fraction, whose smaller parameter is 1/2."""
    data = _with_trials(context.data)
    # Half a failure and half a pass keep the pooled fraction away from 0 and 1.
    pooled = (data.counts.sum() + 0.5) / (data.trials.sum() + 1)
    strength = _PRIOR_COUNT / min(pooled, 1 - pooled)
    return float(strength * pooled), float(strength * (1 - pooled))


def _with_trials(data: Counts) -> Any:
    """Return the data, or raise an `InputError` if they have no numbers of trials."""
    if data.trials is None:
        raise InputError(
            "likelihood=binomial needs the number of trials in each period: give --trials, or "
            "Counts(..., trials=...)."
        )
    return data


def prior(data: Counts, settings: Mapping[str, Any]) -> dict[str, BetaPrior]:
    """Return the prior of a segment's failure probability, for data that have trials."""
    _with_trials(data)
    return {"probability": BetaPrior(*settings["probability_prior"])}


def statistics(batch: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """Return a batch's failures, its passes and the log of its binomial coefficient."""
    failures, passes = batch["count"], batch["trials"] - batch["count"]
    return (
        failures,
        passes,
        gammaln(batch["trials"] + 1) - gammaln(failures + 1) - gammaln(passes + 1),
    )


def _log_likelihood(params: Mapping[str, Array], segment: Segment) -> Array:
    failures, passes, constant = segment.totals
    return (
        constant + xlogy(failures, params["probability"]) + xlog1py(passes, -params["probability"])
    )


def _conditional(
    priors: Mapping[str, BetaPrior], _params: Mapping[str, Array], segment: Segment, weight: Array
) -> Conditional:
    """Return the Beta posterior of a segment's failure probability."""
    prior = priors["probability"]
    failures, passes, constant = (weight * total for total in segment.totals)
    a, b = prior.a + failures, prior.b + passes
    # JAX's betaln is accurate to only seven digits.
    log_beta = gammaln(a) + gammaln(b) - gammaln(a + b)
    return Conditional(
        constant + prior.log_constant + log_beta,
        lambda rng_key: {"probability": prior.sample(rng_key, failures, passes)},
    )


def _simulate(
    rng_key: Array, params: Mapping[str, Array], batch: Mapping[str, Array]
) -> dict[str, Array]:
    return {"count": jax.random.binomial(rng_key, batch["trials"], params["probability"])}


CONJUGATE = SegmentLikelihood(
    "binomial",
    prior=prior,
    statistics=statistics,
    log_likelihood=_log_likelihood,
    conjugate=["probability"],
    conditional=_conditional,
    simulate=_simulate,
    settings={
        "probability_prior": Setting(
            beta_pair,
            "The Beta prior of a segment's failure probability",
            default=_default_prior,
            test=(1.5, 3.0),
        )
    },
    data_kinds=["counts"],
    formula="the failures in a period are Binomial(trials, probability)",
    labels={"probability": "failure probability"},
    level="probability",
)
