"""The warning about failures that bunch: that cluster in time, or give overdispersed counts.

A Poisson model can mimic bunching only by changes, so it then finds changes that are not there.
"""

from dataclasses import replace

import numpy as np

from cpjax.data import Counts, Data, Events, Fleet
from cpjax.data.bunching import LEVEL, Bunching, bunching_of_counts, bunching_of_gaps
from cpjax.likelihoods.cycles import effects_at
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.report.base import Report, withheld
from cpjax.report.changes import IS_IT_STEADY, IS_THERE_A_CHANGE
from cpjax.report.text import show_headline
from cpjax.settings import Settings

# Beyond this many failures, the advice is to count by period. A long record bunches on several time
# scales, and the likelihood `renewal` accounts only for the shortest.
_MANY_FAILURES = 2000
# From this many failures, a Poisson fit of bunched data can take minutes, so the advice is given
# before the fit starts.
_SLOW_IF_BUNCHED = 500

FailureData = Events | Fleet | Counts


def with_bunching(
    report: Report, data: FailureData, settings: Settings, remedy: str = ""
) -> Report:
    """Test the data for bunching, and add the result to the report of a model that assumes none.

    The warning ends with the `remedy`, or else with the likelihood of `segments` to use instead.
    """
    found = bunching_in(data, settings)
    if "likelihood" in settings.get("chosen", ()):
        # The choice of the likelihood has made a sharper test, which allows for the changes.
        return qualified(report, found._replace(p_value=max(found.p_value, LEVEL)), "")
    warning = (
        f"The failures bunch: {_evidence(data, settings, found)}. This model can only mimic that "
        f"by changes, so it may find too many, and its intervals are too narrow. "
    ) + (remedy or f"Leave out likelihood, or refit with {_remedy(data, settings)}")
    return qualified(report, found, warning)


def unless_bunched(report: Report, data: FailureData, settings: Settings) -> Report:
    """Withhold the answer of a model other than `segments`, if the failures bunch."""
    remedy = "Fit the model segments, which allows for that."
    reason = f"The failures bunch, which this model would take for changes. {remedy}"
    return withheld(with_bunching(report, data, settings, remedy), settings, "bunching", reason)


def advice_on_bunching(data: Data, settings: Settings) -> str:
    """The advice to give before a slow Poisson fit of a long, bunched record, or else ""."""
    if not isinstance(data, Events | Fleet) or len(data) < _SLOW_IF_BUNCHED:
        return ""
    if settings["prior_only"] or not bunching_in(data, settings).is_found:
        return ""
    return (
        "These failures bunch, which makes a Poisson fit slow, and misleading however long it "
        f"runs. It is better to use {_remedy(data, settings)}"
    )


def qualified(report: Report, found: Bunching, warning: str) -> Report:
    """Add the result of a test for bunching to a report.

    If the test found bunching, `warning` becomes the first warning, and the headline leaves open
    whether there is a change.
    """
    results = report.results | {"bunching": {"is_found": found.is_found, **found._asdict()}}
    if not found.is_found:
        return replace(report, results=results)
    answer = [each for line in report.answer for each in _withheld(line)]
    return replace(report, answer=answer, results=results, warnings=[warning, *report.warnings])


def by_period(data: Events | Fleet, settings: Settings) -> str:
    """The command-line flags that count failure times by period and fit a negative binomial."""
    length = max(float(grouping.round_length(data)), settings.get("resolution") or 0.0)
    return f"--set likelihood=negative_binomial --set resolution={length:.10g}"


def _withheld(line: str) -> list[str]:
    """If this line of a headline says whether there is a change, make it "Not settled"."""
    verdict, _, figures = line.partition(": ")
    if verdict.startswith(IS_IT_STEADY):
        return show_headline(IS_IT_STEADY, "Not settled, because the failures bunch.")
    if not verdict.startswith(IS_THERE_A_CHANGE) or verdict.endswith("Not tested"):
        return [line]
    return [
        *show_headline(
            IS_THERE_A_CHANGE, "Not settled, because the failures bunch: see the warning."
        ),
        *show_headline("", f"Ignoring that, {figures}"),
    ]


def _tested_resolution(data: FailureData, settings: Settings) -> float:
    """The length of the periods in which to count failure times for the test, or 0 to use gaps.

    Coarsely rounded times are tested as counts, since their ties would look like bunching. The
    length is then the smallest multiple of their precision that does not make too many periods.
    """
    if isinstance(data, Counts) or settings.get("resolution") or not grouping.is_coarse(data):
        return settings.get("resolution") or 0.0
    return data.precision * np.ceil(data.duration / data.precision / grouping.MAX_PERIODS + 1e-3)


def bunching_in(data: FailureData, settings: Settings) -> Bunching:
    """Test the data for bunching, by their gaps or their counts as suits their ``resolution``."""
    settings = settings | {"resolution": _tested_resolution(data, settings)}
    if (periods := grouping.periods(data, settings)) is None:
        assert not isinstance(data, Counts)
        times = np.append(data.start, data.times)
        return bunching_of_gaps(np.diff(grouping.exposure_until(data, settings, times)))
    edges, counts, exposures = periods
    middles = (edges[:-1] + edges[1:]) / 2
    if (
        isinstance(data, Counts)
        and data.trials is not None
        and data.trials.any()
        and not settings["resolution"]
    ):
        # The count of the rarer outcome is scaled so that, like a Poisson count, its binomial
        # variance equals its mean.
        rarer = min(counts, data.trials - counts, key=np.sum)
        counts = rarer / (1 - rarer.sum() / data.trials.sum())
        sign = 1 if rarer.sum() == data.num_failures else -1
        exposures = data.trials * np.exp(sign * effects_at(data, settings, middles))
    return bunching_of_counts(counts, exposures, middles)


def _evidence(data: FailureData, settings: Settings, found: Bunching) -> str:
    """Describe in a clause what the test for bunching found."""
    p_text = "p < 0.0001" if found.p_value < 1e-4 else f"p = {found.p_value:.4f}"
    if not isinstance(data, Counts) and not _tested_resolution(data, settings):
        return f"short and long gaps lie side by side more often than chance allows ({p_text})"
    return f"neighbouring periods differ more than chance allows ({p_text})"


def _remedy(data: FailureData, settings: Settings) -> str:
    """Name the flags for a likelihood that allows for bunching and suits these data."""
    if isinstance(data, Counts):
        flag = "--set likelihood=negative_binomial"
        if data.trials is not None:
            return "--set likelihood=beta_binomial."
        varies = " If the time at risk varies, also name its column with --exposure."
        return f"{flag}.{'' if data.has_own_exposure else varies}"
    has_gaps = isinstance(data, Events) and not _tested_resolution(data, settings)
    if not has_gaps or len(data) > _MANY_FAILURES:
        return f"{by_period(data, settings)}."
    return "--set likelihood=renewal. If one failure can set off others, try likelihood=hawkes too."
