"""What happens next, with intervals."""

from typing import Any

import jax
import numpy as np

from cpjax.analysis.result import Result, sampled_model
from cpjax.data import Counts, Data, Fleet, Lifetimes
from cpjax.data.times import Floats, Time, parse_time
from cpjax.errors import InputError
from cpjax.models import Layer, Panel
from cpjax.predictive.failures import (
    Hazards,
    PosteriorPredictive,
    simulation_limit,
    wait_for_next,
    wait_quantiles,
)
from cpjax.predictive.subsample import subsample
from cpjax.report.events import classical_mtbf, rate_unit
from cpjax.report.text import show_number, show_probability, show_reliability, show_table, wrap
from cpjax.sampling.record import FitRecord
from cpjax.settings import apply_settings, fraction, positive, reals, whole_number

_NUM_POINTS = 40
_REPEATS = 2


class Forecast(Result):
    """The result of `Fit.forecast`. Each quantity has a ``low``, a ``median`` and a ``high``."""


def forecast(
    fit: FitRecord,
    horizon: Time | None,
    age: Any,
    at: Any,
    level: float,
    seed: int,
    exposure: float | None = None,
) -> Forecast:
    """`Fit.forecast`."""
    level, seed = fraction("level", level), whole_number(0)("seed", seed)
    levels, data = np.array([1 - level, 1, 1 + level]) / 2, fit.data
    with jax.enable_x64(True):
        model, settings = sampled_model(fit)
        if at is not None and "at" not in model.checks:
            raise InputError(f"The model {fit.model!r} has no covariates, so it takes no at.")
        settings |= apply_settings(model.checks, {} if at is None else {"at": at})
        if exposure is not None and not isinstance(data, Counts):
            raise InputError(f"An exposure to come is for counts, and these data are {data.kind}.")
        chosen = subsample(fit.posterior)
        if isinstance(data, Lifetimes):
            if horizon is not None:
                raise InputError("For lifetimes, give an age (--age) and no horizon.")
            parts = _survival(data, model.hazards(data, settings, chosen), age, levels)
            if named := dict(zip(data.covariates, settings.get("at", ()), strict=False)):
                parts[0].insert(0, f"At {', '.join(f'{n} = {x:g}' for n, x in named.items())}:")
                parts[1]["at"] = named
        else:
            if age is not None:
                raise InputError("An age is for lifetimes. Give a horizon (--horizon).")
            predictive = model.future(data, settings, chosen)
            parts = _failures(data, predictive, _length(data, horizon), exposure, levels, seed)
    lines, values, warnings, panels = parts
    return Forecast(
        f"Forecast from {fit.model}: {data}",
        [f"Medians, with {100 * level:g}% intervals.", *lines],
        {"model": fit.model, "level": level} | values,
        fit.warnings + warnings,
        panels,
    )


Parts = tuple[list[str], dict[str, Any], list[str], list[Panel]]


def _length(data: Data, horizon: Time | None) -> float:
    if horizon is None:
        return float(f"{data.duration / 10:.2g}")
    if not isinstance(value := parse_time(horizon, "horizon"), np.datetime64):
        return positive("horizon", value)
    if (length := data.time_until(horizon, "horizon")) <= 0:
        end = " of observation" if data.origin is None else f", {data.show(data.end)}"
        raise InputError(f"The horizon, {horizon}, is not after the end{end}.")
    return length


def _exposure_to_come(
    data: Data, horizon: float, given: float | None
) -> tuple[float | None, list[str]]:
    """The total over the horizon, with a line that says so. None if it is only the time."""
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
    """With no failure the prior alone sets a bound, which must not claim more than the data can."""
    used = " The model's own bound was bolder, so this one replaces it." if is_used else ""
    return wrap(
        f"With no failure, the classical {100 * levels[2]:g}% bound for a constant rate is "
        f"{bound}.{used}"
    )


def _points(values: Floats, levels: Floats) -> Floats:
    return np.quantile(
        np.nan_to_num(values, nan=np.inf, posinf=np.inf), levels, axis=0, method="inverted_cdf"
    )


def _named(points: Floats) -> dict[str, float]:
    return dict(zip(("low", "median", "high"), points.tolist(), strict=True))


def _shown(points: Floats, endless: str = "no limit") -> str:
    low, middle, high = (show_number(x) if np.isfinite(x) else endless for x in points)
    return f"{middle} ({low} to {high})"


def _band(x: Floats, points: Floats, levels: Floats) -> list[Layer]:
    low, middle, high = np.where(np.isfinite(points), points, np.nan).tolist()
    label = f"{100 * (levels[2] - levels[0]):g}% interval"
    return [
        Layer("band", x.tolist(), low, high, label),
        Layer("line", x.tolist(), middle, label="median"),
    ]


def _failures(
    data: Data,
    predictive: PosteriorPredictive,
    horizon: float,
    exposure: float | None,
    levels: Floats,
    seed: int,
) -> Parts:
    intensity = predictive.mean_intensity()
    exposure, notes = _exposure_to_come(data, horizon, exposure)
    if exposure is not None:
        predictive = predictive.with_exposure(exposure / horizon)
    waits = np.linspace(0, horizon, _NUM_POINTS + 1)
    generator = np.random.default_rng(seed)
    max_count = simulation_limit(data.num_failures, data.duration, horizon)
    runs = np.concatenate(
        [predictive.counts(generator, waits[1:], max_count) for _ in range(_REPEATS)]
    )
    counts = _points(runs, levels)
    integrals = predictive.hazards(waits)[1]
    with np.errstate(divide="ignore", over="ignore"):
        now, mtbf = _points(intensity, levels), _points(1 / intensity, levels)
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
    is_own = isinstance(data, Counts) and data.has_own_exposure
    mtbf_unit = ", in units of exposure" if is_own else days and ", in days"
    rows = [
        [f"Intensity now, {unit}", _shown(scale * now)],
        [f"MTBF now{mtbf_unit}", _shown(mtbf)],
        [f"Failures in the next {horizon:g}{days}{until}", _shown(counts[:, -1])],
        ["Probability of none in that time", show_probability(survival[-1])],
        [f"Time to the next failure{days and ', in days'}", _shown(next_wait, "never")],
    ]
    if isinstance(data, Fleet):
        notes.append("These are for the whole fleet, with each system going on from its own age.")
    values = {
        "horizon": horizon,
        **({} if exposure is None else {"exposure": exposure}),
        "intensity": _named(now),
        "mtbf": _named(mtbf),
        "failures": _named(counts[:, -1]) | {"mean": runs[:, -1].mean(), "p_none": survival[-1]},
        "time_to_next": _named(next_wait),
    }
    warnings = ["The horizon is longer than the record, so this rests on the model's form."]
    warnings *= horizon > data.duration
    if runaway := np.mean(np.isinf(runs[:, -1])):
        warnings.append(f"In {runaway:.2%} of simulations the failures multiply without bound.")
    time = f"time after the end{days and ', in days'}"
    chance = (1 - survival).tolist()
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
            [Layer("line", waits.tolist(), chance)],
            "number",
        ),
    ]
    return show_table(rows) + notes, values, warnings, panels


def _survival(data: Lifetimes, hazards: Hazards, age: Any, levels: Floats) -> Parts:
    usual = [float(f"{share * data.end:.2g}") for share in (0.1, 0.5, 0.9)]
    ages = np.array([positive("age", x) for x in reals("age", usual if age is None else age)])
    if not len(ages):
        raise InputError("Give at least one age.")
    grid = np.linspace(0, max(ages.max(), data.end), 201)[1:]
    hazard, cumulative = hazards(np.append(ages, grid))
    points, rates = _points(np.exp(-cumulative), levels), _points(hazard, levels)
    notes = []
    if not data.num_failures:
        bound = 1 / classical_mtbf(data, levels[2])
        least = np.exp(-bound * np.append(ages, grid))
        is_bolder = np.any((points[0] > least)[: len(ages)] | (rates[2] < bound)[: len(ages)])
        notes.append(_classical_line(f"a hazard of {show_number(bound)}", levels, is_bolder))
        points[0], rates[2] = np.minimum(points[0], least), np.maximum(rates[2], bound)
    rows, entries = [["age", "reliability", "failures per unit time"]], []
    for i, each in enumerate(ages.tolist()):
        rows.append([f"{each:g}", show_reliability(points[:, i]), _shown(rates[:, i])])
        reliability = _named(points[:, i]) | {"mean": np.exp(-cumulative[:, i]).mean()}
        entries.append({"age": each, "reliability": reliability, "hazard": _named(rates[:, i])})
    beyond = [f"No unit was observed past age {data.end:g}, so this extrapolates."]
    layers = [*_band(grid, points[:, len(ages) :], levels), Layer("marks", ages.tolist())]
    panel = Panel("Reliability", "age", "share still working", layers, "number", from_zero=False)
    return (
        show_table(rows) + notes,
        {"ages": entries},
        beyond * bool(ages.max() > data.end),
        [panel],
    )
