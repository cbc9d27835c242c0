"""The command-line options that experiment scripts share."""

import argparse
from pathlib import Path

from cpjax.accelerators import share_accelerators
from cpjax.cache import use_compilation_cache


def script_parser(
    module: str, file: str, description: str | None, *, cluster: bool = False
) -> argparse.ArgumentParser:
    """Create an argument parser with the usual options of a study's script.

    Call it as ``script_parser(__name__, __file__, __doc__)``. The options are ``--out``, the folder
    for results; ``--seed``, which defaults to 0; and the flag ``--quick``, on which the script
    should run a small version of itself.

    Parameters
    ----------
    module
        The script's ``__name__``. If it is ``"__main__"``, `cpjax.use_compilation_cache` is called
        too, and JAX is told to take a GPU's memory only as it needs it.
    file
        The script's ``__file__``. For ``study.py``, ``--out`` defaults to ``out/study``.
    description
        The text at the top of ``--help``, or None for no text.
    cluster
        Whether to add ``--scheduler``, the address of a Dask scheduler to pass to `run`.

    Returns
    -------
    argparse.ArgumentParser
        A parser to which the script can add options of its own.

    Examples
    --------
    >>> from cpjax import sweeps
    >>> parser = sweeps.script_parser("study", "study.py", "Compare two priors.")
    >>> arguments = parser.parse_args(["--quick"])
    >>> arguments.out.as_posix(), arguments.seed, arguments.quick
    ('out/study', 0, True)
    """
    if module == "__main__":
        use_compilation_cache()
        share_accelerators()
    parser = argparse.ArgumentParser(description=description)
    out = Path("out", Path(file).stem)
    parser.add_argument("--out", type=Path, default=out, metavar="DIR", help=f"default: {out}")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    return parser
