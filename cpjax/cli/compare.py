"""Rank saved fits to the same data, by their evidence or by a predictive score."""

import argparse

from cpjax.cli import options, outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="FIT", help="each a fit.nc, or its folder")
    parser.add_argument("--method", help="evidence (the default, where it is quick) or predictive")
    parser.add_argument("--last", type=int, metavar="N", help="the failures to predict")
    parser.set_defaults(model=None, kernel=None)
    options.add_output_options(parser)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    from cpjax.analysis.comparison import compare, labels
    from cpjax.sampling.identity import identity_of

    fits = {path: options.load_fit(path, arguments) for path in arguments.fits}
    pairs = zip(labels(list(fits.values())), fits.items(), strict=True)
    named = {f"{label} ({path})": fit for label, (path, fit) in pairs}
    with outputs.claim(arguments, outputs.COMPARISON) as out:
        result = compare(named, method=arguments.method, last=arguments.last)
        result.values["fit"] = [identity_of(fit).digest() for fit in fits.values()]
        out.write(result, {"comparison.png": result.plot})
    return 0, options.show(result, arguments)
