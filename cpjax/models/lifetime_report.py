"""The parts of a report that all models of lifetimes share: curves, and the burn-in answer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.models.event_report import with_band
from cpjax.models.future import Hazards
from cpjax.models.report import (
    Layer,
    Panel,
    quantiles,
    show_probability,
    show_reliability,
    spread_out,
)
from cpjax.models.settings import Check, Settings, fraction, non_negative, positive

NUM_AGES = 256  # fixed, so that one program serves every curve
BURN_IN_CHECKS: dict[str, Check] = {
    "mission": positive,
    "burn_in": non_negative,
    "reliability_target": fraction,
}

_FEW_FAILURES = 5
_MOST_STEPS = 1000


def burn_in_defaults(given: Settings) -> Settings:
    """No question about burn-in is asked unless there is a mission."""
    if "mission" not in given and (stray := given.keys() & BURN_IN_CHECKS):
        raise InputError(f"{min(stray)} needs a mission: how long a unit must then last.")
    return dict.fromkeys(BURN_IN_CHECKS)


def spans_decades(data: Lifetimes) -> bool:
    """Whether most failures are so early that ages need a log scale."""
    failed_at = data.failure_ages
    return bool(failed_at.size) and bool(np.median(failed_at) < data.end / 30)


def ages(data: Lifetimes) -> Floats:
    """Ages at which to draw a curve."""
    if spans_decades(data):
        return np.geomspace(data.failure_ages.min() / 2, data.end, NUM_AGES)
    return np.linspace(0, data.end, NUM_AGES + 1)[1:]


def kaplan_meier(data: Lifetimes, rows: Any = slice(None)) -> tuple[Floats, NDArray[Any]]:
    """The ages of failures, and the product-limit estimate of survival just after each."""
    times, entry, units = data.times[rows], data.entry[rows], data.count[rows]
    failed = data.event[rows] & (units > 0)
    failed_at, owner = np.unique(times[failed], return_inverse=True)

    def before(values: Floats) -> Floats:
        order = np.argsort(values)
        return np.append(0, np.cumsum(units[order]))[np.searchsorted(values[order], failed_at)]

    failures = np.bincount(owner, units[failed], len(failed_at))
    return failed_at, np.cumprod(1 - failures / (before(entry) - before(times)))


def survival_layers(data: Lifetimes, hazards: Hazards, rows: Any = slice(None)) -> list[Layer]:
    """Survival with its band, over the Kaplan-Meier estimate of some rows."""
    grid = ages(data)
    failed_at, survival = kaplan_meier(data, rows)
    shown = spread_out(len(failed_at), _MOST_STEPS)
    x = [grid[0] if spans_decades(data) else 0.0, *failed_at[shown], data.times[rows].max()]
    steps = Layer.binned("observed", x, np.append(1.0, survival[shown]), "Kaplan-Meier")
    return [*with_band(grid, np.exp(-hazards(grid)[1])), steps]


def age_panel(
    data: Lifetimes, title: str, y_label: str, layers: list[Layer], **style: Any
) -> Panel:
    """A panel over age."""
    return Panel(title, "age", y_label, layers, "number", log_x=spans_decades(data), **style)


def panels(data: Lifetimes, hazards: Hazards, where: str = "") -> list[Panel]:
    """Survival and the hazard."""
    hazard = with_band(ages(data), hazards(ages(data))[0])
    log_y = max(hazard[1].y) > 30 * min(hazard[1].y) > 0
    return [
        age_panel(
            data, "Survival", "share still working", survival_layers(data, hazards), from_zero=False
        ),
        age_panel(data, f"Hazard{where}", "failures per unit time", hazard, log_y=log_y),
    ]


def places(data: Lifetimes, title: str, change_times: Floats, num_draws: int) -> Panel:
    """How many changes fall in each stretch of age."""
    edges = np.append(ages(data)[0] if spans_decades(data) else 0.0, ages(data)[3::4])
    layer = Layer.binned("area", edges, np.histogram(change_times, edges)[0] / num_draws)
    return age_panel(data, title, "probability in the bin", [layer])


def data_warnings(data: Lifetimes) -> list[str]:
    """Where the data say little, or less than they seem to."""
    distinct, warnings = len(np.unique(data.failure_ages)), []
    if data.num_failures < _FEW_FAILURES:
        warnings.append("With so few failures, the prior dominates the answer.")
    elif distinct < _FEW_FAILURES:
        warnings.append("With so few distinct failure times, the prior dominates between them.")
    if data.num_failures >= max(3 * distinct, _FEW_FAILURES):
        warnings.append(
            "Many failures share a time, and are taken to have happened exactly then. If those are "
            "inspections, a change can be pinned to one, with an interval that is far too narrow."
        )
    if (earliest := data.entry[data.count > 0].min()) > 0:
        warnings.append(
            f"No unit was observed before age {earliest:g}. What is said of earlier ages, burn-in "
            "included, comes from the prior."
        )
    return warnings


def rising_z_score(data: Lifetimes) -> float:
    """Laplace's test on the total time at risk, in which a constant hazard fails uniformly."""
    ages, leaving = np.append(data.times, data.entry), np.append(data.count, -data.count)
    order = np.argsort(ages)
    at_risk = -np.cumsum(leaving[order])[:-1]
    spent = np.interp(
        data.times, ages[order], np.append(0, np.cumsum(at_risk * np.diff(ages[order])))
    )
    excess = (data.count * data.event) @ (spent / data.exposure - 0.5)
    return float(excess * np.sqrt(12 / max(data.num_failures, 1)))


def covariate_warning(data: Lifetimes) -> list[str]:
    """For a model that has no use for covariates."""
    names = ", ".join(data.covariates)
    return [f"This model does not use the covariates ({names})."] if names else []


def burn_in(
    data: Lifetimes, settings: Settings, hazards: Hazards, where: str = ""
) -> tuple[list[str], dict[str, Any]]:
    """The reliability over a mission after a burn-in, and the shortest burn-in that is enough."""
    mission, target, age = settings["mission"], settings["reliability_target"], settings["burn_in"]
    if mission is None:
        return [], {}

    def reliability(after: Floats) -> Floats:
        return np.exp(hazards(after)[1] - hazards(after + mission)[1])

    def shown(draws: Floats) -> str:
        return show_reliability(quantiles(draws).values())

    without, given = reliability(np.resize([0.0, age or 0.0], NUM_AGES)).T[:2]
    results: dict[str, Any] = {"reliability_without": quantiles(without)}
    lines = [
        "",
        f"Reliability over a mission of {mission:g}{where}:",
        f"  {shown(without)} with no burn-in.",
    ]
    if age is not None:
        results["reliability"] = quantiles(given)
        lines.append(f"  {shown(given)} after a burn-in of {age:g}.")
    if target is not None:
        grid = np.append(0.0, np.geomspace(1e-5, 1, 4 * NUM_AGES - 1)) * data.end
        curves = np.concatenate([reliability(part) for part in np.split(grid, 4)], axis=1)
        reaches = np.vstack([curves, curves.mean(axis=0)]) >= target
        *each, expected = np.where(reaches.any(axis=1), grid[reaches.argmax(axis=1)], np.inf)
        results |= {
            "shortest": quantiles(each),
            "p_reachable": float(np.mean(np.isfinite(each))),
            "shortest_on_average": float(expected),
        }
        low, middle, high, average = (
            data.show(x) if np.isfinite(x) else "none"
            for x in (*quantiles(each).values(), expected)
        )
        chance = show_probability(results["p_reachable"])
        lines.append(
            f"  Some burn-in up to age {data.end:g} reaches {target:g} with probability {chance}."
        )
        if np.isfinite(median := results["shortest"]["q50"]):
            age = max(age or 0, median)
            lines.append(
                f"  The shortest is {middle} ({low} to {high}); for mean reliability, {average}."
            )
    if (age or 0) + mission > data.end:
        lines.append("  The mission runs past the greatest age observed, so this extrapolates.")
    return lines, {"burn_in": results}
