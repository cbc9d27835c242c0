"""The figures of `cpjax check` and `cpjax bench`."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.stats import binom

from cpjax.files import PathLike
from cpjax.plots.style import BLUE, INK, ORANGE, finish, label_axes, new_figure

_MAX_HISTOGRAMS = 12


def plot_calibration(
    histograms: Mapping[str, list[int]], p_values: Mapping[str, float], path: PathLike | None
) -> Figure:
    """A histogram of the truth's rank for each quantity, or for the least even of many."""
    first = next(iter(histograms.values()))
    replicates, num_bins = sum(first), len(first)
    chosen = sorted(p_values, key=p_values.__getitem__)[:_MAX_HISTOGRAMS]
    names = [name for name in p_values if name in chosen]
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = new_figure(max(3.6 * columns, 8), 2.4 * rows + 0.6, in_pyplot=path is None)
    subset = (
        f", the {len(names)} least even of {len(p_values)}" if len(names) < len(p_values) else ""
    )
    figure.suptitle(
        f"Rank of the truth in {replicates:,} runs{subset}; 99% of bars should end in the band"
    )
    low, high = binom.interval(0.99, replicates, 1 / num_bins)
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number)
        heights = np.array(histograms[name])
        axes.axhspan(low, high, color=INK, alpha=0.12, linewidth=0)
        colours = np.where((heights < low) | (heights > high), ORANGE, BLUE)
        axes.bar((np.arange(num_bins) + 0.5) / num_bins, heights, 0.9 / num_bins, color=colours)
        label_axes(axes, f"{name}, p = {p_values[name]:.2g}", "share of draws below", "runs")
    return finish(figure, path)


def plot_throughput(
    title: str, throughput: Mapping[str, Mapping[int, float]], path: PathLike | None
) -> Figure:
    """Chains per second against the number of chains."""
    figure = new_figure(7, 4.4, in_pyplot=path is None)
    axes = figure.add_subplot(xscale="log", yscale="log")
    for name, rates in throughput.items():
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        axes.plot(list(rates), list(rates.values()), "o-", label=f" {name}")
        axes.set_xticks(list(rates))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
    label_axes(axes, title, "chains run at once", "chains of 1,000 steps per second")
    return finish(figure, path)
