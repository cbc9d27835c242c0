"""Ask whether a saved fit's model suits its data. With --out, plot residuals, traces and ranks."""

import argparse

from cpjax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_saved_fit_options(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    fit = options.load_fit(arguments.fit, arguments)
    options.make_out_folder(arguments)
    if (folder := arguments.out) is not None:
        fit.plot_trace(folder / "trace.png")
        fit.plot_ranks(folder / "ranks.png")
    return 0, options.write_and_show(fit.check_model(seed=arguments.seed), "residuals", arguments)
