"""Does the model fit? Residuals, and a posterior predictive check on them.

On the scale of the model's own expected count, the failures are a Poisson process of rate 1. So
the gaps between them are independent unit exponentials, whatever the model and the draw.
"""

from typing import Any

import jax
import numpy as np

from cpjax.analysis.result import Result, sampled_model
from cpjax.data import Lifetimes
from cpjax.data.base import Data
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.models import Layer, Panel
from cpjax.numerics.statistics import spread_out
from cpjax.predictive.subsample import draws_for, subsample
from cpjax.report.distributions import with_band
from cpjax.report.text import show_table, wrap
from cpjax.sampling.record import FitRecord
from cpjax.settings import whole_number

THRESHOLD = 0.01
MIN_GAPS, MAX_GAPS = 5, 1_000_000

_MAX_VALUES = 20_000_000
_NUM_POINTS = 200
_FAULTS = {
    "clustering": (
        "the failures are clustered, with more very short and very long gaps than it can explain",
        "the failures are more regular than it can explain",
    ),
    "persistence": (
        "the failures come in bursts and lulls that it misses",
        "short and long gaps alternate",
    ),
    "drift": ("it runs ahead of the failures in one part of the record, and behind in another", ""),
}


class ModelCheck(Result):
    """The result of `Fit.check_model`."""

    @property
    def passed(self) -> bool:
        """Whether the check found nothing amiss."""
        return self.values["passed"]


def _statistics(gaps: Floats) -> dict[str, Floats]:
    """Gini's index, the lag-1 correlation, and Cramer-von Mises, for each row. None has a scale."""
    size = gaps.shape[1]
    shares = gaps / np.maximum(gaps.sum(axis=1, keepdims=True), 1e-300)
    order, scores = np.arange(1, size + 1), np.exp(-size * shares)
    scores -= scores.mean(axis=1, keepdims=True)
    return {
        "clustering": np.sort(shares) @ (2 * order - size - 1) / (size - 1),
        "persistence": np.sum(scores[:, 1:] * scores[:, :-1], axis=1)
        / (np.sum(scores**2, axis=1) + 1e-300),
        "drift": np.sum((np.cumsum(shares, axis=1) - order / size) ** 2, axis=1),
    }


def _time_on_test(data: Lifetimes, residuals: Floats) -> Floats:
    """The gaps between failures in the total of all units' residual lives."""
    failures, gaps = (data.count * data.event).astype(int), []
    for row in residuals:
        order = np.argsort(row)
        at_risk = np.cumsum(data.count[order][::-1])[::-1]
        totals = np.cumsum(at_risk * np.diff(row[order], prepend=0.0))
        gaps.append(np.diff(np.repeat(totals, failures[order]), prepend=0.0, append=totals[-1]))
    return np.array(gaps)


def _cox_snell_panel(data: Lifetimes, residuals: Floats) -> Panel:
    """Nelson and Aalen's estimate from the mean residuals, which should follow the diagonal."""
    order = np.argsort(means := residuals.mean(axis=0))
    at_risk, failures = np.cumsum(data.count[order][::-1])[::-1], (data.count * data.event)[order]
    rows = np.flatnonzero(failures)
    shown = rows[spread_out(len(rows), _NUM_POINTS)]
    x, y = means[order][shown], np.cumsum(failures / np.maximum(at_risk, 1))[shown]
    layers = [
        Layer("line", [0, x[-1]], [0, x[-1]], label="model"),
        Layer("points", x.tolist(), y.tolist(), label="failures"),
    ]
    return Panel("Cox-Snell residuals", "residual", "its cumulative hazard", layers, "number")


def _gap_panels(gaps: Floats, replicates: Floats) -> list[Panel]:
    size = gaps.shape[1]
    shown = spread_out(size, _NUM_POINTS)
    expected, numbers = -np.log1p(-(shown + 0.5) / size), shown + 1.0

    def layers(x: Floats, curve: Any) -> list[Layer]:
        seen = np.median(curve(gaps)[:, shown], axis=0)
        band = curve(replicates)[:, shown]
        return [
            *with_band(x, band, "model"),
            Layer("points", x.tolist(), seen.tolist(), label="data"),
        ]

    def lead(values: Floats) -> Floats:
        return (
            np.arange(1, size + 1) - size * np.cumsum(values, axis=1) / values.sum(axis=1)[:, None]
        )

    return [
        Panel(
            "Rescaled gaps", "unit exponential quantile", "gap", layers(expected, np.sort), "number"
        ),
        Panel(
            "Along the record",
            "number of the gap",
            "seen less expected",
            layers(numbers, lead),
            "number",
            from_zero=False,
        ),
    ]


def _rows(data: Data) -> int:
    return len(data) if isinstance(data, Lifetimes) else 0


def check_model(fit: FitRecord, seed: int) -> ModelCheck:
    """`Fit.check_model`."""
    data = fit.data
    generator = np.random.default_rng(whole_number(0)("seed", seed))
    size = len(data.counts) if hasattr(data, "counts") else max(data.num_failures, _rows(data))
    if size > MAX_GAPS:
        raise InputError(f"The check takes up to {MAX_GAPS:,} failures, and there are {size:,}.")
    with jax.enable_x64(True):
        model, settings = sampled_model(fit)
        chosen = subsample(fit.posterior, min(draws_for(size), 400, _MAX_VALUES // (size + 1)))
        if isinstance(data, Lifetimes):
            hazards = model.row_hazards(data, settings, chosen)
            lives = np.maximum(hazards(data.times)[1] - hazards(data.entry)[1], 0.0)
            gaps = _time_on_test(data, lives)
        else:
            lives, gaps = None, model.residuals(data, settings, chosen)
    # Given their number, the time after the last failure is a gap like any other, if there is any.
    gaps = gaps if gaps[:, -1].any() else gaps[:, :-1]
    if min(gaps.shape[1], data.num_failures) < MIN_GAPS:
        raise InputError(f"A check of the model needs at least {MIN_GAPS} failures or periods.")
    count = min(2000, max(_MAX_VALUES // gaps.shape[1], 20))
    replicates = generator.standard_exponential((count, gaps.shape[1]))
    found, expected = _statistics(gaps), _statistics(replicates)

    rows, tests, faults = [["", "data", "model", "p"]], {}, []
    for name, (if_high, if_low) in _FAULTS.items():
        above = 1 - np.searchsorted(np.sort(expected[name]), found[name]).mean() / count
        p_value = 2 * min(above, 1 - above) if if_low else above
        tests[name] = {"data": found[name].mean(), "model": expected[name].mean(), "p": p_value}
        rows.append([name, *(f"{value:.3f}" for value in tests[name].values())])
        faults += [if_high if above < 0.5 else if_low] if p_value < THRESHOLD else []
    verdict = f"The model does not fit: {'; '.join(faults)}." if faults else "No sign of misfit."
    if faults and data.describe()["ties"] and not settings.get("resolution"):
        verdict += " Tied times can cause this, if they are rounded or are inspections."
    panels = _gap_panels(gaps, replicates)
    if lives is not None:
        panels.insert(0, _cox_snell_panel(data, lives))
    return ModelCheck(
        f"Check of {fit.model}: {data}",
        [
            wrap(verdict),
            "",
            *show_table(rows),
            f"  A posterior predictive p below {THRESHOLD} is a misfit.",
        ],
        {"model": fit.model, "passed": not faults, "verdict": verdict, "tests": tests},
        [] if fit.converged else [fit.verdict],
        panels,
    )
