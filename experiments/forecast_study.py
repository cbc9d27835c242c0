"""Do 90% forecasts cover, and how often does the check flag data that the model itself made?

Each series is simulated from a model's prior, and cut short for the fit. Intervals for a count
hold at least their level, since a count is discrete.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

import cpjax
from cpjax import sweeps
from cpjax.files import write_csv
from cpjax.plots import finish, label_axes, new_figure

END, HORIZON, LEVEL = 1.0, 0.5, 0.9
PRIORS: dict[str, dict[str, Any]] = {
    "segments": {
        "likelihood": "poisson",
        "intensity": "power_law",
        "rate_prior": (6, 0.15),
        "shape_prior": (20, 20),
        "max_changes": 3,
    },
    "hmm": {"rate_prior": (4, 0.2)},
    "jelinski-moranda": {"mean_faults": 60, "rate_prior": (10, 20)},
    "hazard": {"early_prior": (4, 2), "late_prior": (4, 8), "change_range": (0, 1)},
}


def simulate(model: str, seed: int) -> tuple[Any, dict[str, Any]]:
    settings: dict[str, Any] = PRIORS[model] | {"time_scale": 1, "seed": seed}
    if model == "hazard":
        data, truth = cpjax.simulate(model, end=END, units=50, **settings)
        early = min(truth["change_time"] if truth["has_change"] else END, HORIZON)
        total = truth["early_rate"] * early + truth["late_rate"] * (HORIZON - early)
        return data, {"reliability": np.exp(-total)}
    if model == "segments":  # whose forecast is that the last segment goes on
        data, truth = cpjax.simulate(model, end=END, **settings)
        rate, shape = np.exp([truth["log_rate"][-1], truth["log_shape"][-1]])
        arrivals = np.random.default_rng(seed).exponential(size=1000).cumsum()
        waits = (END**shape + arrivals / rate) ** (1 / shape) - END
    else:
        whole, _ = cpjax.simulate(model, end=END + 2 * HORIZON, **settings)
        assert isinstance(whole, cpjax.Events)
        times = whole.times
        data = cpjax.Events(times[times <= END], END)
        waits = times[times > END] - END
    return data, {"failures": np.sum(waits <= HORIZON), "time_to_next": waits.min(initial=1e9)}


def score(fit: cpjax.Fit, truth: Mapping[str, Any]) -> dict[str, Any]:
    if fit.model == "hazard":
        found = fit.forecast(age=HORIZON, level=LEVEL).values["ages"][0]
    else:
        found = fit.forecast(HORIZON, level=LEVEL).values
    scores = {f"covers.{n}": found[n]["low"] <= x <= found[n]["high"] for n, x in truth.items()}
    return scores | (
        {"flagged": not fit.check_model().passed} if fit.data.num_failures >= 5 else {}
    )


def main(argv: list[str] | None = None) -> None:
    arguments = sweeps.script_parser(__name__, __file__, __doc__, cluster=True).parse_args(argv)
    models, count = (["jelinski-moranda"], 64) if arguments.quick else (list(PRIORS), 256)
    cells = []
    for model in models:
        data = {model: partial(simulate, model)}
        cells += sweeps.grid(model, data, replicates=count, time_scale=1, **PRIORS[model])
    options: dict[str, Any] = {"seed": arguments.seed, "scheduler": arguments.scheduler}
    table = sweeps.run(cells, arguments.out / "cells", measure=score, **options)
    rows = [
        {"model": model, "quantity": name, "series": len(values), "share": values.mean()}
        for model, own in table.groupby("model", sort=False)
        for name in own.filter(regex="^(covers|flagged)")
        if len(values := own[name].dropna().astype(float))
    ]
    write_csv(arguments.out / "results.csv", rows)
    for row in rows:
        print("{model}, {quantity}: {share:.3f} of {series}".format(**row))
    covered = [row for row in rows[::-1] if row["quantity"] != "flagged"]
    figure = new_figure(7, 3.4)
    axes = figure.add_subplot()
    error = 2 * np.sqrt(LEVEL * (1 - LEVEL) / count)
    axes.axvspan(LEVEL - error, LEVEL + error, color="0.88", label="2 standard errors")
    names = [f"{row['model']}: {row['quantity'].removeprefix('covers.')}" for row in covered]
    axes.plot([row["share"] for row in covered], names, "o")
    axes.set_xlim(0.7, 1)
    label_axes(axes, "Coverage of 90% intervals", "fraction covered", "")
    finish(figure, arguments.out / "coverage.png")


if __name__ == "__main__":
    main()
