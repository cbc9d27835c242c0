"""The `Segments` model, which connects settings, data and reports to the change-point engine."""

from typing import Any

import jax
import numpy as np

from cpjax.approximations.importance import Evidence
from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.events import Events
from cpjax.data.fleet import Fleet
from cpjax.data.lifetimes import Lifetimes
from cpjax.data.measurements import Measurements
from cpjax.data.times import Floats, show_count
from cpjax.errors import InputError
from cpjax.models.base import Model
from cpjax.models.capabilities import Observed
from cpjax.models.segments import auto, failure_summary, parameter_summary, readings
from cpjax.models.segments.auto.pilot import MAX_CAP
from cpjax.models.segments.curves import trajectories
from cpjax.models.segments.examples import LARGER_CAPACITY, example_data, larger_example, window_for
from cpjax.models.segments.processes import POISSON
from cpjax.models.segments.published import published
from cpjax.models.segments.settings import (
    BUILT_IN,
    CHANGE_SETTINGS,
    check_likelihood,
    default_likelihood,
)
from cpjax.models.segments.summary import CountPosterior
from cpjax.models.segments.target import RateTarget, SegmentsTarget
from cpjax.models.segments.ties import advice_on_ties, refuse_unusable_ties
from cpjax.partition import PartitionTarget, Quadrature, SegmentLikelihood, tuned
from cpjax.partition.likelihoods.rates import RateLikelihood
from cpjax.partition.likelihoods.trends import TrendLikelihood, TrendTarget
from cpjax.partition.marginal import importance_evidence
from cpjax.partition.pointwise import pointwise_log_likelihood
from cpjax.partition.quadrature import integrate, is_affordable
from cpjax.partition.validation import require_possible_data
from cpjax.predictive.failures import Hazards, PosteriorPredictive
from cpjax.predictive.readings import ReadingsPredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.priors import GammaPrior
from cpjax.report.base import Report
from cpjax.report.bunching import advice_on_bunching, by_period
from cpjax.settings import Check, Schema, Settings, checks_of, without_auto

# The larger test problem allows this many changes, and its prior mean is this fraction of the cap.
# Long partitions are then common and the cap is sometimes reached. A higher cap slows the check.
_LARGER_CAP = 10
_LARGER_MEAN_FRACTION = 0.6
# A cap that was chosen for the user is raised if more than this fraction of the draws are at it.
_MAX_AT_CAP = 0.002


def _likelihood(given: Settings, data: Data | None = None) -> SegmentLikelihood | None:
    """The likelihood that was given, or else the default for `data`, or None without either."""
    if given.get("likelihood") not in (None, "auto"):
        return check_likelihood("likelihood", given["likelihood"])
    return None if data is None else default_likelihood(data)


def _test_likelihood(data_kind: str, given: Settings) -> SegmentLikelihood:
    return _likelihood(given) or (
        POISSON if data_kind in POISSON.data_kinds else BUILT_IN["normal"]
    )


def _refuse_other_settings(likelihood: SegmentLikelihood, given: Settings) -> None:
    """Raise an error if a given setting belongs only to other built-in likelihoods."""
    for name, value in given.items():
        owners = [each.name for each in BUILT_IN.values() if name in each.settings]
        if owners and value is not None and name not in likelihood.settings:
            raise InputError(
                f"{name} applies only with likelihood={' or '.join(owners)}, and this fit's is "
                f"{likelihood.name}."
            )


def _has_intensity(settings: Settings) -> bool:
    return isinstance(settings["likelihood"], RateLikelihood)


def _parameter_target(
    likelihood: SegmentLikelihood, data: Data, settings: Settings, capacity: int | None
) -> PartitionTarget:
    """Build the posterior of a likelihood that has no intensity."""
    variant = likelihood.variant(data, settings) if likelihood.variant else likelihood
    kind = TrendTarget if isinstance(variant, TrendLikelihood) else PartitionTarget
    return kind.of(likelihood, data, settings, capacity)


def _hook(settings: Settings, name: str, subject: str) -> Any:
    """Return the likelihood's function `name`, or raise an error that opens with `subject`."""
    likelihood = settings["likelihood"]
    if (function := getattr(likelihood, name)) is None:
        raise InputError(
            f"{subject} for one series under a built-in likelihood other than regression, or for "
            f"a likelihood that gives its `{name}`. This fit, under likelihood={likelihood.name}, "
            "is neither. Its summary gives the parameters of its latest segment."
        )
    return function


class Segments(Model):
    r"""Changes at an unknown number of unknown times.

    The window $(0, y]$ has $k$ changes at $T_1 < \dots < T_k$, with $T_0 = 0$ and $T_{k+1} = y$.
    Times are rescaled, as `(time - start) / time_scale`, and do not restart at a change. Under the
    Poisson likelihood, segment $j$ covers $(T_j, T_{j+1}]$ and has the intensity
    $M_j g(t, \beta_j)$. The setting `intensity` chooses $g$, which is by default the power law
    $\beta t^{\beta - 1}$. Failures at the times $t_i$ then have the likelihood

    $$
    \prod_{j=0}^{k} \exp\left(-M_j \int_{T_j}^{T_{j+1}} g(t, \beta_j) \, dt\right)
    \prod_{T_j < t_i \le T_{j+1}} M_j g(t_i, \beta_j).
    $$

    The rates $M_j \sim \mathrm{Gamma}(\epsilon, \phi)$ and the shapes
    $\beta_j \sim \mathrm{Gamma}(\alpha, \delta)$ are independent, with the (shape, rate) pairs
    `rate_prior` and `shape_prior`. The count $k$ is Poisson with mean $\omega$ (`mean_changes`), or
    geometric, and is truncated at $K$ (`max_changes`). By default, $k = 0$ has probability 1/2.
    Given $k$, and with no `min_length`, the change times have the density

    $$
    \frac{(2k + 1)!}{y^{2k + 1}} \prod_{j=0}^{k} (T_{j+1} - T_j),
    $$

    which is that of every second order statistic of $2k + 1$ uniform times.

    The setting `likelihood` puts another model in each segment: `"negative_binomial"`, `"renewal"`
    or `"hawkes"` for failures that bunch, `"binomial"` for counts with trials, `"normal"` or
    `"student_t"` for measurements, or any `cpjax.SegmentLikelihood`. The command
    `cpjax models segments` lists every setting.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.models.segments import Segments
    >>> coal = cpjax.load("coal")
    >>> Segments().settings(coal)["intensity"].name
    'power_law'
    >>> fit = cpjax.fit("segments", coal)
    >>> round(fit.probability_of_change(), 1)
    1.0

    References
    ----------
    Ruggeri and Sivaganesan (2005), section 5. Green (1995), for the prior of the change times.
    """

    name = "segments"
    data_kinds = (*POISSON.data_kinds, Measurements.kind)
    example = "coal"
    kernels = {"tuned": tuned, "published": published}
    schema = {**CHANGE_SETTINGS, **POISSON.settings}
    monitored = ("num_changes", "log_likelihood", "log_intensity")
    dims = {
        "log_intensity": ("probe",),
        "change_times": ("change",),
        "log_rate": ("segment",),
        "log_shape": ("segment",),
    }

    def schemas(self) -> dict[str, Schema]:
        by_likelihood = {f"likelihood={name}": each.settings for name, each in BUILT_IN.items()}
        return {"": CHANGE_SETTINGS, **by_likelihood}

    def schema_for(self, data: Data, given: Settings) -> Schema:
        likelihood = _likelihood(given, data)
        assert likelihood is not None
        _refuse_other_settings(likelihood, given)
        shared = {name: each for name, each in self.schema.items() if name not in POISSON.settings}
        return {**shared, **likelihood.settings}

    def checks_for(self, given: Settings) -> dict[str, Check]:
        # Until the likelihood is known, the settings of every built-in one are accepted.
        checks = checks_of({n: x for n, x in self.schema.items() if n not in POISSON.settings})
        if likelihood := _likelihood(given):
            _refuse_other_settings(likelihood, given)
        for each in [likelihood] if likelihood else BUILT_IN.values():
            checks |= checks_of(each.settings)
        return checks

    def check_settings(self, given: Settings) -> Settings:
        return super().check_settings(without_auto(given, ("likelihood", "intensity")))

    def choose(self, data: Data, given: Settings) -> Settings:
        return auto.choose(data, given)

    def relax(self, settings: Settings, draws: Draws) -> Settings:
        cap, is_chosen = settings["max_changes"], "max_changes" in settings.get("chosen", ())
        is_reached = np.mean(draws["num_changes"] == cap) > _MAX_AT_CAP
        is_free = is_chosen and settings["num_changes"] is None and cap < MAX_CAP
        return {"max_changes": min(4 * cap, MAX_CAP)} if is_free and is_reached else {}

    def data_kinds_for(self, given: Settings) -> tuple[str, ...]:
        likelihood = _likelihood(given)
        return tuple(likelihood.data_kinds) if likelihood else self.data_kinds

    def _wrong_kind(self, data: Any, given: Settings) -> str:
        likelihood = _likelihood(given)
        if not isinstance(likelihood, RateLikelihood) or not isinstance(data, Fleet | Counts):
            return super()._wrong_kind(data, given)
        subject = f"likelihood={likelihood.name} rests on the gaps between one system's failures"
        if isinstance(data, Counts):
            return f"{subject}, which counts do not have. Use --set likelihood=negative_binomial."
        return (
            f"{subject}, which pooling a fleet would destroy. Count its failures by period: "
            f"{by_period(data, {})}. To take the fleet as one system, give --data-kind events."
        )

    def kernels_for(self, settings: Settings) -> list[str]:
        is_published = settings["likelihood"] is POISSON and settings["p_trend"] in (None, 1)
        return [name for name in self.kernels if name != "published" or is_published]

    def defaults(self, data: Data, prior: str, given: Settings) -> Settings:
        likelihood = _likelihood(given) or default_likelihood(data)
        if prior == "published" and not isinstance(likelihood, RateLikelihood):
            raise InputError(
                f"The published prior is for an intensity, as with likelihood=poisson, and "
                f"{likelihood.name} has none. Use the default prior, and override any of its "
                "settings."
            )
        return super().defaults(data, prior, given)

    def target(self, data: Any, settings: Settings) -> PartitionTarget:
        if not _has_intensity(settings):
            target = self.blank(data, settings, None)
            require_possible_data(target, data)
            return target
        target = self.blank(data, settings, None)
        if isinstance(data, Events | Fleet) and not settings.get("resolution"):
            assert isinstance(target, RateTarget)
            refuse_unusable_ties(data, target)
        return target

    def window(self, end: float, given: Settings) -> Data | None:
        likelihood = _likelihood(given)
        is_own = likelihood is not None and not isinstance(likelihood, RateLikelihood)
        return window_for(likelihood, end) if likelihood and is_own else None

    def blank(self, window: Any, settings: Settings, capacity: int | None) -> PartitionTarget:
        likelihood = settings["likelihood"]
        if likelihood is POISSON:
            shape_prior = GammaPrior(*settings["shape_prior"])
            return SegmentsTarget.of(
                likelihood, window, settings, capacity, shape_prior=shape_prior
            )
        if _has_intensity(settings):
            return RateTarget.of(likelihood, window, settings, capacity)
        # Only random times need room for more observations than the window has.
        is_random = capacity and likelihood.simulate_series and window.boundaries() is None
        fitting = max(capacity, len(window.observations()[0]) + 2) if is_random else None  # pyright: ignore
        return _parameter_target(likelihood, window, settings, fitting)

    def design(self, given: Settings) -> PartitionTarget:
        return self.design_for(self.data_kinds_for(given)[0], given)

    def design_for(self, data_kind: str, given: Settings) -> PartitionTarget:
        likelihood = _test_likelihood(data_kind, given)
        return self._design(likelihood, *example_data(likelihood, data_kind), given)

    def larger_design(self, data_kind: str, given: Settings) -> tuple[PartitionTarget, str] | None:
        likelihood = _test_likelihood(data_kind, given)
        if (example := larger_example(likelihood, data_kind)) is None:
            return None
        cap = max(_LARGER_CAP, given.get("num_changes", 0))
        settings = (
            (
                {}
                if "change_prior" in given
                else {"max_changes": cap, "mean_changes": _LARGER_MEAN_FRACTION * cap}
            )
            | example.settings
            | given
        )
        target = self._design(likelihood, example.data, LARGER_CAPACITY, settings)
        return target, f"{example.description} and up to {show_count(target.max_changes, 'change')}"

    def _design(
        self, likelihood: SegmentLikelihood, data: Data, capacity: int, given: Settings
    ) -> PartitionTarget:
        settings = self.test_settings(data, given | {"likelihood": likelihood})
        if isinstance(likelihood, RateLikelihood):
            return self.blank(data, settings, capacity)
        return _parameter_target(likelihood, data, settings, capacity)

    def idle_moves(self, given: Settings) -> list[str]:
        highest = given.get("num_changes", given.get("max_changes"))
        if highest == 0:
            return ["birth", "death", "location", "shift"]
        return ["birth", "death"] if "num_changes" in given else []

    def simulated(self, target: PartitionTarget, truth: Draws) -> tuple[Any, Draws]:
        series, scale = jax.tree.map(np.asarray, target.series), float(target.time_scale)
        if isinstance(target, RateTarget):
            return target.likelihood.decode(series, scale), truth
        rows = slice(int(series.size))
        columns = {name: column[rows] for name, column in series.columns.items()}
        return Observed(float(target.start) + scale * series.times[rows], columns), truth

    def advice(self, data: Data, settings: Settings) -> str:
        if settings["likelihood"] is not POISSON or "likelihood" in settings.get("chosen", ()):
            return ""
        return advice_on_ties(data, settings) or advice_on_bunching(data, settings)

    def report(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        summary = failure_summary if _has_intensity(settings) else parameter_summary
        return summary.make_report(data, settings, target, draws)

    def brief(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        summary = failure_summary if _has_intensity(settings) else parameter_summary
        count = CountPosterior.of(settings, target, draws)
        return summary.brief(data, settings, target, count, draws)

    def quadrature(self, target: PartitionTarget) -> Quadrature:
        return integrate(target)

    def known_probabilities(self, target: Any) -> dict[tuple[str, float], tuple[float, float]]:
        if not is_affordable(target):
            return {}
        exact = integrate(target)
        cdf = np.cumsum(exact.p_changes).tolist()
        return {("num_changes", k): (p, exact.error) for k, p in enumerate(cdf)}

    def evidence(self, data: Any, settings: Settings) -> Evidence:
        target = self.target(data, settings)
        if not is_affordable(target):
            return importance_evidence(target)
        exact = integrate(target)
        return Evidence(exact.log_evidence, exact.error)

    def future(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, data: Any, settings: Settings, chosen: Subsample
    ) -> PosteriorPredictive | ReadingsPredictive:
        if readings.applies(data, settings):
            return readings.future(data, settings, chosen)
        subject = "A forecast is"
        return _hook(settings, "future", subject)(data, settings, chosen)

    def hazards(self, data: Lifetimes, settings: Settings, chosen: Subsample) -> Hazards:
        if not _has_intensity(settings):
            raise InputError(f"likelihood={settings['likelihood'].name} gives no reliability.")
        return trajectories(data, settings, chosen)

    def pointwise_log_likelihood(self, data: Any, settings: Settings, chosen: Subsample) -> Floats:
        if (
            isinstance(data, Lifetimes)
            and _has_intensity(settings)
            and not settings.get("resolution")
        ):
            return super().pointwise_log_likelihood(data, settings, chosen)
        if isinstance(data, Lifetimes):
            raise InputError("These lifetimes enter the fit as totals, and not unit by unit.")
        if isinstance(target := self.target(data, settings), TrendTarget):
            return readings.pointwise_log_likelihood(data, settings, chosen)
        return pointwise_log_likelihood(target, chosen)

    def residuals(self, data: Any, settings: Settings, chosen: Subsample) -> Floats:
        if readings.applies(data, settings):
            return readings.residuals(data, settings, chosen)
        subject = "The check of a model's residuals is"
        return _hook(settings, "residuals", subject)(data, settings, chosen)
