"""Pass-or-fail batches whose log odds may have a slope, cycles and noise of their own.

At the time t, a batch's mean probability of failure p has the log odds

    logit(centre) + gradient * (t - the middle of the window) + the effect of any cycles

Under `beta_binomial`, its own probability is Beta(1 / (c^2 (1 - p)), 1 / (c^2 p)). Its log odds
then have a standard deviation of about c, which all segments share. No parameter is conjugate.
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.data import Counts
from cpjax.likelihoods.cycles import CYCLES, effects_at
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import log
from cpjax.numerics.random import log_gamma, subkey
from cpjax.partition.likelihood import SegmentLikelihood, Values, series_length
from cpjax.partition.likelihoods import binomial
from cpjax.partition.likelihoods.negative_binomial import EXTRA_CV_PRIOR
from cpjax.partition.likelihoods.trends import P_TREND, TrendLikelihood, has_trend
from cpjax.partition.series import Observation, Segment, Series
from cpjax.priors import GammaPrior, NormalPrior, Prior, SpikeAndSlab
from cpjax.settings import Settings

# The prior standard deviation of the rise in the log odds over the whole window.
_GRADIENT_SPREAD = 3.0
# Stirling's series is used this far up, where three terms give nine digits.
_STIRLING_SHIFT = 6
# Probabilities and the noise stay this far from their limits, so that products remain finite.
_TINY = 1e-15


def _priors(data: Counts, settings: Settings) -> dict[str, Prior]:
    priors: dict[str, Prior] = {"centre": binomial.prior(data, settings)["probability"]}
    slab = NormalPrior(0.0, _GRADIENT_SPREAD * settings["time_scale"] / data.duration)
    gradient = SpikeAndSlab(slab, settings["p_trend"])
    return priors | ({"gradient": gradient} if has_trend(settings) else {})


def _encode(data: Counts, settings: Settings, capacity: int | None) -> Series:
    (times, columns), scale = data.observations(), settings["time_scale"]
    columns["effect"], end = effects_at(data, settings, times), rescaled_end(data.duration, scale)
    size = capacity or series_length(len(times), is_summed=True)
    return Series.padded((times - data.start) / scale, end, columns, {"middle": end / 2}, size)


def _odds(params: Values, since_middle: Array, effect: Array | float = 0.0) -> Array:
    centre = jnp.clip(params["centre"], _TINY**2, 1 - _TINY)
    return centre / (1 - centre) * jnp.exp(params.get("gradient", 0.0) * since_middle + effect)


def _batch_odds(params: Values, batch: Observation) -> Array:
    return _odds(params, batch["time"] - batch["middle"], batch["effect"])


def _beta_shapes(params: Values, odds: Array) -> tuple[Array, Array]:
    size = jnp.maximum(params["extra_cv"], _TINY) ** -2
    return size * (1 + odds), size * (1 + 1 / odds)


def _log_rising_ratio(x: Array, n: Array) -> Array:
    """Return log(Gamma(x + n) / (Gamma(x) x^n)), which stays accurate however large x is."""

    def series(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z

    y, shifts = x + _STIRLING_SHIFT, 1.0
    for shift in range(_STIRLING_SHIFT):
        shifts *= 1 + n / (x + shift)
    stirling = (y + n - 0.5) * jnp.log1p(n / y) - n + series(y + n) - series(y)
    return stirling + n * log(y / x) - log(shifts)


def _log_density(params: Values, batch: Observation) -> Array:
    odds, failures, trials = _batch_odds(params, batch), batch["count"], batch["trials"]
    total = failures * log(odds) - trials * jnp.log1p(odds)
    if "extra_cv" in params:
        a, b = _beta_shapes(params, odds)
        total += _log_rising_ratio(a, failures) + _log_rising_ratio(b, trials - failures)
        total -= _log_rising_ratio(a + b, trials)
    return total


def _simulate(rng_key: Array, params: Values, batch: Observation) -> dict[str, Array]:
    log_odds = log(odds := _batch_odds(params, batch))
    if "extra_cv" in params:
        log_odds = -jnp.diff(log_gamma(subkey(rng_key, 0), jnp.stack(_beta_shapes(params, odds))))[
            0
        ]
    return {
        "count": jax.random.binomial(subkey(rng_key, 1), batch["trials"], jax.nn.sigmoid(log_odds))
    }


def _derive(params: Values, segment: Segment, time: Array) -> Values:
    """Return the probability at a time, and any slope of its log odds."""
    odds = _odds(params, time - segment.constants["middle"])
    slope = {"slope": params["gradient"]} if "gradient" in params else {}
    return {"probability": 1 / (1 + 1 / odds)} | slope


@cache
def _logistic(*, is_sloped: bool, is_noisy: bool) -> TrendLikelihood:
    def shared_prior(_data: Counts, settings: Settings) -> dict[str, Prior]:
        return {"extra_cv": GammaPrior(*settings["extra_cv_prior"])} if is_noisy else {}

    def shift(coordinates: Values, start: Array, stop: Array) -> Values:
        """Hold the odds at a segment's middle, in a window of the default length of 1."""
        return {"centre": -coordinates["gradient"] * (start + stop - 1) / 2}

    return TrendLikelihood(
        "beta_binomial" if is_noisy else "binomial",
        prior=_priors,
        shared_prior=shared_prior,
        encode=_encode,
        statistics=lambda batch: binomial.statistics(batch)[2],
        log_likelihood=lambda _, segment: segment.totals,
        log_density=_log_density,
        simulate=_simulate,
        shift=shift if is_sloped else None,
        stored=("probability", *["slope"] * is_sloped),
        derive=_derive,
        data_kinds=["counts"],
        formula=f"a period's failures are {'beta-' * is_noisy}binomial, with log odds on a line",
        labels={
            "probability": "failure probability",
            "slope": "slope of the log odds",
            "extra_cv": "scatter of a period's own log odds",
        },
        level="probability",
    )


def _binomial_for(_data: Counts, settings: Settings) -> SegmentLikelihood:
    if has_trend(settings) or settings["cycles"]:
        return _logistic(is_sloped=has_trend(settings), is_noisy=False)
    return binomial.CONJUGATE


_PARTS = {**binomial.CONJUGATE.settings, "p_trend": P_TREND, "cycles": CYCLES}

BINOMIAL = replace(binomial.CONJUGATE, settings=_PARTS, variant=_binomial_for)

BETA_BINOMIAL = replace(
    _logistic(is_sloped=False, is_noisy=True),
    settings=_PARTS | {"extra_cv_prior": EXTRA_CV_PRIOR},
    variant=lambda _, settings: _logistic(is_sloped=has_trend(settings), is_noisy=True),
)
