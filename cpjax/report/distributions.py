"""Layers and panels that show the draws of a curve or of one quantity."""

import numpy as np

from cpjax.data.times import Floats
from cpjax.numerics.statistics import sorted_quantiles
from cpjax.report.base import Layer, Panel


def with_band(times: Floats, draws: Floats, label: str = "median") -> list[Layer]:
    """The median of each column of draws, over its 95% interval."""
    low, middle, high = sorted_quantiles(np.sort(np.ascontiguousarray(draws.T))).T.tolist()
    x = times.tolist()
    return [Layer("band", x, low, high, "95% interval"), Layer("line", x, middle, label=label)]


def histogram(title: str, x_label: str, draws: Floats) -> Panel:
    """The posterior density of one quantity, without its far tails."""
    low, high = np.quantile(draws, [0.002, 0.998], method="inverted_cdf")
    counts, edges = np.histogram(draws, 60, (low, max(high, low + 1e-9 * abs(low), 1e-100)))
    layer = Layer.binned("area", edges, counts / np.size(draws) / np.diff(edges))
    return Panel(title, x_label, "posterior density", [layer], "number")
