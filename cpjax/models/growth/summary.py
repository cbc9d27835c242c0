"""What the draws of a growth model say."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpjax.data.events import Events
from cpjax.data.times import Floats
from cpjax.models.growth.mle import maximum_likelihood, shows_growth
from cpjax.models.growth.target import GrowthTarget
from cpjax.models.software import gap_lengths
from cpjax.numerics.statistics import quantiles
from cpjax.predictive.subsample import Draws, draws_for, subsample
from cpjax.report.base import Layer, Panel, Report
from cpjax.report.distributions import histogram
from cpjax.report.events import compensator_panels, rate_unit
from cpjax.report.text import show_interval, show_probability
from cpjax.settings import Settings

_MAX_BARS = 60


def make_report(data: Events, settings: Settings, target: GrowthTarget, draws: Draws) -> Report:
    """The rate at first and now, and the faults that remain if the model has any."""
    predictive = target.predictive(subsample(draws))
    scale, unit = rate_unit(data)
    now = predictive.hazards(np.zeros(1))[0][:, 0]
    first = target.first_rate(draws)
    first, last = (show_interval(quantiles(rate), scale) for rate in (first, now))
    answer = [f"Failures {unit}: {first} at first, and {last} now."]
    results: dict[str, Any] = {"current_rate": quantiles(now)}
    integrals = target.past_integrals(subsample(draws, draws_for(len(data))), gap_lengths(data))
    panels, warnings = compensator_panels(data, integrals), []
    if predictive.faults_left is None:
        panels.append(histogram("The rate now", f"failures {unit}", scale * now))
    else:
        every = target.faults_left(draws)
        left = predictive.faults_left if every is None else every
        p_none = float(np.mean(left == 0))
        results["faults_left"] = {"mean": float(left.mean()), "p_none": p_none}
        results["faults_left"] |= quantiles(left)
        answer.insert(
            0,
            f"How many faults remain? {show_interval(quantiles(left))}; none with probability "
            f"{show_probability(p_none)}.",
        )
        panels.append(_faults_panel(left.ravel()))
        if not shows_growth(gap_lengths(data)):
            warnings.append(
                "The gaps show no growth in reliability, so the number of faults is not "
                "identified: its likelihood has no finite maximum, and the answer follows "
                "mean_faults. Try hmm or segments."
            )
    named = [
        f"{name} {_show_setting(value)}"
        for name, value in settings.items()
        if value is not None and (name.endswith("_prior") or name == "mean_faults")
    ]
    assumptions = [
        f"After i fixes, the next gap is exponential at the rate: {target.formula}.",
        f"Prior ({settings['prior']}): {'; '.join(named)}.",
    ]
    return Report(answer, assumptions, results, warnings, panels)


def report_with_mle(data: Events, settings: Settings, target: GrowthTarget, draws: Draws) -> Report:
    """`make_report`, with Jelinski and Moranda's maximum-likelihood estimates."""
    report = make_report(data, settings, target, draws)
    mle = maximum_likelihood(gap_lengths(data))
    line = "The maximum-likelihood number of faults is infinite."
    if mle is not None:
        line = f"Maximum likelihood: {mle['faults']:.6g} faults at first, "
        line += f"each of rate {mle['rate']:.6g}."
    return replace(report, answer=[*report.answer, line], results=report.results | {"mle": mle})


def _show_setting(value: Any) -> str:
    return value if isinstance(value, str) else ", ".join(f"{x:.3g}" for x in np.ravel(value))


def _faults_panel(left: Floats) -> Panel:
    most = int(np.quantile(left, 0.995)) + 1
    if most > _MAX_BARS:
        return histogram("Faults that remain", "faults", left)
    shares = np.bincount(np.ceil(left).astype(int), minlength=most + 1)[: most + 1] / len(left)
    bars = Layer("bars", list(range(most + 1)), shares.tolist())
    return Panel("Faults that remain", "faults", "probability", [bars], "count")
