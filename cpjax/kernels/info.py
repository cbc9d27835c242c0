"""What a kernel reports of a step: the counts of its moves, and any other statistics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class MoveInfo(NamedTuple):
    """The counts of a move's proposals, acceptances and faults, as a kernel's step reports them.

    It is a pytree. Each count is a scalar, or an array for a move that makes several proposals at
    once. Counts add up over steps, and over moves that have the same name.

    Attributes
    ----------
    proposed
        The number of proposals.
    accepted
        The number that were accepted. For NUTS it is a sum of mean acceptance probabilities.
    nan
        The number that were rejected because the acceptance ratio was NaN, which points to a fault.
    broken
        The number of jumps that were rejected because their reverse did not undo them, which also
        points to a fault.
    divergent
        The number of divergent trajectories, for a move such as HMC.

    Examples
    --------
    >>> from cpjax.kernels import MoveInfo
    >>> counts = MoveInfo(proposed=10, accepted=4)
    >>> counts.accepted / counts.proposed
    0.4
    >>> int(counts.only_if(False).proposed)
    0
    """

    proposed: Any
    accepted: Any
    nan: Any = 0
    broken: Any = 0
    divergent: Any = 0

    def only_if(self, condition: ArrayLike) -> "MoveInfo":
        """Zero the counts unless a condition holds, as for a move that was computed but not chosen.

        Parameters
        ----------
        condition
            A Boolean, which may be traced, or a Boolean array that broadcasts with the counts.

        Returns
        -------
        MoveInfo
            The counts where `condition` holds, and 0 elsewhere.
        """
        return jax.tree.map(lambda count: jnp.where(condition, count, 0), self)


Info = dict[str, Any]
"""What a step reports, by name: a `MoveInfo` for each move, and an array for each other statistic.

Over several steps the counts add up, and a statistic keeps its latest value. A statistic is NaN
until its kernel has run.
"""


def moves_of(info: Info) -> dict[str, MoveInfo]:
    """Select the entries of an info that are a `MoveInfo`."""
    return {name: each for name, each in info.items() if isinstance(each, MoveInfo)}


def statistics_of(info: Info) -> dict[str, Array]:
    """Select the entries of an info that are statistics, and not a `MoveInfo`."""
    return {name: each for name, each in info.items() if not isinstance(each, MoveInfo)}


def only_if(info: Info, condition: ArrayLike) -> Info:
    """Return `info` if `condition` holds, and otherwise counts of 0 and statistics of NaN."""
    return {
        name: each.only_if(condition)
        if isinstance(each, MoveInfo)
        else jnp.where(condition, each, jnp.nan)
        for name, each in info.items()
    }


def zero_info(shapes: Info) -> Info:
    """Make an info with counts of 0 and statistics of NaN, in the shapes of `shapes`."""
    unset = {name: jnp.full(like.shape, jnp.nan) for name, like in statistics_of(shapes).items()}
    return jax.tree.map(jnp.zeros_like, moves_of(shapes)) | unset


def add_info(first: Info, second: Info) -> Info:
    """Combine the infos of two successive steps: add the counts, and keep the latest statistics."""
    shared = {name: _add(first[name], second[name]) for name in first if name in second}
    return first | second | shared


def _add(first: Any, second: Any) -> Any:
    if not isinstance(first, MoveInfo):
        return jnp.where(jnp.isnan(second), first, second)
    return jax.tree.map(jnp.add, first, second)
