"""Checks that give a clear error if a likelihood's priors are malformed, or it rules data out."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.data.base import Data
from cpjax.errors import InputError, unknown
from cpjax.likelihoods.point_process import Cut
from cpjax.numerics.arrays import is_traced
from cpjax.numerics.random import subkey
from cpjax.partition.coordinates import sample_priors
from cpjax.partition.likelihood import SegmentLikelihood
from cpjax.partition.series import Observation

# A fit uses these names for its own quantities and dimensions.
_RESERVED_NAMES = (
    "num_changes",
    "log_likelihood",
    "log_prior",
    "change_times",
    "chain",
    "draw",
    "change",
    "segment",
    "probe",
)
# With too few prior draws, a valid observation could be refused where the support depends on the
# parameters. Each draw costs a pass over the data.
_TRIAL_DRAWS = 64


def require_valid_priors(likelihood: SegmentLikelihood, own: Any, shared: Any) -> None:
    """Raise an `InputError` unless `own` and `shared` are dicts of priors under usable names."""
    subject = f"The likelihood {likelihood.name!r}"
    if not (isinstance(own, Mapping) and isinstance(shared, Mapping) and own):
        raise InputError(f"{subject} must give its priors as a dict, with one for each parameter.")
    taken = {*_RESERVED_NAMES, *(f"{name}_at" for name in own), *(own.keys() & shared.keys())}
    for name, prior in (*own.items(), *shared.items()):
        if not str(name).isidentifier() or name in taken:
            raise InputError(f"{subject} cannot call a parameter {name!r}. Choose another name.")
        if not all(hasattr(prior, method) for method in ("logdensity", "sample", "value")):
            raise InputError(
                f"{subject} needs a prior from cpjax.priors for {name!r}, not {prior!r}."
            )
        if not is_traced(prior) and not all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(prior)
        ):
            raise InputError(f"{subject} gives {name!r} a prior that is not finite: {prior!r}.")
    level = {likelihood.level} - {None, *getattr(likelihood, "stored", ())}
    for name in (*likelihood.conjugate, *level):
        if name not in own:
            raise unknown(f"parameter of a segment in {likelihood.name!r}:", name, own)


@jax.jit
def _is_possible(target: Any) -> Array:
    """Return whether each observation has a finite log likelihood at any of some prior draws."""
    series, likelihood = target.series, target.likelihood

    def at_draw(number: Array) -> Array:
        key = subkey(jax.random.key(0), number)
        drawn = sample_priors(target.priors | target.shared_priors, key)
        values = target.values(drawn)

        def is_finite(index: Array, observation: Observation) -> Array:
            segment = series.between(Cut(jnp.zeros(()), index), Cut(series.end, index + 1))
            terms = [(likelihood.log_density, observation), (likelihood.log_likelihood, segment)]
            total = jnp.asarray(sum(term(values, part) for term, part in terms if term))
            if total.ndim:
                raise InputError(
                    f"The likelihood {likelihood.name!r} must return one number for an observation "
                    f"or a segment, not an array of shape {total.shape}."
                )
            return jnp.isfinite(total)

        return target.with_history(drawn).series.map(is_finite) > 0

    return lax.fori_loop(
        0, _TRIAL_DRAWS, lambda i, seen: seen | at_draw(i), jnp.isinf(series.times)
    )


def require_possible_data(target: Any, data: Data) -> None:
    """Raise an `InputError` that names the first observation that the `target` rules out."""
    if target.likelihood_weight == 0 or is_traced(target):
        return
    if (is_possible := np.asarray(_is_possible(target))).all():
        return
    row = int(np.argmin(is_possible))
    time = data.start + float(target.time_scale) * float(np.asarray(target.series.times)[row])
    columns = {name: np.asarray(x)[row] for name, x in target.series.columns.items()}
    shown = "".join(f", {name} {x:g}" for name, x in columns.items() if x.ndim == 0)
    raise InputError(
        f"Observation {row + 1} (time {data.show(time)}{shown}) has no finite log likelihood under "
        f"{target.likelihood.name!r}, at any of {_TRIAL_DRAWS} draws from the prior. Check that "
        "it lies where that likelihood allows."
    )
