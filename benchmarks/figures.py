"""The figure of the benchmarks."""

from pathlib import Path

from matplotlib.axes import Axes

from benchmarks.harness import Row
from cpjax.plots import finish, label_axes, new_figure
from cpjax.plots.style import BLUE


def _peers(axes: Axes, rows: list[Row]) -> None:
    rated = [row for row in rows if isinstance(row["ESS/CPU-s"], float)][::-1]
    names = [f"{row['posterior']}: {row['sampler']}" for row in rated]
    colours = [BLUE if "cpjax" in row["sampler"] else "0.65" for row in rated]
    axes.barh(names, [row["ESS/CPU-s"] for row in rated], color=colours, log=True)
    axes.tick_params(axis="y", labelsize=9)
    label_axes(axes, "Samplers that converged", "effective draws per CPU-second", "")


def plot(results: dict[str, list[Row]], path: Path) -> None:
    """Whichever of the peers, the chains and the events were measured."""
    figure = new_figure(11, 5.6)
    panels = figure.subplot_mosaic([["peers", "chains"], ["peers", "events"]])
    curves = {
        "chains": ("chains/s", "segments on coal", "chains of 1,000 steps per second"),
        "events": ("without compiling", "A whole fit of segments", "seconds, without compiling"),
    }
    for name, axes in panels.items():
        if not (rows := results.get(name)):
            axes.set_visible(False)
        elif name == "peers":
            _peers(axes, rows)
        else:
            column, title, meaning = curves[name]
            axes.semilogx(
                [row[name] for row in rows], [row[column] for row in rows], "o-", color=BLUE
            )
            axes.set_ylim(bottom=0)
            label_axes(axes, title, name, meaning)
    finish(figure, path)
