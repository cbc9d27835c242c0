"""Linear regression of measurements on their covariates, with its own coefficients in each segment.

A measurement is Normal(mean + slopes . (x - average x), sd^2), so `mean` is the level at the
average covariates, and the segments share sd. Write b for the mean and the slopes together, and X
for the rows (1, x - average x). Under independent normal priors with means m and variances v, a
segment has a normal posterior for b, with

    precision = diag(1 / v) + X'X / sd^2,    centre = precision^-1 (m / v + X'y / sd^2)

Each slope's prior is scaled to its covariate, so the results are the same in any units.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Measurements
from cpjax.errors import InputError
from cpjax.numerics.linalg import cholesky, invert_lower
from cpjax.numerics.random import normal
from cpjax.partition.likelihood import Conditional, SegmentLikelihood
from cpjax.partition.likelihoods.measurements import NORMAL, noise_variance
from cpjax.partition.series import Segment
from cpjax.priors import NormalPrior, Prior
from cpjax.settings import Context, Setting, inverse_gamma_pair, positive


def _deviations(data: Measurements) -> Any:
    """Return the covariates less their averages, or raise an error if they are unusable."""
    if not data.covariates or data.columns:
        raise InputError(
            "likelihood=regression needs one column of values, and covariates: "
            "Measurements(values, covariates={'name': ...})."
        )
    if constant := [name for name, x in data.covariates.items() if np.ptp(x) == 0]:
        raise InputError(f"The covariate {constant[0]!r} never varies. Leave it out.")
    matrix = data.observations()[1]["covariates"]
    return matrix - matrix.mean(axis=0)


def _variance_prior(context: Context) -> tuple[float, float]:
    """Judge the noise by the steps that are left once the covariates' steps are allowed for."""
    steps, of_covariates = np.diff(context.data.values), np.diff(_deviations(context.data), axis=0)
    left = steps - of_covariates @ np.linalg.lstsq(of_covariates, steps)[0]
    return 1.0, float(noise_variance(left if len(steps) > of_covariates.shape[1] else steps))


def _prior(data: Measurements, settings: Mapping[str, Any]) -> dict[str, Prior]:
    scales = settings["slope_spread"] * np.std(data.values) / np.std(_deviations(data), axis=0)
    level = NORMAL.prior(data, {**settings, "own_variance": False})
    return {**level, "slopes": NormalPrior(np.zeros(scales.shape), scales)}


def _row(reading: Mapping[str, Array]) -> Array:
    return jnp.append(1.0, reading["covariates"] - reading["averages"])


def _statistics(reading: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    row, deviation = _row(reading), reading["value"] - reading["centre"]
    return jnp.outer(row, row), row * deviation, deviation**2


def _log_likelihood(params: Mapping[str, Array], segment: Segment) -> Array:
    squares, products, total = segment.totals
    b, sd = jnp.append(params["mean"] - segment.constants["centre"], params["slopes"]), params["sd"]
    scatter = jnp.maximum(total + jnp.sum(b * (jnp.sum(squares * b, axis=1) - 2 * products)), 0.0)
    return -segment.size * jnp.log(math.sqrt(2 * math.pi) * sd) - scatter / (2 * sd**2)


def _conditional(
    priors: Mapping[str, Any], params: Mapping[str, Array], segment: Segment, weight: Array
) -> Conditional:
    """Return the normal posterior of the mean and the slopes, in units of their priors."""
    (level, slopes), centre = (priors["mean"], priors["slopes"]), segment.constants["centre"]
    means, sds = jnp.append(level.mean - centre, slopes.mean), jnp.append(level.sd, slopes.sd)
    squares, products = (weight / params["sd"] ** 2 * x for x in segment.totals[:2])
    inverse = invert_lower(cholesky(jnp.eye(len(sds)) + squares * jnp.outer(sds, sds)))
    whitened = jnp.sum(inverse * sds * (products - jnp.sum(squares * means, axis=1)), axis=1)

    def at(noise: Any) -> dict[str, Array]:
        b = means + sds * jnp.sum(inverse.T * (whitened + noise), axis=1)
        return {"mean": centre + b[0], "slopes": b[1:]}

    mode = at(0.0)
    log_joint = level.logdensity(mode["mean"]) + jnp.sum(slopes.logdensity(mode["slopes"]))
    log_joint += weight * _log_likelihood({**params, **mode}, segment)
    log_volume = jnp.sum(jnp.log(math.sqrt(2 * math.pi) * sds * jnp.diag(inverse)))
    return Conditional(log_joint + log_volume, lambda rng_key: at(normal(rng_key, sds.shape)))


def _simulate(
    rng_key: Array, params: Mapping[str, Array], reading: Mapping[str, Array]
) -> dict[str, Array]:
    level = jnp.append(params["mean"], params["slopes"]) @ _row(reading)
    return {"value": level + params["sd"] * jax.random.normal(rng_key)}


REGRESSION = SegmentLikelihood(
    "regression",
    prior=_prior,
    shared_prior=lambda data, settings: NORMAL.shared_prior(
        data, {**settings, "own_variance": False}
    ),
    constants=lambda data, _: {
        "centre": float(np.mean(data.values)),
        "averages": np.array([x.mean() for x in data.covariates.values()]),
    },
    statistics=_statistics,
    log_likelihood=_log_likelihood,
    conjugate=["mean", "slopes"],
    conditional=_conditional,
    simulate=_simulate,
    settings={
        "mean_prior": NORMAL.settings["mean_prior"],
        "slope_spread": Setting(
            positive,
            "A slope's prior standard deviation, in those of the values per that of its covariate",
            default=2.0,
        ),
        "variance_prior": Setting(
            inverse_gamma_pair,
            NORMAL.settings["variance_prior"].help,
            default=_variance_prior,
            test=(3.0, 1.5),
        ),
    },
    example=Measurements(
        [1.2, 0.7, 1.9, 1.1, 0.9, 2.6, 3.4, 2.2, 2.9, 1.6],
        covariates={
            "load": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3],
            "is_wet": [0, 1, 1, 0, 0, 1, 0, 1, 1, 0],
        },
    ),
    formula="each measurement is Normal(mean + slopes . (covariates - their averages), sd^2)",
    labels={
        "mean": "mean at average covariates",
        "slopes": lambda data: [f"slope in {name}" for name in data.covariates],
        "sd": "standard deviation",
    },
)
