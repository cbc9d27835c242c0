"""The error of some runs in a problem's known answers, against the CPU time that they took."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cpjax.bench.problems import SUITE, Problem
from cpjax.errors import InputError, unknown
from cpjax.files import PathLike
from cpjax.predictive.subsample import Draws
from cpjax.report.text import show_number, show_table, wrap
from cpjax.sampling.json_values import strict_json
from cpjax.settings import non_negative, positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_ERROR = 0.01

_HALVINGS = 10


@dataclass(frozen=True)
class Score:
    """One sampler on one problem.

    Attributes
    ----------
    cpu_seconds, errors
        For ever longer runs, the mean time of one, and the largest over the known probabilities of
        the root mean square error.
    worst
        The answer with the largest error in the longest run.
    failure
        Why the sampler could not be run, if so.
    """

    problem: str
    sampler: str
    cpu_seconds: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    worst: str | None = None
    failure: str | None = None

    def seconds_to_reach(self, error: float = DEFAULT_ERROR) -> float:
        """The CPU time after which no run's error is larger than this, or infinity."""
        first = max((i + 1 for i, found in enumerate(self.errors) if found > error), default=0)
        if first == len(self.errors):
            return math.inf
        if first == 0 or self.errors[first] == 0:
            return self.cpu_seconds[first]
        errors, times = (np.log(x[first - 1 : first + 1]) for x in (self.errors, self.cpu_seconds))
        return math.exp(np.interp(math.log(error), errors[::-1], times[::-1]))


def get_problem(name: str) -> Problem:
    """A problem of the suite."""
    if name not in SUITE:
        raise unknown("problem", name, SUITE)
    return SUITE[name]


def largest_error(problem: Problem, runs: Sequence[Draws]) -> tuple[float, str]:
    """The largest root mean square error of these runs, and the answer that has it."""
    errors = {
        str(answer): math.sqrt(
            np.mean([(answer.holds(draws).mean() - answer.probability) ** 2 for draws in runs])
        )
        for answer in problem.answers
    }
    worst = max(errors, key=errors.__getitem__)
    return errors[worst], worst


def score_draws(
    problem: str,
    draws: Draws | Sequence[Draws],
    *,
    cpu_seconds: float,
    start_seconds: float = 0.0,
    sampler: str = "own draws",
) -> Score:
    """Score draws that were made elsewhere, by cutting their chains ever shorter.

    Parameters
    ----------
    draws
        The quantities that the problem's ``answers`` name, as in `Fit.posterior`. A list of
        independent runs gives a less noisy score.
    cpu_seconds, start_seconds
        The time of one whole run, and the part of it before the first draw.

    Examples
    --------
    >>> exact = {answer.value: answer.probability for answer in SUITE["coal"].answers}
    >>> counts = np.repeat([*exact, 9], [*(round(1000 * p) for p in exact.values()), 9])
    >>> score_draws("coal", {"num_changes": counts[:, None]}, cpu_seconds=2).seconds_to_reach(0.01)
    2.0
    """
    known, runs = get_problem(problem), [draws] if isinstance(draws, Mapping) else list(draws)
    total, start = (
        positive("cpu_seconds", cpu_seconds),
        non_negative("start_seconds", start_seconds),
    )
    if start > total or not runs:
        raise InputError("Give at least one run, and start_seconds of no more than cpu_seconds.")
    lengths = {answer.holds(run).shape[1] for answer in known.answers for run in runs}
    if len(lengths) > 1:
        raise InputError("Every run and quantity must have the same number of draws in a chain.")
    (length,), names = lengths, {answer.quantity for answer in known.answers}
    cuts = sorted({math.ceil(length / 2**halving) for halving in range(_HALVINGS)})
    errors, worst = zip(
        *(
            largest_error(known, [{n: np.asarray(run[n])[:, :cut] for n in names} for run in runs])
            for cut in cuts
        ),
        strict=True,
    )
    times = tuple(start + (total - start) * cut / length for cut in cuts)
    return Score(problem, sampler, times, errors, worst[-1])


@dataclass(frozen=True, repr=False)
class Scores:
    """Some scores, and the error that they are judged at. Print it to read the table."""

    scores: Sequence[Score]
    error: float = DEFAULT_ERROR

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON values. An error that was not reached has no time."""
        rows = [
            vars(score) | {"seconds_to_reach": score.seconds_to_reach(self.error)}
            for score in self.scores
        ]
        return strict_json({"error": self.error, "scores": rows})

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Error against time: written to `path` if given, and otherwise opened in pyplot."""
        from cpjax.plots.workbench import plot_errors  # Matplotlib is slow to import

        curves: dict[str, dict[str, Any]] = {}
        for score in self.scores:
            title = f"{score.problem} ({SUITE[score.problem].grade})"
            curves.setdefault(title, {})[score.sampler] = score.cpu_seconds, score.errors
        return plot_errors(curves, self.error, path)

    def __repr__(self) -> str:
        rows = [["problem", "grade", "sampler", "CPU-s to reach", "last error", "after CPU-s"]]
        notes = [
            f"The time is that to bring every known probability within {self.error:g}, in root "
            "mean square over independent runs. It includes tables and warm-up, but not "
            "compilation."
        ]
        for score in self.scores:
            cells = ["failed", "-", "-"]
            if score.errors:
                needed = score.seconds_to_reach(self.error)
                cells = [show_number(needed) if needed < math.inf else "not reached"]
                cells += [f"{score.errors[-1]:.4f}", show_number(score.cpu_seconds[-1])]
            if score.failure:
                notes.append(f"{score.sampler} failed on {score.problem}: {score.failure}")
            rows.append([score.problem, SUITE[score.problem].grade, score.sampler, *cells])
        return "\n".join([*show_table(rows), "", *map(wrap, notes)])
