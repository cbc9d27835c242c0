"""What a fit of the segments model says about its changes, whatever the likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from cpjax.data.base import Data
from cpjax.data.times import Floats, dates_at, show_count
from cpjax.numerics.statistics import quantiles
from cpjax.partition.changes import EVEN_ODDS_MEAN
from cpjax.partition.target import PROBES, PartitionTarget
from cpjax.predictive.subsample import Draws
from cpjax.report.changes import count_lines
from cpjax.report.text import show_probability, show_table
from cpjax.settings import Settings

_PRESSES_ON_CAP = 0.01
_WORTH_DESCRIBING = 0.3  # the probability of a change, if none is the likeliest count

Results = dict[str, Any]


class CountPosterior(NamedTuple):
    """The posterior and the prior of each number of changes, from 0, and that of any change."""

    p_changes: Floats
    p_prior: Floats
    p_change: float

    @classmethod
    def of(cls, settings: Settings, target: PartitionTarget, draws: Draws) -> Self:
        """From the draws of a fit."""
        counts, fixed = draws["num_changes"], settings["num_changes"]
        size = 1 + (settings["max_changes"] if fixed is None else fixed)
        p_changes = np.bincount(counts.ravel(), minlength=size) / counts.size
        # A sum over `p_changes` would round differently from `Fit.probability_of_change`.
        p_change = float(np.mean(counts > 0))
        return cls(p_changes, np.exp(target.changes.log_p_changes)[:size], p_change)

    @property
    def likeliest(self) -> int:
        """The count that the segments are described at."""
        return int(np.argmax(self.p_changes))

    @property
    def described(self) -> int:
        """The count whose changes are listed: the likeliest, or a close runner-up to none."""
        if self.likeliest == 0 and self.p_change >= _WORTH_DESCRIBING:
            return 1 + int(np.argmax(self.p_changes[1:]))
        return self.likeliest

    @property
    def results(self) -> Results:
        """The keys of `Fit.to_dict` that concern the count."""
        return {
            "p_change": self.p_change,
            "p_changes": self.p_changes.tolist(),
            "likeliest_count": self.likeliest,
        }

    def lines(self) -> list[str]:
        """Whether there is a change and how many, and the heading for any that are described."""
        if np.count_nonzero(self.p_prior) == 1:
            lines = [
                f"Is there a change?  Not tested: the settings fix the count at {self.likeliest}."
            ]
        else:
            lines = count_lines(self.p_changes, 1 - self.p_prior[0])
        if count := self.described:
            opening = "Given" if self.likeliest else "If there is" if count == 1 else "If there are"
            changes = show_count(count, "change")
            lines.append(f"When, and how much? {opening} {changes}; medians, with 95% intervals:")
        return lines

    def cap_warning(self, other_cause: str) -> list[str]:
        """A warning if the posterior presses on the cap, with what else could cause that."""
        if np.count_nonzero(self.p_prior) == 1 or self.p_changes[-1] <= _PRESSES_ON_CAP:
            return []
        cap = show_count(len(self.p_changes) - 1, "change")
        return [
            f"The posterior presses on max_changes: {cap}, the most allowed, has probability "
            f"{show_probability(self.p_changes[-1])}. Raise max_changes. If that does not end it, "
            f"{other_cause}."
        ]


def change_time_results(data: Data, draws: Draws, count: int) -> Results:
    """Where the changes lie, among the draws with `count` of them."""
    has_count = draws["num_changes"] == count
    times = [quantiles(draws["change_times"][..., j][has_count]) for j in range(count)]
    results: Results = {"change_times": times}
    if data.origin is not None:
        results["change_dates"] = [
            {name: str(dates_at(data.origin, time).astype("M8[s]")) for name, time in each.items()}
            for each in times
        ]
    return results


def show_direction(p_increase: float) -> str:
    """The likelier direction of a change, with its probability."""
    word, probability = ("rose", p_increase) if p_increase > 0.5 else ("fell", 1 - p_increase)
    return f"{word} (probability {show_probability(probability)})"


def show_when(data: Data, time: Mapping[str, float]) -> str:
    """A change's median and 95% interval."""
    low, middle, high = time.values()
    return f"{data.show_change(middle)} ({data.show(low)} to {data.show(high)})"


def segment_table(rows: list[list[str]]) -> list[str]:
    """A header and a row for each segment, under a heading."""
    return ["", f"Segments, given {show_count(len(rows) - 2, 'change')}:", *show_table(rows)]


def prior_line(settings: Settings, parameter_priors: list[str]) -> str:
    """The prior of the changes, with those of the parameters."""
    if settings["num_changes"] is not None:
        count = f"exactly {show_count(settings['num_changes'], 'change')}"
    else:
        name = settings["count_prior"]
        mean = settings["mean_changes"] or EVEN_ODDS_MEAN[name]
        count = f"changes ~ {name}, mean {mean:.3g}, at most {settings['max_changes']}"
    shortest = [f"min_length {settings['min_length']:g}"] if settings["min_length"] > 0 else []
    return f"Prior ({settings['prior']}): {'; '.join([count, *parameter_priors, *shortest])}."


def probe_line(target: PartitionTarget) -> str:
    """Where the monitored quantities are taken."""
    names = " and ".join(f"{name}[i]" for name in target.probe_names)
    verb = "is" if len(target.probe_names) == 1 else "are"
    return f"{names} {verb} monitored at {', '.join(f'{x:.0%}' for x in PROBES)} of the window."
