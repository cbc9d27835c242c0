"""Fit a model to a file or to a bundled data set."""

import argparse
from typing import Any

from cpjax.cli import files, options
from cpjax.files import write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument("data", metavar="DATA", help=files.DATA_HELP)
    parser.add_argument("--kernel", metavar="NAME", help=options.KERNEL_HELP)
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the run here as it goes, and resume from it"
    )
    options.add_fit_options(parser)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    data = options.load_data(arguments)
    settings = options.parse_settings(arguments)
    options.make_out_folder(arguments)

    from cpjax.api.fitting import fit

    result = fit(
        arguments.model,
        data,
        prior=arguments.prior,
        kernel=arguments.kernel,
        seed=arguments.seed,
        checkpoint=arguments.checkpoint,
        **options.run_options(arguments),
        **settings,
    )
    return finish(result, arguments)


def finish(result: Any, arguments: argparse.Namespace) -> tuple[int, str]:
    """Write a fit's three files if there is a folder for them, and show it."""
    if (folder := arguments.out) is not None:
        result.save(folder / "fit.nc")
        write_text(folder / "summary.json", options.to_json(result) + "\n")
        if result.report.panels:
            result.plot(folder / "fit.png")
    return 0, options.show(result, arguments)
