"""False alarms, power, location error and coverage, against sample size and size of change.

A cpjax model raises an alarm when a change has a probability above 0.9. `ruptures`, and fastcpd and
Astropy's Bayesian blocks if they are installed, fit constant rates. Each gets the lowest penalty
that gives no more false alarms on the steady series than `segments` does with constant rates.
The series whose failures bunch are in `_bunched_series`.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import ruptures

import cpjax
from benchmarks.baselines import detectors
from cpjax import sweeps
from cpjax.data.times import Floats
from cpjax.files import write_csv
from cpjax.plots import finish, label_axes, new_figure
from experiments import _bunched_series

SIZES = (30, 60, 100)
DESIGNS = {"steady": (1, 1), "power law": (0.6, 1), "2-fold drop": (1, 2), "4-fold drop": (1, 4)}
"""The shape of each, and the factor by which its rate falls halfway through the window."""
REPLICATES = {"segments": 320, "binary-segmentation": 40, "spike-slab": 10}
CHANGE, ALARM = 0.5, 0.9
POWER_LAW: dict[str, Any] = {"likelihood": "poisson", "intensity": "power_law"}
CONSTANT = "segments, constant"


def simulate(
    size: int, shape: float, drop: float, seed: int
) -> tuple[cpjax.Events, dict[str, Any]]:
    generator = np.random.default_rng(seed)
    fractions = np.sort(generator.random(generator.poisson(size))) ** (1 / shape)
    times = np.interp(fractions, [0, drop / (1 + drop), 1], [0, CHANGE, 1])
    return cpjax.Events(times, end=1), {"size": size, "shape": shape, "drop": drop}


def locate(fit: cpjax.Fit, _truth: Mapping[str, Any]) -> dict[str, float]:
    """Where the change lies, given that there is one and only one."""
    if fit.model == "binary-segmentation":
        test = fit.to_dict()["tests"][0]
        return {"p_change": 1 - 1 / (1 + test["bayes_factor"]), "location": test["change_time"]}
    times = fit.change_times[np.isfinite(fit.change_times).sum(axis=-1) == 1]
    if not len(times):
        return {}
    points = np.quantile(np.nanmax(times, axis=-1), [0.025, 0.5, 0.975], method="inverted_cdf")
    return dict(zip(("low", "location", "high"), points.tolist(), strict=True))


class ExponentialCost(ruptures.base.BaseCost):  # pyright: ignore[reportAttributeAccessIssue]
    """Minus the greatest log likelihood of a run of exponential gaps, up to a constant."""

    model, min_size = "exponential", 2

    def fit(self, signal: Any) -> "ExponentialCost":  # pyright: ignore
        self.signal = signal
        self.totals = np.append(0, np.cumsum(signal)).tolist()
        return self

    def error(self, start: int, end: int) -> float:  # pyright: ignore
        return (end - start) * np.log((self.totals[end] - self.totals[start]) / (end - start))


def with_ruptures(events: cpjax.Events, penalty: float | None) -> Floats:
    """PELT on the gaps, by their exponential likelihood."""
    search = ruptures.Pelt(custom_cost=ExponentialCost(), min_size=2, jump=1)
    ends = search.fit(np.diff(events.times, prepend=0)).predict(penalty)
    return events.times[np.array(ends[:-1], int) - 1]


def matched_penalty(detect: detectors.Detector, steady: list[cpjax.Events], allowed: int) -> float:
    """The lowest, to within 0.02, at which no more than `allowed` of these series get a change."""
    low, high = 0.0, 20.0
    while high - low > 0.02:
        middle = (low + high) / 2
        alarmed = [events for events in steady if len(detect(events, middle))]
        if len(alarmed) > allowed:  # and only those can still get one at a higher penalty
            low, steady = middle, alarmed
        else:
            high = middle
    return high


def rival_rows(table: Any, cells: list[sweeps.Cell], seed: int) -> Iterator[dict[str, Any]]:
    """What each rival makes of each series, with its location where it finds a single change."""
    series = defaultdict(list)
    for cell in cells:
        series[cell.label["data"]].append(cell.make_data(seed)[0])
    alarms = table[(table["model"] == CONSTANT) & (table["p_change"] > ALARM)]["data"]
    for model, detect in ({"ruptures": with_ruptures} | detectors.installed()).items():
        penalties = {
            name: matched_penalty(detect, steady, int((alarms == name).sum()))
            for name, steady in series.items()
            if name.endswith("steady")
        }
        for name, each in series.items():
            for events in each:
                changes = detect(events, penalties[f"{name.partition(', ')[0]}, steady"])
                found = {"p_change": float(len(changes) > 0), "status": "ok"}
                found |= {"location": changes[0]} if len(changes) == 1 else {}
                yield {"model": model, "data": name} | found


def summarise(table: Any, sources: Mapping[str, Any]) -> list[dict[str, Any]]:
    table = table.assign(alarm=table["p_change"] > ALARM)
    rows = []
    for (model, name), cells in table.groupby(["model", "data"], sort=False):
        size, design = name.split(" events, ")
        row = {"model": model, "size": int(size), "design": design, "series": len(cells)}
        row |= {"converged": (cells["status"] == "ok").mean(), "alarms": cells["alarm"].mean()}
        if sources[name].args[2] > 1:
            row["location_error"] = (cells["location"] - CHANGE).abs().median()
            if len(known := cells.dropna(subset="low")):
                row["coverage"] = ((known["low"] <= CHANGE) & (known["high"] >= CHANGE)).mean()
        rows.append(row)
    return rows


def plot(results: Any, path: Any) -> None:
    panels = [
        *((design, "alarms", "fraction with an alarm") for design in DESIGNS),
        ("4-fold drop", "location_error", "median error in the location"),
        ("4-fold drop", "coverage", "coverage of the 95% interval"),
    ]
    figure = new_figure(11, 6.4)
    for number, (design, column, meaning) in enumerate(panels, 1):
        axes = figure.add_subplot(2, 3, number)
        for colour, (model, rows) in enumerate(results.groupby("model", sort=False)):
            rows = rows[rows["design"] == design]
            label = model if number == 1 else None
            axes.plot(
                rows["size"], rows[column], "o-", color=f"C{colour}", label=label, clip_on=False
            )
        axes.set_ylim(0, None if column == "location_error" else 1)
        label_axes(axes, design, "expected events", meaning)
    finish(figure, path)


def run_poisson(arguments: argparse.Namespace) -> None:
    """Write results.csv and detection.png."""
    sources = {
        f"{size} events, {design}": partial(simulate, size, *values)
        for size in (SIZES[:1] if arguments.quick else SIZES)
        for design, values in DESIGNS.items()
    }
    grids = {
        model: sweeps.grid(
            model,
            sources,
            replicates=-(-count // 20) if arguments.quick else count,
            **(POWER_LAW if model == "segments" else {}),
        )
        for model, count in REPLICATES.items()
        if model in ("segments", *(arguments.model or REPLICATES))
    }
    count = len(grids["segments"]) // len(sources)
    grids[CONSTANT] = sweeps.grid(
        "segments", sources, likelihood="poisson", intensity="constant", replicates=count
    )
    table = sweeps.run(
        [cell for cells in grids.values() for cell in cells],
        arguments.out / "cells",
        seed=arguments.seed,
        chains=4,
        ess=200,
        measure=locate,
        scheduler=arguments.scheduler,
    )
    table.loc[table["intensity"] == "constant", "model"] = CONSTANT
    rival = pd.DataFrame(rival_rows(table, grids[CONSTANT], arguments.seed))
    rows = summarise(pd.concat([table, rival]), sources)
    write_csv(arguments.out / "results.csv", rows)
    plot(pd.DataFrame(rows), arguments.out / "detection.png")
    print(pd.DataFrame(rows).round(3).to_string(index=False))


def main(argv: list[str] | None = None) -> None:
    parts = {"poisson": run_poisson, "bunched": _bunched_series.run}
    parser = sweeps.script_parser(__name__, __file__, __doc__, cluster=True)
    parser.add_argument("--model", action="append", choices=REPLICATES, help="beside segments")
    parser.add_argument("--series", choices=parts, help="only these (default: both)")
    arguments = parser.parse_args(argv)
    for name in [arguments.series] if arguments.series else parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
