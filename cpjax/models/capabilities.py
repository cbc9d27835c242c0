"""The optional methods of a `Model`, in four groups: monitoring, prediction, evidence, simulation.

Each default either does nothing or raises an error that says what the model cannot do. A model
overrides the methods that it supports.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpjax.approximations.importance import Evidence
from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.lifetimes import Lifetimes
from cpjax.errors import InputError
from cpjax.partition import Quadrature
from cpjax.predictive.failures import Hazards, PosteriorPredictive
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.settings import Settings
from cpjax.target import Target

# Added to a hazard, so that one which underflows to 0 still has a finite log.
_TINY = 1e-300


def row_log_likelihoods(data: Lifetimes, hazards: Hazards) -> NDArray[Any]:
    """The log likelihood of one unit from each row of the data, of shape (draws, rows).

    It is conditional on the unit's survival to its entry age, which allows for left truncation.
    """
    hazard, cumulative = hazards(data.times)
    failed = data.event & (data.count > 0)
    return np.log(np.where(failed, hazard, 1.0) + _TINY) - cumulative + hazards(data.entry)[1]


class Monitoring:
    """The methods of a model that decide how its stored draws are shown and diagnosed.

    Attributes
    ----------
    monitored
        The names of the stored quantities that get a summary and diagnostics, or None for all. They
        must hold no padding once `tidy` has run.
    dims
        For stored quantities that are not scalars, the names of the axes after chain and draw.
    """

    monitored: tuple[str, ...] | None = None
    dims: Mapping[str, tuple[str, ...]] = {}

    def monitored_for(self, settings: Settings) -> tuple[str, ...] | None:
        """Select the stored quantities that get a summary and diagnostics under these settings.

        If the target's `monitored_names` gives any names, those are used instead.

        Parameters
        ----------
        settings
            Every setting of the fit.

        Returns
        -------
        tuple of str or None
            Their names, or None for all. By default, `monitored`.
        """
        return self.monitored

    def tidy(self, data: Any, settings: Settings, draws: Draws) -> Draws:
        """Convert the draws to the form that the user sees, chiefly by removing padding.

        A target pads its arrays to a standard length, so a quantity with an entry for each failure
        has spare entries at its end. Cut those off here.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        draws
            What the target's `observe` stored, each of shape `(chains, draws, ...)`. A run may
            store only some of the quantities.

        Returns
        -------
        Draws
            What `fit.posterior` will hold, with the same two leading axes. By default, `draws`.
        """
        return draws

    def labels(self, data: Any) -> Mapping[str, list[str]]:
        """Name the entries of stored vectors, so that a summary shows `x[load]` and not `x[0]`.

        Parameters
        ----------
        data
            The data of the fit.

        Returns
        -------
        Mapping
            By the name of a vector, a label for each of its entries. By default, it is empty.
        """
        return {}

    def conditions(self, draws: Draws) -> Mapping[str, NDArray[Any]]:
        """Mark the draws in which a quantity is meaningful, for those that are not always so.

        A change time, for example, means nothing in a draw with no change. The summary describes
        such a quantity by the marked draws alone, but diagnoses convergence from all of them.

        Parameters
        ----------
        draws
            The stored quantities after `tidy`, each of shape `(chains, draws, ...)`.

        Returns
        -------
        Mapping
            By the name of a quantity, a Boolean mask of shape `(chains, draws)`. By default, it is
            empty.
        """
        return {}

    def without_moments(self, data: Any, settings: Settings) -> list[str]:
        """List the scalars whose posterior mean or variance is infinite.

        The summary gives their quantiles, but no mean, standard deviation or Monte Carlo error.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.

        Returns
        -------
        list of str
            Names as the summary shows them, such as `"variance"` or `"shape[3]"`. By default, none.
        """
        return []

    def advice(self, data: Any, settings: Settings) -> str:
        """Suggest an alternative, if these data are known to make a fit slow or fail to converge.

        The advice is logged before the run starts, and repeated in the verdict of a run that does
        not converge.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.

        Returns
        -------
        str
            A few sentences. By default `""`, for no advice.
        """
        return ""


class Prediction:
    """The methods of a model that forecasts, residual checks and predictive scores rely on."""

    name: str

    def future(self, data: Any, settings: Settings, chosen: Subsample) -> PosteriorPredictive:
        """Build the posterior predictive distribution of the failures after observation ends.

        `cpjax.Fit.forecast` uses it, and so do the one-step-ahead scores of `cpjax.compare`.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        chosen
            A subsample of the posterior: each stored quantity, of shape `(draws, ...)`.

        Returns
        -------
        PosteriorPredictive
            The process that each of those draws implies, in the time unit of the data.

        Raises
        ------
        InputError
            If the model cannot forecast, which is the default.
        """
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def hazards(self, data: Any, settings: Settings, chosen: Subsample) -> Hazards:
        """Build a unit's hazard and cumulative hazard as functions of its age, for lifetime data.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        chosen
            A subsample of the posterior: each stored quantity, of shape `(draws, ...)`.

        Returns
        -------
        Hazards
            `ages -> (hazard, cumulative hazard)`, each of shape `(draws, len(ages))`, in the time
            unit of the data.

        Raises
        ------
        InputError
            If the model has no hazard, which is the default.
        """
        raise InputError(f"The model {self.name!r} cannot forecast.")

    def row_hazards(self, data: Any, settings: Settings, chosen: Subsample) -> Hazards:
        """Build the hazard and cumulative hazard of each row of lifetime data, at its covariates.

        Only a model with covariates needs to override this.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        chosen
            A subsample of the posterior: each stored quantity, of shape `(draws, ...)`.

        Returns
        -------
        Hazards
            `ages -> (hazard, cumulative hazard)`, where `ages` has an entry for each row of the
            data, and each result has the shape `(draws, rows)`. By default, `hazards`.
        """
        return self.hazards(data, settings, chosen)

    def pointwise_log_likelihood(
        self, data: Any, settings: Settings, chosen: Subsample
    ) -> NDArray[Any]:
        """Compute the log likelihood of each observation in each draw, as ArviZ's LOO needs it.

        The observations must be independent given the parameters. For lifetimes, the default
        derives a term for each unit from `row_hazards`.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        chosen
            Draws from the posterior: each stored quantity, of shape `(draws, ...)`.

        Returns
        -------
        ndarray
            The terms, of shape `(draws, observations)`.

        Raises
        ------
        InputError
            If the likelihood does not factorise so. That is the default for all but lifetimes.
        """
        if not isinstance(data, Lifetimes):
            raise InputError(
                f"The model {self.name!r} has no pointwise log likelihood: each failure depends on "
                "those before it. cpjax.compare scores such models one step ahead."
            )
        terms = row_log_likelihoods(data, self.row_hazards(data, settings, chosen))
        return np.repeat(terms, data.count.astype(int), axis=1)

    def residuals(self, data: Any, settings: Settings, chosen: Subsample) -> NDArray[Any]:
        r"""Compute the time-rescaling residuals, by which a fit is checked against its data.

        The residual of the gap between the failures at $t_{i-1}$ and $t_i$ is the integral of the
        conditional intensity $\lambda$ over it:

        $$
        r_i = \int_{t_{i-1}}^{t_i} \lambda(t) \, dt.
        $$

        If the model is right, the residuals are independent unit exponentials.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        chosen
            A subsample of the posterior: each stored quantity, of shape `(draws, ...)`.

        Returns
        -------
        ndarray
            The residuals, of shape `(draws, failures + 1)`. The last column covers the time after
            the last failure, and so is censored. For failures that are counted by period, the other
            columns hold a residual with the same distribution for each observed period.

        Raises
        ------
        InputError
            If the model has no residuals, which is the default.
        """
        raise InputError(f"The model {self.name!r} has no residuals.")

    def settings_until(self, data: Any, settings: Settings, end: float) -> Settings:
        """Adapt the settings to a refit on the data up to some time, for one-step-ahead scores.

        Override this if a setting holds times that must lie within the observation window.

        Parameters
        ----------
        data, settings
            The whole data, and every setting of the fit to them.
        end
            The end of the shortened window, in the time unit of the data.

        Returns
        -------
        Settings
            Every setting of the refit. By default, `settings`.
        """
        return settings


class Integration:
    """The methods of a model that compute the evidence and posterior probabilities without MCMC.

    Attributes
    ----------
    tempering_kernel
        The name of the kernel with which sequential Monte Carlo estimates the evidence, or None for
        the default kernel. It must respect `target.likelihood_weight`.
    """

    name: str
    tempering_kernel: str | None = None

    def quadrature(self, target: Any) -> Quadrature:
        """Compute the evidence and the posterior of the number of changes by numerical integration.

        This is what `cpjax.quadrature` calls. Of the built-in models, only `segments` has it.

        Parameters
        ----------
        target
            A posterior from `target`.

        Returns
        -------
        Quadrature
            The probability of each number of changes, the log evidence, and an estimate of their
            error.

        Raises
        ------
        InputError
            If the model has no quadrature, which is the default.
        """
        raise InputError(f"The model {self.name!r} has no quadrature.")

    def known_probabilities(self, target: Any) -> dict[tuple[str, float], tuple[float, float]]:
        """Compute posterior probabilities without MCMC, as a reference for a kernel's draws.

        `cpjax.checks.check` compares the draws with these when it is given data.

        Parameters
        ----------
        target
            A posterior from `target`.

        Returns
        -------
        dict
            `{(name, value): (probability, error)}`, for the probability that the monitored scalar
            `name` is at most `value`. The error is used as a standard error. By default, it is
            empty.
        """
        return {}

    def evidence(self, data: Any, settings: Settings) -> Evidence | None:
        """Compute the marginal likelihood, if the model has a method of its own for that.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.

        Returns
        -------
        Evidence or None
            The log marginal likelihood and its error. To be comparable between models, it must be a
            density in the time unit of the data. By default None, which makes `cpjax.evidence` use
            sequential Monte Carlo.
        """
        return None


class Observed(NamedTuple):
    """Simulated observations, in the form that `Data.with_observed` takes."""

    times: NDArray[Any]
    columns: dict[str, NDArray[Any]]


class Simulation:
    """The methods of a model with which `cpjax.simulate` draws a data set from the prior."""

    name: str

    def limit(self, settings: Settings) -> float:
        """Give the largest number of failures that the model can fit with these settings.

        `cpjax.simulate` uses it to bound the padded lengths that it tries.

        Parameters
        ----------
        settings
            Every setting of the model.

        Returns
        -------
        float
            The number of failures. By default, infinity.
        """
        return math.inf

    def window(self, end: float, given: Settings) -> Data | None:
        """Make the placeholder data in which to simulate, if they are not failures.

        Parameters
        ----------
        end, given
            The end of observation, and the settings that `cpjax.simulate` was given.

        Returns
        -------
        Data or None
            Data from which default priors can take their scale. None, the default, means failures.
        """
        return None

    def blank(self, window: Any, settings: Settings, capacity: int) -> Target:
        """Build a template target with no failures yet, for `cpjax.simulate` to fill.

        `cpjax.simulate` calls the template's `sample_prior` and `simulate`, and passes the result
        to `simulated`. If the data overflow their padding, it tries again with a larger capacity.

        Parameters
        ----------
        window
            Data with no failures, which give the observation window: an empty `cpjax.Events`, or
            `cpjax.Lifetimes` in which every unit is censored.
        settings
            Every setting of the model.
        capacity
            The padded length of the data, and so roughly the most failures that can be simulated.

        Returns
        -------
        Target
            The template, with the prior that `settings` describe.

        Raises
        ------
        InputError
            If the model cannot simulate a data set, which is the default.
        """
        raise InputError(f"The model {self.name!r} cannot simulate a data set.")

    def simulated(
        self, target: Any, truth: Draws
    ) -> tuple[NDArray[Any] | Counts | Observed, Draws]:
        """Read the simulated data out of a target. A model that overrides `blank` needs this too.

        Parameters
        ----------
        target
            A template from `blank`, after its `simulate` has filled it with data.
        truth
            What the target's `observe` gives for the true parameters, with no chain or draw axis.

        Returns
        -------
        failures : ndarray or Counts
            The failure times, without padding and in the user's time unit, or the counts by period.
            For lifetimes there is a time for each unit, which is infinite if the unit was censored.
        truth : Draws
            The true values, with any others that the simulation drew, such as times of
            interventions.
        """
        raise NotImplementedError
