"""The search for cycles in a record, and the estimates of their effects.

A cycle's effects are a sum of harmonics. It is kept if some number of those explain enough of what
a pilot fit leaves. Both sides are first whitened, so that correlated noise cannot pass for a cycle.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from cpjax.data import Data
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.cycles import CALENDAR, Cycles, length_of, part_of
from cpjax.models.segments.auto.pilot import Pilot, Record, backfit, curve_columns, regress, within

# Data with no dates are searched for cycles of these numbers of rows: the days of a week, the
# months of a year, and so on.
_USUAL_ROWS = (7, 12, 24, 52, 168, 365)
MIN_ROWS = 3.5
"""A cycle must hold more rows than this."""

# A cycle has at most this many parts and harmonics, and a harmonic for each so many rows.
_MAX_PARTS, _MAX_HARMONICS, _ROWS_PER_HARMONIC = 365, 12, 7
# Each coefficient costs this much log likelihood. A cycle is tried if it gains the second amount,
# and kept if it gains the third, which happens by chance about once in a thousand records.
_COST, _TO_TRY, _TO_KEEP = 1.25, 2.5, 4.5


class _Cycle(NamedTuple):
    """The harmonics of a cycle as columns, and the part of it in which each row falls."""

    harmonics: Floats
    parts: np.ndarray

    @property
    def columns(self) -> Floats:
        return self.harmonics[self.parts]

    def first(self, count: int) -> "_Cycle":
        return self._replace(harmonics=self.harmonics[:, :count])


def _spacing(record: Record, data: Data) -> float:
    """The usual time from one row to the next, in the unit of the data."""
    steps = np.diff(record.middles)
    return data.duration * float(np.median(steps[steps > 0]) if steps.any() else 1.0)


def _cycle(record: Record, data: Data, name: str) -> _Cycle:
    length = length_of(name)
    size = int(np.clip(round(length / _spacing(record, data)), 1, _MAX_PARTS))
    if size < 2:
        raise InputError(f"The cycle {name} is too short for these data, whose rows span it.")
    count = int(np.clip(len(record.values) // _ROWS_PER_HARMONIC, 1, _MAX_HARMONICS))
    angles = 2 * np.pi / size * np.outer(np.arange(size), 1 + np.arange(count))
    harmonics = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(size, -1)
    return _Cycle(harmonics[:, : size - 1], part_of(record.middles * data.duration, length, size))


def _columns(record: Record, cycles: Collection[_Cycle]) -> Floats:
    return np.column_stack([curve_columns(record), *(cycle.columns for cycle in cycles)])


def _gain(pilot: Pilot, fitted: Floats, cycle: _Cycle) -> tuple[float, _Cycle]:
    """Return the highest penalised gain from adding a cycle, and the harmonics that give it.

    `fitted` has the columns that the `pilot` already has.
    """
    # Overdispersed counts tell less where their mean is high. For measurements, nothing changes.
    information = pilot.weights**2
    extra = max(np.sum(information * (pilot.residuals**2 - 1)) / np.sum(information**2), 0.0)
    shares = 1 / np.sqrt(1 + extra * information)
    weights, residuals = shares * pilot.weights, shares * pilot.residuals
    columns = np.column_stack([fitted, cycle.columns])
    columns = weights[:, None] * within(pilot.segments, weights**2, columns)
    left = residuals - columns @ np.linalg.lstsq(columns, residuals, rcond=1e-9)[0]
    correlation = np.clip(left[1:] @ left[:-1] / max(left @ left, 1e-300), 0.0, 0.99)
    both = np.column_stack([columns, residuals])
    both = both[1:] - correlation * both[:-1]
    # The faint rows keep the factor of full rank where some parts of the cycle have no data.
    faint = np.diag(1e-6 * np.linalg.norm(both, axis=0) + 1e-150)
    factor = np.asarray(np.linalg.qr(np.vstack([both, faint]), mode="r"))
    squares = factor[fitted.shape[1] :, -1] ** 2
    unexplained, counts = np.cumsum(squares[::-1])[::-1], np.arange(len(squares))
    freedom = len(both) - pilot.num_changes - fitted.shape[1] - 2 - counts / 2
    gains = freedom / 2 * np.log(unexplained[0] / unexplained) - _COST * counts
    # A sine and its cosine go together, but the last harmonic of an even cycle has no sine.
    is_whole = (counts > 0) & ((counts % 2 == 0) | (counts == counts[-1]))
    best = int(np.argmax(np.where(is_whole, gains, -np.inf)))
    return float(gains[best]), cycle.first(best)


def min_repeats(data: Data) -> float:
    """How often a cycle must fit into the window: more, if no calendar suggests its length."""
    return 1.95 if data.is_dated else 2.95


def candidates(record: Record, data: Data) -> list[str]:
    """List the cycles that counts or measurements could show."""
    spacing = _spacing(record, data)
    lengths = (
        np.format_float_positional(rows * spacing, 12, False, False, "-") for rows in _USUAL_ROWS
    )
    names = CALENDAR if data.is_dated else lengths
    return [
        x for x in names if MIN_ROWS * spacing <= length_of(x) <= data.duration / min_repeats(data)
    ]


def search(record: Record, data: Data, names: Collection[str]) -> list[str]:
    """Return those of some cycles that a record shows, from the strongest to the weakest."""
    if len(record.values) < _ROWS_PER_HARMONIC:
        return []
    left, kept = {name: _cycle(record, data, name) for name in names}, {}
    while left:
        fitted = _columns(record, kept.values())
        # Steps can hide a cycle if they are left out, and mimic one if they are put in.
        pilots = [backfit(record, fitted)]
        if pilots[0].num_changes:
            pilots.append(regress(record, fitted, 0 * pilots[0].segments))
        gains = [(*_gain(x, fitted, cycle), name) for name, cycle in left.items() for x in pilots]
        gain, cycle, name = max(gains, key=lambda each: each[0])
        if gain < _TO_TRY:
            break
        segments = backfit(record, np.column_stack([fitted, cycle.columns])).segments
        gain, cycle = _gain(regress(record, fitted, segments), fitted, left.pop(name))
        if gain > _TO_KEEP:
            kept[name] = cycle
    return list(kept)


def estimate(record: Record, data: Data, names: Collection[str]) -> Cycles:
    """Estimate the effects of some cycles. For counts, their factors have a mean of 1."""
    cycles = {name: _cycle(record, data, name) for name in names}
    segments = backfit(record, _columns(record, cycles.values())).segments
    for name, cycle in cycles.items():
        others = _columns(record, [each for other, each in cycles.items() if other != name])
        cycles[name] = _gain(regress(record, others, segments), others, cycle)[1]
    coefficients, found = backfit(record, _columns(record, cycles.values())).coefficients[2:], {}
    for name, cycle in cycles.items():
        own, coefficients = np.split(coefficients, [cycle.harmonics.shape[1]])
        effects = cycle.harmonics @ own
        level = 0.0 if record.exposures is None else math.log(np.mean(np.exp(effects)))
        found[name] = (effects - level).tolist()
    return found


def asked_for(cycles: Cycles | None) -> list[str]:
    """Return the names of the cycles that a user gave, if the effects of any are missing."""
    return list(cycles) if cycles and None in cycles.values() else []
