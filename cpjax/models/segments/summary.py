"""The parts of a `segments` report that every likelihood has: how many changes, and where."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from cpjax.data.base import Data
from cpjax.data.times import Floats, dates_at, show_count, show_rounded, show_time
from cpjax.numerics.statistics import quantiles
from cpjax.partition.changes import EVEN_ODDS_MEAN, own_prior
from cpjax.partition.target import PROBES, PartitionTarget
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.base import Report
from cpjax.report.changes import IS_THERE_A_CHANGE, count_lines, prior_sensitivity
from cpjax.report.locations import MIN_PROBABILITY, locate_changes
from cpjax.report.text import show_headline, show_probability, show_table
from cpjax.settings import Settings

# If `max_changes` itself is likelier than this, the cap is cutting off enough mass for a warning.
_MAX_PROBABILITY_AT_CAP = 0.01
# A direction is stated only at this probability or more. A lower value would state more wrong ones.
_CLEAR_PROBABILITY = 0.9
# Changes are located from at most this many draws, which hold at most about this many changes in
# all. More would give steadier probabilities, and a slower report.
_LOCATED_DRAWS, _LOCATED_CHANGES = 8000, 200_000
# Changes with no clear location are mentioned if their mean number reaches this. Nearly every fit
# has a few such draws, so a much lower value would only add noise.
_MIN_CHANGES_ELSEWHERE = 0.3

# A table of segments with more columns than this is turned on its side, if that makes it narrower.
_MAX_COLUMNS = 4

# An interval too narrow for the usual digits is rounded as if the window were this many times it.
_SPAN_PER_WIDTH = 100

Results = dict[str, Any]


class CountPosterior(NamedTuple):
    """The posterior of the number of changes, beside its prior.

    Attributes
    ----------
    p_changes, p_prior
        The posterior and prior probabilities of each number of changes, from 0.
    p_change
        The posterior probability of at least one change.
    num_draws
        The number of draws behind these estimates.
    """

    p_changes: Floats
    p_prior: Floats
    p_change: float
    num_draws: int

    @classmethod
    def of(cls, settings: Settings, target: PartitionTarget, draws: Draws) -> Self:
        """Estimate the posterior of the number of changes from the draws of a fit."""
        counts, fixed = draws["num_changes"], settings["num_changes"]
        size = 1 + (settings["max_changes"] if fixed is None else fixed)
        p_changes = np.bincount(counts.ravel(), minlength=size) / counts.size
        # A sum over `p_changes` would round differently from `Fit.probability_of_change`.
        p_change = float(np.mean(counts > 0))
        return cls(p_changes, np.exp(target.changes.log_p_changes)[:size], p_change, counts.size)

    @property
    def likeliest(self) -> int:
        """The most probable number of changes, on which the segments' summaries condition."""
        return int(np.argmax(self.p_changes))

    def report(self) -> Report:
        """Report whether there is a change, how many there are, and how much the prior matters."""
        results = {
            "p_change": self.p_change,
            "p_changes": self.p_changes.tolist(),
            "likeliest_count": self.likeliest,
        }
        if np.count_nonzero(self.p_prior) == 1:
            line = f"Not tested: the settings fix the count at {self.likeliest}."
            return Report([f"{IS_THERE_A_CHANGE}  {line}"], results=results)
        prior = 1 - self.p_prior[0]
        answer = Report(count_lines(self.p_changes, prior), results=results)
        return answer + prior_sensitivity(self.p_change, prior, self.num_draws)

    def cap_warning(self, other_cause: str | None) -> list[str]:
        """Warn if the posterior puts too much mass on `max_changes`.

        The warning advises a higher cap, and gives `other_cause` as the explanation should that not
        help. None means that the cause is already known, so no remedy is offered.
        """
        if np.count_nonzero(self.p_prior) == 1 or self.p_changes[-1] <= _MAX_PROBABILITY_AT_CAP:
            return []
        cap = show_count(len(self.p_changes) - 1, "change")
        remedy = (
            f" Raise max_changes. If that does not end it, {other_cause}." if other_cause else ""
        )
        return [
            f"The posterior reaches max_changes: {cap}, the most allowed, has probability "
            f"{show_probability(self.p_changes[-1])}.{remedy}"
        ]


def change_time_results(data: Data, draws: Draws, count: int) -> Results:
    """Summarise the time of the first change, the second and so on, given `count` changes."""
    has_count = draws["num_changes"] == count
    times = [quantiles(draws["change_times"][..., j][has_count]) for j in range(count)]
    results: Results = {"change_times": times}
    if data.origin is not None:
        results["change_dates"] = [_dates(data.origin, each) for each in times]
    return results


def _dates(origin: np.datetime64, times: Mapping[str, float]) -> dict[str, str]:
    return {name: str(dates_at(origin, time).astype("M8[s]")) for name, time in times.items()}


def segment_at(data: Data, chosen: Subsample, times: Floats, side: str) -> Subsample:
    """Look up the parameters that hold just to the "left" or "right" of some times.

    `times` has a row or a single time for each draw. The result has that shape for each stored
    quantity of a segment, and for the `middle` of the segment. Shared scalars broadcast against it.
    """
    changes, columns = chosen["change_times"], times.reshape(len(times), -1)
    slots, is_before = np.zeros(columns.shape, int), np.less if side == "left" else np.less_equal
    for change in changes.T[np.isfinite(changes).any(axis=0)]:
        slots += is_before(change[:, None], columns)
    edges = np.pad(
        np.nan_to_num(changes, nan=data.end),
        ((0, 0), (1, 1)),
        constant_values=(data.start, data.end),
    )
    each = {**chosen, "middle": (edges[:, :-1] + edges[:, 1:]) / 2}
    own = {
        name: np.take_along_axis(x, slots, axis=1).reshape(times.shape)
        for name, x in each.items()
        if x.shape == each["middle"].shape
    }
    shared = (name for name, x in chosen.items() if x.ndim == 1)
    return own | {name: chosen[name].reshape(-1, *[1] * (times.ndim - 1)) for name in shared}


def located_changes(
    data: Data,
    draws: Draws,
    measure: Callable[[Subsample, Subsample, Floats], Results],
    show: Callable[[Results], list[str]],
) -> Report:
    """Report the changes by location, each with its own probability, interval and size.

    Grouping by location avoids label switching: one draw's second change may be another's third.

    Parameters
    ----------
    measure
        ``(before, after, times) -> size``, which summarises one change from the parameters on its
        two sides and its time, in each draw that has it.
    show
        ``size -> lines`` of text.
    """
    counts = draws["num_changes"]
    count = min(counts.size, _LOCATED_DRAWS, int(_LOCATED_CHANGES / max(counts.mean(), 1)))
    chosen = subsample(draws, count)
    locations, elsewhere = locate_changes(data, chosen["change_times"])
    changes, lines = [], []
    for number, (probability, rows, times) in enumerate(locations, 1):
        own = {name: x[rows] for name, x in chosen.items()}
        before, after = (segment_at(data, own, times, side) for side in ("left", "right"))
        change = {"probability": probability, "time": quantiles(times)}
        if data.origin is not None:
            change["date"] = _dates(data.origin, change["time"])
        size = measure(before, after, times)
        changes.append(change | {"size": size})
        when = (
            f"{_show_when(data, change['time'])}, with probability {show_probability(probability)}"
        )
        lines += [f"  {number}. {when}:", *(f"     {line}" for line in show(size))]
    question, unlocated = "When, and how much?", f"{elsewhere:.1f} changes on average"
    if changes:
        lines = (
            show_headline(question, "Each change by its place; medians, with 95% intervals:")
            + lines
        )
        if elsewhere >= _MIN_CHANGES_ELSEWHERE:
            lines.append(f"  Elsewhere there are {unlocated}, with no clear place.")
    elif elsewhere >= _MIN_CHANGES_ELSEWHERE:
        text = f"There are {unlocated}, but no place has a probability of {MIN_PROBABILITY}."
        lines = show_headline(question, text)
    return Report(lines, results={"changes": changes, "changes_elsewhere": elsewhere})


def p_greater(after: Floats, before: Floats) -> float:
    """The probability of a rise. A draw with no difference, as between level segments, is half."""
    return float(np.mean(after > before) + np.mean(after == before) / 2)


def is_clear(p_increase: float) -> bool:
    """Whether the posterior settles the direction of a change."""
    return max(p_increase, 1 - p_increase) >= _CLEAR_PROBABILITY


def show_direction(p_increase: float) -> str:
    """The direction of a change with its probability, or a neutral word if it is not clear."""
    if not is_clear(p_increase):
        return "went, in no clear direction,"
    word, probability = ("rose", p_increase) if p_increase > 0.5 else ("fell", 1 - p_increase)
    return f"{word} (probability {show_probability(probability)})"


def _show_when(data: Data, time: Mapping[str, float]) -> str:
    """A change's median and 95% interval."""
    low, middle, high = time.values()
    if low < high and data.show(low) == data.show(high):
        if data.origin is None:
            shown = [show_rounded(x, _SPAN_PER_WIDTH * (high - low)) for x in time.values()]
        else:
            shown = [show_time(dates_at(data.origin, x)) for x in time.values()]
        return "At {1} ({0} to {2})".format(*shown)
    return f"{data.show_change(middle)} ({data.show(low)} to {data.show(high)})"


def segment_table(rows: list[list[str]], changes: list[Results]) -> list[str]:
    """Format the table of segments from a header and a row for each, if they are well defined.

    The table is left out unless there is one probable location for each of its changes, and the
    probabilities that those are absent add up to at most a half. Otherwise a row would mix
    different stretches of the data.
    """
    doubts = [1 - change["probability"] for change in changes if change["probability"] > 0.5]
    if len(doubts) != len(rows) - 2 or sum(doubts) > 0.5:
        return []
    title = f"Segments, given {show_count(len(rows) - 2, 'change')}:"
    is_wide = len(rows[0]) > max(len(rows), _MAX_COLUMNS)
    return ["", title, *show_table([list(x) for x in zip(*rows, strict=True)] if is_wide else rows)]


def own_report(data: Data, settings: Settings, draws: Draws) -> Report:
    """The part of the report that the likelihood gives itself, if any."""
    function = settings["likelihood"].report
    return Report([]) if function is None else function(data, settings, draws)


def prior_line(settings: Settings, parameter_priors: list[str]) -> str:
    """The report's line on the prior: that of the changes, and then those of the parameters."""
    own = own_prior(settings)
    if settings["num_changes"] is not None:
        count = f"exactly {show_count(settings['num_changes'], 'change')}"
    elif own is not None:
        source = "from the lengths" if own.count is None else "by your own weights"
        count = f"changes {source}, at most {settings['max_changes']}"
    else:
        name = settings["count_prior"]
        mean = settings["mean_changes"] or EVEN_ODDS_MEAN[name]
        count = f"changes ~ {name}, mean {mean:.3g}, at most {settings['max_changes']}"
    if own is not None and own.log_length is not None:
        count += f"; lengths by the change_prior {own.name!r}"
    shortest = [f"min_length {settings['min_length']:g}"] if settings["min_length"] > 0 else []
    return f"Prior ({settings['prior']}): {'; '.join([count, *parameter_priors, *shortest])}."


def probe_line(target: PartitionTarget) -> str:
    """The report's line on the times in the window at which parameters are monitored."""
    names = " and ".join(f"{name}[i]" for name in target.probe_names)
    verb = "is" if len(target.probe_names) == 1 else "are"
    return f"{names} {verb} monitored at {', '.join(f'{x:.0%}' for x in PROBES)} of the window."
