"""Ruggeri and Sivaganesan's examples 6.1 to 6.3, and Green's step model, beside the printed tables.

The printed figures are for comparison only: docs/errata.md says why they are not reproduced.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np

import cpjax
from cpjax.data import power_law_series
from cpjax.files import write_csv
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

COUNTS = range(5)


class Study(NamedTuple):
    name: str
    title: str
    events: Any
    settings: dict[str, Any]
    printed: tuple[float, ...] = ()
    printed_detail: str = ""


def studies(seed: int) -> list[Study]:
    coal = cpjax.load("coal")
    simulated = power_law_series([0.7] * 11 + [2.0] * 9, seed=seed)
    table_viii = ((0.01, 0.85, 0.14, 0.09), "change in March 1892 (April 1886 to June 1896)")
    green = {"intensity": "constant", "rate_prior": (1, 200), "max_changes": 30}
    return [
        Study(
            "simulated",
            f"Example 6.1 and Table V, on new data that change at {simulated.times[10]:.3g}",
            simulated,
            {},
            (0, 0, 0.71, 0.24, 0.05),
        ),
        Study(
            "aircraft",
            "Example 6.2 and Table VII: aircraft, in hours",
            cpjax.load("aircraft"),
            {"mean_changes": 4},
            (0.61, 0.30, 0.09, 0),
            "shapes 0.46 (sd 0.15) and 0.34 (sd 0.14)",
        ),
        Study("coal_days", "Example 6.3 and Table VIII: coal, in days", coal, {}, *table_viii),
        Study(
            "coal_years",
            "The same with the prior in years",
            coal,
            {"time_scale": 365.25},
            *table_viii,
        ),
        Study("coal_steps", "Green's (1995) step model for coal", coal, green),
    ]


def given_one_change(fit: cpjax.Fit) -> str:
    has_one = fit.posterior["num_changes"] == 1
    if not has_one.any():
        return "no draw has one change"
    times = np.quantile(fit.posterior["change_times"][has_one][:, 0], [0.5, 0.025, 0.975])
    text = "change at {} ({} to {})".format(*map(fit.data.show, times))
    if "log_shape" in fit.posterior:
        shapes = np.exp(fit.posterior["log_shape"][has_one][:, :2]).T
        text += "; shapes " + " and ".join(f"{s.mean():.2f} (sd {s.std():.2f})" for s in shapes)
    return text


def run(study: Study, arguments: argparse.Namespace) -> dict[str, Any]:
    """Print one study, and return P(count) from each source."""
    options = {"prior": "published", **study.settings}
    sources: dict[str, Any] = {"printed": study.printed} if study.printed else {}
    notes = [f"printed, given one change: {study.printed_detail}"] if study.printed_detail else []
    if not arguments.quick:
        sources["quadrature"] = cpjax.quadrature("segments", study.events, **options).p_changes
    for kernel in ("tuned",) if arguments.quick else ("tuned", "published"):
        fit = cpjax.fit("segments", study.events, kernel=kernel, seed=arguments.seed, **options)
        sources[f"{kernel} kernel"] = fit.to_dict()["p_changes"]
        notes += [f"{kernel} kernel: {warning}" for warning in fit.warnings]
        if kernel == "tuned":
            notes.append(f"ours, given one change: {given_one_change(fit)}")
            fit.plot(arguments.out / f"{study.name}.png")
    rows = [["changes", *map(str, COUNTS)]]
    for source, p in sources.items():
        rows.append([source, *(f"{p[k]:.3f}" if k < len(p) else "" for k in COUNTS)])
    print(
        study.title, *show_table(rows), *(f"  {note}" for note in notes), "", sep="\n", flush=True
    )
    return sources


def main(argv: list[str] | None = None) -> None:
    arguments = script_parser(__name__, __file__, __doc__).parse_args(argv)
    rows = [
        {"study": study.name, "source": source, "changes": count, "probability": p}
        for study in studies(arguments.seed)
        for source, p_changes in run(study, arguments).items()
        for count, p in enumerate(p_changes)
    ]
    write_csv(arguments.out / "results.csv", rows)


if __name__ == "__main__":
    main()
