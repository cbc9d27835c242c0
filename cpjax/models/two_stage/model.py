"""The settings of the two-stage model, and how they become a posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.risk_set import pad_rows
from cpjax.models.base import Draws, Model
from cpjax.models.clock import window_on_clock
from cpjax.models.future import Chosen, Hazards
from cpjax.models.lifetime_report import BURN_IN_CHECKS, burn_in_defaults
from cpjax.models.report import Report
from cpjax.models.settings import Settings, flag, fraction, gamma_pair, one_of, positive, reals
from cpjax.models.two_stage.covariates import standardise
from cpjax.models.two_stage.findings import hazards_of, make_report
from cpjax.models.two_stage.kernels import published, tuned
from cpjax.models.two_stage.readings import READINGS
from cpjax.models.two_stage.target import TwoStageTarget, parameter_names

_PUBLISHED = {
    "early_mean": (2.0, 5.0),
    "early_rate": (4.0, 80.0),
    "arrival_rate": (2.0, 150.0),
    "arrival_shape": (25.0, 20.0),
    "delay_shape": (8.0, 4.0),
    "delay_scale": (4.0, 1 / 15),
}


class TwoStage(Model):
    """Early failures, and wear that depends on covariates. See docs/two-stage.md."""

    name = "two-stage"
    data_kinds = (Lifetimes.kind,)
    example = "motorettes"
    kernels = {"tuned": tuned, "published": published}
    dims = {"coefficient": ("covariate",)}
    checks = {
        "reading": one_of(*READINGS),
        **{f"{name}_prior": gamma_pair for name in _PUBLISHED},
        "coefficient_sd": positive,
        "standardise": flag,
        "at": reals,
        "lag_level": fraction,
        "time_scale": positive,
        **BURN_IN_CHECKS,
    }

    def defaults(self, data: Lifetimes, prior: str, given: Settings) -> Settings:
        reading = given.get("reading", "two_cdf")
        is_published = prior == "published"
        scale = given.get("time_scale", 1.0 if is_published else data.end)
        end, failures = data.end / scale, max(data.num_failures, 1)
        priors = _PUBLISHED
        if not is_published:
            per_unit_time = failures * scale / data.exposure
            priors = {
                "early_mean": (1.0, 4 * data.count.sum() / failures),
                "early_rate": (2.0, end / 15),
                "arrival_rate": (
                    1.0,
                    1 / (3 * per_unit_time * (end if reading == "bounded" else 1)),
                ),
                "arrival_shape": (4.0, 2.5),
                "delay_shape": (4.0, 2.0),
                "delay_scale": (2.0, 4 / end),
            }
        used = parameter_names(reading)
        if stray := [name for name in priors if f"{name}_prior" in given and name not in used]:
            raise InputError(
                f"The reading {reading} has no {stray[0]}, so it takes no prior for one."
            )
        means = [float(np.average(x, weights=data.count)) for x in data.covariates.values()]
        return (
            burn_in_defaults(given)
            | {f"{name}_prior": pair if name in used else None for name, pair in priors.items()}
            | {
                "reading": reading,
                "coefficient_sd": 1.0 if is_published else 2.5,
                "standardise": not is_published,
                "at": means,
                "lag_level": 0.5,
                "time_scale": scale,
            }
        )

    def target(self, data: Lifetimes, settings: Settings, *, merge: bool = True) -> TwoStageTarget:
        scale = settings["time_scale"]
        covariates = standardise(data, settings)
        priors = np.array(
            [settings[f"{name}_prior"] for name in parameter_names(settings["reading"])]
        )
        return TwoStageTarget(
            reading=settings["reading"],
            rows=pad_rows(data, scale, covariates.rows, merge=merge),
            prior_shapes=jnp.asarray(priors[:, 0]),
            prior_rates=jnp.asarray(priors[:, 1]),
            coefficient_sd=settings["coefficient_sd"],
            spreads=jnp.asarray(covariates.spreads),
            reference=jnp.asarray(covariates.reference),
            lag_logit=float(logit(settings["lag_level"])),
            horizon=window_on_clock(data.end, scale),
            time_scale=scale,
        )

    def blank(self, window: Lifetimes, settings: Settings, capacity: int) -> TwoStageTarget:
        return self.target(window, settings, merge=False)

    def simulated(self, target: TwoStageTarget, truth: Draws) -> tuple[Floats, Draws]:
        return float(target.time_scale) * target.rows.failure_times(), truth

    def design(self, given: Settings) -> TwoStageTarget:
        window = Lifetimes([2.0] * 8, [0] * 8, covariates={"x": [-1, 0, 1, 2] * 2})
        small = {
            "early_mean": (3.0, 8.0),
            "early_rate": (6.0, 2.0),
            "arrival_rate": (4.0, 4.0),
            "arrival_shape": (12.0, 8.0),
            "delay_shape": (8.0, 4.0),
            "delay_scale": (6.0, 8.0),
        }
        priors: Settings = {
            f"{name}_prior": small[name]
            for name in parameter_names(given.get("reading", "two_cdf"))
        }
        priors |= {"coefficient_sd": 0.7, "time_scale": 1.0}
        settings = self.settings(window, **priors | given)
        target = self.blank(window, settings, 0)
        return target.replace(rows=jax.tree.map(lambda column: column[: len(window)], target.rows))

    def labels(self, data: Lifetimes) -> dict[str, list[str]]:
        return {"coefficient": list(data.covariates)}

    def conditions(self, draws: Draws) -> dict[str, NDArray[np.bool_]]:
        return {"change_time": draws["has_change"] == 1}

    def report(self, data: Lifetimes, settings: Settings, target: Any, draws: Draws) -> Report:
        return make_report(data, settings, target, draws)

    def hazards(self, data: Lifetimes, settings: Settings, chosen: Chosen) -> Hazards:
        return hazards_of(
            self.target(data, settings), chosen, standardise(data, settings).reference
        )

    def row_hazards(self, data: Lifetimes, settings: Settings, chosen: Chosen) -> Hazards:
        return hazards_of(self.target(data, settings), chosen, standardise(data, settings).rows)
