"""A user's own prior on the number of changes and on the lengths of the segments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.numerics.arrays import is_traced, namespace
from cpjax.numerics.edits import watch
from cpjax.prototypes import is_reference, load_reference


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangePrior:
    r"""Your own weights on the number of changes, on the lengths of the segments, or on both.

    Pass one as `change_prior=` to the model `segments`, in place of `count_prior` and
    `mean_changes`. Write $f$ for the exponential of `log_length`. With lengths alone, a partition
    whose segments have the lengths $l_0, \dots, l_k$ has the prior

    $$
    p(k, l) \propto f(l_0) \, f(l_1) \cdots f(l_k),
    $$

    which also decides the prior on $k$. If `count` is given, that is the prior on $k$, and the
    product only says where the changes fall, given their number.

    Parameters
    ----------
    count
        The weights of 0, 1, 2, ... changes, which need not add up to 1. The last sets the default
        `max_changes`.
    log_length
        `length -> scalar`, the log weight of one segment, written with `jax.numpy`. The length is
        in the data's unit. If changes fall only at boundaries, as for counts and measurements, the
        weight is like a probability, and otherwise it is like a density. None keeps the default
        prior on the times.
    log_last_length
        The same for the last segment, if that differs. The end of the window cuts that one short,
        so a renewal process gives it the probability of being at least so long.
    name
        What summaries and fit files call the prior.

    Raises
    ------
    InputError
        If there are no weights, or those in `count` are not numbers of 0 or more.

    Examples
    --------
    >>> import numpy as np
    >>> import cpjax
    >>> from jax.scipy import stats
    >>> from cpjax.partition import ChangePrior
    >>> lasting = ChangePrior(log_length=lambda length: stats.nbinom.logpmf(length - 1, 4, 0.2))
    >>> target = cpjax.posterior("segments", cpjax.Counts([3] * 40), change_prior=lasting)
    >>> int(np.asarray(target.changes.log_p_changes).argmax())  # the prior's likeliest count
    1
    """

    count: Any = None
    log_length: Callable[[Array], Array] | None = None
    log_last_length: Callable[[Array], Array] | None = None
    name: str = "own"

    def __post_init__(self) -> None:
        if self.log_length is None and (self.count is None or self.log_last_length is not None):
            raise InputError("A ChangePrior needs a count, a log_length, or both.")
        for name in ("log_length", "log_last_length"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise InputError(f"The {name} of a ChangePrior must be a function of the length.")
        if self.count is not None:
            object.__setattr__(self, "count", _checked_weights(self.count))

    @property
    def length_weights(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
        """The functions for a segment and for the last one, or None for the default."""
        return self.log_length and (self.log_length, self.log_last_length or self.log_length)

    def log_count_odds(self, size: int) -> ArrayLike:
        """Take the logs of the weights in `count`.

        Parameters
        ----------
        size
            How many to return. Counts that were not given have no weight.

        Returns
        -------
        ArrayLike
            Shape `(size,)`.
        """
        xp = namespace(self.count)
        weights = xp.pad(xp.asarray(self.count)[:size], (0, max(size - len(self.count), 0)))
        return xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1.0)), -np.inf)


def _checked_weights(count: Any) -> Any:
    if is_traced(count):
        return jax.numpy.asarray(count)
    weights = np.asarray(count)
    is_vector = weights.ndim == 1 and weights.dtype.kind in "iuf"
    if not (is_vector and np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise InputError(
            "The weights of 0, 1, 2, ... changes must be a list of numbers that are 0 or more, "
            f"and not all 0, unlike {count!r}."
        )
    return tuple(weights.astype(float).tolist())


def check_change_prior(name: str, value: Any) -> Any:
    """Validate the setting `change_prior`: an object, ``file.py:name``, or the counts' weights.

    Weights on the count alone are kept as plain numbers, so that a stored fit needs no code.
    """
    found = watch(load_reference(value)) if is_reference(value) else value
    if isinstance(found, str):
        raise InputError(f"{name} must be a ChangePrior, or weights such as 4,2,1, not {value!r}.")
    prior = found if isinstance(found, ChangePrior) else ChangePrior(count=found)
    return prior.count if prior.log_length is None else prior
