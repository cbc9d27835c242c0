"""Errors and warnings for tied failure times.

A very short segment around a tie has a very high likelihood. That can make the posterior improper,
or give it narrow spikes that are slow to sample and that pass for changes.
"""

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
from cpjax.numerics.arrays import is_traced
from cpjax.numerics.padding import SERIES_LENGTHS, padded_length
from cpjax.partition.likelihoods.poisson import grouping
from cpjax.priors import GammaPrior
from cpjax.report.ties import shortest_segment, tie_remedies, tied_failures
from cpjax.settings import Settings

# This many failures at one time draw a warning. Pairs are too common in rounded times to warn of.
_LIGHT_TIE = 3
# Under the default prior, about this many failures at one time get a segment of their own.
_HEAVY_TIE = 10
# The tails of an integrand over log beta are probed here: far enough out for their limiting
# behaviour to show, but not so far that the shape overflows or underflows.
_HIGH_LOG_SHAPE, _LOW_LOG_SHAPE = 20.0, -200.0


def _can_shrink_onto_ties(data: Data, settings: Settings) -> TypeGuard[Events | Fleet | Lifetimes]:
    """Whether the data are times, and no setting keeps a segment from shrinking onto a tie."""
    is_guarded = any(map(settings.get, ("min_length", "resolution", "inspections", "prior_only")))
    return isinstance(data, Events | Fleet | Lifetimes) and not is_guarded


def advice_on_ties(data: Data, settings: Settings) -> str:
    """Advise a `min_length` if a tie is so large that a segment would shrink onto it."""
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
    """Warn if the data have ties that could have been taken for changes."""
    if not _can_shrink_onto_ties(data, settings):
        return []
    if (max_tied := tied_failures(data)[1].max(initial=0)) < _LIGHT_TIE:
        return []
    return [
        f"Up to {max_tied:,.0f} failures share one time, which can pass for a very short segment. "
        f"Refit with {tie_remedies(data)}."
    ]


def refuse_unusable_ties(data: Events | Fleet, target: RateTarget) -> None:
    """Raise an error for ties that the likelihood cannot treat as exact times."""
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
    """Raise an error for ties around which a vanishing segment gains infinite posterior mass.

    Let a segment shrink onto m tied failures at t. Its two free ends and the prior of its length
    cancel three factors of the intensity. That leaves the integral of
    ``p(beta) g(t, beta)^(m - 3)`` over beta, which may diverge. At the end of the window only one
    end is free, and the power is m - 2.
    """
    if (
        is_traced(target)
        or target.changes.min_length > 0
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
    rescaled = (times[padded] - data.start) / target.time_scale
    diverges = np.asarray(_diverges(target.intensity, target.shape_prior, rescaled, powers[padded]))
    if diverges.any():
        worst = int(padded[np.argmax(diverges)])
        # The suggested minimum spans ten of the shortest gaps, to be clear of rounding, but is at
        # most a twentieth of the window, so that several changes still fit.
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
    """For each time, whether ``p(beta) g(t, beta)^power`` fails to fall in a tail of log beta."""

    def integrand(log_shape: float) -> Array:
        shape = jnp.full_like(times, np.exp(log_shape))
        log_prior = prior.logdensity(jnp.asarray(log_shape))
        return log_prior + powers * intensity.log_intensity(times, shape)

    in_upper_tail = integrand(_HIGH_LOG_SHAPE + 1) >= integrand(_HIGH_LOG_SHAPE)
    return in_upper_tail | (integrand(_LOW_LOG_SHAPE - 1) >= integrand(_LOW_LOG_SHAPE))
