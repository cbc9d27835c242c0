"""The `nhpp-growth` model, which reuses the machinery of `segments` with no change point."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cpjax.approximations.importance import Evidence, importance_evidence
from cpjax.data import Counts, Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels.preconditioned import student_t_sampler
from cpjax.models.base import Model
from cpjax.models.common import num_failures
from cpjax.models.nhpp_growth.means import FRACTION_LEFT, MEANS
from cpjax.models.nhpp_growth.summary import dispersion_report, make_report, prior_warnings
from cpjax.models.nhpp_growth.target import MeanFunctionTarget
from cpjax.models.segments.auto.noise import scatter_about_a_curve
from cpjax.models.segments.curves import trajectories
from cpjax.models.segments.examples import LARGER_CAPACITY, example_data, larger_example
from cpjax.models.segments.processes import NEGATIVE_BINOMIAL, POISSON, PROCESSES
from cpjax.models.segments.settings import CHANGE_SETTINGS
from cpjax.models.segments.target import RateTarget
from cpjax.models.software import SOFTWARE_SETTINGS
from cpjax.partition.pointwise import pointwise_log_likelihood
from cpjax.predictive.failures import PosteriorPredictive
from cpjax.predictive.subsample import Draws, Subsample, subsample
from cpjax.report.base import Report
from cpjax.report.events import Curves, curve_times, few_events_warning
from cpjax.report.software import prediction_report
from cpjax.settings import Context, Setting, Settings, gamma_pair, one_of, when, without_auto

# Each importance draw for the evidence costs a likelihood, and four times as many halve the error.
_EVIDENCE_DRAWS = 16_384
# The dispersion test takes a median over draws, for which a few suffice. Each costs a pass over the
# data.
_RESIDUAL_DRAWS = 15


def _detection_prior(context: Context) -> tuple[float, float]:
    """Return the default Gamma prior of the detection rate b, for a window of length T.

    A curve with a finite total has levelled off by b T = 10, which is its prior mean. The
    logarithmic curve never levels off, so its prior is vaguer and has the mean b T = 50.
    """
    shape, mean = (1.0, 10.0) if MEANS[context["mean"]] in FRACTION_LEFT else (0.5, 50.0)
    return shape, shape / mean * context.data.duration / context["time_scale"]


def _needs_periods(context: Context) -> bool:
    """Return whether failure times must be counted by period, as the negative binomial needs."""
    return context["likelihood"] == NEGATIVE_BINOMIAL.name and isinstance(context.data, Events)


SCHEMA = {
    "mean": Setting(one_of(*MEANS), "The form of the expected count", default="exponential"),
    "likelihood": Setting(
        one_of(POISSON.name, NEGATIVE_BINOMIAL.name),
        "How the failures scatter about it, or auto",
        default=POISSON.name,
    ),
    "resolution": replace(
        POISSON.settings["resolution"],
        test=lambda context: 0.3 if _needs_periods(context) else 0.0,
    ),
    "size_prior": Setting(
        gamma_pair,
        "The Gamma prior of a, which is the expected number of faults if that is finite",
        default=lambda context: (1.0, 0.5 / num_failures(context)),
        test=(4.0, 0.3),
    ),
    "detection_prior": Setting(
        gamma_pair,
        "The Gamma prior of the detection rate b",
        default=_detection_prior,
        test=(3.0, 3.0),
    ),
    "extra_cv_prior": replace(
        NEGATIVE_BINOMIAL.settings["extra_cv_prior"],
        only_with=[when("likelihood", NEGATIVE_BINOMIAL.name)],
    ),
    **SOFTWARE_SETTINGS,
}


def _segments_settings(data: Events | Counts, settings: Settings) -> Settings:
    """Translate the settings into those of the equivalent `segments` model, with one segment."""
    given = {
        "likelihood": PROCESSES[settings["likelihood"]],
        "max_changes": 0,
        "time_scale": settings["time_scale"],
    }
    return Context(CHANGE_SETTINGS, data, "default", given).resolve() | {
        "intensity": MEANS[settings["mean"]],
        "resolution": settings["resolution"],
        "rate_prior": settings["size_prior"],
        "shape_prior": settings["detection_prior"],
        "extra_cv_prior": settings["extra_cv_prior"],
    }


def _segments_draws(settings: Settings, draws: Subsample) -> Subsample:
    """Translate stored draws into the form in which `segments` stores a single segment."""
    return {
        **draws,
        "change_times": np.empty((len(draws["size"]), 0)),
        "log_rate": np.log(draws["size"])[:, None],
        "log_shape": np.log(draws["detection_rate"] * settings["time_scale"])[:, None],
    }


class NHPPGrowth(Model):
    """A Poisson process of software failures whose rate dies away, for failure times or counts.

    `cpjax.models.nhpp_growth` gives the likelihood and the prior, and docs/nhpp-growth.md the
    settings.
    """

    name = "nhpp-growth"
    data_kinds = (Events.kind, Counts.kind)
    example = "ntds"
    kernels = {"tuned": student_t_sampler(sweeps=3, check_size=(600, 8, 8))}
    schema = SCHEMA

    def check_settings(self, given: Settings) -> Settings:
        return super().check_settings(without_auto(given, ["likelihood"]))

    def choose(self, data: Events | Counts, given: Settings) -> Settings:
        # Exact times stay exact, so that the fit can be compared with the other software models.
        if "likelihood" in given or not (isinstance(data, Counts) or given.get("resolution")):
            return {}
        is_exponential = given.get("mean", "exponential") == "exponential"
        is_scattered = scatter_about_a_curve(data, given, is_exponential=is_exponential)
        return {"likelihood": NEGATIVE_BINOMIAL.name} if is_scattered else {}

    def target(self, data: Events | Counts, settings: Settings) -> MeanFunctionTarget:
        if isinstance(data, Counts) and (data.has_own_exposure or data.trials is not None):
            raise InputError(
                f"{self.name} finds faults as test time passes, and takes no exposure or trials. "
                "If the effort varies, give its running total as the time at each period's end."
            )
        return self.blank(data, settings, None)

    def blank(self, window: Any, settings: Settings, capacity: int | None) -> MeanFunctionTarget:
        own = _segments_settings(window, settings)
        likelihood = own["likelihood"]
        return MeanFunctionTarget(process=RateTarget.of(likelihood, window, own, capacity))

    def simulated(self, target: MeanFunctionTarget, truth: Draws) -> tuple[Floats | Counts, Draws]:
        process = target.process
        series = jax.tree.map(np.asarray, process.series)
        return process.likelihood.decode(series, float(process.time_scale)), truth

    def design(self, given: Settings) -> MeanFunctionTarget:
        return self.design_for(Events.kind, given)

    def design_for(self, data_kind: str, given: Settings) -> MeanFunctionTarget:
        data, capacity = example_data(POISSON, data_kind)
        return self.blank(data, self.test_settings(data, given), capacity)

    def larger_design(self, data_kind: str, given: Settings) -> tuple[MeanFunctionTarget, str]:
        example = larger_example(POISSON, data_kind)
        assert example is not None
        settings = self.test_settings(example.data, {"size_prior": (16.0, 0.05)} | given)
        return self.blank(example.data, settings, LARGER_CAPACITY), example.description

    def report(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        subsampled, own, times = (
            subsample(draws),
            _segments_settings(data, settings),
            curve_times(data),
        )
        curves = Curves(
            times, *trajectories(data, own, _segments_draws(settings, subsampled))(times)
        )
        predictive = self.future(data, settings, subsampled)
        report = make_report(data, settings, draws, curves, predictive)
        report += self._dispersion(data, settings, draws)
        return report + prediction_report(data, settings, predictive)

    def brief(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        scatter = self._dispersion(data, settings, draws).warnings
        return Report([], warnings=prior_warnings(data, draws) + scatter + few_events_warning(data))

    def _dispersion(self, data: Any, settings: Settings, draws: Draws) -> Report:
        if settings["likelihood"] != POISSON.name:
            return Report([])
        residuals = self.residuals(data, settings, subsample(draws, _RESIDUAL_DRAWS))
        return dispersion_report(data, settings, residuals)

    def future(self, data: Any, settings: Settings, chosen: Subsample) -> PosteriorPredictive:
        own = _segments_settings(data, settings)
        return own["likelihood"].future(data, own, _segments_draws(settings, chosen))

    def residuals(self, data: Any, settings: Settings, chosen: Subsample) -> Floats:
        own = _segments_settings(data, settings)
        return own["likelihood"].residuals(data, own, _segments_draws(settings, chosen))

    def pointwise_log_likelihood(self, data: Any, settings: Settings, chosen: Subsample) -> Floats:
        process = self.target(data, settings).process
        return pointwise_log_likelihood(process, _segments_draws(settings, chosen))

    def evidence(self, data: Any, settings: Settings) -> Evidence:
        target = self.target(data, settings)
        return importance_evidence(target, float(target.process.log_unit_jacobian), _EVIDENCE_DRAWS)
