"""Regression in segments, with a vector parameter: wear against load, which changes its slope."""

import jax
import numpy as np
from jax.scipy import stats

import cpjax
from cpjax.priors import GammaPrior, NormalPrior, ScalePrior


def expected(params: dict, row: dict) -> jax.Array:
    return params["line"][0] + params["line"][1] * row["load"]


regression = cpjax.SegmentLikelihood(
    "line",
    prior=lambda data, settings: {"line": NormalPrior(np.zeros(2), 3.0)},
    shared_prior=lambda data, settings: {"sd": ScalePrior(GammaPrior(2.0, 0.5))},
    log_density=lambda p, row: stats.norm.logpdf(row["value"], expected(p, row), p["sd"]),
    simulate=lambda key, p, row: {"value": expected(p, row) + p["sd"] * jax.random.normal(key)},
    labels={"line": ["intercept", "slope"]},
    example=cpjax.Measurements(np.zeros(10), covariates={"load": np.sin(np.arange(10))}),
)

if __name__ == "__main__":
    generator = np.random.default_rng(0)
    load = generator.uniform(0, 2, 200)
    wear = generator.normal(1 + np.repeat([0.5, 1.5], [120, 80]) * load, 0.4)
    data = cpjax.Measurements(wear, covariates={"load": load})
    print(cpjax.fit("segments", data, likelihood=regression))
