"""The choice of a model for failures, as times, counts, pass rates or lifetimes.

Each step returns the settings for one part, given those chosen before it. Tests for a nuisance are
liberal where the record seems to change, since a false alarm is then at stake, and strict where it
does not.
"""

import math

import numpy as np
from scipy.special import expit, logit, xlogy

from cpjax.data import Counts, Events, Fleet, Lifetimes
from cpjax.data.bunching import bunching_of_counts, bunching_of_residuals
from cpjax.data.times import Floats
from cpjax.likelihoods.cycles import effects_at, length_of
from cpjax.likelihoods.intensities import CONSTANT, POWER_LAW, TRENDS, Intensity
from cpjax.models.segments.auto import cycles, pilot
from cpjax.models.segments.auto.pilot import Pilot, Record
from cpjax.models.segments.processes import HAWKES, NEGATIVE_BINOMIAL, POISSON, default_rate_prior
from cpjax.numerics.statistics import spread_out
from cpjax.partition.likelihoods.logistic import BETA_BINOMIAL, BINOMIAL
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.partition.likelihoods.rates import RateLikelihood
from cpjax.partition.likelihoods.trends import DEFAULT_P_TREND
from cpjax.report.ties import tied_failures
from cpjax.settings import Settings

FailureData = Events | Fleet | Counts | Lifetimes

# Exact times are pooled into at most this many rows, of two failures or more.
_MAX_ROWS = 4096
# The levels of the tests for a nuisance, if the record seems to change and if it does not.
_LIBERAL, _STRICT = 0.05, 0.01
# Overdispersion below this hardly misleads a fit, however significant a long record makes it.
_MIN_DISPERSION = 1.1
# Bunched times are counted in periods of about this many failures, so that a period outlasts most
# bursts. There are enough periods to place a change, and few enough to fit quickly.
_PER_PERIOD, _FEW_PERIODS, _MANY_PERIODS = 8, 16, 200
# Periods are doubled while the correlation between them has a normal score above this.
_IN_RUNS = 1.5
# A spike is a high segment that is this many times shorter than its neighbours. A few spikes are
# changes, but from the second number on they are how the record behaves.
_SPIKE_RATIO, _MANY_SPIKES = 12, 3
# Each cycle that failure times may have, and the periods in which to count them for it. Times with
# no dates may be in days or in hours.
_DATED_CYCLES = {"day": 1 / 24, "week": 1.0, "year": 7.0}
_UNDATED_CYCLES = {"1": 1 / 24, "7": 1.0, "24": 1.0, "168": 1.0, "365.2425": 7.0}
# A cycle matters only if it holds this many failures. Its search takes at most so many periods.
_PER_CYCLE, _MAX_CYCLE_PERIODS = 3, 50_000
# Another family replaces the power law only if it raises the log likelihood by this much.
_BETTER_FAMILY = 1.0
# A step is better than any trend if it gains this much more.
_BETTER_STEP = 5.0
# The rate's prior is widened for a segment with this many failures, at this multiple of the mean.
_INTENSE_FAILURES, _INTENSE_RATIO = 5, 10


def _record(data: FailureData, settings: Settings) -> Record:
    """Put any failures into the pilot's form, with the exposure of the parts chosen so far."""
    if (periods := grouping.periods(data, settings)) is None:
        assert not isinstance(data, Counts)
        ages = np.sort(data.failure_ages) if isinstance(data, Lifetimes) else data.times
        size = max(len(ages) // _MAX_ROWS, 2)
        edges = np.unique([data.start, *ages[size - 1 : -1 : size], data.end])
        periods = grouping.between(data, settings, edges)
    edges, counts, exposures = periods
    if _is_pass_rate(data, settings):
        assert isinstance(data, Counts)
        counts, exposures = _as_poisson(data, settings)
    edges, is_seen = (edges - data.start) / data.duration, exposures > 0
    return Record(*(x[is_seen] for x in (edges[:-1], edges[1:], counts, exposures)))


def _rarer_outcome(data: Counts) -> tuple[float, int]:
    """Return its pooled probability, and 1 if it is failure or -1 if it is a pass."""
    assert data.trials is not None
    pooled = (data.counts.sum() + 0.5) / (data.trials.sum() + 1)
    return min(pooled, 1 - pooled), 1 if pooled <= 0.5 else -1


def _as_poisson(data: Counts, settings: Settings) -> tuple[Floats, Floats]:
    """Return the rarer outcome's counts, scaled to have the Poisson variance, and exposures."""
    assert data.trials is not None
    (rarer, sign), effects = (
        _rarer_outcome(data),
        effects_at(data, settings, data.observations()[0]),
    )
    counts = data.counts if sign > 0 else data.trials - data.counts
    return counts / (1 - rarer), data.trials * expit(logit(rarer) + sign * effects)


def _as_log_odds(data: Counts, log_factors: list[float]) -> list[float]:
    """Turn a cycle's factors on the rarer outcome into effects on the log odds of failure."""
    rarer, sign = _rarer_outcome(data)
    return (sign * (logit(np.minimum(rarer * np.exp(log_factors), 0.99)) - logit(rarer))).tolist()


def _is_pass_rate(data: FailureData, settings: Settings) -> bool:
    has_trials = isinstance(data, Counts) and data.trials is not None
    return has_trials and not isinstance(settings.get("likelihood"), RateLikelihood)


def _backfit(record: Record) -> Pilot:
    return pilot.backfit(record, pilot.curve_columns(record))


def _for_ties(data: FailureData, settings: Settings) -> Settings:
    """Treat times with many ties as rounded, or as inspections."""
    if isinstance(data, Counts) or settings.keys() & {"resolution", "inspections", "min_length"}:
        return {}
    ages, tied = tied_failures(data)
    if isinstance(data, Lifetimes):
        if tied.max(initial=0) >= 3 and np.sum(tied[tied > 1]) >= data.num_failures / 2:
            return {"inspections": _inspections(data, ages)}
    elif resolution := grouping.default_resolution(data):
        return {"resolution": resolution}
    elif grouping.is_coarse(data) and data.duration / data.precision < grouping.MAX_PERIODS:
        return {"resolution": float(f"{data.precision:.12g}")}
    return {}


def _has_heavy_ties(data: FailureData, settings: Settings) -> bool:
    """Whether enough exact times are tied for a segment to close in on them."""
    is_guarded = any(map(settings.get, ("resolution", "inspections"))) or "min_length" in settings
    return (
        not (is_guarded or isinstance(data, Counts)) and tied_failures(data)[1].max(initial=0) >= 3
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
        names = cycles.search(_record(data, counted(possible)), data, possible)
    if not names:
        return {}
    return counted(names) | {"cycles": cycles.estimate(_record(data, counted(names)), data, names)}


def _cycles(data: FailureData, settings: Settings, given: Settings) -> Settings:
    """Search for cycles, or estimate those that the user has named."""
    names = cycles.asked_for(given.get("cycles"))
    if not names and given.keys() & {"likelihood", "cycles"}:
        return {}
    if isinstance(data, Events) and given.get("resolution") != 0:
        return _event_cycles(data, settings.get("resolution", 0.0), given, names)
    if not isinstance(data, Counts):
        return {}
    record = _record(data, {"likelihood": given.get("likelihood")})
    if not (names := names or cycles.search(record, data, cycles.candidates(record, data))):
        return {}
    found = cycles.estimate(record, data, names)
    if _is_pass_rate(data, given):
        found = {name: _as_log_odds(data, logs) for name, logs in found.items()}
    return {"cycles": found}


def _mean_at_risk(data: Fleet, values: Floats) -> Floats:
    """Average a value of each system over those that were at risk at each failure."""

    def before(ages: Floats) -> Floats:
        order = np.argsort(ages)
        return np.append(0.0, np.cumsum(values[order]))[np.searchsorted(ages[order], data.times)]

    return (before(data.starts) - before(data.ends)) / data.at_risk(data.times)


def _systems_differ(data: Fleet, level: float) -> bool:
    """Test each system's failures against the number that the fleet's Nelson-Aalen curve expects.

    One test is for overdispersion. The others compare older systems with younger ones, which finds
    vintages even where few systems failed twice.
    """
    curve = np.append(0.0, np.cumsum(1 / data.at_risk(data.times)))
    first, last = (curve[np.searchsorted(data.times, x, "right")] for x in (data.starts, data.ends))
    counts, expected = np.array([len(each) for each in data.systems.values()]), last - first
    excess = counts - expected
    scores = [np.sum(excess**2 - counts) / math.sqrt(2 * np.sum(expected**2))]
    for ages in (first, last):
        # The variance is that of a log-rank test, among the systems at risk at each failure.
        means, squares = (_mean_at_risk(data, x) for x in (ages, ages**2))
        variance = np.sum(squares - means**2)
        scores.append(abs(ages @ excess) / math.sqrt(variance) - 0.5 if variance > 1e-6 else 0.0)
    return math.erfc(max(scores) / math.sqrt(2)) / 2 < level


def _frailties(data: Fleet, settings: Settings, *, is_asked: bool) -> Settings:
    """Give each system its own factor, if they differ.

    The factors are not shrunk together, since frailty that goes with age would then leave a part
    of itself to pass for a change.
    """
    settings = settings | {"frailties": None}
    level = _LIBERAL if pilot.is_eventful(_record(data, settings)) else _STRICT
    if not is_asked and (len(data.systems) < 2 or not _systems_differ(data, level)):
        return {}
    counts, spans = np.array([len(each) for each in data.systems.values()]), data.ends - data.starts
    expected = spans
    for turn in range(8):
        factors = (counts + 0.01) / (expected * counts.sum() / expected.sum() + 0.01)
        settings["frailties"] = (factors * spans.sum() / (factors @ spans)).tolist()
        record = _record(data, settings)
        if not turn and not pilot.is_eventful(record):
            break
        assert record.exposures is not None
        each = _backfit(record).means / record.exposures * (record.stops - record.starts)
        edges, totals = np.append(0.0, record.stops), np.append(0.0, np.cumsum(each))
        low, high = (
            np.interp((x - data.start) / data.duration, edges, totals)
            for x in (data.starts, data.ends)
        )
        expected = high - low
    return {"frailties": settings["frailties"]}


def _num_spikes(record: Record, fitted: Pilot) -> int:
    assert record.exposures is not None
    counts, exposures = (np.bincount(fitted.segments, x) for x in (record.values, record.exposures))
    rates, around = counts / exposures, (exposures[:-2] + exposures[2:]) / 2
    is_high = rates[1:-1] > np.maximum(rates[:-2], rates[2:])
    return int(np.sum(is_high & (_SPIKE_RATIO * exposures[1:-1] < around)))


def _is_overdispersed(data: FailureData, settings: Settings, record: Record, fitted: Pilot) -> bool:
    """Test the failures for bunching about a pilot fit."""
    level, means = _LIBERAL if pilot.is_eventful(record) else _STRICT, fitted.means
    if isinstance(data, Events | Fleet) and not settings.get("resolution"):
        assert record.exposures is not None
        passed = grouping.exposure_until(data, settings, data.times)
        rescaled = np.interp(
            passed, *(np.append(0.0, np.cumsum(x)) for x in (record.exposures, means))
        )
        tests = [bunching_of_residuals(np.diff(rescaled, prepend=0.0))]
    else:
        # A burst can span several periods where they hold few failures.
        size, record = math.ceil(_PER_PERIOD / np.mean(means)), record._replace(exposures=means)
        pooled = [record.pooled(np.arange(0, len(means), size))] if size > 2 else []
        tests = [bunching_of_counts(x.values, x.exposures, x.middles) for x in (record, *pooled)]  # pyright: ignore
    return any(x.p_value * len(tests) < level and x.dispersion > _MIN_DISPERSION for x in tests)


def _bunched_periods(data: Events | Fleet | Counts, settings: Settings) -> Settings:
    """Choose periods that are long enough for their counts to be nearly independent."""
    if isinstance(data, Counts):
        length = first = float(np.median(data.lengths))
    else:
        length = data.duration / np.clip(len(data) // _PER_PERIOD, _FEW_PERIODS, _MANY_PERIODS)
        unit = settings.get("resolution") or float(data.is_dated and length > 1)
        length, first = unit * math.ceil(length / unit) if unit else length, 0.0
    while data.duration / length >= 2 * _FEW_PERIODS:
        record = _record(data, settings | {"resolution": length})
        assert record.exposures is not None
        rates = record.values / record.exposures * np.mean(record.exposures)
        if pilot.correlation_score(np.sqrt(rates)) < _IN_RUNS:
            break
        length *= 2
    return {} if length == first else {"resolution": float(length)}


def _noise(data: FailureData, settings: Settings, given: Settings, record: Record) -> Settings:
    """Choose the likelihood, and for bunched failures the periods in which to count them."""
    is_pass_rate = _is_pass_rate(data, settings)
    plain = {"likelihood": BINOMIAL if is_pass_rate else POISSON}
    must_be_exact = not isinstance(data, Counts) and given.get("resolution") == 0
    if isinstance(data, Lifetimes) or must_be_exact or not record.values.any():
        return plain
    fitted = _backfit(record)
    has_spikes = _num_spikes(record, fitted) >= _MANY_SPIKES
    if not has_spikes and not _is_overdispersed(data, settings, record, fitted):
        return plain
    if is_pass_rate:
        return {"likelihood": BETA_BINOMIAL}
    periods = {} if "resolution" in given else _bunched_periods(data, settings)
    return {"likelihood": NEGATIVE_BINOMIAL, **periods}


def _best_trend(record: Record, fitted: Pilot) -> Intensity:
    """Return the family of trend that best suits a record, given the pilot's steps."""
    rows = np.flatnonzero(np.diff(fitted.segments, prepend=-1))
    rows = np.union1d(rows, spread_out(len(record.values), 256))
    segments, (starts, stops, counts, exposures) = fitted.segments[rows], record.pooled(rows)
    firsts, totals = np.flatnonzero(np.diff(segments, prepend=-1)), np.bincount(segments, counts)

    def highest(family: Intensity) -> float:
        best, logs = 0.0, np.zeros(1)
        for reach in 6.0 / 4 ** np.arange(6):
            log_shapes = best + reach * np.linspace(-1, 1, 9)[:, None]
            low, high = (family.integral(x, np.exp(log_shapes)) for x in (starts, stops))  # pyright: ignore
            means = np.maximum(exposures * (high - low) / (stops - starts), 1e-300)  # pyright: ignore
            sums = np.add.reduceat(means, firsts, axis=1)
            logs = np.sum(xlogy(counts, means), axis=1) - np.sum(xlogy(totals, sums), axis=1)
            best = log_shapes[np.argmax(logs), 0]
        return float(np.max(logs) + np.sum(xlogy(totals, totals) - xlogy(counts, exposures)))

    steps, scale = pilot.stepped(record), pilot.dispersion(record, fitted)
    scores = {x: highest(x) / scale + _BETTER_FAMILY * (x is POWER_LAW) for x in TRENDS}
    best = max(TRENDS, key=scores.__getitem__)
    # If level segments suit the record far better, its family of trend hardly matters.
    of_steps = np.sum(xlogy(record.values, steps.means / record.exposures)) / scale
    of_steps -= _BETTER_STEP * (steps.num_changes - fitted.num_changes)
    return best if scores[best] > of_steps else POWER_LAW


def _trend(data: FailureData, settings: Settings, record: Record, fitted: Pilot) -> Settings:
    """Let each segment have a trend, except where that would slow the fit of a steady record."""
    is_eventful = pilot.is_eventful(record, pilot.dispersion(record, fitted))
    if _is_pass_rate(data, settings):
        return {"p_trend": DEFAULT_P_TREND * is_eventful}
    if (
        isinstance(data, Lifetimes)
        and not is_eventful
        and not settings.keys() & {"p_trend", "shape_prior"}
    ):
        return {"intensity": CONSTANT}
    # The user's prior on a rate or a shape is for the power law.
    is_free = is_eventful and not settings.keys() & {"rate_prior", "shape_prior", "time_scale"}
    family = _best_trend(record, fitted) if is_free else POWER_LAW
    return {"intensity": family, "p_trend": DEFAULT_P_TREND}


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
    base = given.get("likelihood") or (BINOMIAL if _is_pass_rate(data, given) else POISSON)
    if not isinstance(base, RateLikelihood) and not _is_pass_rate(data, given):
        return {}
    if is_auto:
        found |= _for_ties(data, found)
    if "resolution" not in found and "resolution" in base.settings:
        found |= {"resolution": x} if (x := grouping.default_resolution(data)) else {}
    if "cycles" in base.settings:
        found |= _cycles(data, found, given)
    if isinstance(data, Fleet) and data.num_failures and given.get("frailties", is_auto) is True:
        found |= _frailties(data, found, is_asked="frailties" in given)
    record = _record(data, found)
    if len(record.values) == 0:
        return found
    if is_auto:
        found |= (noise := _noise(data, found, given, record))
        record = _record(data, found) if "resolution" in noise else record
        if _has_heavy_ties(data, found):
            found["min_length"] = data.duration / 1000
    fitted = _backfit(record)
    is_open = is_auto if _is_pass_rate(data, given) else "intensity" not in given
    if is_open and base is not HAWKES:
        found = _trend(data, found, record, fitted) | found
    if isinstance(base, RateLikelihood) and "rate_prior" not in given:
        found |= _rate_prior(data, found, record)
    is_level = found.get("intensity") is CONSTANT or not found.get("p_trend", 1)
    return found | pilot.room_for(pilot.stepped(record) if is_level else fitted, given)
