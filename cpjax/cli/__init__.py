"""The command line. Commands import JAX only once their arguments have been parsed.

Each command is a module whose docstring is its help text. It defines ``add_arguments(parser)``, and
``run(arguments)``, which returns the exit status and the text for standard output.
"""

import argparse
import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence

from cpjax._version import __version__
from cpjax.accelerators import share_accelerators
from cpjax.cache import use_compilation_cache
from cpjax.cli import bench, check, compare, diagnose, extend, fit, forecast, models, read
from cpjax.errors import InputError
from cpjax.prototypes import blame, is_reference

# When a command runs a user's code, these exceptions are reported as mistakes in that code.
_MISTAKES = (AttributeError, IndexError, KeyError, TypeError, ValueError)


def _collect_garbage_seldom() -> None:
    """Collect garbage rarely, since importing and tracing create many objects and free few."""
    # This is hundreds of times Python's usual threshold, but still frees cycles during a long run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _escape_what_cannot_be_shown() -> None:
    """Make standard output escape the characters that it cannot encode, rather than raise.

    Otherwise one column's name could lose a whole result on a console with a narrow code page.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError:
        # Python would try again as it exits, and complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 for success, 1 for a check or benchmark that did not succeed, and 2 for bad
    input or a failed write. As in a shell, it is 130 after an interrupt and 141 after a broken
    pipe.
    """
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
    if argv is None:  # A caller in Python keeps its own process-wide settings.
        use_compilation_cache()
        share_accelerators()
        _collect_garbage_seldom()
    _escape_what_cannot_be_shown()
    try:
        with contextlib.redirect_stdout(sys.stderr):  # A user's kernel may print.
            status, text = arguments.run(arguments)
        _print(text)
        if arguments.out is not None:
            print(f"\nThe results are in {arguments.out}", file=sys.stderr)
    except BrokenPipeError:  # The reader has gone, as `head` does.
        return 141
    except Exception as error:
        in_users_file = blame(error)
        # A kernel's building blocks use their arguments only when they run. A mistake in a user's
        # file can therefore raise an error whose traceback does not include that file.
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
