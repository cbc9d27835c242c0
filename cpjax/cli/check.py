"""Test whether a kernel samples its model's posterior. Exits with 0 only if it passes."""

import argparse

from cpjax.cli import files, options, outputs
from cpjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument(
        "data", metavar="DATA", nargs="?", help=f"to test on their posterior too: {files.DATA_HELP}"
    )
    parser.add_argument("--kernel", metavar="NAME", help=options.KERNEL_HELP)
    parser.add_argument("--replicates", type=int, metavar="N", help="simulated problems")
    parser.add_argument("--steps", type=int, metavar="N", help="kernel steps in each")
    parser.add_argument(
        "--calibration",
        action="store_true",
        help="also calibrate whole runs by simulation; with --out, plot the ranks",
    )
    parser.add_argument(
        "--small-only", action="store_true", help="leave out the larger problem, for a quick look"
    )
    parser.add_argument("--prior", default="default", help="for DATA: default or published")
    files.add_file_options(parser)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    if arguments.data is None and (given := files.given_flags(arguments)):
        raise InputError(f"{given[0]} is for reading a file, so give DATA too.")
    data = None if arguments.data is None else options.load_data(arguments)
    settings = options.parse_settings(arguments)

    from cpjax.checks import check

    names = ("kernel", "seed", "replicates", "steps", "calibration", "data_kind", "prior")
    given = {name: getattr(arguments, name) for name in names}
    given |= {"larger": not arguments.small_only, "data": data}
    results = outputs.CALIBRATION if arguments.calibration else outputs.CHECK
    with outputs.claim(arguments, results) as out:
        result = check(arguments.model, **given, **settings)
        out.write(result, {"ranks.png": result.calibration.plot} if result.calibration else {})
    return int(not result.passed), options.show(result, arguments)
