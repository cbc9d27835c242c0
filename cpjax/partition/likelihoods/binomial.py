"""Pass-or-fail batches: each trial in a segment fails with the same probability."""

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


def _default_prior(context: Context) -> tuple[float, float]:
    """Centred on the pooled fraction, and worth half an observation of the rarer outcome."""
    data = _with_trials(context.data)
    pooled = (data.counts.sum() + 0.5) / (data.trials.sum() + 1)
    strength = 0.5 / min(pooled, 1 - pooled)
    return float(strength * pooled), float(strength * (1 - pooled))


def _with_trials(data: Counts) -> Any:
    if data.trials is None:
        raise InputError(
            "likelihood=binomial needs the number of trials in each period: give --trials, or "
            "Counts(..., trials=...)."
        )
    return data


def _prior(data: Counts, settings: Mapping[str, Any]) -> dict[str, BetaPrior]:
    _with_trials(data)
    return {"probability": BetaPrior(*settings["probability_prior"])}


def _statistics(batch: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """The failures, the passes, and the log of the binomial coefficient."""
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
    prior = priors["probability"]
    failures, passes, constant = (weight * total for total in segment.totals)
    a, b = prior.a + failures, prior.b + passes
    log_beta = gammaln(a) + gammaln(b) - gammaln(a + b)  # JAX's betaln is good to only seven digits
    return Conditional(
        constant + prior.log_constant + log_beta,
        lambda rng_key: {"probability": prior.sample(rng_key, failures, passes)},
    )


def _simulate(
    rng_key: Array, params: Mapping[str, Array], batch: Mapping[str, Array]
) -> dict[str, Array]:
    return {"count": jax.random.binomial(rng_key, batch["trials"], params["probability"])}


BINOMIAL = SegmentLikelihood(
    "binomial",
    prior=_prior,
    statistics=_statistics,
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
