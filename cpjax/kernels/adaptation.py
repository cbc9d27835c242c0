"""Step sizes from the acceptance of all chains during warm-up."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtri

from cpjax.errors import InputError, unknown
from cpjax.kernels.base import Tuning, WarmupWindow

_MAX_FACTOR = 10.0
_GAIN = 0.7  # below 1, because a gradient sampler's acceptance falls faster than a random walk's


def adapt_step_sizes(acceptance: Mapping[str, float]) -> Callable[[Tuning, WarmupWindow], Tuning]:
    """The `adapt` of a `KernelBuilder` that steers each named move to an acceptance rate.

    The step size of a move is the tuning value of the same name. If the move's counts have the
    shape of its step sizes, each is steered by itself. A random walk on a normal density accepts
    about ``2 Phi(-c step)`` of the time (Roberts, Gelman and Gilks 1997), which gives the
    correction; over the second half of warm-up, the corrections are averaged.

    Examples
    --------
    >>> from cpjax.kernels import KernelBuilder, random_walk
    >>> builder = KernelBuilder(
    ...     lambda target, _, tuning: random_walk(target.logdensity, tuning["walk"]),
    ...     tuning={"walk": 1.0},
    ...     adapt=adapt_step_sizes({"walk": 0.3}),
    ... )
    """
    if not all(0 < wanted < 1 for wanted in acceptance.values()):
        raise InputError(f"Acceptance rates must lie between 0 and 1, unlike {dict(acceptance)}.")

    def adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
        gain = _GAIN / max(window.number - window.total // 2, 1)
        adapted = dict(tuning)
        for name, wanted in acceptance.items():
            for kind, names in (("tuning value", tuning), ("move", window.moves)):
                if name not in names:
                    raise unknown(kind, name, names)
            counts = np.array(window.moves[name][:2], float)
            is_apart = counts.shape[2:] == np.shape(tuning[name])
            proposed, accepted = counts.sum(axis=1) if is_apart else counts.reshape(2, -1).sum(1)
            # One imagined proposal at the wanted rate keeps the ratio finite.
            factor = ndtri(wanted / 2) / ndtri((accepted + wanted) / (proposed + 1) / 2)
            adapted[name] = tuning[name] * np.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR) ** gain
        return adapted

    return adapt
