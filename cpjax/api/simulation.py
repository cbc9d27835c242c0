"""Simulation of data sets from a model's prior predictive distribution."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from cpjax.data import Counts, Events, Lifetimes
from cpjax.data.base import Data
from cpjax.errors import InputError
from cpjax.models import Model, Target, get_model
from cpjax.models.capabilities import Observed
from cpjax.numerics.random import subkey
from cpjax.settings import positive, random_seed, whole_number

# Simulation fills a padded array, and tries these lengths in turn until the data fit. Each length
# compiles its own program, so there are few of them.
_CAPACITIES = (256, 4096, 65536)
# A padded length may exceed the most failures that a model accepts by this factor, since the
# lengths are far apart. Longer ones would only simulate series that it cannot fit.
_MAX_PADDING_FACTOR = 5
# This refuses a mistaken number of units before it exhausts the memory.
_MAX_UNITS = 10**7


@jax.jit
def _draw(template: Target, seed: Array) -> tuple[Target, dict[str, Array], Array]:
    """Draw parameters and then data into a target that has none.

    Return the filled target, the true values of its stored quantities, and whether the data fit its
    padded length and its settings.
    """
    key = jax.random.key(seed, impl="threefry2x32")
    truth = template.sample_prior(subkey(key, 0))
    target, is_valid = template.simulate(subkey(key, 1), truth)
    return target, target.observe(truth), is_valid


def _unpadded(value: Any) -> Any:
    """A scalar as a Python number, or an array without the rows that are wholly NaN."""
    if not value.ndim:
        return value.item()
    return value[~np.isnan(value).all(axis=tuple(range(1, value.ndim)))]


def _window(
    model: Model, end: Any, like: Any, units: Any, covariates: Any, settings: dict[str, Any]
) -> Any:
    """The data that give the window of a simulation, and in which its default priors are set."""
    if like is not None:
        if any(each is not None for each in (end, units, covariates)):
            raise InputError("Give like alone, with no end, units or covariates.")
        return like
    end = positive("end", end)
    if (window := model.window(end, settings)) is not None:
        if units is not None or covariates is not None:
            raise InputError("units and covariates are for lifetimes. Give other data as like=.")
        return window
    window = Events([], end=end)
    if units is not None or covariates is not None or Events.kind not in model.data_kinds:
        units = whole_number(1, _MAX_UNITS)("units", units)
        window = Lifetimes(np.full(units, end), np.zeros(units), covariates=covariates)
    window.is_blank = True
    return window


def simulate(
    model: str | Model,
    *,
    end: float | None = None,
    like: Data | None = None,
    units: int | None = None,
    covariates: Mapping[str, Any] | None = None,
    prior: str = "default",
    seed: int = 0,
    **settings: Any,
) -> tuple[Any, dict[str, Any]]:
    """Simulate a data set: draw parameters from a model's prior, and then data given them.

    A default prior normally takes its scale from the data. With no data it expects only about one
    failure, so give a `rate_prior` or the model's other priors on rates.

    Parameters
    ----------
    model
        A sampled model, named as for `fit`.
    end
        The end of observation. Failures are simulated over ``(0, end]``, and lifetimes are censored
        at `end`. Measurements and batches are at the times 1 to `end`, with default priors that
        suit values of about 1.
    like
        In place of `end`, for a likelihood of `segments` that has no intensity: a data set whose
        times, trials and covariates to keep. Default priors take their scale from it.
    units
        The number of units whose lifetimes to simulate. None simulates the repeated failures of one
        system, and is an error for a model that takes only lifetimes.
    covariates
        For lifetimes, an array of shape ``(units,)`` under the name of each covariate. None means
        that there are no covariates.
    prior
        The set of default settings, ``"default"`` or ``"published"``, as for `fit`.
    seed
        The random seed.
    **settings
        The model's settings, which override those of `prior`. With
        ``likelihood="negative_binomial"`` the data are counts, in periods of length ``resolution``.

    Returns
    -------
    data : Data
        The simulated observations.
    truth : dict
        The true value of each quantity that a fit stores. Scalars are Python numbers, and vectors
        have their padding removed.

    Raises
    ------
    InputError
        If the model cannot simulate, or the parameters drawn give too many failures or data that
        the settings rule out.

    Examples
    --------
    In this model the shape changes at each intervention, so there is one more shape than there are
    interventions.

    >>> import cpjax
    >>> events, truth = cpjax.simulate(
    ...     "dynamic", end=500, rate_prior=(100, 1), intervention_rate=0.01
    ... )
    >>> events.kind, float(events.end)
    ('events', 500.0)
    >>> len(truth["shape"]) - len(truth["interventions"])
    1
    """
    model = get_model(model)
    window = _window(model, end, like, units, covariates, settings)
    seed = random_seed("seed", seed)
    with jax.enable_x64(True):
        resolved = model.settings(window, prior, **settings)
        capacities = [
            size for size in _CAPACITIES if size <= _MAX_PADDING_FACTOR * model.limit(resolved)
        ]
        # With the same seed, a longer series starts as the shorter one did, so retrying adds no
        # bias.
        for capacity in capacities:
            target, truth, is_valid = _draw(model.blank(window, resolved, capacity), np.int64(seed))
            if is_valid:
                break
        else:
            raise InputError(
                f"These parameters give over {capacities[-1]:,} failures or interventions, or data "
                "that the settings rule out. Choose a prior that expects fewer, or an earlier end."
            )
        times, truth = model.simulated(target, jax.tree.map(np.asarray, truth))
    unpadded = {name: _unpadded(value) for name, value in truth.items()}
    if isinstance(times, Observed):
        return window.with_observed(*times), unpadded
    if like is not None:
        raise InputError("like is for a likelihood with no intensity. For failures, give end.")
    if isinstance(times, Counts):
        return times, unpadded
    if np.any(times <= 0):
        raise InputError("A shape near 0 put a failure too close to time 0. Narrow the prior.")
    if units is None:
        return Events(np.minimum(times, window.end), window.end), unpadded
    return Lifetimes(
        np.minimum(times, window.end), np.isfinite(times), covariates=covariates
    ), unpadded
