"""The look that all figures share, and how they are written."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpjax.files import PathLike, atomic_path

BLUE, ORANGE, INK = "#2a6fb0", "#d9730d", "#222222"


def new_figure(width: float, height: float, *, in_pyplot: bool = False) -> Figure:
    """An empty figure. One that is only saved stays out of pyplot, and so needs no display."""
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if not in_pyplot:
        return Figure(**options)
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def label_axes(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    """Label a plot. Text is never read as mathematics, since some of it is the user's."""
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(frameon=False, fontsize=9).get_texts():
            text.set_parse_math(False)


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Write the figure if there is a path: atomically, in the format of its suffix or as PNG."""
    if path is not None:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=temporary.suffix[1:] or "png", dpi=130)
    return figure
