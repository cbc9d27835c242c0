"""The data that a fit holds. `cpjax.Fit` adds the methods that plot, save, extend and forecast."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjax.data.times import Time
from cpjax.errors import InputError
from cpjax.report.base import Report
from cpjax.sampling import cautions
from cpjax.sampling.diagnostics import Summary
from cpjax.sampling.json_values import strict_json
from cpjax.sampling.snapshot import Snapshot


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """Posterior draws and how they were made. `cpjax.Fit` describes the fields."""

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
    code_digests: dict[str, str] = field(default_factory=dict)
    sample_stats: dict[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def num_draws(self) -> int:
        """The number of stored draws in each chain, which is 0 if nothing was sampled."""
        return next((values.shape[1] for values in self.posterior.values()), 0)

    @property
    def warnings(self) -> list[str]:
        """A message for each reason to doubt the results.

        They cover the data, convergence, a low tail effective sample size, stuck chains, the
        model's own cautions, and faulty or divergent moves.
        """
        # The verdict of an unconverged run already asks for more, so the tail ESS is left out.
        verdict = cautions.of_tails(self.summary) if self.converged else [self.verdict]
        stuck = cautions.of_stuck_chains(self.stuck_chains, self.run.get("chains", 0))
        moves = cautions.of_moves(self.acceptance)
        return [*self.data.warnings, *verdict, *stuck, *self.report.warnings, *moves]

    @property
    def stuck_chains(self) -> list[int]:
        """The indices of the chains that never moved after warm-up, given 20 draws or more."""
        return cautions.stuck_chains(self.posterior)

    @property
    def change_times(self) -> NDArray[np.floating]:
        """The change times of every draw, as an array of shape ``(chains, draws, slots)``.

        Times are in the unit of the data, and a slot that holds no change is NaN. For a model
        without change times, this raises `InputError`.
        """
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
        """Estimate the posterior probability of at least one change in ``(start, end]``.

        Parameters
        ----------
        start, end
            The ends of the interval, as times in the unit of the data or as dates. None means the
            start or the end of observation.
        num_changes
            The total number of changes to condition on. None uses all the draws.

        Returns
        -------
        float
            The fraction of the draws that have a change in the interval.

        Raises
        ------
        InputError
            If the model has no change times, `start` is after `end`, or no draw has `num_changes`
            changes.

        Examples
        --------
        >>> import cpjax
        >>> fit = cpjax.fit("segments", cpjax.load("coal"))
        >>> fit.probability_of_change("1880-01-01", "1900-01-01") > 0.95
        True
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

    def to_dict(self) -> dict[str, Any]:
        """Return the fit's results and diagnostics, without the draws, as valid JSON values.

        Returns
        -------
        dict
            The fit's ``model``, ``kernel``, ``converged``, ``verdict``, ``warnings``, ``seconds``,
            ``summary``, ``acceptance``, ``settings``, ``run`` and ``versions``, a description of
            the ``data``, and the model's own results, such as ``p_changes``. Infinities and NaN
            become None.

        Examples
        --------
        >>> import cpjax
        >>> results = cpjax.fit("segments", cpjax.load("coal")).to_dict()
        >>> results["likeliest_count"], round(results["p_change"], 1)
        (1, 1.0)
        """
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
