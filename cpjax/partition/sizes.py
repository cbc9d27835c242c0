"""How large a table is. Its shapes follow from the padded data and the cap, and from nothing else.

So a longer run has the same table, and like data sets share one compiled program.
"""

from bisect import bisect_left
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.partition.target import PartitionTarget

_TEST_SIZE = 65  # the checks' problems are no longer, and each of thousands has its own table
_SHORT = 257
_LENGTHS = (_SHORT, 4097, 65_537, 2**22)  # a series takes one more round past each of these
_CELLS_PER_CHANGE = 8


class GridConfig(NamedTuple):
    """The size of a table.

    Attributes
    ----------
    cells, subcells
        The cells that there is room for, and the subcells of each.
    rounds
        How many times the table is made, each time on a grid that suits the last.
    base_cells
        The cells that are used however few changes there are. Each change adds some.
    is_exact
        Whether the grid simply has a cell for each boundary at which a change may fall.
    """

    cells: int
    subcells: int
    rounds: int
    base_cells: int
    is_exact: bool = False

    def cells_for(self, num_changes: ArrayLike) -> Array:
        """The cells to use for an expected number of changes."""
        wanted = self.base_cells + _CELLS_PER_CHANGE * jnp.asarray(num_changes)
        return jnp.minimum(wanted, self.cells).astype(jnp.int32)


def grid_config(target: PartitionTarget, *, is_rough: bool = False) -> GridConfig:
    """The table that repays its cost in a default run, or in a far shorter one if it is rough."""
    size = len(target.knots)
    level = bisect_left(_LENGTHS, size)
    # The nodes of shared parameters close in on their posterior more slowly than the cells do.
    rounds = 3 + 2 * level if target.shared_names else 2 + level
    if size <= _SHORT and not target.changes.is_continuous and not (is_rough and target.free_names):
        return GridConfig(size - 1, 1, rounds if target.shared_names else 1, size, is_exact=True)
    if size <= _TEST_SIZE:
        return GridConfig(12, 4, rounds, 12)
    if size <= _SHORT:
        cells, subcells = (48, 8) if is_rough else (96, 16)
    else:
        cells, subcells = 64 + 5 * target.max_changes, 32
    is_closed_form = not (target.free_names or target.shared_names or target.likelihood.approximate)
    return GridConfig(cells, subcells, rounds, cells if is_closed_form else 16 if is_rough else 36)
