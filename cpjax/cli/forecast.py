"""Forecast from a saved fit: failures to come, or the reliability at an age."""

import argparse

from cpjax.cli import options, outputs

_FORECAST_OPTIONS = ("horizon", "age", "at", "exposure", "level", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_saved_fit_options(parser)
    parser.add_argument(
        "--horizon",
        metavar="T",
        help="a length of time, or a date (default: a tenth of the record)",
    )
    parser.add_argument("--age", type=float, action="append", metavar="T", help="for lifetimes")
    parser.add_argument("--at", type=float, action="append", metavar="X", help="for each covariate")
    parser.add_argument(
        "--exposure", type=float, metavar="X", help="for counts: the total over the horizon"
    )
    parser.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    from cpjax.sampling.identity import identity_of

    fit = options.load_fit(arguments.fit, arguments)
    given = {name: getattr(arguments, name) for name in _FORECAST_OPTIONS}
    with outputs.claim(arguments, outputs.FORECAST, identity_of(fit)) as out:
        result = fit.forecast(**given)
        out.write(result, {"forecast.png": result.plot})
    return 0, options.show(result, arguments)
