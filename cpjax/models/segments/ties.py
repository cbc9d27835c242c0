"""Tied failures, which can leave no posterior, or one of spikes that is hard to sample."""

from functools import partial
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.data import Data, Events, Fleet, Lifetimes
from cpjax.errors import InputError
from cpjax.likelihoods.intensities import Intensity
from cpjax.models.segments.target import RateTarget, SegmentsTarget
from cpjax.numerics.padding import SERIES_LENGTHS, padded_length
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.priors import GammaPrior
from cpjax.report.ties import shortest_segment, tie_remedies, tied_failures
from cpjax.settings import Settings

_LIGHT_TIE = 3
_HEAVY_TIE = 10  # failures; under the default prior, about this many earn a segment of their own


def _can_shrink_onto_ties(data: Data, settings: Settings) -> TypeGuard[Events | Fleet | Lifetimes]:
    is_guarded = settings["min_length"] or settings.get("resolution") or settings["prior_only"]
    return isinstance(data, Events | Fleet | Lifetimes) and not is_guarded


def advice_on_ties(data: Data, settings: Settings) -> str:
    """The remedy for any tie so heavy that the posterior shrinks a segment onto it."""
    if not _can_shrink_onto_ties(data, settings):
        return ""
    times, tied = tied_failures(data)
    if tied.max(initial=0) < _HEAVY_TIE:
        return ""
    return (
        f"{tied.max():,.0f} failures share the time {data.show(times[np.argmax(tied)])}. Such "
        "ties can pass for very short segments, which are slow to sample and hide the trend. "
        f"Rule them out with --set min_length={shortest_segment(data)}."
    )


def tie_warning(data: Data, settings: Settings) -> list[str]:
    """A warning if ties could have been taken for changes."""
    if not _can_shrink_onto_ties(data, settings):
        return []
    if (most := tied_failures(data)[1].max(initial=0)) < _LIGHT_TIE:
        return []
    return [
        f"Up to {most:,.0f} failures share one time, which can pass for a very short segment. "
        f"Refit with {tie_remedies(data)}."
    ]


def refuse_unusable_ties(data: Events | Fleet, target: RateTarget) -> None:
    """Refuse ties that the likelihood cannot take as exact times."""
    if isinstance(target, SegmentsTarget):
        _refuse_improper_ties(data, target)
    elif grouping.is_coarse(data) and target.likelihood_weight > 0:
        raise InputError(
            f"{data.num_ties:,} of the {len(data):,} failures are tied, since the times are "
            f"rounded to about {data.precision:.3g}. That hides the short gaps which likelihood="
            f"{target.likelihood.name} rests on. Count the failures by period instead: --set "
            f"likelihood=negative_binomial --set resolution={grouping.round_length(data)}."
        )


def _refuse_improper_ties(data: Events | Fleet, target: SegmentsTarget) -> None:
    """Refuse ties around which a vanishing segment gains infinite posterior mass.

    Shrink a segment onto m tied events at t. Its two free ends and its length prior cancel three
    factors of the intensity, and leave the integral of ``p(beta) g(t, beta)^(m - 3)``. At the end
    of the window one end is fixed, and the power is m - 2. The integral may diverge.
    """
    if (
        target.changes.min_length > 0
        or not target.intensity.has_shape
        or target.likelihood_weight == 0
    ):
        return
    max_changes = np.flatnonzero(np.isfinite(target.changes.log_p_changes))[-1]
    times, multiplicity = np.unique(data.times, return_counts=True)
    free_ends = np.where(times == data.end, 1, 2)
    powers = np.where(free_ends <= max_changes, multiplicity - free_ends - 1, 0)
    suspects = np.flatnonzero(powers > 0)
    if not suspects.size:
        return
    padded = np.resize(suspects, padded_length(suspects.size, SERIES_LENGTHS))
    clock = (times[padded] - data.start) / target.time_scale
    diverges = np.asarray(_diverges(target.intensity, target.shape_prior, clock, powers[padded]))
    if diverges.any():
        worst = int(padded[np.argmax(diverges)])
        resolution = np.min(np.diff(np.append(data.start, times)))
        raise InputError(
            f"The {multiplicity[worst]} tied failures at {data.show(times[worst])} make the "
            "posterior improper: an ever shorter segment around them fits ever better. Set a "
            "minimum segment length, longer than the precision of the record; for example "
            f"--set min_length={min(10 * resolution, data.duration / 20):.3g}. If the times are "
            "rounded, it is better to say to what, as in --set resolution=1."
        )


@partial(jax.jit, static_argnums=0)
def _diverges(intensity: Intensity, prior: GammaPrior, times: Array, powers: Array) -> Array:
    """Whether the integrand fails to fall in either far tail of log beta."""

    def integrand(log_shape: float) -> Array:
        shape = jnp.full_like(times, np.exp(log_shape))
        log_prior = prior.logdensity(jnp.asarray(log_shape))
        return log_prior + powers * intensity.log_intensity(times, shape)

    return (integrand(21.0) >= integrand(20.0)) | (integrand(-201.0) >= integrand(-200.0))
