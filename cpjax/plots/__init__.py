"""Figures."""

from cpjax.plots.panels import plot_fit

__all__ = ["plot_fit"]
