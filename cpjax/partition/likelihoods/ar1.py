"""Measurements whose level may have a slope, and whose noise may be correlated.

A skewed measurement is first replaced by the log of its distance from a `bound`. In a segment, that
value less the effect of any cycles is

    m + s * (a + b * u + e)

where u runs from -1/2 to 1/2 over the segment, and m is the mean of the level's prior. The scores a
and b of the level and the rise are normal and conjugate, and b may be exactly 0. The noise e is a
stationary AR(1) series that starts afresh in each segment, with a correlation phi that all segments
share. Its steps have a variance of 2, so s is the scatter that neighbours show, whatever phi is.

If segments have their own s, its square has an inverse-gamma prior, and is conjugate too. If they
share it, its square is that of the parameter `sd` plus the variance of any rounding.

The rows that are listed as outliers have a Cauchy distribution instead, which no change alters.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.typing import NDArray
from scipy.special import xlog1py, xlogy

from cpjax.data import Measurements
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.cycles import CYCLES, effects_at
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import log, log_add_exp, namespace, take, take_row
from cpjax.numerics.random import log_gamma, normal, subkey, uniform
from cpjax.partition.likelihood import Conditional, Values, series_length
from cpjax.partition.likelihoods.measurements import NORMAL, noise_variance, spread_of
from cpjax.partition.likelihoods.trends import DEFAULT_P_TREND, P_TREND, TrendLikelihood, has_trend
from cpjax.partition.series import Observation, Segment, Series
from cpjax.priors import BetaPrior, GammaPrior, NormalPrior, Prior, ScalePrior, SpikeAndSlab
from cpjax.settings import (
    Context,
    Setting,
    Settings,
    beta_pair,
    flag,
    non_negative,
    real,
    when,
    whole_number,
)

# A rise's prior is this many times as wide as a level's. A line then spans the data with ease.
_RISE_SPREAD = 2.0
# The shape of the default prior on the squared scatter, which weighs as much as four measurements.
_VARIANCE_SHAPE = 2.0
# The pairs of (1, time, value) whose products are summed.
_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


class Link(NamedTuple):
    """The scale on which values are fitted: `side * log(side * (value - bound))`, or their own.

    `side` is 1 for values above the bound, -1 for values below it, and 0 if there is no bound.
    """

    bound: Any
    side: Any

    @classmethod
    def of(cls, data: Measurements, settings: Settings) -> Self:
        """Return the link of a fit."""
        if (bound := settings.get("bound")) is None or bound is False:
            return cls(0.0, 0.0)
        if data.values.min() <= bound <= data.values.max():
            raise InputError(
                f"bound must lie below all the values or above them, unlike {bound:g}."
            )
        return cls(bound, float(np.sign(data.values[0] - bound)))

    def forward(self, values: Any) -> Any:
        """Put values on the fitted scale."""
        xp, (bound, side) = namespace(values, *self), self
        return xp.where(
            side == 0, values, side * xp.log(xp.maximum(side * (values - bound), 1e-300))
        )

    def inverse(self, fitted: Any) -> Any:
        """Undo `forward`."""
        xp, (bound, side) = namespace(fitted, *self), self
        return xp.where(side == 0, fitted, bound + side * xp.exp(xp.minimum(side * fitted, 700)))

    def log_jacobian(self, values: Any) -> Any:
        """Return the log of the derivative of `forward`."""
        return -self.side * self.forward(values)


def is_kept(data: Measurements, settings: Settings) -> NDArray[np.bool_]:
    """Mark the rows that are not listed as outliers."""
    outliers, kept = settings.get("outliers") or [], np.ones(len(data), bool)
    if outliers is True:
        raise InputError("Only a fit under the default kernel finds outliers. List their rows.")
    if max(outliers, default=0) >= len(data) or len(set(outliers)) > len(data) - 2:
        raise InputError(f"outliers must be rows from 0 to {len(data) - 1}, and leave two or more.")
    kept[outliers] = False
    return kept


def _check_outliers(name: str, value: Any) -> bool | list[int]:
    if isinstance(value, bool):
        return value
    return [whole_number(0)(name, row) for row in np.ravel(np.array(value, object)).tolist()]


def cleaned(data: Measurements, settings: Settings) -> Floats:
    """Return the values on the fitted scale, without their cycles and outliers."""
    if data.columns:
        raise InputError("likelihood=ar1 is for one column of values. Use likelihood=normal.")
    fitted = Link.of(data, settings).forward(data.values)
    return (fitted - effects_at(data, settings, data.times))[is_kept(data, settings)]


def _default_priors(context: Context) -> tuple[tuple[float, float], tuple[float, float]]:
    """The mean and variance of a level, and the shape and scale of the squared scatter."""
    values = cleaned(context.data, {x: context[x] for x in ("bound", "cycles", "outliers")})
    spread_of(context.data)
    steps, variance = np.diff(values), float(np.var(values) or np.var(context.data.values))
    noise = float(noise_variance(steps - np.median(steps))) if len(steps) > 2 else variance
    # A run of equal values would otherwise pass for a segment with no scatter.
    noise = max(noise, context["rounding"] ** 2 / 12, 1e-12 * variance)
    return (float(np.mean(values)), 4 * max(variance, noise)), (
        _VARIANCE_SHAPE,
        _VARIANCE_SHAPE * noise,
    )


def _noise_prior(settings: Settings) -> dict[str, Prior]:
    return {"sd": ScalePrior(GammaPrior(*settings["variance_prior"]))}


def _priors(_data: Measurements, settings: Settings) -> dict[str, Prior]:
    shape, scale = settings["variance_prior"]
    spread = (settings["mean_prior"][1] * shape / scale) ** 0.5
    rise = SpikeAndSlab(NormalPrior(0.0, _RISE_SPREAD * spread), settings["p_trend"])
    return {
        "level": NormalPrior(0.0, spread),
        **({"rise": rise} if has_trend(settings) else {}),
        **(_noise_prior(settings) if settings["own_variance"] else {}),
    }


def _shared_priors(_data: Measurements, settings: Settings) -> dict[str, Prior]:
    noise = {} if settings["own_variance"] else _noise_prior(settings)
    pair = settings["correlation_prior"]
    return noise | ({"correlation": BetaPrior(*pair)} if settings["correlated"] else {})


def _scatter(params: Values, constants: Mapping[str, Any]) -> Array:
    return jnp.sqrt(params["sd"] ** 2 + constants["rounding_variance"])


def _with_points(series: Series) -> Series:
    """Store each row's time and deviation where a segment can look up its first."""
    columns, times = series.columns, jnp.minimum(series.times, series.end)
    fitted = series.constants["link"].forward(columns["value"])
    deviations = fitted - columns["effect"] - series.constants["centre"]
    return series._replace(
        constants=series.constants | {"points": jnp.stack([times, deviations], 1)}
    )


def _encode(data: Measurements, settings: Settings, capacity: int | None) -> Series:
    kept, scale = is_kept(data, settings), settings["time_scale"]
    size, rows = capacity or series_length(len(data), is_summed=False), np.flatnonzero(kept)
    following = np.searchsorted(rows, np.arange(size))
    fraction = 1 - len(rows) / len(data)
    columns = {
        "value": data.values,
        "effect": effects_at(data, settings, data.times),
        "is_kept": kept,
        "row": np.arange(len(data)),
    }
    constants = {
        "centre": settings["mean_prior"][0],
        "link": Link.of(data, settings),
        "rounding_variance": settings["rounding"] ** 2 / 12 * (not settings["own_variance"]),
        "width": settings["mean_prior"][1] ** 0.5,
        "log_pattern": xlogy(len(data) - len(rows), fraction) + xlog1py(len(rows), -fraction),
        "previous": rows[np.maximum(following - 1, 0)].astype(np.int32),
        "first_kept": rows[np.minimum(following, len(rows) - 1)].astype(np.int32),
    }
    times, end = (data.times - data.start) / scale, rescaled_end(data.duration, scale)
    return jax.jit(_with_points)(Series.padded(times, end, columns, constants, size))


def _products(constants: Mapping[str, Any], row: Array, is_correlated: bool) -> list[list[Array]]:
    """Return a row's products of (1, time, value), by the powers of 1 - phi that multiply them.

    The row less phi times the one before is their difference plus 1 - phi times the one before.
    That form keeps its digits as phi nears 1.
    """
    own = [1.0, *take_row(constants["points"], row)]
    if not is_correlated:
        return [[own[i] * own[j] for i, j in _PAIRS]]
    before = [1.0, *take_row(constants["points"], take(constants["previous"], row))]
    step = [x - y for x, y in zip(own, before, strict=True)]
    return [
        [step[i] * step[j] for i, j in _PAIRS],
        [step[i] * before[j] + before[i] * step[j] for i, j in _PAIRS],
        [before[i] * before[j] for i, j in _PAIRS],
    ]


def _moments(params: Values, segment: Segment) -> tuple[Array, Array, list[Array]]:
    """Return a segment's size, the constant of its log likelihood, and its whitened products.

    The products are those of (1, u, deviation), in the order of `_PAIRS`.
    """
    size, totals = segment.totals
    constant, sums = -size * math.log(2 * math.pi) / 2, totals[0]
    if "correlation" in params:
        # The first row has no neighbour in its segment, and so has the stationary variance.
        row, phi = take(segment.constants["first_kept"], segment.first), params["correlation"]
        linked, (alone,) = (_products(segment.constants, row, each) for each in (True, False))
        rest = [
            [x - y for x, y in zip(*pair, strict=True)] for pair in zip(totals, linked, strict=True)
        ]
        kappa, has_rows = jnp.maximum(1 - phi, 1e-15), jnp.minimum(size, 1.0)
        sums = [
            has_rows * ((x + kappa * (y + kappa * z)) / (1 + phi) + kappa * first)
            for x, y, z, first in zip(*rest, alone, strict=True)
        ]
        constant += has_rows * (log(kappa) - (size - 1) * log(1 + phi)) / 2
    (n, t, y, tt, ty, yy), middle = sums, (segment.start + segment.stop) / 2
    per = 1 / jnp.where(segment.stop > segment.start, segment.stop - segment.start, 1.0)
    u, uy = per * (t - middle * n), per * (ty - middle * y)
    uu = jnp.maximum(per**2 * (tt - middle * (2 * t - middle * n)), u**2 / jnp.maximum(n, 1e-300))
    return size, constant, [n, u, y, uu, uy, yy]


def _log_likelihood(params: Values, segment: Segment) -> Array:
    size, constant, (n, u, y, uu, uy, yy) = _moments(params, segment)
    a, b, s = params["level"], params.get("rise", 0.0), _scatter(params, segment.constants)
    squares = yy / s**2 - 2 * (a * y + b * uy) / s + a**2 * n + 2 * a * b * u + b**2 * uu
    return constant - size * log(s) - jnp.maximum(squares, 0.0) / 2


def _conditional(priors: Any, params: Values, segment: Segment, weight: Array) -> Conditional:
    """Return the posterior of the scores and of any own scatter, mixed over whether b is 0."""
    size, constant, sums = _moments(params, segment)
    (n, u, y, uu, uy, yy), size = (weight * x for x in sums), weight * size
    if "sd" in priors:
        prior = priors["sd"].precision
        shape = prior.shape + size / 2
        common = prior.log_constant + gammaln(shape)

        def log_fit(squares: Array) -> Array:
            return -shape * log(prior.rate + squares / 2)

        def log_scatter(rng_key: Array, squares: Array) -> Array:
            return (log(prior.rate + squares / 2) - log_gamma(rng_key, shape)) / 2
    else:
        scatter = _scatter(params, segment.constants)
        common = -size * log(scatter)

        def log_fit(squares: Array) -> Array:
            return -squares / (2 * scatter**2)

        def log_scatter(rng_key: Array, squares: Array) -> Array:
            return log(scatter)

    # These are the precisions of the scores, and the sums of squares that they leave unexplained.
    of_level = n + priors["level"].sd ** -2
    common += weight * constant - log(of_level * priors["level"].sd ** 2) / 2
    flat = jnp.maximum(yy - y**2 / of_level, 0.0)
    log_marginal, p_rise, of_rise, pull, sloped = log_fit(flat), 0.0, 1.0, 0.0, flat
    if "rise" in priors:
        slab, p_slab = priors["rise"]
        of_rise, pull = uu - u**2 / of_level + slab.sd**-2, uy - u * y / of_level
        sloped = jnp.maximum(flat - pull**2 / of_rise, 0.0)
        log_sloped = log(p_slab**2 / (of_rise * slab.sd**2)) / 2 + log_fit(sloped)
        log_marginal = log_add_exp(log_marginal + log(1 - p_slab), log_sloped)
        p_rise = jnp.exp(log_sloped - log_marginal)

    def sample(rng_key: Array) -> dict[str, Array]:
        has_rise, noise = uniform(subkey(rng_key, 0)) < p_rise, normal(subkey(rng_key, 1), (2,))
        log_sd = log_scatter(subkey(rng_key, 2), jnp.where(has_rise, sloped, flat))
        inverse = jnp.exp(-log_sd)
        rise = jnp.where(has_rise, pull * inverse / of_rise + noise[0] * lax.rsqrt(of_rise), 0.0)
        level = (y * inverse - u * rise) / of_level + noise[1] * lax.rsqrt(of_level)
        drawn = {"level": level, "rise": rise, "sd": log_sd}
        return {name: drawn[name] for name in priors}

    return Conditional(common + log_marginal, sample)


def _log_shared_likelihood(_shared: Values, series: Series) -> Array:
    """Return the terms that no parameter alters: those of the outliers, and the link's Jacobian."""

    def of_row(index: Array, row: Observation) -> Array:
        as_outlier = stats.cauchy.logpdf(row["points"][index, 1], scale=row["width"])
        return (1 - row["is_kept"]) * as_outlier + row["link"].log_jacobian(row["value"])

    return series.constants["log_pattern"] + jnp.sum(series.map(of_row))


def _simulate(rng_key: Array, series: Series, cuts: Array, params: Values) -> tuple[Series, Array]:
    times, columns, constants = (
        jnp.minimum(series.times, series.end),
        series.columns,
        series.constants,
    )
    number, phi = jnp.searchsorted(cuts[1:-1], times), params.get("correlation", 0.0)

    def step(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        own, kept, shock = row
        linked = phi * last[1] + jnp.sqrt(1 + phi) * shock
        noise = jnp.where(own == last[0], linked, shock * lax.rsqrt(1.0 - phi))
        return (jnp.where(kept, own, last[0]), jnp.where(kept, noise, last[1])), noise

    rows = (number.astype(float), columns["is_kept"] > 0, normal(subkey(rng_key, 0), times.shape))
    noise = lax.scan(step, (-jnp.ones(()), jnp.zeros(())), rows)[1]
    start, stop = cuts[number], cuts[number + 1]
    scores = params["level"][number] + noise
    if "rise" in params:
        scores += params["rise"][number] * ((times - start) / (stop - start) - 0.5)
    outliers = constants["width"] * jax.random.cauchy(subkey(rng_key, 1), times.shape)
    deviations = jnp.where(
        rows[1],
        jnp.broadcast_to(_scatter(params, constants), cuts[1:].shape)[number] * scores,
        outliers,
    )
    values = constants["link"].inverse(constants["centre"] + columns["effect"] + deviations)
    series = _with_points(series._replace(columns=columns | {"value": values}))
    return series, jnp.isfinite(values).all()


def _derive(params: Values, segment: Segment, time: Array) -> Values:
    """Return the mean at a time, and the slope and the scatter on the fitted scale."""
    constants, length = segment.constants, segment.stop - segment.start
    scatter = _scatter(params, constants)
    slope = scatter * params.get("rise", 0.0) / length
    fitted = scatter * params["level"] + slope * (time - segment.start - length / 2)
    mean = constants["link"].inverse(constants["centre"] + fitted)
    return {"mean": mean, "slope": slope, "sd": params["sd"]}


@cache
def _ar1(*, is_sloped: bool, is_correlated: bool, has_own_sd: bool) -> TrendLikelihood:
    def statistics(row: Observation) -> Any:
        products = _products(row, row["row"].astype(jnp.int32), is_correlated)
        return jax.tree.map(lambda x: row["is_kept"] * x, (1.0, products))

    return TrendLikelihood(
        "ar1",
        prior=_priors,
        shared_prior=_shared_priors,
        encode=_encode,
        statistics=statistics,
        log_likelihood=_log_likelihood,
        log_shared_likelihood=_log_shared_likelihood,
        conjugate=["level", *["rise"] * is_sloped, *["sd"] * has_own_sd],
        conditional=_conditional,
        simulate_series=_simulate,
        stored=("mean", *["slope"] * is_sloped, *["sd"] * has_own_sd),
        derive=_derive,
        formula="each measurement is a line plus normal noise, which may be AR(1)",
        labels={"sd": "standard deviation", "correlation": "correlation between neighbours"},
        level="mean",
    )


AR1 = replace(
    _ar1(is_sloped=True, is_correlated=True, has_own_sd=False),
    settings={
        "p_trend": replace(P_TREND, default=DEFAULT_P_TREND, test=0.4),
        "bound": Setting(
            lambda name, value: value is not False and real(name, value),
            "For skewed values, the number from which their distance is log-normal; or false",
        ),
        "cycles": CYCLES,
        "outliers": Setting(_check_outliers, "The rows to set aside, counted from 0; or false"),
        "rounding": Setting(non_negative, "What the values were rounded to", default=0.0),
        "correlated": Setting(flag, "Whether neighbours' noise is correlated", default=True),
        "own_variance": NORMAL.settings["own_variance"],
        "mean_prior": replace(
            NORMAL.settings["mean_prior"], default=lambda context: _default_priors(context)[0]
        ),
        "variance_prior": replace(
            NORMAL.settings["variance_prior"], default=lambda context: _default_priors(context)[1]
        ),
        "correlation_prior": Setting(
            beta_pair,
            "The Beta prior of that correlation",
            default=(1.0, 1.0),
            test=(2.0, 2.0),
            only_with=[when("correlated", True)],
        ),
    },
    variant=lambda _, settings: _ar1(
        is_sloped=has_trend(settings),
        is_correlated=settings["correlated"],
        has_own_sd=settings["own_variance"],
    ),
)
