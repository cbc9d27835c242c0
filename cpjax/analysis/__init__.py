"""What follows from a fit: forecasts, checks of the model, and comparisons between models."""

from cpjax.analysis.comparison import ModelComparison, compare
from cpjax.analysis.forecast import Forecast
from cpjax.analysis.predictive import ModelCheck

__all__ = ["Forecast", "ModelCheck", "ModelComparison", "compare"]
