"""What a `Model` may add to its target, kernels and report, in four groups.

Each default does nothing, or refuses plainly. A model overrides the groups that it supports.
"""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from cpjax.approximations.importance import Evidence
from cpjax.data.counts import Counts
from cpjax.errors import InputError
from cpjax.predictive.failures import Hazards, PosteriorPredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.settings import Settings
from cpjax.target import Target


class Monitoring:
    """How the stored draws are shown and diagnosed.

    Attributes
    ----------
    monitored
        The stored quantities that get a summary and diagnostics; by default, all. Every draw must
        have them, so any padding must go in `tidy`.
    dims
        Axis names for the stored quantities that are not scalars.
    """

    monitored: tuple[str, ...] | None = None
    dims: Mapping[str, tuple[str, ...]] = {}

    def monitored_for(self, settings: Settings) -> tuple[str, ...] | None:
        """`monitored`, for a model in which that depends on the settings."""
        return self.monitored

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

    def advice(self, data: Any, settings: Settings) -> str:
        """What to use instead, if these data are known to make a fit slow or unconverged.

        It is logged before the run starts, and repeated in the verdict if that is a bad one.
        """
        return ""


class Prediction:
    """Forecasts, residuals and predictive scores."""

    name: str

    def future(self, data: Any, settings: Settings, chosen: Subsample) -> PosteriorPredictive:
        """The failures that follow the end of observation."""
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def hazards(self, data: Any, settings: Settings, chosen: Subsample) -> Hazards:
        """For lifetimes, the hazard and the cumulative hazard of a unit."""
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def row_hazards(self, data: Any, settings: Settings, chosen: Subsample) -> Hazards:
        """`hazards` for a vector with an age for each row of the data, at the row's covariates."""
        return self.hazards(data, settings, chosen)

    def residuals(self, data: Any, settings: Settings, chosen: Subsample) -> NDArray[Any]:
        """For each draw, the integral of the intensity over each gap and after the last failure.

        Under the model these are independent unit exponentials, of which the last is censored.
        """
        raise InputError(f"The model {self.name!r} has no residuals.")

    def settings_until(self, data: Any, settings: Settings, end: float) -> Settings:
        """The settings for a fit to the start of the data."""
        return settings


class Integration:
    """Answers that need no sampling."""

    name: str

    def quadrature(self, target: Any) -> Any:
        """The evidence and what goes with it, computed without sampling."""
        raise InputError(f"The model {self.name!r} has no quadrature.")

    def evidence(self, data: Any, settings: Settings) -> Evidence | None:
        """The marginal likelihood, if the model can compute it."""
        return None


class Simulation:
    """Data sets for `cpjax.simulate`."""

    name: str

    def limit(self, settings: Settings) -> float:
        """The most failures that it takes with these settings."""
        return math.inf

    def blank(self, window: Any, settings: Settings, capacity: int) -> Target:
        """A target with no events yet and room for about `capacity`, for `cpjax.simulate`."""
        raise InputError(f"The model {self.name!r} cannot simulate a data set.")

    def simulated(self, target: Any, truth: Draws) -> tuple[NDArray[Any] | Counts, Draws]:
        """The failure times or counts in a simulated `blank`, and the full truth.

        Times are in the user's units. For lifetimes there is one for each unit, which is infinite
        if the unit was censored.
        """
        raise NotImplementedError
