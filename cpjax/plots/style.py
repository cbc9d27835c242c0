"""The style that all figures share, and how they are saved."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpjax.files import PathLike, SignedPng, write_files

BLUE, ORANGE, INK = "#2a6fb0", "#d9730d", "#222222"

# These estimate a legend's width without rendering it: the letters that fit in an inch at its font
# size, and the width in letters of an entry's handle and spacing.
_LETTERS_PER_INCH, _HANDLE_WIDTH = 17, 7
# A title is raised by this many points for each row of the legend beneath it.
_ROW_HEIGHT = 12
# This resolution keeps small labels legible on a screen without making files large.
_DPI = 130


def new_figure(width: float, height: float, *, in_pyplot: bool = False) -> Figure:
    """Create an empty Matplotlib figure with constrained layout.

    Parameters
    ----------
    width, height
        The size in inches.
    in_pyplot
        Whether to register the figure with pyplot, so that ``plt.show()`` or a notebook displays
        it. A figure outside pyplot needs no display, and need not be closed.

    Returns
    -------
    Figure
        A figure with no axes.

    Examples
    --------
    >>> from cpjax.plots import new_figure
    >>> figure = new_figure(8, 3)
    >>> left, right = figure.subplots(1, 2)
    >>> figure.get_size_inches().tolist()
    [8.0, 3.0]
    """
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if not in_pyplot:
        return Figure(**options)
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def label_axes(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    """Give a plot its title, axis labels and legend, and hide its top and right borders.

    Call this after drawing. If anything drawn has a label, a legend goes between the title and the
    plot, where it covers no data. No text is parsed as mathematics, so dollar signs in names from
    the data are shown as they are.

    Parameters
    ----------
    axes
        The Matplotlib axes to label.
    title
        The title, which is aligned to the left.
    x_label, y_label
        The labels of the two axes.

    Examples
    --------
    >>> from cpjax.plots import label_axes, new_figure
    >>> axes = new_figure(6, 3).add_subplot()
    >>> lines = axes.plot([0, 10, 25], [0, 1, 2], label="pump A")
    >>> label_axes(axes, "Cumulative failures", "days", "failures")
    >>> [text.get_text() for text in axes.get_legend().get_texts()]
    ['pump A']
    """
    rows = _legend_above(axes)
    axes.set_title(title, loc="left", fontsize=11, pad=6 + _ROW_HEIGHT * rows, parse_math=False)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _legend_above(axes: Axes) -> int:
    """Put any legend above the axes, where it covers no data, and return its number of rows."""
    labels = axes.get_legend_handles_labels()[1]
    if not labels:
        return 0
    available = _LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
    widths = np.cumsum(sorted((len(label) + _HANDLE_WIDTH for label in labels), reverse=True))
    columns = max(int(np.sum(widths <= available)), 1)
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


def finish(figure: Figure, path: PathLike | SignedPng | None) -> Figure:
    """Save a figure atomically if a path is given, and return the figure.

    Parameters
    ----------
    figure
        The Matplotlib figure.
    path
        The file to write, in the format of its suffix, or as PNG if it has none. Missing folders
        are created. With None, nothing is written.

    Returns
    -------
    Figure
        The same figure.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cpjax.plots import finish, new_figure
    >>> figure = new_figure(6, 3)
    >>> lines = figure.add_subplot().plot([0, 10, 25], [0, 1, 2])
    >>> figure = finish(figure, "figures/failures.svg")
    >>> Path("figures/failures.svg").exists()
    True
    """
    if isinstance(path, SignedPng):
        figure.savefig(path, format="png", dpi=_DPI, metadata={"Software": path.software})
    elif path is not None:
        figure.savefig(image := io.BytesIO(), format=Path(path).suffix[1:] or "png", dpi=_DPI)
        write_files({path: image.getbuffer()})
    return figure
