"""A fit's summary and figure as plain data, so that a saved fit needs no model code to show."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Layer:
    """One thing drawn in a panel.

    A band runs from `y` up to `upper`; a rug and marks have only `x`. Each of several series gets
    a colour of its own.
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
        """Steps with one value between each two `edges`."""
        heights = np.asarray(values, float).tolist()
        return cls(style, np.asarray(edges, float).tolist(), [*heights, heights[-1]], label=label)


@dataclass(frozen=True)
class Panel:
    """One plot of the figure.

    An x of "time" is shown as dates if the data were dates. With "names", each layer has one x,
    which is marked with its label.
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
    """What a fit found.

    Attributes
    ----------
    answer
        Lines that answer the user's question. The summary opens with them.
    assumptions
        Lines that give the formula, prior and clock.
    results
        The model's own keys in `Fit.to_dict`, as JSON values.
    """

    answer: list[str]
    assumptions: list[str] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    def __add__(self, other: "Report") -> "Report":
        """Each part of this report, followed by that of the other."""
        return Report(
            self.answer + other.answer,
            self.assumptions + other.assumptions,
            self.results | other.results,
            self.warnings + other.warnings,
            self.panels + other.panels,
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        panels = [
            Panel(**panel | {"layers": [Layer(**layer) for layer in panel["layers"]]})
            for panel in stored["panels"]
        ]
        return replace(cls(**stored), panels=panels)
