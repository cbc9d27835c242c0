"""Posterior predictive forecasts of future failures, and of a unit's reliability."""

from typing import Any

import jax
import numpy as np

from cpjax.analysis.result import Result, sampled_model
from cpjax.data import Counts, Data, Fleet, Lifetimes
from cpjax.data.times import Floats, Time, parse_time
from cpjax.errors import InputError
from cpjax.models import Layer, Panel
from cpjax.numerics.statistics import QUANTILES
from cpjax.predictive.failures import (
    Hazards,
    simulation_limit,
    wait_for_next,
    wait_quantiles,
)
from cpjax.predictive.readings import ReadingsPredictive
from cpjax.predictive.subsample import subsample
from cpjax.report.events import classical_mtbf, rate_unit
from cpjax.report.text import (
    show_estimate,
    show_number,
    show_probability,
    show_reliability,
    show_table,
    wrap,
)
from cpjax.sampling.identity import identity_of
from cpjax.sampling.record import FitRecord
from cpjax.settings import fraction, positive, reals, whole_number

# The simulated failures are counted at this many times within the horizon. More would smooth the
# figure, at the cost of a larger array for every simulation.
_NUM_POINTS = 40
# Each posterior draw is simulated forward this many times, which trades time against the Monte
# Carlo error in the quantiles of the count.
_SIMULATIONS_PER_DRAW = 2
# The default horizon is the time observed divided by this, so that it extrapolates only a little.
_HORIZON_DIVISOR = 10
# The default ages are these fractions of the greatest age observed, so none extrapolates.
_DEFAULT_AGE_FRACTIONS = (0.1, 0.5, 0.9)
# The reliability curve needs no simulation, so it can afford enough points to look smooth.
_NUM_AGES = 200
# Trials go on at their pace in this many last periods, and come in at most so many batches.
_RECENT, _MAX_BATCHES = 7, 1000


class Forecast(Result):
    """A posterior predictive forecast, as `Fit.forecast` returns it.

    If no failure was observed, the prior alone sets the pessimistic end of an interval for the
    intensity, MTBF, hazard or reliability. Where that end is more optimistic than the classical
    confidence bound for a constant rate, the classical bound replaces it, and the report says so.

    Attributes
    ----------
    title
        The first line of the printed report, which names the model and the data.
    lines
        The rest of the report: a table of medians and intervals, and any notes.
    values
        The numbers, in the time unit of the data, along with the ``"model"``, a digest of the
        ``"fit"`` and the ``"level"``. Each forecast quantity is a dict of ``low``, ``median`` and
        ``high``.

        For repeated failures there are the ``"horizon"``; the ``"intensity"`` and its reciprocal,
        the ``"mtbf"``, at the end of observation; the number of ``"failures"`` within the horizon,
        with its ``mean`` and the probability of none, ``p_none``; and the ``"time_to_next"``
        failure. Counts with an exposure also have the future ``"exposure"``, and their intensity
        and MTBF are in its unit.

        Pass rates have the ``"probability"`` of failure now, and the ``"failures"`` among the
        ``"exposure"`` trials to come. Measurements have their ``"mean"`` now, the ``"next"`` one,
        and the ``"value"`` that is a horizon after the last.

        For lifetimes, ``"ages"`` lists a dict for each ``age``, with its ``reliability`` (which
        also has a ``mean``) and ``hazard``. Any covariate values are in ``"at"``.
    warnings
        Reasons to doubt the forecast: the fit's own warnings, and others such as extrapolation.
    panels
        The content of the figure: the number and the probability of failures over the horizon, or
        the reliability against age.

    Examples
    --------
    >>> import cpjax
    >>> fit = cpjax.fit("segments", cpjax.load("coal"))
    >>> forecast = fit.forecast("1973-01-01", level=0.9)
    >>> float(forecast.values["horizon"])  # in days
    3653.0
    >>> failures = forecast.to_dict()["failures"]
    >>> round(failures["mean"]), failures["p_none"] < 0.1
    (6, True)
    """


def forecast(
    fit: FitRecord,
    horizon: Time | None,
    age: Any,
    at: Any,
    level: float,
    seed: int,
    exposure: float | None = None,
) -> Forecast:
    """Forecast from a fit. `cpjax.Fit.forecast` describes the arguments."""
    level, seed = fraction("level", level), whole_number(0)("seed", seed)
    levels, data = np.array([1 - level, 1, 1 + level]) / 2, fit.data
    with jax.enable_x64(True):
        model, settings = sampled_model(fit)
        if reason := fit.report.results.get("withheld"):
            raise InputError(f"There is no forecast. {reason}")
        if at is not None and "at" not in model.schema:
            raise InputError(f"The model {fit.model!r} has no covariates, so it takes no at.")
        settings |= model.check_settings({} if at is None else {"at": at})
        if exposure is not None and not isinstance(data, Counts):
            raise InputError(f"An exposure to come is for counts, and these data are {data.kind}.")
        draws = subsample(fit.posterior)
        if isinstance(data, Lifetimes):
            if horizon is not None:
                raise InputError("For lifetimes, give an age (--age) and no horizon.")
            parts = _survival(data, model.hazards(data, settings, draws), age, levels)
            if named := dict(zip(data.covariates, settings.get("at", ()), strict=False)):
                parts[0].insert(0, f"At {', '.join(f'{n} = {x:g}' for n, x in named.items())}:")
                parts[1]["at"] = named
        else:
            if age is not None:
                raise InputError("An age is for lifetimes. Give a horizon (--horizon).")
            predictive = model.future(data, settings, draws)
            parts = (_readings if isinstance(predictive, ReadingsPredictive) else _failures)(
                data, predictive, _horizon_length(data, horizon), exposure, levels, seed
            )
    lines, values, warnings, panels = parts
    return Forecast(
        f"Forecast from {fit.model}: {data}",
        [f"Medians, with {100 * level:g}% intervals.", *lines],
        {"model": fit.model, "fit": identity_of(fit).digest(), "level": level} | values,
        fit.warnings + warnings,
        panels,
    )


Parts = tuple[list[str], dict[str, Any], list[str], list[Panel]]
"""The lines, values, warnings and panels of a forecast."""


def _horizon_length(data: Data, horizon: Time | None) -> float:
    """Convert a horizon, which may be a date or None, to a length of time after the data end."""
    if horizon is None:
        return float(f"{data.duration / _HORIZON_DIVISOR:.2g}")
    if not isinstance(value := parse_time(horizon, "horizon"), np.datetime64):
        return positive("horizon", value)
    if (length := data.time_until(horizon, "horizon")) <= 0:
        end = " of observation" if data.origin is None else f", {data.show(data.end)}"
        raise InputError(f"The horizon, {horizon}, is not after the end{end}.")
    return length


def _future_exposure(
    data: Data, horizon: float, given: float | None
) -> tuple[float | None, list[str]]:
    """The total exposure over the horizon, and a line of the report that states it.

    The total is None, with no line, if the exposure is simply the elapsed time.
    """
    if given is not None:
        given = positive("exposure", given)
        return given, [f"The exposure to come is {given:,.10g}, spread evenly."]
    if not isinstance(data, Counts) or not data.has_own_exposure:
        return None, []
    total = horizon * float((data.exposures / data.lengths)[data.exposures > 0][-1])
    return total, [
        f"The exposure to come is taken as {show_number(total)}, at the last period's pace. If "
        "not, give --exposure."
    ]


def _classical_line(bound: str, levels: Floats, is_used: bool | np.bool_) -> str:
    """The report's line on the classical bound for data with no failure.

    With no failure the model's bound comes from the prior alone, and may claim more than the data
    support. `is_used` says whether the classical bound has replaced it.
    """
    used = " The model's own bound was tighter, so this one replaces it." if is_used else ""
    return wrap(
        f"With no failure, the classical {100 * levels[2]:g}% bound for a constant rate is "
        f"{bound}.{used}"
    )


def _quantiles(values: Floats, levels: Floats) -> Floats:
    """Quantiles over the first axis. NaN counts as infinite, so there is no interpolation."""
    return np.quantile(
        np.nan_to_num(values, nan=np.inf, posinf=np.inf), levels, axis=0, method="inverted_cdf"
    )


def _named(points: Floats) -> dict[str, float]:
    return dict(zip(("low", "median", "high"), points.tolist(), strict=True))


def _show_interval(points: Floats, if_infinite: str = "no limit") -> str:
    """Format three quantiles as "median (low to high)"."""
    low, middle, high = (show_number(x) if np.isfinite(x) else if_infinite for x in points)
    return f"{middle} ({low} to {high})"


def _band(x: Floats, points: Floats, levels: Floats) -> list[Layer]:
    """The layers that plot a median curve and its interval, from quantiles of shape (3, len(x))."""
    low, middle, high = np.where(np.isfinite(points), points, np.nan).tolist()
    label = f"{100 * (levels[2] - levels[0]):g}% interval"
    return [
        Layer("band", x.tolist(), low, high, label),
        Layer("line", x.tolist(), middle, label="median"),
    ]


def _failures(
    data: Data,
    predictive: Any,
    horizon: float,
    exposure: float | None,
    levels: Floats,
    seed: int,
) -> Parts:
    """Forecast repeated failures: the intensity, the MTBF, the count and the next failure time."""
    intensity = predictive.mean_intensity()
    exposure, notes = _future_exposure(data, horizon, exposure)
    if exposure is not None:
        predictive = predictive.with_exposure(exposure / horizon)
    waits = np.linspace(0, horizon, _NUM_POINTS + 1)
    generator = np.random.default_rng(seed)
    max_count = simulation_limit(data.num_failures, data.duration, horizon)
    simulated = np.concatenate(
        [predictive.counts(generator, waits[1:], max_count) for _ in range(_SIMULATIONS_PER_DRAW)]
    )
    counts = _quantiles(simulated, levels)
    integrals = predictive.hazards(waits)[1]
    with np.errstate(divide="ignore", over="ignore"):
        now, mtbf = _quantiles(intensity, levels), _quantiles(1 / intensity, levels)
    if not data.num_failures:
        systems = len(data.systems) if isinstance(data, Fleet) else 1
        bound = classical_mtbf(data, levels[2]) / systems
        notes.append(_classical_line(f"an MTBF of {show_number(bound)}", levels, mtbf[0] > bound))
        now[2], mtbf[0] = max(now[2], 1 / bound), min(mtbf[0], bound)
    survival = np.exp(-integrals).mean(axis=0)
    next_wait = wait_quantiles(
        *wait_for_next(predictive, data.duration / (data.num_failures + 1))[:2], levels
    )
    scale, unit = rate_unit(data)
    days = " days" if data.is_dated else ""
    until = f", to {data.show(data.end + horizon)}" if data.origin is not None else ""
    has_exposure = isinstance(data, Counts) and data.has_own_exposure
    mtbf_unit = ", in units of exposure" if has_exposure else days and ", in days"
    rows = [
        [f"Intensity now, {unit}", _show_interval(scale * now)],
        [f"MTBF now{mtbf_unit}", _show_interval(mtbf)],
        [f"Failures in the next {horizon:g}{days}{until}", _show_interval(counts[:, -1])],
        ["Probability of none in that time", show_probability(survival[-1])],
        [f"Time to the next failure{days and ', in days'}", _show_interval(next_wait, "never")],
    ]
    if isinstance(data, Fleet):
        notes.append("These are for the whole fleet, with each system going on from its own age.")
    values = {
        "horizon": horizon,
        **({} if exposure is None else {"exposure": exposure}),
        "intensity": _named(now),
        "mtbf": _named(mtbf),
        "failures": _named(counts[:, -1])
        | {"mean": simulated[:, -1].mean(), "p_none": survival[-1]},
        "time_to_next": _named(next_wait),
    }
    warnings = _beyond_the_record(data, horizon)
    if runaway := np.mean(np.isinf(simulated[:, -1])):
        warnings.append(f"In {runaway:.2%} of simulations the failures multiply without bound.")
    time = f"time after the end{days and ', in days'}"
    p_failure = (1 - survival).tolist()
    panels = [
        Panel(
            "Failures to come",
            time,
            "failures",
            _band(waits, np.pad(counts, ((0, 0), (1, 0))), levels),
            "number",
        ),
        Panel(
            "A failure by then",
            time,
            "probability",
            [Layer("line", waits.tolist(), p_failure)],
            "number",
        ),
    ]
    return show_table(rows) + notes, values, warnings, panels


def _readings(
    data: Any, predictive: Any, horizon: float, trials: float | None, levels: Floats, seed: int
) -> Parts:
    """Forecast measurements up to the horizon, or the failures among the trials to come."""
    generator, days = np.random.default_rng(seed), " days" if data.is_dated else ""
    now, values = _quantiles(predictive.now, levels), {"horizon": horizon}

    def simulated(times: Floats, trials: Floats) -> Floats:
        runs = (predictive.simulate(generator, times, trials) for _ in range(_SIMULATIONS_PER_DRAW))
        return np.concatenate(list(runs))

    if isinstance(data, Counts):
        assert data.trials is not None
        if trials is None:
            trials = horizon * float(np.mean(data.trials[-_RECENT:] / data.lengths[-_RECENT:]))
        count = int(np.clip(round(horizon / np.median(data.lengths)), 1, _MAX_BATCHES))
        waits = np.linspace(0, horizon, count + 1)
        each = np.diff(np.round(positive("exposure", trials) * waits / horizon))
        paths = np.cumsum(simulated(data.end + (waits[1:] + waits[:-1]) / 2, each), axis=1)
        waits, band, last = waits[1:], _quantiles(paths, levels), paths[:, -1]
        failures = _named(band[:, -1]) | {"mean": last.mean(), "p_none": np.mean(last == 0)}
        values |= {"exposure": each.sum(), "probability": _named(now), "failures": failures}
        rows = [
            ["Probability of failure now", _show_interval(now)],
            [
                f"Failures in the next {horizon:g}{days}, among {each.sum():,.0f} trials",
                _show_interval(band[:, -1]),
            ],
        ]
        title, label = "Failures to come", "failures"
    else:
        step = min(data.duration / len(data), horizon)
        waits = np.linspace(step, horizon, min(round(horizon / step), _NUM_AGES))
        waits = np.append(waits[:-1], horizon)
        band = _quantiles(simulated(data.times[-1] + waits, waits), levels)
        values |= {"mean": _named(now), "next": _named(band[:, 0]), "value": _named(band[:, -1])}
        names = {
            "mean": "Level now",
            "next": "The next measurement",
            "value": f"The one {horizon:g}{days} after the last",
        }
        shown = (dict(zip(QUANTILES, values[key].values(), strict=True)) for key in names)  # pyright: ignore
        rows = [[words, show_estimate(x)] for words, x in zip(names.values(), shown, strict=True)]
        title, label = "Measurements to come", data.name or "value"
    time = f"time after the end{days and ', in days'}"
    panel = Panel(title, time, label, _band(waits, band, levels), "number", from_zero=False)
    return show_table(rows), values, _beyond_the_record(data, horizon), [panel]


def _beyond_the_record(data: Data, horizon: float) -> list[str]:
    warning = "The horizon is longer than the record, so this rests on the model's form."
    return [warning] if horizon > data.duration else []


def _survival(data: Lifetimes, hazards: Hazards, age: Any, levels: Floats) -> Parts:
    """Forecast a unit's reliability and hazard at the given ages."""
    defaults = [float(f"{part * data.end:.2g}") for part in _DEFAULT_AGE_FRACTIONS]
    ages = np.array([positive("age", x) for x in reals("age", defaults if age is None else age)])
    if not len(ages):
        raise InputError("Give at least one age.")
    grid = np.linspace(0, max(ages.max(), data.end), _NUM_AGES + 1)[1:]
    hazard, cumulative = hazards(np.append(ages, grid))
    points, rates = _quantiles(np.exp(-cumulative), levels), _quantiles(hazard, levels)
    notes = []
    if not data.num_failures:
        bound = 1 / classical_mtbf(data, levels[2])
        classical = np.exp(-bound * np.append(ages, grid))
        is_tighter = np.any((points[0] > classical)[: len(ages)] | (rates[2] < bound)[: len(ages)])
        notes.append(_classical_line(f"a hazard of {show_number(bound)}", levels, is_tighter))
        points[0], rates[2] = np.minimum(points[0], classical), np.maximum(rates[2], bound)
    rows, entries = [["age", "reliability", "failures per unit time"]], []
    for i, each in enumerate(ages.tolist()):
        rows.append([f"{each:g}", show_reliability(points[:, i]), _show_interval(rates[:, i])])
        reliability = _named(points[:, i]) | {"mean": np.exp(-cumulative[:, i]).mean()}
        entries.append({"age": each, "reliability": reliability, "hazard": _named(rates[:, i])})
    warnings = []
    if ages.max() > data.end:
        warnings.append(f"No unit was observed past age {data.end:g}, so this extrapolates.")
    layers = [*_band(grid, points[:, len(ages) :], levels), Layer("marks", ages.tolist())]
    panel = Panel("Reliability", "age", "fraction still working", layers, "number", from_zero=False)
    return show_table(rows) + notes, {"ages": entries}, warnings, [panel]
