"""The look that all figures share, and how they are written."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpjax.files import PathLike, atomic_path

BLUE, ORANGE, INK = "#2a6fb0", "#d9730d", "#222222"

_LETTERS_PER_INCH, _HANDLE_WIDTH = 17, 7  # in letters of a legend
_ROW_HEIGHT = 12  # points


def new_figure(width: float, height: float, *, in_pyplot: bool = False) -> Figure:
    """An empty figure. One that is only saved stays out of pyplot, and so needs no display."""
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if not in_pyplot:
        return Figure(**options)
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def label_axes(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    """Label a plot. Text is never read as mathematics, since some of it is the user's."""
    rows = _legend_above(axes)
    axes.set_title(title, loc="left", fontsize=11, pad=6 + _ROW_HEIGHT * rows, parse_math=False)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _legend_above(axes: Axes) -> int:
    """Put any legend where it can cover no data, and return its number of rows."""
    labels = axes.get_legend_handles_labels()[1]
    if not labels:
        return 0
    room = _LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
    widths = np.cumsum(sorted((len(label) + _HANDLE_WIDTH for label in labels), reverse=True))
    columns = max(int(np.sum(widths <= room)), 1)
    legend = axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderpad=0,
        borderaxespad=0.3,
        columnspacing=1.2,
        handlelength=1.5,
        labelspacing=0.3,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return math.ceil(len(labels) / columns)


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Write the figure if there is a path: atomically, in the format of its suffix or as PNG."""
    if path is not None:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=temporary.suffix[1:] or "png", dpi=130)
    return figure
