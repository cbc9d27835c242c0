"""A model's findings as plain data, so that a saved fit needs no model code to show them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


@dataclass(frozen=True)
class Layer:
    """One thing drawn in a panel.

    A band runs from `y` up to `upper`; a rug and marks have only `x`. Each of several series gets
    a colour of its own.
    """

    style: Literal[
        "line", "series", "band", "observed", "rug", "area", "bars", "points", "stems", "marks"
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

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        panels = [
            Panel(**panel | {"layers": [Layer(**layer) for layer in panel["layers"]]})
            for panel in stored["panels"]
        ]
        return replace(cls(**stored), panels=panels)


def spread_out(size: int, most: int) -> NDArray[np.intp]:
    """Evenly spaced indices into `size` items, both ends included, and no more than `most`."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def quantiles(draws: ArrayLike) -> dict[str, float]:
    """The median and the equal-tailed 95% interval."""
    values = np.quantile(np.asarray(draws, float), list(QUANTILES.values()), method="inverted_cdf")
    return dict(zip(QUANTILES, values.tolist(), strict=True))


def hpd(draws: ArrayLike) -> dict[str, float]:
    """The shortest interval that holds 95% of the draws."""
    values = np.sort(np.asarray(draws, float), axis=None)
    outside = int(0.05 * len(values))
    with np.errstate(invalid="ignore"):
        first = int(np.argmin(values[len(values) - outside - 1 :] - values[: outside + 1]))
    return {"hpd_low": float(values[first]), "hpd_high": float(values[first - outside - 1])}


def show_probability(probability: float) -> str:
    """A probability that rounding never turns into a certainty."""
    if probability > 0.999:
        return ">0.999"
    return "<0.001" if probability < 0.001 else f"{probability:.3f}"


def show_number(value: float) -> str:
    """Three significant digits, with no exponent for everyday sizes."""
    return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value:.3g}"


def show_interval(values: dict[str, float], scale: float = 1.0) -> str:
    """What `quantiles` returns, as text."""
    low, middle, high = (show_number(scale * value) for value in values.values())
    return f"{middle} ({low} to {high})"


def show_reliability(points: Iterable[float]) -> str:
    """A low, a middle and a high value, with the digits that one near 1 needs."""
    low, middle, high = points
    return f"{middle:.5g} ({low:.5g} to {high:.5g})"


def show_prior(settings: Mapping[str, Any], name: str, law: str = "Gamma") -> str:
    """The prior that the pair ``settings[name + "_prior"]`` describes."""
    first, second = settings[f"{name}_prior"]
    return f"{name} ~ {law}({first:.3g}, {second:.3g})"


def show_table(rows: list[list[str]], indent: str = "  ") -> list[str]:
    """Rows of text as aligned lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
