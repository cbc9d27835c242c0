"""Time kernels side by side on one model and data set, or score them on known answers."""

import argparse
import sys

from cpjax.cli import files, options, outputs
from cpjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser, needs_model=False)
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
    group = parser.add_argument_group("suite")
    group.add_argument(
        "--suite",
        action="store_true",
        help="score the kernels on problems with known answers: those of MODEL, or all",
    )
    group.add_argument(
        "--problem", action="append", metavar="NAME", help="one of them; repeat it for several"
    )
    group.add_argument(
        "--error", type=float, metavar="E", help="in each known probability (default: 0.01)"
    )
    options.add_fit_options(parser)


def _run_suite(arguments: argparse.Namespace) -> tuple[int, str]:
    if arguments.data or arguments.set or arguments.draws or arguments.prior != "default":
        raise InputError("The suite has its own data, settings and priors, and chooses the draws.")
    given = files.given_flags(arguments)
    if arguments.data_kind:
        given.append("--data-kind")
    if given:
        raise InputError(f"The suite has its own data, so it takes no {given[0]}.")

    from cpjax.bench import SUITE, run_suite
    from cpjax.bench.scores import DEFAULT_ERROR, get_problem

    named = map(get_problem, arguments.problem or SUITE)
    problems = [problem.name for problem in named if arguments.model in (None, problem.model)]
    if not problems:
        models = ", ".join(dict.fromkeys(problem.model for problem in SUITE.values()))
        raise InputError(f"No such problem is for {arguments.model}. The suite has: {models}.")
    sizes = {name: getattr(arguments, name) for name in ("chains", "warmup", "thin")}
    with outputs.claim(arguments, outputs.SUITE) as out:
        scores = run_suite(
            arguments.kernel,
            problems,
            error=DEFAULT_ERROR if arguments.error is None else arguments.error,
            seconds=arguments.seconds,
            seed=arguments.seed,
            **sizes,
        )
        out.write(scores, {"suite.png": scores.plot})
    return int(all(score.failure for score in scores.scores)), options.show(scores, arguments)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    if arguments.suite:
        return _run_suite(arguments)
    if arguments.model is None or arguments.problem or arguments.error is not None:
        raise InputError("Give MODEL, or else --suite, which --problem and --error belong to.")

    from cpjax.models import get_model

    arguments.data = arguments.data or get_model(arguments.model).example
    if arguments.data is None:
        raise InputError(f"The model {arguments.model!r} has no example data, so give DATA.")
    data = options.load_data(arguments)
    for warning in data.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    settings = options.parse_settings(arguments)

    from cpjax.bench import compare

    with outputs.claim(arguments, outputs.BENCH) as out:
        result = compare(
            arguments.model,
            data,
            kernels=arguments.kernel,
            prior=arguments.prior,
            seed=arguments.seed,
            seconds=arguments.seconds,
            throughput=out.path is not None,
            **options.run_options(arguments),
            **settings,
        )
        out.write(result, {"throughput.png": result.plot})
    return int(bool(result.failures)), options.show(result, arguments)
