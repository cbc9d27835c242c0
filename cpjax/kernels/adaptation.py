"""Adaptation of step sizes during warm-up, from the acceptance rate pooled over all chains."""

from collections.abc import Callable, Mapping

import jax.scipy.special
import numpy as np
from scipy import special

from cpjax.errors import InputError, unknown
from cpjax.kernels.base import Tuning, WarmupWindow
from cpjax.numerics.arrays import namespace

# The limit on one window's correction. A window that accepts nothing or everything tells only the
# direction, so a higher limit would overshoot. A lower one would mend a bad first value slowly.
_MAX_FACTOR = 10.0
# The exponent of the correction. It is below 1 because a gradient sampler's acceptance rate falls
# faster with the step size than a random walk's, so that the full correction would overshoot.
_GAIN = 0.7


def adapt_step_sizes(acceptance: Mapping[str, float]) -> Callable[[Tuning, WarmupWindow], Tuning]:
    r"""Make an `adapt` function that tunes each named move's step size to an acceptance rate.

    The step size of a move is the tuning value with the move's name. A random walk with the step
    size $\epsilon$ on a normal density accepts about $2 \Phi(-c \epsilon)$ of its proposals, where
    $\Phi$ is the normal distribution function and $c$ a constant. So if all chains together accept
    the fraction $a$ in warm-up window $n$ of $N$, and the target rate is $a^*$, the update is

    $$
    \epsilon \leftarrow \epsilon \left(\frac{\Phi^{-1}(a^* / 2)}{\Phi^{-1}(a / 2)}\right)^\gamma,
    \qquad \gamma = \frac{0.7}{\max(n - \lfloor N / 2 \rfloor, 1)}.
    $$

    The ratio is clipped to lie between 0.1 and 10, and $a$ includes one extra proposal at the
    target rate. The falling exponent averages the corrections over the second half of warm-up.

    Parameters
    ----------
    acceptance
        The target acceptance rate of each move, by name. If one chain's counts for a move have the
        shape of its step size, each entry is tuned separately. Otherwise the counts are pooled, and
        all entries change by the same factor.

    Returns
    -------
    Callable[[Tuning, WarmupWindow], Tuning]
        A function `(tuning, window) -> tuning` for the `adapt` of a `KernelBuilder`. It leaves
        other tuning values as they are.

    Raises
    ------
    InputError
        If a rate is not strictly between 0 and 1. The returned function raises it for a name that
        is not both a move and a tuning value.

    Examples
    --------
    Two chains accepted 60% of their proposals, so the step size grows.

    >>> import numpy as np
    >>> from cpjax.kernels import MoveInfo, WarmupWindow, adapt_step_sizes
    >>> adapt = adapt_step_sizes({"walk": 0.3})
    >>> counts = MoveInfo(proposed=np.array([100, 100]), accepted=np.array([55, 65]))
    >>> tuning = adapt({"walk": 1.0}, WarmupWindow(1, 25, {"walk": counts}))
    >>> round(float(tuning["walk"]), 1)
    1.6

    References
    ----------
    Roberts, Gelman and Gilks (1997), for the acceptance rate of a random walk.
    """
    if not all(0 < target_rate < 1 for target_rate in acceptance.values()):
        raise InputError(f"Acceptance rates must lie between 0 and 1, unlike {dict(acceptance)}.")

    def adapt(tuning: Tuning, window: WarmupWindow) -> Tuning:
        xp = namespace(window.number)
        ndtri = special.ndtri if xp is np else jax.scipy.special.ndtri
        gain = _GAIN / xp.maximum(window.number - window.total // 2, 1)
        adapted = dict(tuning)
        for name, target_rate in acceptance.items():
            for kind, names in (("tuning value", tuning), ("move", window.moves)):
                if name not in names:
                    raise unknown(kind, name, names)
            counts = xp.array(window.moves[name][:2], float)
            is_elementwise = counts.shape[2:] == np.shape(tuning[name])
            proposed, accepted = (
                counts.sum(axis=1) if is_elementwise else counts.reshape(2, -1).sum(1)
            )
            # A pseudo-count of one proposal at the target rate keeps the factor finite.
            factor = ndtri(target_rate / 2) / ndtri((accepted + target_rate) / (proposed + 1) / 2)
            adapted[name] = tuning[name] * xp.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR) ** gain
        return adapted

    return adapt
