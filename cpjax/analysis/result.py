"""What the results of an analysis share."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cpjax.errors import InputError
from cpjax.files import PathLike
from cpjax.models import Model, Panel
from cpjax.report.text import wrap
from cpjax.sampling.json_values import plain, strict_json
from cpjax.sampling.record import FitRecord
from cpjax.sampling.specification import model_of
from cpjax.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """Lines to read, values to compute with, reasons for doubt, and the panels of a figure."""

    title: str
    lines: list[str]
    values: dict[str, Any]
    warnings: list[str]
    panels: list[Panel]

    def __repr__(self) -> str:
        cautions = [wrap(f"Warning: {text}") for text in self.warnings]
        return "\n".join([self.title, "", *self.lines, *([""] if cautions else []), *cautions])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def to_dict(self) -> dict[str, Any]:
        """The values as strict JSON: what is not finite becomes None."""
        return strict_json(plain(self.values)) | {"warnings": self.warnings}

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The figure: written to `path` if given, and otherwise opened in pyplot."""
        from cpjax.plots.panels import plot_panels  # Matplotlib is slow to import

        return plot_panels(self.title, self.panels, None, path)


def sampled_model(fit: FitRecord) -> tuple[Model, Settings]:
    """The model and settings of a fit that has draws to work from."""
    if not isinstance(fit, FitRecord):
        raise InputError(f"Give a cpjax.Fit, not a {type(fit).__name__}.")
    if not fit.run:
        raise InputError(
            f"The model {fit.model!r} is computed directly, so it has no draws to forecast from, "
            "check or compare. Fit a sampled model, such as segments, for that."
        )
    model, settings = model_of(fit)
    if not fit.summary:
        raise InputError(fit.verdict)
    if settings.get("prior_only"):
        raise InputError("This fit has prior_only set, so it says nothing about the data.")
    return model, settings
