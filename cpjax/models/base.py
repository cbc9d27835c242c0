"""What a model provides: pure functions on the device, and settings and findings on the host."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from cpjax.errors import InputError, unknown
from cpjax.kernels.base import KernelBuilder
from cpjax.models.future import Chosen, Future, Hazards
from cpjax.models.report import Report
from cpjax.models.settings import Check, Settings, apply_settings
from cpjax.numerics.arrays import PyTree
from cpjax.numerics.compiler import Compiler

PRIORS = ("default", "published")

Draws = Mapping[str, NDArray[Any]]
"""Stored quantities by name, each with leading axes (chain, draw)."""


class Evidence(NamedTuple):
    """log p(data), as a density in the time unit of the data, and an estimate of its error."""

    log_evidence: float
    error: float


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,)
)
class _Node(ABC):  # noqa: B024
    """Makes each subclass a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


class Target(_Node):
    """A posterior: one data set and one prior, with the pure functions that define it.

    A subclass becomes a frozen dataclass and a pytree. Its fields hold the data and prior values as
    leaves, so a compiled program serves any others of the same shapes. For a field that is not an
    array, use ``dataclasses.field(metadata={"static": True})``.

    Attributes
    ----------
    likelihood_weight
        The power to which the likelihood is raised: 1 for the posterior and 0 for the prior.
    """

    likelihood_weight: Array | float = 1.0

    @abstractmethod
    def log_prior(self, position: Any) -> Array:
        """The log prior density, in the coordinates of the position."""

    @abstractmethod
    def log_likelihood(self, position: Any) -> Array:
        """The log likelihood, without `likelihood_weight`."""

    @abstractmethod
    def sample_prior(self, rng_key: Array) -> PyTree:
        """A position drawn from the prior."""

    @abstractmethod
    def simulate(self, rng_key: Array, position: Any) -> tuple[Self, Array]:
        """This target with simulated data, and whether those data fitted their padding."""

    def observe(self, position: Any) -> dict[str, Array]:
        """The quantities to store for a draw, in the user's units. By default, the position."""
        return {
            jax.tree_util.keystr(path, simple=True, separator="_") or "position": leaf
            for path, leaf in jax.tree.leaves_with_path(position)
        }

    def log_prior_parts(self, position: Any) -> dict[str, Array]:
        """Terms of `log_prior` for the checks to watch apart, lest the others drown a fault."""
        return {}

    def initial_position(self, rng_key: Array) -> PyTree:
        """A starting point. Starts must be dispersed, so that R-hat can reveal poor mixing."""
        return self.sample_prior(rng_key)

    def logdensity(self, position: Any) -> Array:
        """The unnormalised log density that kernels leave invariant."""
        log_prior = self.log_prior(position)
        weighted = self.weigh(self.log_likelihood(position))
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + weighted)

    def weigh(self, log_likelihood: Array) -> Array:
        """A term of the log likelihood times `likelihood_weight`, and 0 if that is 0."""
        return jnp.where(self.likelihood_weight > 0, self.likelihood_weight * log_likelihood, 0.0)

    def tempered(self, likelihood_weight: Array | float) -> Self:
        """This target with the likelihood raised to another power."""
        return self.replace(likelihood_weight=likelihood_weight)

    def replace(self, **fields: Any) -> Self:
        """This target with other values in some fields."""
        return dataclasses.replace(self, **fields)


class Analysis(ABC):
    """What every model has, whether or not it is sampled: a name, data and settings.

    Attributes
    ----------
    data_kinds
        The ``kind`` of each type of data that it fits.
    checks
        For each setting, a function ``(name, value) -> value`` that refuses a bad value.
    example
        The bundled data set that benchmarks and the contract test use.
    """

    name: ClassVar[str]
    data_kinds: ClassVar[tuple[str, ...]] = ("events",)
    checks: ClassVar[Mapping[str, Check]] = {}
    example: ClassVar[str | None] = None

    def defaults(self, data: Any, prior: str, given: Settings) -> Settings:
        """A value for every setting under the named prior. Some may follow from those `given`."""
        return {}

    def settings(self, data: Any, prior: str = "default", **given: Any) -> Settings:
        """Every setting, checked: those given, and the rest from the named prior."""
        kind = getattr(data, "kind", None)
        if kind not in self.data_kinds:
            found = f"these data are of the kind {kind!r}" if kind else f"got {type(data).__name__}"
            remedy = "Use cpjax.Events, cpjax.read or cpjax.load."
            if kind:
                remedy = "The model segments fits every kind."
                remedy += " To pool a file's systems, give --data-kind events." * (kind == "fleet")
            raise InputError(
                f"The model {self.name!r} fits {' or '.join(self.data_kinds)}, but {found}. "
                + remedy
            )
        if prior not in PRIORS:
            raise unknown("prior", prior, PRIORS)
        checked = apply_settings(self.checks, given)
        return {"prior": prior} | dict(self.defaults(data, prior, checked)) | checked


class DirectModel(Analysis):
    """A model whose answer is computed without sampling, by a `method`."""

    method: ClassVar[str] = "quadrature"

    @abstractmethod
    def solve(self, data: Any, settings: Settings, compiler: Compiler) -> tuple[Report, bool, str]:
        """The findings, whether they are accurate, and a sentence that says how accurate."""


class Model(Analysis):
    """The host's side of a sampled model: from data to a `Target`, and from draws to findings.

    Attributes
    ----------
    kernels
        Its kernel builders by name. The first is the default.
    monitored
        The observed quantities that get a summary and diagnostics; by default, all. Every draw
        must have them, so any padding must go in `tidy`.
    dims
        Axis names for the observed quantities that are not scalars.
    """

    kernels: ClassVar[Mapping[str, KernelBuilder]]
    monitored: ClassVar[tuple[str, ...] | None] = None
    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    @abstractmethod
    def target(self, data: Any, settings: Settings) -> Target:
        """The posterior. An improper one is refused."""

    def report(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        """What the draws say, beyond the summary that every fit has."""
        return Report(answer=[])

    @abstractmethod
    def design(self, given: Settings) -> Target:
        """A small problem for the checks, whose data are placeholders for simulated ones.

        Its prior must be proper, and neither it nor the clock and window may depend on data.
        """

    def design_for(self, data_kind: str, given: Settings) -> Target:
        """`design`, for a model that has one for each kind of data."""
        return self.design(given)

    def quadrature(self, target: Any) -> Any:
        """The evidence and what goes with it, computed without sampling."""
        raise InputError(f"The model {self.name!r} has no quadrature.")

    def limit(self, settings: Settings) -> float:
        """The most failures that it takes with these settings."""
        return math.inf

    def monitored_for(self, settings: Settings) -> tuple[str, ...] | None:
        """`monitored`, for a model in which that depends on the settings."""
        return self.monitored

    def future(self, data: Any, settings: Settings, chosen: Chosen) -> Future:
        """The failures that follow the end of observation."""
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def hazards(self, data: Any, settings: Settings, chosen: Chosen) -> Hazards:
        """For lifetimes, the hazard and the cumulative hazard of a unit."""
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def row_hazards(self, data: Any, settings: Settings, chosen: Chosen) -> Hazards:
        """`hazards` for a vector with an age for each row of the data, at the row's covariates."""
        return self.hazards(data, settings, chosen)

    def settings_until(self, data: Any, settings: Settings, end: float) -> Settings:
        """The settings for a fit to the start of the data."""
        return settings

    def residuals(self, data: Any, settings: Settings, chosen: Chosen) -> NDArray[Any]:
        """For each draw, the integral of the intensity over each gap and after the last failure.

        Under the model these are independent unit exponentials, of which the last is censored.
        """
        raise InputError(f"The model {self.name!r} has no residuals.")

    def evidence(self, data: Any, settings: Settings) -> Evidence | None:
        """The marginal likelihood, if the model can compute it."""
        return None

    def idle_moves(self, given: Settings) -> Collection[str]:
        """The moves that these settings rule out. A check doubts any other that is not proposed."""
        return ()

    def tidy(self, data: Any, settings: Settings, draws: Draws) -> Draws:
        """The draws as the user sees them, with no padding that follows from the data's size."""
        return draws

    def labels(self, data: Any) -> Mapping[str, list[str]]:
        """For some vectors, the names that stand for their indices in a summary."""
        return {}

    def conditions(self, draws: Draws) -> Mapping[str, NDArray[Any]]:
        """For a quantity that means something in only some draws, a mask of those."""
        return {}

    def without_moments(self, data: Any, settings: Settings) -> list[str]:
        """The scalars whose posterior mean or variance is infinite. They get only quantiles."""
        return []

    def blank(self, window: Any, settings: Settings, capacity: int) -> Target:
        """A target with no events yet and room for about `capacity`, for `cpjax.simulate`."""
        raise InputError(f"The model {self.name!r} cannot simulate a data set.")

    def simulated(self, target: Any, truth: Draws) -> tuple[NDArray[Any], Draws]:
        """The failure times in a simulated `blank`, in the user's units, and the full truth.

        For lifetimes there is one for each unit, which is infinite if the unit was censored.
        """
        raise NotImplementedError
