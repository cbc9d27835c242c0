"""The `two-stage` model: it turns settings into a target, and draws into a report."""

from itertools import chain
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.likelihoods.risk_set import pad_rows
from cpjax.models.two_stage.covariates import standardise
from cpjax.models.two_stage.kernels import published, tuned
from cpjax.models.two_stage.regression import RegressionModel
from cpjax.models.two_stage.settings import SCHEMA
from cpjax.models.two_stage.summary import hazards_of, make_report
from cpjax.models.two_stage.target import TwoStageTarget, parameter_names
from cpjax.numerics.arrays import namespace
from cpjax.predictive.failures import Hazards
from cpjax.predictive.subsample import Draws, Subsample
from cpjax.report.base import Report
from cpjax.settings import Settings


class TwoStage(RegressionModel):
    """Lifetimes with early failures, and later wear that depends on covariates.

    `cpjax.models.two_stage.target` gives the likelihood and the prior, and docs/two-stage.md the
    settings.
    """

    name = "two-stage"
    kernels = {"tuned": tuned, "published": published}
    schema = SCHEMA

    def target(self, data: Lifetimes, settings: Settings, *, merge: bool = True) -> TwoStageTarget:
        scale = settings["time_scale"]
        covariates = standardise(data, settings)
        pairs = [settings[f"{name}_prior"] for name in parameter_names(settings["reading"])]
        level = settings["lag_level"]
        xp = namespace(level, *chain(*pairs))
        priors = xp.array(pairs)
        return TwoStageTarget(
            reading=settings["reading"],
            rows=pad_rows(data, scale, covariates.rows, merge=merge),
            prior_shapes=jnp.asarray(priors[:, 0]),
            prior_rates=jnp.asarray(priors[:, 1]),
            coefficient_sd=settings["coefficient_sd"],
            spreads=jnp.asarray(covariates.spreads),
            reference=jnp.asarray(covariates.reference),
            lag_logit=xp.log(level / (1 - level)),
            horizon=rescaled_end(data.end, scale),
            time_scale=scale,
        )

    def conditions(self, draws: Draws) -> dict[str, NDArray[np.bool_]]:
        """Restrict the summary of the change point to draws that reach it by the greatest age."""
        return {"change_time": draws["has_change"] == 1}

    def report(self, data: Lifetimes, settings: Settings, target: Any, draws: Draws) -> Report:
        return make_report(data, settings, target, draws)

    def hazards_at(self, target: Any, chosen: Subsample, covariates: Floats) -> Hazards:
        return hazards_of(target, chosen, covariates)
