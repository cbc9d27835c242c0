"""A fit's summary and figure as plain data, so that showing a saved fit needs no model code."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cpjax.report.text import show_headline


@dataclass(frozen=True)
class Layer:
    """One curve, band or set of marks in a `Panel`, as plain data.

    Parameters
    ----------
    style
        How the layer is drawn:

        - "line": a curve through the points.
        - "series": a curve with a colour of its own, for one of several.
        - "band": a shaded band from `y` up to `upper`.
        - "observed": a thin step function, for data. Each `y` holds until the next `x`.
        - "area": a step function that is filled down to 0.
        - "bars" or "stems": a bar or a thin vertical line from 0 to each `y`.
        - "points" or "dots": open circles or small dots.
        - "rug": a tick at each `x`, along the foot of the panel.
        - "marks": a dashed vertical line across the panel at each `x`.
    x
        The horizontal coordinates, as a list so that they can be stored as JSON.
    y
        One vertical coordinate for each `x`. A rug and marks have none.
    upper
        For a band, its upper edge at each `x`.
    label
        The layer's entry in the legend. An empty label gives none.

    Examples
    --------
    >>> from cpjax.models import Layer
    >>> band = Layer("band", x=[0.0, 1.0], y=[0.5, 1.0], upper=[1.5, 3.0], label="95% interval")
    >>> histogram = Layer.binned("area", edges=[0, 1, 2], values=[0.25, 0.75])
    >>> histogram.x, histogram.y
    ([0.0, 1.0, 2.0], [0.25, 0.75, 0.75])
    """

    style: Literal[
        "line",
        "series",
        "band",
        "observed",
        "rug",
        "area",
        "bars",
        "points",
        "dots",
        "stems",
        "marks",
    ]
    x: list[float]
    y: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    label: str = ""

    @classmethod
    def binned(
        cls,
        style: Literal["area", "observed"],
        edges: ArrayLike,
        values: ArrayLike,
        label: str = "",
    ) -> Self:
        """Make a step function, such as a histogram, from the edges of bins and their values.

        Parameters
        ----------
        style
            "area" for filled steps, or "observed" for a thin line.
        edges
            The sorted edges of ``n`` bins, with shape ``(n + 1,)``.
        values
            The height in each bin, with shape ``(n,)``.
        label
            The layer's entry in the legend.

        Returns
        -------
        Layer
            A layer whose `x` are the edges. Its last height is repeated at the last edge.
        """
        heights = np.asarray(values, float).tolist()
        return cls(style, np.asarray(edges, float).tolist(), [*heights, heights[-1]], label=label)


@dataclass(frozen=True)
class Panel:
    """One plot in the figure of a fit, as plain data.

    Parameters
    ----------
    title
        The title above the plot.
    x_label, y_label
        The labels of the axes.
    layers
        What to draw, in order.
    x_kind
        What the horizontal axis measures. "time" is in the data's unit, and is shown as dates if
        the data were dates. "count" has ticks at whole numbers only, and "number" is a plain axis.
        With "names", each layer has a single x, whose tick is the layer's label.
    log_y, log_x
        Whether the vertical and the horizontal axis are logarithmic.
    from_zero
        Whether a linear vertical axis starts at 0, provided that no value is negative.

    Examples
    --------
    >>> from cpjax.models import Layer, Panel
    >>> bars = Layer("bars", [0, 1, 2], [0.1, 0.6, 0.3], label="posterior")
    >>> panel = Panel("Number of changes", "changes", "probability", [bars], x_kind="count")
    >>> [layer.label for layer in panel.layers]
    ['posterior']
    """

    title: str
    x_label: str
    y_label: str
    layers: list[Layer]
    x_kind: Literal["time", "count", "number", "names"] = "time"
    log_y: bool = False
    log_x: bool = False
    from_zero: bool = True


@dataclass(frozen=True)
class Report:
    """A model's own part of the summary and figure of a fit, as plain data.

    A model's ``report`` method returns one. It is saved with the fit, which can then be printed and
    plotted without the model's code. Reports can be built in parts and joined with ``+``.

    Parameters
    ----------
    answer
        The headline: lines of text that state the main results. The printed summary opens with
        them.
    assumptions
        Lines that give the model's formula, prior and time scale. They follow the table of
        parameters.
    results
        The model's own entries in `Fit.to_dict`, as JSON values.
    warnings
        Reasons to doubt the results, each of which is printed as a paragraph.
    panels
        The plots that make up the figure of `Fit.plot`.

    Examples
    --------
    >>> from cpjax.models import Report
    >>> rate = Report(["The rate is 0.4 per day."], results={"rate": 0.4})
    >>> report = rate + Report([], warnings=["There are only three failures."])
    >>> report.answer, report.results, report.warnings
    (['The rate is 0.4 per day.'], {'rate': 0.4}, ['There are only three failures.'])
    """

    answer: list[str]
    assumptions: list[str] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    def __add__(self, other: "Report") -> "Report":
        """Join two reports, part by part. Where both have a result, that of `other` is kept."""
        return Report(
            self.answer + other.answer,
            self.assumptions + other.assumptions,
            self.results | other.results,
            self.warnings + other.warnings,
            self.panels + other.panels,
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a report from its stored form.

        Parameters
        ----------
        stored
            What `dataclasses.asdict` gives for a report.

        Returns
        -------
        Report
            The report, with its panels and layers as `Panel` and `Layer` objects.
        """
        panels = [
            Panel(**panel | {"layers": [Layer(**layer) for layer in panel["layers"]]})
            for panel in stored["panels"]
        ]
        return replace(cls(**stored), panels=panels)


def withheld(report: Report, settings: Mapping[str, Any], test: str, reason: str) -> Report:
    """Withhold a report's answer if the data failed the `test` that it names among its results.

    Every other result becomes None, and a forecast is then refused. Under the published prior the
    answer stands, since its purpose is to reproduce a paper.
    """
    if settings["prior"] == "published" or not report.results.get(test, {}).get("is_found"):
        return report
    results = dict.fromkeys(report.results) | {test: report.results[test], "withheld": reason}
    return replace(report, answer=show_headline("No verdict", reason), results=results)
