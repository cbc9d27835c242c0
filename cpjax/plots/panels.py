"""Matplotlib drawing of the panels that a model's report or an analysis describes."""

import math
import re
import textwrap
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpjax.data.times import dates_at
from cpjax.errors import InputError
from cpjax.files import PathLike
from cpjax.plots.style import BLUE, INK, ORANGE, finish, label_axes, new_figure
from cpjax.report.base import Layer, Panel
from cpjax.sampling.record import FitRecord

# A log axis extends at most this factor beyond the central 90% of its curves' values. A larger
# factor would show more of the tails, but flatten the rest.
_MARGIN = 300.0
# The names along an axis wrap so as to share about this many letters, or they would overlap.
_LETTERS_PER_AXIS = 90
# A title's lines are this long at most, and each takes this many inches.
_LETTERS_PER_TITLE, _LINE_HEIGHT = 115, 0.25
# From these numbers of dots and of points on, markers are drawn smaller so that they stay distinct.
_MANY_DOTS, _MANY_POINTS = 200, 60


def fit_title(fit: FitRecord) -> str:
    """The title of a fit's figure: the model and data, the verdict, and each warning's start."""
    first, *rest = fit.report.answer or [""]
    verdict = " ".join([first, *takewhile(lambda line: line.startswith(" " * 8), rest)])
    cautions = [f"Warning: {re.split(r'(?<=[.]) ', text)[0]}" for text in fit.warnings]
    lines = [
        f"{fit.model}: {fit.data}{'' if fit.converged else '  (NOT CONVERGED)'}",
        *([] if verdict.endswith(":") else [" ".join(verdict.split())]),
        *cautions,
    ]
    return "\n".join(textwrap.fill(line, _LETTERS_PER_TITLE) for line in lines if line)


def plot_fit(fit: FitRecord, path: PathLike | None = None) -> Figure:
    """Draw the figure of a fit, whose panels the model chooses. `Fit.plot` calls this.

    The panels are stored in the fit, so a loaded fit can be drawn without its model's code.

    Parameters
    ----------
    fit
        The `cpjax.Fit` to draw.
    path
        The file to write, in the format of its suffix. With None, the figure is opened in pyplot
        instead.

    Returns
    -------
    Figure
        The Matplotlib figure.

    Raises
    ------
    InputError
        If the fit has no figure, as an unfinished checkpoint does not.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.plots import plot_fit
    >>> figure = plot_fit(cpjax.fit("segments", cpjax.load("coal")), "coal.png")
    >>> [axes.get_title(loc="left") for axes in figure.axes[:2]]
    ['Cumulative failures', 'Intensity']
    """
    if not fit.report.panels:
        raise InputError(f"This fit of {fit.model!r} has no figure.")
    return plot_panels(fit_title(fit), fit.report.panels, fit.data.origin, path)


def plot_panels(
    title: str, panels: list[Panel], origin: np.datetime64 | None, path: PathLike | None
) -> Figure:
    """Draw panels as a figure, and write it to `path`, or open it in pyplot if that is None."""
    return finish(draw_panels(title, panels, origin, in_pyplot=path is None), path)


def draw_panels(
    title: str, panels: list[Panel], origin: np.datetime64 | None, *, in_pyplot: bool
) -> Figure:
    """Draw panels in up to two columns, showing times as dates if there is an `origin`."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    height = 3.4 * rows + _LINE_HEIGHT * (title.count("\n") + 1)
    figure = new_figure(max(5.5 * columns, 8), height, in_pyplot=in_pyplot)
    figure.suptitle(title, parse_math=False, fontsize=11)
    for number, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(rows, columns, number), panel, origin)
    return figure


def _draw_panel(axes: Axes, panel: Panel, origin: np.datetime64 | None) -> None:
    origin = origin if panel.x_kind == "time" else None
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    for layer in panel.layers:
        layer = replace(layer, label="") if panel.x_kind == "names" else layer
        _draw_layer(axes, layer, np.array(layer.x) if origin is None else dates_at(origin, layer.x))
    if (
        panel.from_zero
        and not panel.log_y
        and all(min(layer.y, default=0) >= 0 for layer in panel.layers)
    ):
        axes.set_ylim(bottom=0)
    if panel.log_y:
        _limit_decades(axes, panel.layers)
    if origin is not None:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if panel.x_kind == "count":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    elif panel.x_kind == "names":
        names = [
            textwrap.fill(layer.label, _LETTERS_PER_AXIS // len(panel.layers) + 4)
            for layer in panel.layers
        ]
        axes.set_xticks([layer.x[0] for layer in panel.layers], names, parse_math=False)
    else:
        axes.margins(x=0.01)
    label_axes(axes, panel.title, panel.x_label, panel.y_label)


def _limit_decades(axes: Axes, layers: list[Layer]) -> None:
    """Limit a log axis to the bulk of its curves, so that extreme tails do not flatten the rest.

    Observed points always stay in view.
    """
    values = np.array([y for layer in layers if layer.style != "band" for y in layer.y])
    if not len(values := values[np.isfinite(values) & (values > 0)]):
        return
    observed = [
        y for layer in layers if layer.style in ("points", "dots") for y in layer.y if y > 0
    ]
    low, high = np.quantile(values, [0.05, 0.95]) * np.array([1 / _MARGIN, _MARGIN])
    low, high = min([low, *observed]), max([high, *observed])
    bottom, top = axes.get_ylim()
    if bottom < low / 2 or top > 2 * high:
        drawn = np.array(
            [y for layer in layers for y in (*layer.y, *layer.upper) if 0 < y < np.inf]
        )
        axes.set_ylim(max(low, drawn.min()) / 1.5, min(high, drawn.max()) * 1.5)


def _draw_layer(axes: Axes, layer: Layer, x: Any) -> None:
    label = layer.label
    match layer.style:
        case "line":
            axes.plot(x, layer.y, color=BLUE, linewidth=1.8, label=label)
        case "series":
            axes.plot(x, layer.y, linewidth=1.5, label=label)
        case "band":
            axes.fill_between(
                x, layer.y, layer.upper, color=BLUE, alpha=0.2, linewidth=0, label=label
            )
        case "observed":
            axes.step(x, layer.y, where="post", color=INK, linewidth=0.9, label=label)
        case "rug":
            foot, transform = np.full(len(x), 0.02), axes.get_xaxis_transform()
            axes.plot(x, foot, "|", color=INK, alpha=0.5, transform=transform, label=label)
        case "area":
            axes.fill_between(x, layer.y, step="post", color=ORANGE, linewidth=0.5, label=label)
        case "bars":
            axes.bar(x, layer.y, color=BLUE, label=label)
        case "stems":
            axes.vlines(x, 0, layer.y, color=ORANGE, linewidth=1.5, label=label)
        case "marks":
            style: dict[str, Any] = {"color": ORANGE, "linewidth": 1, "linestyle": "dashed"}
            axes.vlines(x, 0, 1, transform=axes.get_xaxis_transform(), label=label, **style)
        case "dots":
            size = 5 if len(x) < _MANY_DOTS else 2.5
            axes.plot(x, layer.y, ".", color=INK, alpha=0.6, markersize=size, label=label)
        case "points":
            axes.plot(
                x,
                layer.y,
                "o",
                color=INK,
                markerfacecolor="white",
                markersize=6 if len(x) < _MANY_POINTS else 3,
                clip_on=False,
                label=label,
            )
