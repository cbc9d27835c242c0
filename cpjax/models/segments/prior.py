"""The prior on the number of changes, their places, and each segment's parameters."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from cpjax.data.times import show_count
from cpjax.errors import InputError
from cpjax.models.priors import GammaPrior
from cpjax.models.settings import Settings

EVEN_ODDS_MEAN = {"poisson": math.log(2), "geometric": 1.0}


class Prior(NamedTuple):
    """The prior, on the clock.

    Given k changes, each segment has the length `min_length` plus a Dirichlet(2, ..., 2) share of
    the remaining slack. With no minimum, that is the paper's even order statistics of 2k + 1
    uniforms. The density is ``(2k + 1)! slack^-(2k + 1) prod (length - min_length)``.

    Attributes
    ----------
    log_p_changes
        log p(k), for k from 0 to the size of the padding.
    log_count_weights
        log p(k) plus the log of the constant in the density above.
    rate, shape
        The priors of M and beta.
    """

    log_p_changes: Array | NDArray[np.floating]
    log_count_weights: Array | NDArray[np.floating]
    min_length: Array | float
    rate: GammaPrior
    shape: GammaPrior


def make_prior(settings: Settings, duration: float, room: float = math.inf) -> Prior:
    """The prior for a window of `duration` in the user's units, with `room` for so many changes."""
    fixed, min_length = settings["num_changes"], settings["min_length"]
    highest = settings["max_changes"] if fixed is None else fixed
    counts = np.arange(max(highest, 1) + 1)
    slack = duration - (counts + 1) * min_length
    is_allowed = (counts <= highest if fixed is None else counts == fixed) & (slack > 0)
    if is_allowed.any() and (fixed or 0) > room:
        raise InputError(
            f"The periods leave room for at most {max(room, 0):g} changes, not {fixed}."
        )
    is_allowed &= counts <= room
    if not is_allowed.any():
        needed = (fixed or 0) + 1
        raise InputError(
            f"min_length={min_length:g} is too long: {show_count(needed, 'segment')} of more "
            f"than that cannot fit in a window of {duration:g}."
        )

    log_p = np.where(is_allowed, _log_count_odds(settings, counts), -np.inf)
    if settings["mean_changes"] is None and is_allowed[0] and is_allowed[1]:
        log_p[0] = logsumexp(log_p[1:])  # even odds, however few counts are allowed
    log_p -= logsumexp(log_p)
    log_slack = np.log(np.where(is_allowed, slack, 1.0) / settings["time_scale"])
    return Prior(
        log_p,
        log_p + gammaln(2 * counts + 2) - (2 * counts + 1) * log_slack,
        min_length / settings["time_scale"],
        GammaPrior.of(*settings["rate_prior"]),
        GammaPrior.of(*settings["shape_prior"]),
    )


def _log_count_odds(settings: Settings, counts: NDArray[np.int64]) -> NDArray[np.floating]:
    mean = settings["mean_changes"] or EVEN_ODDS_MEAN[settings["count_prior"]]
    if settings["count_prior"] == "geometric":
        return counts * math.log(mean / (1 + mean))
    return counts * math.log(mean) - gammaln(counts + 1)
