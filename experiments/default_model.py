"""How often does a default fit raise a false alarm, find a step, and cover what comes next?

Every nuisance of `_ordinary_records` is simulated alone and in pairs, with and without a step. An
alarm is a probability of a change above 0.9.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cpjax
from cpjax import sweeps
from experiments._ordinary_records import designs


def measure(fit: cpjax.Fit, truth: Mapping[str, Any]) -> dict[str, Any]:
    """Record the model that was chosen, and whether a 90% forecast holds what came."""
    asked = {name: truth[name] for name in ("horizon", "age", "exposure") if name in truth}
    values = fit.forecast(**asked, level=0.9).values
    interval = (
        values["ages"][0]["reliability"]
        if "age" in asked
        else values.get("failures") or values["value"]
    )
    # A rounded value stands for an interval, of which the part that is covered counts.
    half = max(truth.get("unit", 0.0), 1e-9) / 2
    overlap = min(interval["high"], truth["future"] + half) - max(
        interval["low"], truth["future"] - half
    )
    is_inside = interval["low"] <= truth["future"] <= interval["high"]
    covered = max(overlap, 0.0) / (2 * half) if truth.get("unit") else float(is_inside)
    return {"likelihood": fit.settings["likelihood"], "covered": covered}


def main(argv: Sequence[str] | None = None) -> None:
    parser = sweeps.script_parser(__name__, __file__, __doc__, cluster=True)
    parser.add_argument("--only", default="", help="the designs with this in their name")
    parser.add_argument("--series", type=int, default=200, help="in each cell (default: 200)")
    arguments = parser.parse_args(argv)
    steady = [each for each in designs() if arguments.only in each.name]
    chosen = [
        each._replace(has_step=x)
        for each in steady[: 1 if arguments.quick else None]
        for x in (False, True)
    ]
    cells = sweeps.grid(
        "segments",
        {each.name: each for each in chosen},
        replicates=8 if arguments.quick else arguments.series,
    )
    table = sweeps.run(
        cells, arguments.out, seed=arguments.seed, measure=measure, scheduler=arguments.scheduler
    )
    table = table.assign(
        design=table["data"].str.removesuffix(", with a step"),
        step=table["data"].str.endswith("step"),
        alarm=table["p_change"] > 0.9,
        unsteady=table["p_steady"] < 0.1,
        converged=table["status"] == "ok",
    )
    means = table.pivot_table(
        ["alarm", "unsteady", "covered", "converged"], "design", "step", sort=False
    )
    print(means.rename(columns={False: "steady", True: "step"}).round(3).to_string())


if __name__ == "__main__":
    main()
