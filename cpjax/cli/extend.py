"""Add draws to a saved fit, as if its run had never stopped."""

import argparse
from pathlib import Path

from cpjax.cli import options, outputs
from cpjax.files import require_replaceable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_saved_fit_options(parser)
    parser.add_argument("--draws", type=int, required=True, metavar="N", help="more, per chain")
    parser.add_argument("--kernel", metavar="FILE.py:NAME", help="if the kernel is your own")


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    """Extend the saved fit. Without ``--out``, the longer fit replaces the one that was loaded."""
    from cpjax.sampling.identity import identity_of
    from cpjax.sampling.storage import has_log_likelihood
    from cpjax.settings import whole_number

    saved, source = options.load_fit(arguments.fit, arguments), options.fit_file(arguments.fit)
    with_terms = has_log_likelihood(source)
    if arguments.out is None and (Path(arguments.fit).is_dir() or outputs.has_results(source)):
        arguments.out = source.parent
    if arguments.out is None:
        require_replaceable(source)
    draws = saved.num_draws + whole_number(1)("draws", arguments.draws)
    identity = identity_of(saved)._replace(run=saved.run | {"draws": draws})
    with outputs.claim(arguments, outputs.SUMMARY, identity) as out:
        longer = saved.extend(arguments.draws)
        if out.path is None:
            longer.save(source, log_likelihood=with_terms)
        out.write_fit(longer, with_terms)
    return 0, options.show(longer, arguments)
