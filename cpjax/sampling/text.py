"""The printed summary of a fit."""

import itertools
import math

from cpjax.report.text import show_table, wrap
from cpjax.sampling.diagnostics import Summary
from cpjax.sampling.record import FitRecord

# A longer vector shows only its first and last three rows, so that it does not swamp the table.
_MAX_ROWS_OF_A_VECTOR = 16
_COLUMNS = {
    "mean": ".5g",
    "sd": ".3g",
    "q2.5": ".5g",
    "q50": ".5g",
    "q97.5": ".5g",
    "mcse": ".2g",
    "ess": ".0f",
    "ess_tail": ".0f",
    "r_hat": ".3f",
}


def summary_text(fit: FitRecord) -> str:
    """Format a fit for printing, by joining those of its `sections` that are not empty."""
    return "\n\n".join("\n".join(lines) for lines in sections(fit) if lines)


def sections(fit: FitRecord) -> list[list[str]]:
    """The lines of each section of a fit's summary.

    The sections are the title, the main results, the verdict with any warnings, the table of
    diagnostics if there are draws, and the assumptions with the details of the run.
    """
    verdict = [fit.verdict] if fit.converged else []
    cautions = [f"Warning: {text}" for text in fit.warnings if text not in fit.data.warnings]
    cautions += [f"Note: {note}" for note in fit.data.notes]
    # Misread data would make all the results meaningless, so warnings about the data come first.
    data_warnings = [wrap(f"Warning: {text}") for text in fit.data.warnings]
    parts = [
        [f"{fit.model}: {fit.data}"],
        [*data_warnings, "", *fit.report.answer] if data_warnings else fit.report.answer,
        list(map(wrap, verdict + cautions)),
    ]
    details = list(fit.report.assumptions)
    if fit.summary:
        parts.append(_summary_table(fit.summary))
        details += _run_lines(fit)
    parts.append(list(map(wrap, details)))
    return parts


def _summary_table(summary: Summary) -> list[str]:
    """Format the summary as a table with a row for each scalar, abridging long vectors."""
    columns = [column for column in _COLUMNS if column in next(iter(summary.values()))]
    rows, notes = [["", *columns]], {}
    for _, group in itertools.groupby(summary, lambda name: name.partition("[")[0]):
        lines = [[name, *(_cell(summary[name], column) for column in columns)] for name in group]
        if len(lines) > _MAX_ROWS_OF_A_VECTOR:
            lines[3:-3] = [["...", *[""] * len(columns)]]
            notes["The rows left out are in fit.summary, and in the output of --json."] = None
        rows += lines
    if any(math.isnan(row["mean"]) and math.isfinite(row["q50"]) for row in summary.values()):
        notes["A quantity with an infinite posterior mean or variance has only quantiles."] = None
    return show_table(rows) + [f"  {note}" for note in notes]


def _cell(row: dict[str, float], column: str) -> str:
    return "-" if math.isnan(row[column]) else format(row[column], _COLUMNS[column])


def _run_lines(fit: FitRecord) -> list[str]:
    """The lines that give a run's sizes, timings, acceptance rates and any divergences."""
    rates = [
        f"{move} {c['rate']:.2f}" for move, c in fit.acceptance.items() if c["rate"] is not None
    ]
    run = (
        "Run: {kernel} kernel, seed {seed}; {chains:,} chains of {draws:,} draws (thin {thin:,}, "
        "warm-up {warmup:,}); compile {compile:.1f} s, sample {sample:.1f} s."
    ).format(kernel=fit.kernel, **fit.run, **fit.seconds)
    lines = [run, f"Acceptance: {', '.join(rates) or 'no proposals'}."]
    divergences = [
        f"{move} {counts['divergent']:,} of {counts['proposed']:,}"
        for move, counts in fit.acceptance.items()
        if counts.get("divergent")
    ]
    return [*lines, f"Divergences: {', '.join(divergences)}."] if divergences else lines
