"""The figure of the benchmarks."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from benchmarks.harness import Row
from cpjax.plots import finish, label_axes, new_figure
from cpjax.plots.style import BLUE


def _ratios(axes: Axes, rows: list[Row]) -> None:
    """Default fits against collapsed C, on a scale that treats a gain and a loss alike."""
    rows = [row for row in rows if row.get("rival in C") == "collapsed"][::-1]
    names = [row["posterior"] for row in rows]
    for column, marker, label in (("count", "o", "the count"), ("lowest", "s", "the lowest ESS")):
        axes.semilogx([row[f"{column} ratio"] for row in rows], names, marker, label=label)
    axes.axvline(1, color="0.5")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    label_axes(axes, "A default fit against collapsed C", "ratio of ESS per CPU-second", "")


def _peers(axes: Axes, rows: list[Row]) -> None:
    rated = [row for row in rows if isinstance(row["ESS/CPU-s"], float)][::-1]
    names = [f"{row['posterior']}: {row['sampler']}" for row in rated]
    colours = [BLUE if "cpjax" in row["sampler"] else "0.65" for row in rated]
    axes.barh(names, [row["ESS/CPU-s"] for row in rated], color=colours, log=True)
    axes.tick_params(axis="y", labelsize=9)
    label_axes(axes, "Against other samplers", "ESS per CPU-second", "")


def plot(results: dict[str, list[Row]], path: Path) -> None:
    """Whichever of the default fits and the peers were measured."""
    in_c = results.get("default", []) + results.get("changes", [])
    panels = [(_ratios, in_c), (_peers, results.get("peers", []))]
    panels = [(draw, rows) for draw, rows in panels if rows]
    if not panels:
        return
    figure = new_figure(6.5 * len(panels), 5.2)
    for number, (draw, rows) in enumerate(panels, 1):
        draw(figure.add_subplot(1, len(panels), number), rows)
    finish(figure, path)
