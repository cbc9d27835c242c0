"""Ask whether a saved fit's model suits its data. With --out, plot residuals, traces and ranks."""

import argparse

from cpjax.cli import options, outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_saved_fit_options(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    from cpjax.sampling.identity import identity_of

    fit = options.load_fit(arguments.fit, arguments)
    with outputs.claim(arguments, outputs.DIAGNOSIS, identity_of(fit)) as out:
        # The chains are worth seeing even if the model has no residuals.
        plots = {"trace.png": fit.plot_trace, "ranks.png": fit.plot_ranks}
        out.write(None, plots)
        result = fit.check_model(seed=arguments.seed)
        out.write(result, {"residuals.png": result.plot})
    return 0, options.show(result, arguments)
