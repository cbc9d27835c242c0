"""The one `Model` class of which all six growth models are instances."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cpjax.approximations.importance import Evidence, importance_evidence
from cpjax.data.events import Events
from cpjax.data.times import Floats
from cpjax.kernels.base import KernelBuilder
from cpjax.likelihoods.gaps import Gaps
from cpjax.likelihoods.rescaling import log_unit_jacobian
from cpjax.models.growth.summary import make_report
from cpjax.models.growth.target import GrowthPredictive, GrowthTarget
from cpjax.models.software import SOFTWARE_SETTINGS, SoftwareModel, gap_lengths
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.report.base import Report
from cpjax.settings import Schema, Settings

# An importance draw for the evidence costs a pass over the gaps, so a series of more than
# _LONG_SERIES failures gets fewer draws, and a larger Monte Carlo error.
_LONG_SERIES, _DRAWS_IF_LONG = 1000, 16_384


class Posterior(NamedTuple):
    """A description of the target that some settings ask for, without its data.

    Attributes
    ----------
    formula
        How a report writes the rate after i fixes.
    priors
        The prior of each parameter, by name.
    fields
        Any further fields that `target_type` takes.
    """

    target_type: type[GrowthTarget]
    formula: str
    priors: dict[str, Any]
    fields: dict[str, Any]


class GrowthModel(SoftwareModel):
    """A software reliability growth model, in which each fix changes the failure rate.

    `cpjax.models.growth` gives each model's likelihood, and docs/growth.md its settings. The one
    named `goel-okumoto` is the imperfect-debugging model of 1978, and not the better-known Poisson
    process of the same authors.

    Parameters
    ----------
    name, synopsis
        The model's name, and the sentence that ``cpjax models`` prints for it.
    schema
        Its settings, apart from those that all software models have.
    posterior
        ``settings -> Posterior``.
    kernel
        Its only kernel, which gets the name "tuned".
    larger
        The padded number of gaps in its larger test problem, and the settings of that problem.
    report
        ``(data, settings, target, draws) -> Report``.
    """

    dims = {"intensity": ("gap",)}

    def __init__(
        self,
        name: str,
        synopsis: str,
        schema: Schema,
        posterior: Callable[[Settings], Posterior],
        kernel: KernelBuilder,
        larger: tuple[int, Settings],
        report: Callable[[Events, Settings, GrowthTarget, Draws], Report] = make_report,
    ) -> None:
        self.name, self.schema = name, {**schema, **SOFTWARE_SETTINGS}
        self.larger = larger
        self.kernels = {"tuned": kernel}
        self._synopsis, self._posterior, self._report = synopsis, posterior, report

    def synopsis(self) -> str:
        return self._synopsis

    def make_target(self, gaps: Gaps, settings: Settings) -> GrowthTarget:
        target_type, formula, priors, fields = self._posterior(settings)
        return target_type(
            gaps=gaps, time_scale=settings["time_scale"], formula=formula, priors=priors, **fields
        )

    def summarise(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return self._report(data, settings, target, draws)

    def limit(self, settings: Settings) -> int:
        return self._posterior(settings).target_type.max_failures

    def monitored_for(self, settings: Settings) -> tuple[str, ...]:
        posterior = self._posterior(settings)
        return (*posterior.priors, *posterior.target_type.derived, "log_likelihood")

    def tidy(self, data: Events, settings: Settings, draws: Draws) -> Draws:
        return {name: x[..., : len(data) + 1] if x.ndim == 3 else x for name, x in draws.items()}

    def future(self, data: Events, settings: Settings, chosen: Subsample) -> GrowthPredictive:
        target: Any = self.target(data, settings)
        return target.predictive(chosen)

    def residuals(self, data: Events, settings: Settings, chosen: Subsample) -> Floats:
        target: Any = self.target(data, settings)
        return target.past_integrals(chosen, gap_lengths(data))

    def evidence(self, data: Events, settings: Settings) -> Evidence | None:
        count = self._posterior(settings).target_type.evidence_draws
        if not count:
            return None
        if len(data) > _LONG_SERIES:
            count = _DRAWS_IF_LONG
        log_jacobian = float(log_unit_jacobian(len(data), settings["time_scale"]))
        return importance_evidence(self.target(data, settings), log_jacobian, count)
