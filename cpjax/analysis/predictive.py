"""A posterior predictive check of a model's time-rescaled residuals.

By the time-rescaling theorem, failures form a Poisson process of rate 1 when time is measured by
the model's integrated intensity. So under any model, the rescaled gaps between failures are
independent unit exponentials. One set of simulated gaps therefore serves as the reference
distribution for every posterior draw.
"""

from typing import Any

import jax
import numpy as np

from cpjax.analysis.result import Result, sampled_model
from cpjax.data import Lifetimes, Measurements
from cpjax.data.base import Data
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.models import Layer, Panel
from cpjax.numerics.statistics import spread_out
from cpjax.predictive.subsample import draws_for, subsample
from cpjax.report.distributions import with_band
from cpjax.report.text import show_table, wrap
from cpjax.sampling.identity import identity_of
from cpjax.sampling.record import FitRecord
from cpjax.settings import whole_number

# A p-value below this is a misfit. It is strict because there are three tests, and any one of them
# fails the model.
THRESHOLD = 0.01
# With fewer gaps the statistics say next to nothing. With more, too few replicates fit in memory.
MIN_GAPS, MAX_GAPS = 5, 1_000_000

# An array of residuals or replicates has at most this many values (160 MB), so a long series gets
# fewer rows and a coarser p-value.
_MAX_VALUES = 20_000_000
# The p-values average over at most this many posterior draws, each of which costs a pass over the
# data.
_MAX_DRAWS = 400
# The upper number of replicates resolves p-values well below `THRESHOLD`. The lower one is what
# `_MAX_VALUES` allows for the longest series.
_MIN_REPLICATES, _MAX_REPLICATES = 20, 2000
# A residual plot shows at most this many points, since more would only overlap.
_NUM_POINTS = 200
# This stops a division by zero when the gaps are all zero or all equal.
_TINY = 1e-300
# These describe the misfit when a statistic is too high and when it is too low. A test with no
# second description is one-sided.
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
_FAULTS_OF_MEASUREMENTS = {
    "clustering": (
        "the noise has heavier tails than it can explain",
        "the noise is narrower than it expects, or is skewed",
    ),
    "persistence": ("high and low values come in runs", "high and low values alternate"),
    "drift": ("it lies above the values in one part of the record, and below in another", ""),
}


class ModelCheck(Result):
    r"""A posterior predictive check of a model's residuals, as `Fit.check_model` returns it.

    If the model is right, with intensity $\lambda$ and failure times $t_i$, the rescaled gaps

    $$
    z_i = \int_{t_{i-1}}^{t_i} \lambda(t) dt
    $$

    are independent unit exponentials. The check computes them for each posterior draw, and compares
    three statistics of them with those of simulated gaps. ``"clustering"`` is Gini's index, which
    finds failures that bunch or are too regular. ``"persistence"`` is a lag-1 autocorrelation,
    which finds bursts and lulls. ``"drift"`` is a Cramér-von Mises statistic, which finds a missed
    trend or change. The first two tests are two-sided, and a p-value below 0.01 in any of the three
    is a misfit.

    Counts and measurements use each row's quantile residual. Lifetimes use the gaps in the total
    time on test of their Cox-Snell residuals.

    Attributes
    ----------
    title
        The first line of the printed report, which names the model and the data.
    lines
        The rest of the report: the verdict and a table of the tests.
    values
        The ``"model"``, a digest of the ``"fit"``, whether it ``"passed"``, the ``"verdict"`` as
        text, and the ``"tests"`` by name. Each test has the mean of its statistic for the ``data``
        and under the ``model``, and the p-value ``p``.
    warnings
        The fit's verdict if it has not converged, and otherwise empty.
    panels
        The content of the figure: a quantile plot of the rescaled gaps, the observed less the
        expected count along the series, and for lifetimes a Cox-Snell plot.

    Examples
    --------
    >>> import cpjax
    >>> check = cpjax.fit("segments", cpjax.load("coal")).check_model()
    >>> check.values["verdict"]
    'No sign of misfit.'
    >>> {name: test["p"] > 0.01 for name, test in check.to_dict()["tests"].items()}
    {'clustering': True, 'persistence': True, 'drift': True}

    References
    ----------
    Gelman et al. (1996) for posterior predictive checks, and Brown et al. (2002) for time
    rescaling.
    """

    @property
    def passed(self) -> bool:
        """Whether the model passed, which means that no test has a p-value below 0.01."""
        return self.values["passed"]


def _statistics(gaps: Floats) -> dict[str, Floats]:
    """Gini's index, a lag-1 autocorrelation and a Cramér-von Mises statistic of each row of gaps.

    All three use the gaps as fractions of their total, and so do not depend on the scale. The
    autocorrelation is that of ``exp(-gap / mean gap)``, so that one long gap cannot dominate it.
    """
    size = gaps.shape[1]
    fractions = gaps / np.maximum(gaps.sum(axis=1, keepdims=True), _TINY)
    order, scores = np.arange(1, size + 1), np.exp(-size * fractions)
    scores -= scores.mean(axis=1, keepdims=True)
    return {
        "clustering": np.sort(fractions) @ (2 * order - size - 1) / (size - 1),
        "persistence": np.sum(scores[:, 1:] * scores[:, :-1], axis=1)
        / (np.sum(scores**2, axis=1) + _TINY),
        "drift": np.sum((np.cumsum(fractions, axis=1) - order / size) ** 2, axis=1),
    }


def _time_on_test(data: Lifetimes, residuals: Floats) -> Floats:
    """Turn each draw's Cox-Snell residuals into gaps between failures in the total time on test.

    Under the model the residuals are censored unit exponentials, so these gaps are independent unit
    exponentials too. The last gap of each row is the censored time after the last failure.
    """
    failures, gaps = (data.count * data.event).astype(int), []
    for row in residuals:
        order = np.argsort(row)
        at_risk = np.cumsum(data.count[order][::-1])[::-1]
        totals = np.cumsum(at_risk * np.diff(row[order], prepend=0.0))
        gaps.append(np.diff(np.repeat(totals, failures[order]), prepend=0.0, append=totals[-1]))
    return np.array(gaps)


def _cox_snell_panel(data: Lifetimes, residuals: Floats) -> Panel:
    """Plot the Nelson-Aalen cumulative hazard of the posterior mean Cox-Snell residuals.

    If the model fits, the points follow the diagonal.
    """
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
    """A quantile plot of the rescaled gaps, and a plot of the observed less the expected count.

    Each shows the median over the posterior draws, against a band from the replicates.
    """
    size = gaps.shape[1]
    shown = spread_out(size, _NUM_POINTS)
    expected, numbers = -np.log1p(-(shown + 0.5) / size), shown + 1.0

    def layers(x: Floats, curve: Any) -> list[Layer]:
        observed = np.median(curve(gaps)[:, shown], axis=0)
        band = curve(replicates)[:, shown]
        return [
            *with_band(x, band, "model"),
            Layer("points", x.tolist(), observed.tolist(), label="data"),
        ]

    def excess_count(values: Floats) -> Floats:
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
            layers(numbers, excess_count),
            "number",
            from_zero=False,
        ),
    ]


def _rows(data: Data) -> int:
    """The number of rows of lifetimes or measurements, or 0 for any other kind of data."""
    return len(data) if isinstance(data, Lifetimes | Measurements) else 0


def check_model(fit: FitRecord, seed: int) -> ModelCheck:
    """Run the posterior predictive check of a fit, which `ModelCheck` describes."""
    data = fit.data
    generator = np.random.default_rng(whole_number(0)("seed", seed))
    size = len(data.counts) if hasattr(data, "counts") else max(data.num_failures, _rows(data))
    if size > MAX_GAPS:
        raise InputError(f"The check takes up to {MAX_GAPS:,} failures, and there are {size:,}.")
    with jax.enable_x64(True):
        model, settings = sampled_model(fit)
        draws = subsample(
            fit.posterior, min(draws_for(size), _MAX_DRAWS, _MAX_VALUES // (size + 1))
        )
        if isinstance(data, Lifetimes) and not settings.get("inspections"):
            hazards = model.row_hazards(data, settings, draws)
            cox_snell = np.maximum(hazards(data.times)[1] - hazards(data.entry)[1], 0.0)
            gaps = _time_on_test(data, cox_snell)
        else:
            cox_snell, gaps = None, model.residuals(data, settings, draws)
    # Given the number of failures, the censored time after the last one is exchangeable with the
    # gaps, so it is kept unless observation ended at a failure.
    gaps = gaps if gaps[:, -1].any() else gaps[:, :-1]
    is_measured = isinstance(data, Measurements)
    if min(gaps.shape[1], len(data) if is_measured else data.num_failures) < MIN_GAPS:
        raise InputError(f"A check of the model needs at least {MIN_GAPS} failures or rows.")
    count = min(_MAX_REPLICATES, max(_MAX_VALUES // gaps.shape[1], _MIN_REPLICATES))
    replicates = generator.standard_exponential((count, gaps.shape[1]))
    observed, replicated = _statistics(gaps), _statistics(replicates)

    rows, tests, faults = [["", "data", "model", "p"]], {}, []
    for name, (if_high, if_low) in (_FAULTS_OF_MEASUREMENTS if is_measured else _FAULTS).items():
        above = 1 - np.searchsorted(np.sort(replicated[name]), observed[name]).mean() / count
        p_value = 2 * min(above, 1 - above) if if_low else above
        tests[name] = {
            "data": observed[name].mean(),
            "model": replicated[name].mean(),
            "p": p_value,
        }
        rows.append([name, *(f"{value:.3f}" for value in tests[name].values())])
        faults += [if_high if above < 0.5 else if_low] if p_value < THRESHOLD else []
    verdict = f"The model does not fit: {'; '.join(faults)}." if faults else "No sign of misfit."
    if faults and data.describe().get("ties") and not settings.get("resolution"):
        verdict += " Tied times can cause this, if they are rounded or are inspections."
    panels = _gap_panels(gaps, replicates)
    if cox_snell is not None:
        panels.insert(0, _cox_snell_panel(data, cox_snell))
    return ModelCheck(
        f"Check of {fit.model}: {data}",
        [
            wrap(verdict),
            "",
            *show_table(rows),
            f"  A posterior predictive p below {THRESHOLD} is a misfit.",
        ],
        {
            "model": fit.model,
            "fit": identity_of(fit).digest(),
            "passed": not faults,
            "verdict": verdict,
            "tests": tests,
        },
        [] if fit.converged else [fit.verdict],
        panels,
    )
