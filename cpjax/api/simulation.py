"""Data sets drawn from a model."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cpjax.data import Counts, Events, Lifetimes
from cpjax.errors import InputError
from cpjax.models import Model, Target, get_model
from cpjax.numerics.random import subkey
from cpjax.settings import positive, random_seed, whole_number

_CAPACITIES = (256, 4096, 65536)


@jax.jit
def _draw(blank: Target, seed: Array) -> tuple[Target, dict[str, Array], Array]:
    key = jax.random.key(seed, impl="threefry2x32")
    truth = blank.sample_prior(subkey(key, 0))
    target, fits = blank.simulate(subkey(key, 1), truth)
    return target, target.observe(truth), fits


def simulate(
    model: str | Model,
    *,
    end: float,
    units: int | None = None,
    covariates: Any = None,
    prior: str = "default",
    seed: int = 0,
    **settings: Any,
) -> tuple[Any, dict[str, Any]]:
    """Draw parameters from a model's prior, and failures over (0, end] given them.

    The default prior expects about one failure, so give a `rate_prior`. For lifetimes, give the
    number of `units`, which are censored at `end`, any `covariates`, and priors on the rates.
    ``likelihood="negative_binomial"`` gives counts, in periods of the length `resolution`.

    Returns
    -------
    The data, and the true values of the quantities that a fit stores.

    Examples
    --------
    >>> events, truth = simulate("dynamic", end=500, rate_prior=(100, 1), intervention_rate=0.01)
    >>> len(truth["shape"]) - len(truth["interventions"])
    1
    """
    model, end = get_model(model), positive("end", end)
    window: Any = Events([], end=end)
    if units is not None or covariates is not None or Events.kind not in model.data_kinds:
        units = whole_number(1, 10**7)("units", units)
        window = Lifetimes(np.full(units, end), np.zeros(units), covariates=covariates)
    window.is_blank = True
    seed = random_seed("seed", seed)
    with jax.enable_x64(True):
        resolved = model.settings(window, prior, **settings)
        capacities = [size for size in _CAPACITIES if size <= 5 * model.limit(resolved)]
        for capacity in capacities:  # the same seed gives the same start to a longer series
            target, truth, fits = _draw(model.blank(window, resolved, capacity), np.int64(seed))
            if fits:
                break
        else:
            raise InputError(
                f"These parameters give over {capacities[-1]:,} failures or interventions, or data "
                "that the settings rule out. Choose a prior that expects fewer, or an earlier end."
            )
        times, truth = model.simulated(target, jax.tree.map(np.asarray, truth))
    unpadded = {
        name: value[~np.isnan(value)] if value.ndim == 1 else value if value.ndim else value.item()
        for name, value in truth.items()
    }
    if isinstance(times, Counts):
        return times, unpadded
    if np.any(times <= 0):
        raise InputError("A shape near 0 put a failure too close to time 0. Narrow the prior.")
    if units is None:
        return Events(np.minimum(times, end), end), unpadded
    return Lifetimes(np.minimum(times, end), np.isfinite(times), covariates=covariates), unpadded
