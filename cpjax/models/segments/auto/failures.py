"""The choice of a model for failures, as times, counts, pass rates or lifetimes.

Each step returns the settings for one part, given those chosen before it.
"""

import numpy as np

from cpjax.data import Counts, Events, Fleet, Lifetimes
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import length_of
from cpjax.likelihoods.intensities import CONSTANT
from cpjax.models.segments.auto import cycles, pilot
from cpjax.models.segments.auto.frailties import choose_frailties
from cpjax.models.segments.auto.noise import choose_noise
from cpjax.models.segments.auto.pilot import Record
from cpjax.models.segments.auto.records import (
    FailureData,
    as_log_odds,
    is_pass_rate,
    record_of,
    with_curve,
)
from cpjax.models.segments.auto.trends import choose_trend
from cpjax.models.segments.processes import HAWKES, POISSON, default_rate_prior
from cpjax.partition.likelihoods.logistic import BINOMIAL
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.rates import RateLikelihood
from cpjax.report.ties import tied_failures
from cpjax.settings import Settings

# Each cycle that failure times may have, and the periods in which to count them for it. Times with
# no dates may be in days or in hours.
_DATED_CYCLES = {"day": 1 / 24, "week": 1.0, "year": 7.0}
_UNDATED_CYCLES = {"1": 1 / 24, "7": 1.0, "24": 1.0, "168": 1.0, "365.2425": 7.0}
# A cycle matters only if it holds this many failures. Its search takes at most so many periods.
_PER_CYCLE, _MAX_CYCLE_PERIODS = 3, 50_000
# This many failures at one time are more than a coincidence.
_HEAVY_TIE = 3
# The rate's prior is widened for a segment with this many failures, at this multiple of the mean.
_INTENSE_FAILURES, _INTENSE_RATIO = 5, 10


def _for_ties(data: FailureData, settings: Settings) -> Settings:
    """Treat times with many ties as rounded, or as inspections."""
    if isinstance(data, Counts) or settings.keys() & {"resolution", "inspections", "min_length"}:
        return {}
    ages, tied = tied_failures(data)
    if isinstance(data, Lifetimes):
        if tied.max(initial=0) >= _HEAVY_TIE and np.sum(tied[tied > 1]) >= data.num_failures / 2:
            return {"inspections": _inspections(data, ages)}
    elif grouping.default_resolution(data):
        return {}
    elif grouping.is_coarse(data) and data.duration / data.precision < grouping.MAX_PERIODS:
        return {"resolution": float(f"{data.precision:.12g}")}
    return {}


def _has_heavy_ties(data: FailureData, settings: Settings) -> bool:
    """Whether enough exact times are tied for a segment to close in on them."""
    is_guarded = any(map(settings.get, ("resolution", "inspections"))) or "min_length" in settings
    return (
        not (is_guarded or isinstance(data, Counts))
        and tied_failures(data)[1].max(initial=0) >= _HEAVY_TIE
    )


def _inspections(data: Lifetimes, ages: Floats) -> list[float]:
    """Return the ages at which failures were found, and those between if they are evenly spaced."""
    step = np.min(np.diff(ages, prepend=0.0))
    count = np.round(ages / step)
    is_even = np.allclose(count * step, ages) and data.end / step < 10 * len(ages)
    return (step * np.arange(1, data.end // step + 1) if is_even else ages).tolist()


def _event_cycles(data: Events, rounded: float, given: Settings, names: list[str]) -> Settings:
    """Count failure times by period, if they show a cycle or the user `names` some."""
    steps = _DATED_CYCLES if data.is_dated else _UNDATED_CYCLES

    def counted(names: list[str]) -> Settings:
        step = min(steps.get(name, length_of(name) / 24) for name in names)
        return {"resolution": given.get("resolution") or max(step, rounded)}

    def is_possible(name: str) -> bool:
        repeats, periods = (
            data.duration / length_of(name),
            data.duration / counted([name])["resolution"],
        )
        is_resolved = cycles.MIN_ROWS * repeats <= periods < _MAX_CYCLE_PERIODS
        return is_resolved and cycles.min_repeats(data) <= repeats <= len(data) / _PER_CYCLE

    if not names and (possible := list(filter(is_possible, steps))):
        names = cycles.search(record_of(data, counted(possible)), data, possible)
    if not names:
        return {}
    return counted(names) | {
        "cycles": cycles.estimate(record_of(data, counted(names)), data, names)
    }


def _cycles(data: FailureData, settings: Settings, given: Settings) -> Settings:
    """Search for cycles, or estimate those that the user has named."""
    names = cycles.asked_for(given.get("cycles"))
    if not names and given.keys() & {"likelihood", "cycles"}:
        return {}
    if isinstance(data, Events) and given.get("resolution") != 0:
        return _event_cycles(data, settings.get("resolution", 0.0), given, names)
    if not isinstance(data, Counts):
        return {}
    record = record_of(data, {"likelihood": given.get("likelihood")})
    if not (names := names or cycles.search(record, data, cycles.candidates(record, data))):
        return {}
    found = cycles.estimate(record, data, names)
    if is_pass_rate(data, given):
        found = {name: as_log_odds(data, logs) for name, logs in found.items()}
    return {"cycles": found}


def _rate_prior(data: FailureData, settings: Settings, record: Record) -> Settings:
    """Widen the rate's prior if it would outweigh the exposure of a short, intense segment."""
    assert record.exposures is not None
    segments, scale = pilot.stepped(record).segments, settings.get("time_scale", data.duration)
    counts, exposures = (np.bincount(segments, x) for x in (record.values, record.exposures))
    shape, rate = default_rate_prior(data, scale)
    ratios = scale * counts / exposures * rate / shape
    is_crushed = (counts >= _INTENSE_FAILURES) & (ratios > _INTENSE_RATIO) & (ratios > counts / 10)
    return {"rate_prior": (shape, rate / ratios[is_crushed].max())} if is_crushed.any() else {}


def choose(data: FailureData, given: Settings) -> Settings:
    """Choose each part of a model of failures that the user has left open."""
    is_auto, found = "likelihood" not in given, dict(given)
    base = given.get("likelihood") or (BINOMIAL if is_pass_rate(data, given) else POISSON)
    if not isinstance(base, RateLikelihood) and not is_pass_rate(data, given):
        return {}
    if is_auto:
        found |= _for_ties(data, found)
    if "resolution" in base.settings and (resolution := grouping.default_resolution(data)):
        found.setdefault("resolution", resolution)
    if "cycles" in base.settings:
        found |= _cycles(data, found, given)
    if isinstance(data, Fleet) and data.num_failures and given.get("frailties", is_auto) is True:
        found |= choose_frailties(data, found, is_asked="frailties" in given)
    record = record_of(data, found)
    if len(record.values) == 0:
        return found
    if is_auto:
        found |= (noise := choose_noise(data, found, given, record))
        record = record_of(data, found) if "resolution" in noise else record
        if _has_heavy_ties(data, found):
            found["min_length"] = data.duration / 1000
    fitted = with_curve(record)
    is_open = is_auto if is_pass_rate(data, given) else "intensity" not in given
    if is_open and base is not HAWKES:
        found = choose_trend(data, found, record, fitted) | found
    if isinstance(base, RateLikelihood) and "rate_prior" not in given:
        found |= _rate_prior(data, found, record)
    is_level = found.get("intensity") is CONSTANT or not found.get("p_trend", 1)
    return found | pilot.room_for(pilot.stepped(record) if is_level else fitted, given)
