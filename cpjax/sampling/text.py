"""A fit as text."""

import textwrap
from typing import TYPE_CHECKING

from cpjax.models.report import show_table

if TYPE_CHECKING:
    from cpjax.sampling.fit import Fit

_COLUMNS = {
    "mean": ".5g",
    "sd": ".3g",
    "q2.5": ".5g",
    "q50": ".5g",
    "q97.5": ".5g",
    "mcse": ".2g",
    "ess": ".0f",
    "r_hat": ".3f",
}


def wrap(text: str) -> str:
    """A paragraph, with a hanging indent."""
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def summary_text(fit: "Fit") -> str:
    """The answer, then whether to trust it, then the detail."""
    verdict = [fit.verdict] if fit.converged else []
    cautions = [f"Warning: {text}" for text in fit.warnings] + [
        f"Note: {note}" for note in fit.data.notes
    ]
    rows = [
        [name, *(format(row[column], style) for column, style in _COLUMNS.items())]
        for name, row in fit.summary.items()
    ]
    rates = [
        f"{move} {c['rate']:.2f}" for move, c in fit.acceptance.items() if c["rate"] is not None
    ]
    run = (
        "Run: {kernel} kernel, seed {seed}; {chains:,} chains of {draws:,} draws (thin {thin:,}, "
        "warm-up {warmup:,}); compile {compile:.1f} s, sample {sample:.1f} s."
    ).format(kernel=fit.kernel, **fit.run, **fit.seconds)
    sections = [
        [f"{fit.model}: {fit.data}"],
        fit.report.answer,
        list(map(wrap, verdict + cautions)),
        show_table([["", *_COLUMNS], *rows]),
        list(
            map(
                wrap,
                [
                    *fit.report.assumptions,
                    run,
                    f"Acceptance: {', '.join(rates) or 'no proposals'}.",
                ],
            )
        ),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)
