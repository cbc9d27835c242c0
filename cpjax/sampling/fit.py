"""The result of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import Time
from cpjax.errors import InputError
from cpjax.files import PathLike
from cpjax.models.report import Report
from cpjax.sampling import storage
from cpjax.sampling.diagnostics import Summary
from cpjax.sampling.snapshot import Snapshot
from cpjax.sampling.text import summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

    from cpjax.analysis import Forecast, ModelCheck

_FAULTS = {
    "nan": ("had a NaN acceptance ratio", "check the model for overflow"),
    "broken": ("were not undone by their reverse", "run `cpjax check` on the kernel"),
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Posterior draws, with what they say and how they were made. Print it to read the answer.

    Attributes
    ----------
    settings
        Every setting of the model, with defaults filled in.
    run
        The ``seed``, ``chains``, ``warmup``, ``draws``, ``thin`` and frozen ``tuning``.
    posterior, dims
        The draws by name, with axes (chain, draw) and then those in `dims`. Unused slots are NaN.
    summary
        For each monitored scalar: moments, quantiles, ``mcse``, ``ess`` and ``r_hat``.
    acceptance
        For each move: the counts of its `MoveInfo`, and its acceptance ``rate``.
    converged, verdict
        Whether to trust the draws, and a sentence that says why or what to do next.
    snapshot
        Where the chains stopped, so that they can go on.
    own_code
        Any model, kernel or family that is the user's own. A file holds only which they were.
    """

    model: str
    kernel: str
    data: Any
    settings: dict[str, Any]
    run: dict[str, Any]
    posterior: dict[str, NDArray[Any]]
    dims: dict[str, list[str]]
    summary: Summary
    acceptance: dict[str, dict[str, Any]]
    converged: bool
    verdict: str
    report: Report
    seconds: dict[str, float]
    versions: dict[str, str]
    snapshot: Snapshot | None = None
    own_code: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        from cpjax.plots.notebook import to_html  # Matplotlib is slow to import

        return to_html(self)

    @property
    def num_draws(self) -> int:
        """The stored draws of each chain."""
        return next((values.shape[1] for values in self.posterior.values()), 0)

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt the answer."""
        faults = [
            f"{counts[kind]:,} of {counts['proposed']:,} {move} proposals {meaning} and were "
            f"rejected. If that is more than a sliver, {advice}."
            for kind, (meaning, advice) in _FAULTS.items()
            for move, counts in self.acceptance.items()
            if counts[kind]
        ]
        return ([] if self.converged else [self.verdict]) + self.report.warnings + faults

    @property
    def change_times(self) -> NDArray[np.floating]:
        """Each draw's change times, with axes (chain, draw, slot) and NaN in the unused slots."""
        if "is_change" in self.posterior:
            is_change = (self.posterior["is_change"] == 1) & (self.data.times < self.data.end)
            return np.where(is_change, self.data.times, np.nan)
        if "change_time" in self.posterior and "has_change" in self.posterior:
            has_change = self.posterior["has_change"] == 1
            times = self.posterior["change_time"].reshape(*has_change.shape, -1)
            return np.where(has_change[..., None], times, np.nan)
        if "change_times" not in self.posterior:
            raise InputError(f"The model {self.model!r} has no draws of change times.")
        return self.posterior["change_times"]

    def probability_of_change(
        self, start: Time | None = None, end: Time | None = None, *, num_changes: int | None = None
    ) -> float:
        """The posterior probability of at least one change in (start, end].

        Parameters
        ----------
        start, end
            Times in the units of the data, or dates. By default, the ends of the window.
        num_changes
            Condition on this number of changes in the whole window.
        """
        times = self.change_times
        low = -math.inf if start is None else self.data.to_number(start, "start")
        high = self.data.end if end is None else self.data.to_number(end, "end")
        if low > high and end is not None:
            raise InputError(f"The interval's start, {start}, is after its end, {end}.")
        if num_changes is not None:
            times = times[np.isfinite(times).sum(axis=-1) == num_changes]
            if not len(times):
                raise InputError(f"No draw has num_changes={num_changes}.")
        return float(np.mean(np.any((times > low) & (times <= high), axis=-1)))

    def forecast(
        self,
        horizon: Time | None = None,
        *,
        age: float | Sequence[float] | None = None,
        at: float | Sequence[float] | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> "Forecast":
        """What happens next, with intervals that hold `level` of the probability.

        Parameters
        ----------
        horizon
            For repeated failures: a length of time, or a date. By default, a tenth of the record.
        age, at
            For lifetimes: the ages at which to give the reliability, and any covariates.
        """
        from cpjax.analysis.forecast import forecast  # which builds on this module

        return forecast(self, horizon, age, at, level, seed)

    def check_model(self, *, seed: int = 0) -> "ModelCheck":
        """Whether the model suits the data: a posterior predictive check, with residual plots."""
        from cpjax.analysis.predictive import check_model

        return check_model(self, seed)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, as strict JSON values: what is not finite becomes None."""
        return strict_json(
            {
                "model": self.model,
                "kernel": self.kernel,
                "converged": self.converged,
                "verdict": self.verdict,
                "warnings": self.warnings,
                "data": self.data.describe(),
                "seconds": self.seconds,
                "summary": self.summary,
                **self.report.results,
                "acceptance": self.acceptance,
                "settings": self.settings,
                "run": self.run,
                "versions": self.versions,
            }
        )

    def to_datatree(self) -> "DataTree":
        """The fit as an `xarray.DataTree` in ArviZ's layout."""
        return storage.to_datatree(self)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The model's figure: written to `path` if given, and otherwise opened in pyplot."""
        from cpjax.plots import plot_fit  # Matplotlib is slow to import

        return plot_fit(self, path)

    def plot_trace(
        self, path: PathLike | None = None, names: Sequence[str] | None = None
    ) -> "Figure":
        """Some chains of the named rows of `summary`, or else of those that mix worst."""
        from cpjax.plots.chains import plot_trace

        return plot_trace(self, names, path)

    def plot_ranks(
        self, path: PathLike | None = None, names: Sequence[str] | None = None
    ) -> "Figure":
        """How each chain's draws rank among all, for the same quantities as `plot_trace`."""
        from cpjax.plots.chains import plot_ranks

        return plot_ranks(self, names, path)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `Fit.load` and ArviZ open. The write is atomic."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: PathLike, **own_code: Any) -> "Fit":
        """Open a file that `save` wrote. That never runs code.

        To extend or forecast from a ``model``, ``kernel`` or ``intensity`` of your own, give it.
        """
        stored = storage.load(cls, path)
        return replace(stored, own_code=stored.own_code | own_code)

    def extend(self, draws: int, *, progress: bool | None = None) -> "Fit":
        """A new fit with this many more draws per chain, as if the run had never stopped."""
        from cpjax.sampling.resume import extend  # which builds on this module

        return extend(self, draws, progress)


def strict_json(value: Any) -> Any:
    """A copy in which tuples are lists, and numbers that JSON lacks are None."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
