"""The command line. Commands import JAX only once their arguments have been understood."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence

from cpjax._version import __version__
from cpjax.cache import use_compilation_cache
from cpjax.cli import bench, check, compare, diagnose, extend, fit, forecast, models, read
from cpjax.errors import InputError
from cpjax.prototypes import blame, is_reference

_MISTAKES = (AttributeError, IndexError, KeyError, TypeError, ValueError)


def _collect_garbage_seldom() -> None:
    """Importing and tracing make many objects and free few, so searching them is time lost."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _escape_what_cannot_be_shown() -> None:
    """A console in a narrow code page must not lose a whole answer over one column's name."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="cpjax",
        description="Bayesian change-point analysis of failure data.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cpjax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (read, models, fit, forecast, diagnose, compare, extend, check, bench):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    if argv is None:  # a caller in Python keeps its own settings
        use_compilation_cache()
        _collect_garbage_seldom()
    _escape_what_cannot_be_shown()
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a user's kernel may print
            status, text = arguments.run(arguments)
        print(text, flush=True)
        if arguments.out is not None:
            print(f"\nThe results are in {arguments.out}", file=sys.stderr)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        in_users_file = blame(error)
        # A block uses what it was given only when it runs, with the user's file off the stack.
        kernels = arguments.kernel if isinstance(arguments.kernel, list) else [arguments.kernel]
        values = [each.partition("=")[2] for each in getattr(arguments, "set", ())]
        files = list(filter(is_reference, [arguments.model, *kernels, *values]))
        if files and type(error) in _MISTAKES:
            in_users_file = in_users_file or f"{', '.join(files)}: {type(error).__name__}: {error}"
        if not (in_users_file or isinstance(error, InputError | OSError)):
            raise
        print(f"cpjax: {in_users_file or error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cpjax: interrupted", file=sys.stderr)
        return 130
    return status
