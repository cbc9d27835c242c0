"""Studies of many fits: in batches, resumable, on one machine or a cluster. See docs/sweeps.md."""

from cpjax.sweeps.cells import Cell, grid
from cpjax.sweeps.folder import load
from cpjax.sweeps.script import script_parser
from cpjax.sweeps.study import run

__all__ = ["Cell", "grid", "load", "run", "script_parser"]
