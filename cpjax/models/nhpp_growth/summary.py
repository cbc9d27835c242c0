"""The report of `nhpp-growth`: the faults or failures to come, and a test for overdispersion."""

import numpy as np
from scipy.special import chdtrc, ndtri

from cpjax.data import Counts, Events
from cpjax.data.times import Floats
from cpjax.models.nhpp_growth.means import MEANS
from cpjax.numerics.statistics import quantiles
from cpjax.predictive.failures import PosteriorPredictive
from cpjax.predictive.subsample import Draws
from cpjax.report.base import Report
from cpjax.report.bunching import by_period
from cpjax.report.distributions import histogram
from cpjax.report.events import Curves, event_panels, rate_unit
from cpjax.report.software import faults_left_report
from cpjax.report.text import show_interval, show_number, show_prior
from cpjax.settings import Settings

# Each draw is simulated this many times. More would steady the tail quantiles, but take longer.
_NUM_SIMULATIONS = 8
# These waits, in multiples of the window, end so late that every fault has been found. The earlier
# ones matter to the negative binomial, which treats the mean count as even between two waits.
_WAITS_TO_EXHAUSTION = np.geomspace(1e-2, 1e8, 81)
# For the same reason, a further test as long as the first is simulated in this many steps.
_NUM_STEPS = 40
# With fewer periods than this, a curve with two parameters has no data left to check it.
_MIN_PERIODS = 3
# The dispersion test runs on every Poisson fit, so a strict level keeps false warnings rare.
_SIGNIFICANCE_LEVEL = 0.001
# Normal scores are clipped here, since a probability that rounds to 0 or 1 has an infinite one.
_MAX_SCORE = 8.0
# Tied failure times also have infinite scores. This lower cap keeps a few from deciding the test.
_MAX_TIE_SCORE = 3.0
# The report warns if most faults are still to be found with more than this probability. A much
# lower value would warn about the tail of the prior in most fits.
_MAX_P_MOST_LEFT = 0.1


def make_report(
    data: Events | Counts,
    settings: Settings,
    draws: Draws,
    curves: Curves,
    predictive: PosteriorPredictive,
) -> Report:
    """Report the current failure rate, and the faults left or the failures to come.

    `curves` and `predictive` come from a subsample of the `draws`.
    """
    scale, unit = rate_unit(data)
    now, priors = quantiles(draws["current_rate"]), ["size", "detection"]
    answer = [f"Failures {unit}: {show_interval(now, scale)} now."]
    if "extra_cv" in draws:
        scatter = show_interval(quantiles(draws["extra_cv"]), 100)
        answer.append(f"A period's own rate strays from the curve by {scatter} percent.")
        priors.append("extra_cv")
    assumptions = [
        f"Expected failures by time t: {MEANS[settings['mean']].formula} ({settings['mean']}), "
        f"with {settings['likelihood']} scatter.",
        f"Prior ({settings['prior']}): {'; '.join(show_prior(settings, n) for n in priors)}.",
    ]
    report = Report([], panels=event_panels(data, curves))
    if "expected_left" in draws:
        report += faults_left_report(_simulated(predictive, data.duration * _WAITS_TO_EXHAUSTION))
    else:
        report += _failures_to_come(data, predictive)
    return report + Report(answer, assumptions, {"current_rate": now}, prior_warnings(data, draws))


def prior_warnings(data: Events | Counts, draws: Draws) -> list[str]:
    """Warn if the answer rests on the priors: the curve has hardly levelled off, or is short."""
    warnings = []
    p_most = np.mean(draws["expected_left"] > draws["size"] / 2) if "expected_left" in draws else 0
    if p_most > _MAX_P_MOST_LEFT:
        warnings.append(
            f"With probability {p_most:.2f}, most faults are still to be found. The curve has "
            "hardly begun to level off, so the number left depends on size_prior."
        )
    if isinstance(data, Counts) and np.count_nonzero(data.exposures) < _MIN_PERIODS:
        warnings.append("So few periods cannot show a curve, and the answer rests on the priors.")
    return warnings


def dispersion_report(data: Events | Counts, settings: Settings, residuals: Floats) -> Report:
    """Test whether the failures scatter about the curve more than a Poisson process would.

    The `residuals`, with a row for each draw, are unit exponentials under the model, apart from a
    censored last one. The statistic is the median over draws of the sum of their squared normal
    scores, compared with a chi-squared distribution. The report warns if it is significant.
    """
    is_counted = isinstance(data, Counts) or settings["resolution"]
    highest = _MAX_SCORE if is_counted else _MAX_TIE_SCORE
    scores = np.clip(ndtri(np.exp(-residuals[:, :-1])), -_MAX_SCORE, highest)
    squares, size = float(np.median(np.sum(scores**2, axis=1))), scores.shape[1]
    p_value = float(chdtrc(size, squares)) if size else 1.0
    results = {"dispersion": {"is_found": p_value < _SIGNIFICANCE_LEVEL, "p_value": p_value}}
    if p_value >= _SIGNIFICANCE_LEVEL:
        return Report([], results=results)
    remedy = "--set likelihood=negative_binomial"
    if isinstance(data, Events):
        remedy = by_period(data, settings)
    warning = (
        f"The failures scatter about the curve with {squares / size:.2g} times the variance of a "
        f"Poisson process, so these intervals are too narrow. Refit with {remedy}, or try another "
        "mean."
    )
    return Report([], results=results, warnings=[warning])


def _simulated(predictive: PosteriorPredictive, waits: Floats) -> Floats:
    """Simulate the number of failures by the last of the `waits`, several times for each draw."""
    generator = np.random.default_rng(0)
    runs = [predictive.counts(generator, waits, 0)[:, -1] for _ in range(_NUM_SIMULATIONS)]
    return np.concatenate(runs)


def _failures_to_come(data: Events | Counts, predictive: PosteriorPredictive) -> Report:
    """Report the failures in a further test as long as the first, for a curve with no limit."""
    counts = _simulated(predictive, np.linspace(0, data.duration, _NUM_STEPS + 1)[1:])
    found = quantiles(counts)
    days = " days" if data.is_dated else ""
    line = (
        f"This model's failures never end. Testing for as long again, {show_number(data.duration)}"
        f"{days}, would bring {show_interval(found)} more."
    )
    results = {"failures_to_come": {"mean": float(counts.mean())} | found}
    panel = histogram("Failures in as long again", "failures", counts)
    return Report([line], results=results, panels=[panel])
