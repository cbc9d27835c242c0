"""Ebrahimi et al.'s insulation example: their printed Table 2 beside the posterior of their model.

The two differ. docs/errata.md says how.
"""

import cpjax
from cpjax.files import write_csv
from cpjax.numerics.statistics import QUANTILES
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

PRINTED = {
    "early_rate": (0.0077, 0.0175, 0.0792),
    "late_rate": (0.0039, 0.0103, 0.0206),
    "change_time": (19.18, 55.34, 188.53),
}


def main(argv: list[str] | None = None) -> None:
    arguments = script_parser(__name__, __file__, __doc__).parse_args(argv)
    data = cpjax.load("insulation")
    sources = {
        "printed": {name: dict(zip(QUANTILES, row, strict=True)) for name, row in PRINTED.items()}
    }
    for kernel in ("tuned",) if arguments.quick else ("tuned", "published"):
        fit = cpjax.fit("hazard", data, prior="published", kernel=kernel, seed=arguments.seed)
        sources[f"{kernel} kernel"] = fit.summary
        fit.plot(arguments.out / f"{kernel}.png")
        print(*fit.warnings, sep="\n", end="")
    rows = [
        {"quantity": name, "source": source} | {level: summary[name][level] for level in QUANTILES}
        for name in PRINTED
        for source, summary in sources.items()
    ]
    cells = [[x if isinstance(x, str) else f"{x:.4g}" for x in row.values()] for row in rows]
    print(*show_table([list(rows[0]), *cells]), sep="\n")
    write_csv(arguments.out / "results.csv", rows)


if __name__ == "__main__":
    main()
