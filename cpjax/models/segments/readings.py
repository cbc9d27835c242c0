"""Levels, forecasts and residuals for the built-in likelihoods of measurements and pass rates.

All of them work from the stored draws. A segment has a level at its middle, and may have a slope,
which for pass rates is that of the log odds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, expit, log_ndtr, logit, stdtr, xlog1py, xlogy

from cpjax.data import Counts, Data, Measurements
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at
from cpjax.models.segments.summary import segment_at
from cpjax.partition.likelihoods import LIKELIHOODS
from cpjax.partition.likelihoods.ar1 import Link, is_kept
from cpjax.partition.likelihoods.regression import REGRESSION
from cpjax.predictive.readings import ReadingsPredictive
from cpjax.predictive.subsample import Subsample, fewer_draws
from cpjax.settings import Settings

# A batch's residual is its rank among this many simulated ones, which is uniform under the model.
_REPLICATES = 31


def applies(data: Data, settings: Settings) -> bool:
    """Whether a fit is of one series, under a likelihood that this module knows."""
    likelihood = settings["likelihood"]
    is_known = likelihood in LIKELIHOODS.values() and likelihood is not REGRESSION
    return is_known and not getattr(data, "columns", ())


def _link(data: Data, settings: Settings) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the function to the scale on which slopes and cycles add, and its inverse."""
    if not isinstance(data, Measurements):
        return logit, expit
    link = Link.of(data, settings)
    return link.forward, link.inverse


def shifted(data: Data, settings: Settings, levels: Floats, amounts: Floats | float) -> Floats:
    """Add to some levels on the scale on which slopes and cycles add."""
    forward, inverse = _link(data, settings)
    return inverse(forward(levels) + amounts)


def level_at(data: Data, settings: Settings, params: Subsample, times: Floats) -> Floats:
    """Return the level at some times, from their segments' parameters."""
    levels = params[settings["likelihood"].level]
    if "slope" not in params or not applies(data, settings):
        return levels
    return shifted(data, settings, levels, params["slope"] * (times - params["middle"]))


def _fitted(
    data: Data, settings: Settings, chosen: Subsample, times: Floats
) -> tuple[Floats, Subsample]:
    """Return the level at some times, cycles included, and the parameters that hold at each."""
    params = segment_at(data, chosen, np.tile(times, (len(chosen["change_times"]), 1)), "left")
    levels = level_at(data, settings, params, times)
    return shifted(data, settings, levels, effects_at(data, settings, times)), params


def _errors(
    data: Measurements, settings: Settings, chosen: Subsample, rows: Any
) -> tuple[Floats, Subsample]:
    """Return how far some rows lie from their levels on the fitted scale, and their parameters."""
    (levels, params), link = (
        _fitted(data, settings, chosen, data.times[rows]),
        Link.of(data, settings),
    )
    return link.forward(data.values[rows]) - link.forward(levels), params


def _noise_scale(settings: Settings, params: Subsample) -> Floats:
    """Return the scale of the noise that is fresh in each row."""
    rounding = 0.0 if settings.get("own_variance") else settings.get("rounding", 0.0)
    scatter = params["sd"] if "sd" in params else params["scale"]
    return np.sqrt((scatter**2 + rounding**2 / 12) * (1 + params.get("correlation", 0.0)))


def _beta_shapes(means: Floats, params: Subsample) -> tuple[Floats, Floats]:
    size, means = np.maximum(params["extra_cv"], 1e-5) ** -2, np.clip(means, 1e-15, 1 - 1e-15)
    return size / (1 - means), size / means


def _failures(generator: Generator, means: Floats, params: Subsample, trials: Floats) -> Floats:
    own = generator.beta(*_beta_shapes(means, params)) if "extra_cv" in params else means
    return 1.0 * generator.binomial(trials.astype(int), own)


def _innovations(
    data: Measurements, settings: Settings, chosen: Subsample
) -> tuple[Floats, Floats]:
    """Return how far each kept row is from what those before it predict, and that error's scale."""
    errors, params = _errors(data, settings, chosen, is_kept(data, settings))
    phi = params.get("correlation", np.zeros((1, 1)))
    is_linked = np.diff(params["middle"], prepend=-np.inf) == 0
    scales = _noise_scale(settings, params) / np.sqrt(np.maximum(1 - ~is_linked * phi**2, 1e-15))
    return errors - is_linked * phi * np.roll(errors, 1, axis=1), scales


def residuals(data: Measurements | Counts, settings: Settings, chosen: Subsample) -> Floats:
    """Return quantile residuals, on the unit exponential scale and with a last column of zeros."""
    if isinstance(data, Measurements):
        scores, freedom = (
            np.divide(*_innovations(data, settings, chosen)),
            settings.get("degrees_of_freedom"),
        )
        logs = np.log(np.maximum(stdtr(freedom, -scores), 1e-300)) if freedom else log_ndtr(-scores)
        return np.pad(-logs, ((0, 0), (0, 1)))
    assert data.trials is not None
    is_seen, generator = data.trials > 0, np.random.default_rng(0)
    chosen = fewer_draws(chosen, _REPLICATES * len(data.counts))
    means, params = _fitted(data, settings, chosen, data.observations()[0][is_seen])
    # The jitter breaks ties at random.
    observed, above = (
        data.counts[is_seen] + generator.random(means.shape),
        generator.random(means.shape),
    )
    for _ in range(_REPLICATES):
        simulated = _failures(generator, means, params, data.trials[is_seen])
        above += simulated + generator.random(means.shape) > observed
    return np.pad(-np.log(above / (_REPLICATES + 1)), ((0, 0), (0, 1)))


def pointwise_log_likelihood(
    data: Measurements | Counts, settings: Settings, chosen: Subsample
) -> Floats:
    """Return each observation's log likelihood given those before it, with a row for each draw."""
    if isinstance(data, Measurements):
        (errors, scales), (centre, variance) = (
            _innovations(data, settings, chosen),
            settings["mean_prior"],
        )
        link = Link.of(data, settings)
        deviations = link.forward(data.values) - effects_at(data, settings, data.times) - centre
        of_outliers = -np.log(np.pi * variance**0.5 * (1 + deviations**2 / variance))
        terms = np.tile(of_outliers, (len(errors), 1))
        terms[:, is_kept(data, settings)] = (
            -((errors / scales) ** 2 + np.log(2 * np.pi * scales**2)) / 2
        )
        return terms + link.log_jacobian(data.values)
    assert data.trials is not None
    is_seen = data.trials > 0
    failures, passes = data.counts[is_seen], (data.trials - data.counts)[is_seen]
    means, params = _fitted(data, settings, chosen, data.observations()[0][is_seen])
    log_choices = -np.log(failures + passes + 1) - betaln(failures + 1, passes + 1)
    if "extra_cv" not in params:
        return log_choices + xlogy(failures, means) + xlog1py(passes, -means)
    a, b = _beta_shapes(means, params)
    return log_choices + betaln(a + failures, b + passes) - betaln(a, b)


def future(
    data: Measurements | Counts, settings: Settings, chosen: Subsample
) -> ReadingsPredictive:
    """Predict what is to come, with the last segment's slope, cycles and noise going on."""
    ends = np.full(len(chosen["change_times"]), data.end)
    now = level_at(data, settings, segment_at(data, chosen, ends, "left"), ends)

    def simulate(generator: Generator, times: Floats, trials: Floats) -> Floats:
        means, params = _fitted(data, settings, chosen, times)
        if isinstance(data, Counts):
            return _failures(generator, means, params, trials)
        kept, freedom = is_kept(data, settings), settings.get("degrees_of_freedom")
        shocks = generator.standard_t(freedom or 1e12, means.shape) * _noise_scale(settings, params)
        if "correlation" in params:
            phi, last = np.minimum(params["correlation"], 1 - 1e-12), np.flatnonzero(kept)[-1:]
            error = _errors(data, settings, chosen, last)[0]
            steps = np.maximum((times - data.times[last]) * len(data) / data.duration, 1.0)
            shocks = phi**steps * error + shocks * np.sqrt((1 - phi ** (2 * steps)) / (1 - phi**2))
        if not kept.all():
            # Outliers go on coming as often, and as far out, as they did.
            strays = _errors(data, settings, chosen, ~kept)[0]
            drawn = np.take_along_axis(
                strays, generator.integers(strays.shape[1], size=means.shape), 1
            )
            shocks = np.where(generator.random(means.shape) < np.mean(kept), shocks, drawn)
        return shifted(data, settings, means, shocks)

    return ReadingsPredictive(now, simulate)
