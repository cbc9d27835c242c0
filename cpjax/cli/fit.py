"""Fit a model to a file or to a bundled data set."""

import argparse
from pathlib import Path

from cpjax.cli import files, options, outputs
from cpjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument("data", metavar="DATA", help=files.DATA_HELP)
    parser.add_argument("--kernel", metavar="NAME", help=options.KERNEL_HELP)
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the run here as it goes, and resume from it"
    )
    parser.add_argument(
        "--superchains", type=int, metavar="N", help="judge many short chains by nested R-hat"
    )
    parser.add_argument(
        "--sample-stats", action="store_true", help="store the kernel's statistics with each draw"
    )
    parser.add_argument(
        "--log-likelihood", action="store_true", help="put the pointwise one in fit.nc, for ArviZ"
    )
    options.add_fit_options(parser)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    if arguments.log_likelihood and arguments.out is None:
        raise InputError("--log-likelihood goes into the fit's file, so give --out too.")
    if arguments.out is None and outputs.has_results(path := Path(arguments.checkpoint or "")):
        arguments.out = path.parent  # The results beside the checkpoint would go stale.
    data = options.load_data(arguments)
    settings = options.parse_settings(arguments)

    from cpjax.api.request import FitRequest

    sizes = options.run_options(arguments)
    sizes |= {"superchains": arguments.superchains, "sample_stats": arguments.sample_stats or None}
    choices = (arguments.prior, arguments.kernel, arguments.seed, sizes, arguments.checkpoint)
    request = FitRequest(arguments.model, data, *choices, settings)
    with outputs.claim(arguments, outputs.SUMMARY, request.identity) as out:
        result = request.run()
        out.write_fit(result, arguments.log_likelihood)
    return 0, options.show(result, arguments)
