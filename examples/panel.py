"""Several series that change together: the repair times of three crews, each with its own mean."""

import jax
import numpy as np
from jax.scipy import stats

import cpjax
from cpjax.priors import LogNormalPrior

panel = cpjax.SegmentLikelihood(
    "panel",
    prior=lambda data, settings: {"mean": LogNormalPrior(np.log(data.values.mean(axis=0)), 1.0)},
    log_density=lambda p, row: stats.expon.logpdf(row["value"], scale=p["mean"]).sum(),
    simulate=lambda key, p, row: {
        "value": p["mean"] * jax.random.exponential(key, p["mean"].shape)
    },
    labels={"mean": lambda data: [f"mean of {crew}" for crew in data.columns]},
    level="mean",
    example=cpjax.Measurements(np.ones((10, 2))),
)

if __name__ == "__main__":
    means = np.repeat([[4, 2, 3], [1.5, 1, 3]], [70, 50], axis=0)
    hours = np.random.default_rng(0).exponential(means)
    data = cpjax.Measurements(dict(zip(["north", "east", "west"], hours.T, strict=True)))
    print(cpjax.fit("segments", data, likelihood=panel))
