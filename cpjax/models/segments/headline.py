"""The headline of a `segments` fit: whether it is steady, its level, and what it allowed for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cpjax.data import Data, Measurements
from cpjax.data.times import Floats, dates_at, show_count
from cpjax.likelihoods.cycles import CALENDAR
from cpjax.models.segments.settings import BUILT_IN
from cpjax.models.segments.summary import Results, segment_at
from cpjax.numerics.statistics import quantiles
from cpjax.predictive.subsample import Draws, Subsample, subsample, subsample_array
from cpjax.report.base import Report
from cpjax.report.changes import IS_IT_STEADY
from cpjax.report.text import show_estimate, show_headline, show_interval, show_probability
from cpjax.settings import Settings

# A pattern is named if it has this probability, and steadiness is ruled out below the second.
_NAMED, _RULED_OUT = 0.7, 0.1
_VERDICTS = {
    "steady": "Yes",
    "drifting": "No, it drifts",
    "stepped": "No, it changed",
    "not steady": "No, by a step or a drift",
    "unclear": "The data cannot tell",
}
# A drift is measured from this fraction of the window, since a power law starts at 0 or infinity.
_EARLY = 0.1
# The levels are summarised from this many draws.
_DRAWS = 1000
_NOISES = {
    "negative_binomial": "failures that bunch",
    "renewal": "failures that bunch",
    "hawkes": "failures that bunch",
    "beta_binomial": "extra scatter between periods",
    "student_t": "outliers",
}


class Level(NamedTuple):
    """How to find and to show the level of a series.

    Attributes
    ----------
    at
        `(params, times) -> levels`, given one segment's parameters and one time for each draw.
    noun, unit, scale
        The level's name, and the unit in which it is shown once it is multiplied by `scale`.
    is_ratio
        Whether two levels are compared by their ratio, and not by their difference.
    """

    at: Callable[[Subsample, Floats], Floats]
    noun: str
    unit: str = ""
    scale: float = 1.0
    is_ratio: bool = True

    def contrast(self, before: Floats, after: Floats) -> Floats:
        """Return the ratio or the difference of two levels."""
        with np.errstate(all="ignore"):
            return after / before if self.is_ratio else after - before

    def show(self, found: dict[str, float]) -> str:
        """Format the quantiles of a level."""
        return show_interval(found, self.scale) if self.is_ratio else show_estimate(found)


def _steadiness(settings: Settings, draws: Draws, trend: str | None) -> Report:
    """Report the probability of no change and no trend, where the model allows for that."""
    is_whole = draws["num_changes"] == 0
    if settings["num_changes"] is not None or (trend and settings.get("p_trend") in (None, 1)):
        return Report([], results={"p_steady": None, "pattern": None})
    is_level = draws[trend][..., 0] == 0 if trend else True
    shares = {
        "steady": is_whole & is_level,
        "drifting": is_whole & ~np.asarray(is_level),
        "stepped": ~is_whole,
    }
    p = {name: float(np.mean(x)) for name, x in shares.items()}
    pattern = max(p, key=p.__getitem__)
    if p[pattern] < _NAMED:
        pattern = "not steady" if p["steady"] < _RULED_OUT else "unclear"
    shown = ", ".join(
        f"{n} {show_probability(x)}" for n, x in p.items() if trend or n != "drifting"
    )
    lines = show_headline(IS_IT_STEADY, f"{_VERDICTS[pattern]}: {shown}.")
    return Report(lines, results={"p_steady": p["steady"], "pattern": pattern})


def _latest_change(data: Data, draws: Draws, level: Level) -> tuple[Results, Floats]:
    """Summarise the last change in the draws that have the likeliest number of changes above 0.

    Also return the draws of the level just before it.
    """
    counts = draws["num_changes"]
    count = 1 + int(np.argmax(np.bincount(counts.ravel())[1:]))
    rows = tuple(subsample_array(index[None], _DRAWS) for index in np.nonzero(counts == count))
    chosen = {name: x[rows] for name, x in draws.items()}
    times = chosen["change_times"][:, count - 1]
    before, after = (level.at(segment_at(data, chosen, times, x), times) for x in ("left", "right"))
    time, p_up = float(np.median(times)), np.mean(after > before)
    results = {
        "latest_time": time,
        "latest_date": None
        if data.origin is None
        else str(dates_at(data.origin, time).astype("M8[s]")),
        "latest_direction": "up" if p_up > 0.5 else "down",
        "latest_size": float(np.median(level.contrast(before, after))),
    }
    return results, before


def _levels(data: Data, draws: Draws, level: Level, pattern: str | None) -> Report:
    """Report the level now, against that before the latest change or early in the record."""
    chosen = subsample(draws, _DRAWS)

    def at(time: float) -> Floats:
        times = np.full(_DRAWS, time)
        return level.at(segment_at(data, chosen, times, "left"), times)

    now, early = at(data.end), data.start + _EARLY * data.duration
    results: Results = dict.fromkeys(f"latest_{x}" for x in ("time", "date", "direction", "size"))
    if np.mean(draws["num_changes"] > 0) > 0.5:
        results, before = _latest_change(data, draws, level)
        when = f"before the latest change, at {data.show(results['latest_time'])}"
    else:
        before, when = at(early), f"at {data.show(early)}"
    results |= {"level_now": quantiles(now), "level_before": quantiles(before)}
    text = f"The {level.noun} is {level.show(results['level_now'])}{level.unit and ' '}{level.unit}"
    if pattern != "steady":
        text += f", against {level.show(results['level_before'])} {when}"
    return Report(show_headline("Now, and before?", f"{text}."), results=results)


def _allowances(data: Data, settings: Settings) -> Iterator[str]:
    """Yield a phrase for each part of the model that keeps a nuisance from passing for a change."""
    if noise := _NOISES.get(settings["likelihood"].name):
        yield noise
    for name in settings.get("cycles") or ():
        yield f"a cycle over the {name}" if name in CALENDAR else f"a cycle of length {name}"
    if settings.get("frailties"):
        yield "systems that differ in their rates"
    if settings.get("inspections"):
        yield "failures that were found at inspections"
    if isinstance(data, Measurements):
        if isinstance(bound := settings.get("bound"), float):
            yield f"skew, by the log of the distance from {bound:.4g}"
        if settings.get("correlated"):
            yield "correlated noise"
        if settings.get("own_variance"):
            yield "changes in the scatter"
        if settings.get("outliers"):
            yield show_count(len(settings["outliers"]), "outlier")
        if settings.get("rounding"):
            yield f"rounding to {settings['rounding']:.3g}"
    if settings.get("p_trend"):
        yield "a trend"


def _allowed_for(data: Data, settings: Settings) -> Report:
    """Report the parts of the model, and which settings were chosen from the data."""
    found = list(_allowances(data, settings))
    text = "; ".join(found) if found else "steps, and nothing else"
    lines = show_headline("Allowed for", f"{text[0].upper()}{text[1:]}.")
    chosen = ", ".join(settings.get("chosen", ()))
    notes = [f"Chosen from the data: {chosen}. Set any of them to fix it."] if chosen else []
    return Report(lines, notes, {"allowed_for": found})


def make_report(
    data: Data,
    settings: Settings,
    draws: Draws,
    level: Level | None,
    trend: str | None,
    count: Report,
) -> Report:
    """Build the headline around the report on the `count` of changes, with the verdict first.

    `trend` names the stored quantity that is 0 in a level segment, or is None if all are level.
    """
    steadiness, rest = _steadiness(settings, draws, trend), Report([])
    if level is not None:
        rest = _levels(data, draws, level, steadiness.results["pattern"])
    if settings["likelihood"] in BUILT_IN.values():
        rest += _allowed_for(data, settings)
    return steadiness + rest + count if steadiness.answer else steadiness + count + rest
