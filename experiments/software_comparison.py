"""Every software model on NTDS and on Musa's System 1, by evidence and by prediction.

Each has its default prior. The predictive score is the log density of each of the last gaps, from a
new fit to the failures before it. The table is written again after each model.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import cpjax
from cpjax.analysis.comparison import one_step_ahead
from cpjax.files import write_csv
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

MODELS: list[tuple[str, dict[str, Any]]] = [
    ("nhpp-growth", {"mean": "exponential"}),
    ("nhpp-growth", {"mean": "s_shaped"}),
    ("nhpp-growth", {"mean": "musa_okumoto"}),
    ("jelinski-moranda", {}),
    ("goel-okumoto", {}),
    ("moranda", {}),
    ("gaudoin", {}),
    ("self-exciting", {"intensity": "exponential"}),
    ("hmm", {}),
    ("hmm", {"drift": "rates"}),
    ("hmm", {"drift": "transitions"}),
    ("self-exciting", {}),
    ("kremer", {}),
    ("gaudoin-lavergne-soler", {}),
    ("gaudoin", {"varying": True}),
]


def compare_on(
    name: str, models: list[tuple[str, dict[str, Any]]], last: int, seed: int
) -> Iterator[list[Any]]:
    """The table so far, after each model."""
    data, rows, scores = cpjax.load(name), [], []
    for model, settings in models:
        fit = cpjax.fit(model, data, seed=seed, **settings)
        evidence = cpjax.evidence(model, data, seed=seed, **settings)
        with jax.enable_x64(True):
            scores.append(one_step_ahead(fit, last, print))
        label = " ".join([model, *(f"{key}={value}".lower() for key, value in settings.items())])
        rows.append({"data": name, "model": label, "converged": fit.converged} | evidence._asdict())
        best = max(scores, key=np.sum)
        for row, own in zip(rows, scores, strict=True):
            error = np.sqrt(last) * np.std(best - own)
            row |= {"log_score": own.sum(), "behind": np.sum(best - own), "standard_error": error}
        print(f"{name}, {label}: {evidence.log_evidence:.2f}, {scores[-1].sum():.2f}", flush=True)
        yield rows


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    parser.add_argument("--data", action="append", choices=("ntds", "musa-sys1"))
    parser.add_argument("--last", type=int, default=10, help="the gaps to predict (default: 10)")
    arguments, tables = parser.parse_args(argv), {}
    models = [MODELS[0], MODELS[5]] if arguments.quick else MODELS
    for name in arguments.data or (["ntds"] if arguments.quick else ["ntds", "musa-sys1"]):
        for rows in compare_on(name, models, arguments.last, arguments.seed):
            tables[name] = rows
            write_csv(
                arguments.out / "results.csv", [row for own in tables.values() for row in own]
            )
    columns = ("log_evidence", "error", "log_score", "behind", "standard_error")
    for name, rows in tables.items():
        rows.sort(key=lambda row: -row["log_evidence"])
        cells = [[row["model"], *(f"{row[column]:.2f}" for column in columns)] for row in rows]
        print(f"\n{name}", *show_table([["", *columns], *cells]), sep="\n")


if __name__ == "__main__":
    main()
