"""Simulated records of the sorts that people have: steady but for some nuisances, or with a step.

A design is a kind of data and a tuple of nuisances. Its step is sized for the true model, which
knows the noise but has to estimate the level and any trend. That model has a normal score of 5.1
for it, at which a fit of constant Poisson rates finds a step about 95% of the time.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit

import cpjax
from cpjax.data.times import Floats

SCORE = 5.1
CYCLES = {"daily": 1.0, "weekly": 7.0, "yearly": 365.2425}
NUISANCES = {
    "counts": ("overdispersed", "cycle", "trend"),
    "pass rates": ("overdispersed", "cycle", "trend"),
    "events": ("bunched", "cycle", "trend", "rounded"),
    "fleet": ("frail", "vintages", "trend"),
    "lifetimes": ("wear-out", "infant mortality", "inspected"),
    "measurements": ("correlated", "trend", "outliers", "skewed", "rounded", "cycle"),
}

_ORIGIN = np.datetime64("2025-01-06T00:00:00", "s")
# By its cycle, a record's rows and their length in days. Each goes on for a forecast's rows.
_GRIDS = {"daily": (240, 1 / 24), "weekly": (84, 1.0), "yearly": (208, 7.0)}
_AHEAD = 7
_EXTRA_CV, _CLUSTER_SIZE, _CORRELATION = 0.4, 3.0, 0.7

Sample = tuple[Any, dict[str, float]]


class Design(NamedTuple):
    """A simulator for a sweep. Its truth has a `horizon` or an `age`, and what a forecast meets."""

    kind: str
    nuisances: tuple[str, ...]
    has_step: bool = False

    @property
    def name(self) -> str:
        nuisances = " and ".join(self.nuisances) or "clean"
        return f"{self.kind}: {nuisances}{', with a step' * self.has_step}"

    def __call__(self, seed: int) -> Sample:
        return _SIMULATORS[self.kind](self, np.random.default_rng(seed))

    def has(self, nuisance: str) -> bool:
        return nuisance in self.nuisances

    @property
    def cycle(self) -> str | None:
        return next((name for name in CYCLES if self.has(name)), None)

    def wave(self, days: Floats) -> Floats:
        """The cycle, from -1 to 1. A week is high for five days and low for two."""
        if self.cycle == "weekly":
            return np.where(days % 7 < 5, 0.4, -1.0)
        return np.sin(2 * np.pi * days / CYCLES[self.cycle]) if self.cycle else 0 * days

    def step(self, fractions: Floats, weights: Floats, trend: Floats | None = None) -> Floats:
        """The step halfway through the window, for rows that have this much information each."""
        is_seen, is_late = fractions < 1, 1.0 * (fractions > 0.5)
        known = [np.ones_like(fractions), *([] if trend is None else [trend])]
        columns = (np.sqrt(weights) * np.array([*known, is_late])).T[is_seen]
        information = np.asarray(np.linalg.qr(columns, mode="r"))[-1, -1] ** 2
        return self.has_step * SCORE / np.sqrt(information) * (is_late - 0.5)


def designs() -> list[Design]:
    """List every nuisance alone and in pairs. A pair has the weekly cycle, or with counts, each."""
    found = []
    for kind, nuisances in NUISANCES.items():
        for each in itertools.chain(*(itertools.combinations(nuisances, n) for n in range(3))):
            if each in (("frail", "vintages"), ("wear-out", "infant mortality")):
                continue
            has_all = len(each) == 1 or kind == "counts"
            cycles = (list(CYCLES) if has_all else ["weekly"]) if "cycle" in each else [""]
            found += [Design(kind, tuple(x.replace("cycle", c) for x in each)) for c in cycles]
    return found


def _dates(days: Any) -> Any:
    return _ORIGIN + np.round(86400 * days).astype("m8[s]")


def _rows(design: Design) -> tuple[int, float, Floats, Floats]:
    """The number of rows observed and their length; each row's middle in days and as a fraction."""
    size, length = _GRIDS[design.cycle or "weekly"]
    middles = np.arange(size + _AHEAD) + 0.5
    return size, length, length * middles, middles / size


def _tripling(design: Design, fractions: Floats) -> Floats | None:
    """The log of a rate that triples along a straight line."""
    return np.log(0.5 + fractions) if design.has("trend") else None


def _periods(design: Design, generator: Generator) -> Sample:
    size, length, days, fractions = _rows(design)
    trend, cv = _tripling(design, fractions), _EXTRA_CV * design.has("overdispersed")
    logs = 0.6 * design.wave(days) + (0 if trend is None else trend)
    trials = generator.integers(150, 250, len(days)) if design.kind == "pass rates" else None
    logs += design.step(fractions, 1 / (1 / (10 * np.exp(logs)) + cv**2), trend)
    logs += np.log(generator.gamma(cv**-2, cv**2, len(days))) if cv else 0
    if trials is None:
        counts = generator.poisson(10 * np.exp(logs))
    else:
        counts = generator.binomial(trials, expit(logit(0.055) + logs))
    ends, seen = _dates(days[:size] + length / 2), None if trials is None else trials[:size]
    truth = {"horizon": _AHEAD * length, "future": counts[size:].sum()}
    exposure = {} if trials is None else {"exposure": trials[size:].sum()}
    return cpjax.Counts(counts[:size], ends, start=_ORIGIN, trials=seen), truth | exposure


def _events(design: Design, generator: Generator) -> Sample:
    """About 400 failures. Bunched ones come in clusters, about a quarter of a mean gap apart."""
    size, length, _, _ = _rows(design)
    end, horizon, cells = size * length, 0.25 * size * length, 2016
    days = (np.arange(1.25 * cells) + 0.5) * end / cells
    trend, cluster = _tripling(design, days / end), _CLUSTER_SIZE if design.has("bunched") else 1.0
    logs = np.log(400 / cells) + 0.6 * design.wave(days) + (0 if trend is None else trend)
    logs += design.step(days / end, np.exp(logs) / (2 * cluster - 1), trend)
    times = np.repeat(days, generator.poisson(np.exp(logs) / cluster))
    times += generator.uniform(-0.5, 0.5, len(times)) * end / cells
    times = np.repeat(times, generator.geometric(1 / cluster, len(times)))
    times += generator.exponential(end / 800, len(times)) * design.has("bunched")
    times = np.sort(np.ceil(times) if design.has("rounded") else np.maximum(times, 1e-4))
    truth = {"horizon": horizon, "future": np.sum((times > end) & (times <= end + horizon))}
    return cpjax.Events(_dates(times[times <= end]), _dates(np.array(end)), start=_ORIGIN), truth


def _fleet(design: Design, generator: Generator) -> Sample:
    """Forty systems. Those of the later vintage are younger, and four times as frail."""
    ends, factors = generator.uniform(0.6, 1, 40), np.ones(40)
    if design.has("vintages"):
        ends[:20], factors[:20] = generator.uniform(0.3, 0.45, 20), 4
    if design.has("frail"):
        factors = generator.gamma(1.5, 1 / 1.5, 40)
    ages = (np.arange(1250) + 0.5) / 1000
    trend = _tripling(design, ages)
    logs = np.log(8 / 1000) + (0 * ages if trend is None else trend)
    # A system that ends before the step says nothing of it, unless all are known to be alike.
    sizes = factors * (ends > 0.5 if np.ptp(factors) else 1)
    logs += design.step(ages, np.exp(logs) * ((ages[:, None] < ends) @ sizes), trend)
    systems, future = [], 0
    for end, factor in zip(ends, factors, strict=True):
        times = np.repeat(ages, generator.poisson(factor * np.exp(logs)))
        times = np.sort(times + generator.uniform(-0.5, 0.5, len(times)) / 1000)
        systems.append(cpjax.Events(times[times <= end], end))
        future += np.sum((times > end) & (times <= end + 0.1))
    return cpjax.Fleet(systems), {"horizon": 0.1, "future": future}


def _lifetimes(design: Design, generator: Generator) -> Sample:
    """400 units, of which three in five fail by the age of 1,000. Inspections are 50 apart."""
    shape = 3.0 if design.has("wear-out") else 0.6 if design.has("infant mortality") else 1.0
    edges = np.linspace(0, 1, 2001)
    hazards, fractions = 0.9 * np.diff(edges**shape), edges[1:] - 1 / 4000
    failures = 400 * hazards * np.exp(-np.cumsum(hazards))
    hazards *= np.exp(design.step(fractions, failures, None if shape == 1 else np.log(fractions)))
    totals = np.append(0.0, np.cumsum(hazards))
    ages = 1000 * np.interp(generator.exponential(size=400), totals, edges, right=2.0)
    ages = 50 * np.ceil(ages / 50) if design.has("inspected") else ages
    truth = {"age": 700.0, "future": np.exp(-np.interp(0.7, edges, totals))}
    return cpjax.Lifetimes(np.minimum(ages, 1000), ages <= 1000), truth


def _measurements(design: Design, generator: Generator) -> Sample:
    size, length, days, fractions = _rows(design)
    phi, shocks = _CORRELATION * design.has("correlated"), generator.normal(size=len(days))
    noise = np.array(
        list(itertools.accumulate(shocks, lambda x, e: phi * x + e * (1 - phi**2) ** 0.5))
    )
    variance = (1 + phi) / (1 - phi)
    if design.has("skewed"):
        noise = 2 * np.expm1(noise / 2)
    if design.has("outliers"):
        noise += (generator.random(len(days)) < 0.04) * generator.normal(0, 8, len(days))
    trend, unit = 4 * fractions if design.has("trend") else None, 3.0 * design.has("rounded")
    values = 20 + noise + 2 * design.wave(days) + (0 if trend is None else trend)
    values += design.step(fractions, np.full(len(days), 1 / (variance + unit**2 / 12)), trend)
    values = unit * np.round(values / unit) if unit else values
    truth = {"horizon": _AHEAD * length, "future": values[-1], "unit": unit}
    return cpjax.Measurements(values[:size], _dates(days[:size])), truth


_SIMULATORS = {
    "counts": _periods,
    "pass rates": _periods,
    "events": _events,
    "fleet": _fleet,
    "lifetimes": _lifetimes,
    "measurements": _measurements,
}
