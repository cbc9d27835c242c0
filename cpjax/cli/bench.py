"""Time kernels side by side on one model and data set."""

import argparse

from cpjax.cli import options
from cpjax.errors import InputError
from cpjax.files import write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument(
        "data", nargs="?", metavar="DATA", help="a file or bundled name (default: the model's own)"
    )
    parser.add_argument(
        "--kernel",
        action="append",
        metavar="NAME",
        help="a name or file.py:name; repeat it for several (default: all of the model's)",
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=10.0,
        metavar="S",
        help="CPU time for each kernel, unless --draws is given (default: 10)",
    )
    options.add_fit_options(parser)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    from cpjax.models import get_model

    arguments.data = arguments.data or get_model(arguments.model).example
    if arguments.data is None:
        raise InputError(f"The model {arguments.model!r} has no example data, so give DATA.")
    data = options.load_data(arguments)
    settings = options.parse_settings(arguments)
    options.make_out_folder(arguments)

    from cpjax.bench import compare

    result = compare(
        arguments.model,
        data,
        kernels=arguments.kernel,
        prior=arguments.prior,
        seed=arguments.seed,
        seconds=arguments.seconds,
        throughput=arguments.out is not None,
        **options.run_options(arguments),
        **settings,
    )
    if (folder := arguments.out) is not None:
        write_text(folder / "bench.json", options.to_json(result) + "\n")
        result.plot(folder / "throughput.png")
    return 0, options.show(result, arguments)
