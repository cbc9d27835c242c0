"""Ruggeri and Sivaganesan's Tables I to IV, on new data from their two simulated designs.

Their own data were not published, so the printed figures can only be resembled.
"""

import argparse
from typing import Any, NamedTuple

import cpjax
from cpjax.data import power_law_series
from cpjax.files import write_csv
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

DESIGNS = {1: [0.7] * 11 + [2.0] * 9, 2: [0.6] * 5 + [1.0] * 8 + [2.0] * 7}
"""The shape up to each failure. The paper does not give its rate, so that is 1."""


class Study(NamedTuple):
    table: str
    model: str
    design: int
    first_failure: int
    printed: str


STUDIES = (
    Study(
        "I",
        "hierarchical",
        1,
        1,
        "2.58 1.8 .66 2.9 1.01 1.14 .86 1.01 1.81 2.17 2.04 4.35 1.88 2.55 1.77 2.45 1.89 1.6 1.16",
    ),
    Study(
        "I",
        "dynamic",
        1,
        1,
        ".86 .81 .68 1.1 .92 .94 .85 .93 .99 1.92 2.28 3.68 2.26 2.57 2.08 2.41 2.01 1.67 1.35",
    ),
    Study(
        "II",
        "dynamic",
        2,
        1,
        ".82 .78 .68 1.28 1.13 1.2 1.11 1.18 1.17 1.37 1.51 3.02 2.19 2.52 2.09 2.39 2.03 1.7 1.41",
    ),
    Study(
        "III", "spike-slab", 1, 2, ".07 .14 .07 .05 .04 .02 .02 .01 .02 .94 .01 .01 .01 .01 .01 .01"
    ),
    Study(
        "IV",
        "spike-slab",
        2,
        2,
        ".11 .11 .07 .81 .22 .04 .03 .03 .03 .04 .04 .86 .51 .04 .04 .02 .05",
    ),
)


def run(study: Study, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """Print one table, and return its rows."""
    shapes = DESIGNS[study.design]
    events = power_law_series(shapes, seed=arguments.seed)
    size: dict[str, Any] = {"draws": 200, "warmup": 300} if arguments.quick else {"thin": 20}
    fit = cpjax.fit(study.model, events, prior="published", seed=arguments.seed, **size)
    fit.plot(arguments.out / f"table_{study.table}_{study.model}.png")

    is_change, rows = study.model == "spike-slab", []
    for failure, printed in enumerate(map(float, study.printed.split()), study.first_failure):
        ours = fit.summary[f"is_change[{failure - 1}]" if is_change else f"shape[{failure}]"]
        truth = float(shapes[failure] != shapes[failure - 1]) if is_change else shapes[failure]
        figures = {"truth": truth, "printed": printed, "ours": ours["mean"], "sd": ours["sd"]}
        rows.append({"failure": failure} | figures)
    what = "the probability of a change at" if is_change else "the mean shape after"
    print(
        f"Table {study.table}, {study.model} on design {study.design}: {what} each failure",
        *show_table([list(rows[0]), *([f"{x:.3g}" for x in row.values()] for row in rows)]),
        *(f"  {warning}" for warning in fit.warnings),
        "",
        sep="\n",
        flush=True,
    )
    return [{"table": study.table, "model": study.model} | row for row in rows]


def main(argv: list[str] | None = None) -> None:
    arguments = script_parser(__name__, __file__, __doc__).parse_args(argv)
    write_csv(arguments.out / "results.csv", [row for s in STUDIES for row in run(s, arguments)])


if __name__ == "__main__":
    main()
