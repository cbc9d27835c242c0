"""Figures."""

from cpjax.plots.panels import plot_fit
from cpjax.plots.style import finish, label_axes, new_figure

__all__ = ["finish", "label_axes", "new_figure", "plot_fit"]
