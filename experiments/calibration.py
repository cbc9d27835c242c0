"""Simulation-based calibration of every sampled model, with its default kernel."""

from typing import Any

import numpy as np
from scipy.stats import binom

from cpjax.checks import Calibration, calibrate
from cpjax.files import write_csv
from cpjax.models import MODELS
from cpjax.plots import finish, label_axes, new_figure
from cpjax.sweeps import script_parser


def plot(results: dict[str, Calibration], path: Any) -> None:
    """The log likelihood's ranks, which depend on every parameter."""
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure = new_figure(max(2.9 * columns, 7), 2 * rows + 0.5)
    figure.suptitle("Rank of the true log likelihood; 99% of bars should end in the band")
    for number, (name, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        heights = result.histograms["log_likelihood"]
        axes.axhspan(*binom.interval(0.99, result.replicates, 1 / len(heights)), color="0.88")
        axes.bar((np.arange(len(heights)) + 0.5) / len(heights), heights, 0.9 / len(heights))
        label_axes(axes, name, "", "runs")
    finish(figure, path)


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    parser.add_argument("--model", action="append", choices=MODELS, help="default: all")
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args(argv)
    results, rows = {}, []
    for name in arguments.model or (["moranda"] if arguments.quick else MODELS):
        for kind in MODELS[name].data_kinds:
            title = name if kind == MODELS[name].data_kinds[0] else f"{name}, {kind}"
            count = 125 if arguments.quick else arguments.replicates
            result = calibrate(name, data_kind=kind, seed=arguments.seed, replicates=count)
            results[title] = result
            result.plot(arguments.out / f"{name}_{kind}.png")
            rows.append(
                {"model": name, "data": kind, "runs": count, "quantities": len(result.p_values)}
                | {"least_even": result.worst, "p_value": result.p_value}
            )
            write_csv(arguments.out / "results.csv", rows)
            print(f"{title}: p = {result.p_value:.2g}; least even: {result.worst}", flush=True)
    plot(results, arguments.out / "calibration.png")


if __name__ == "__main__":
    main()
