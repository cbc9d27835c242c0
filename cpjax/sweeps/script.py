"""The command line that experiment scripts share."""

import argparse
from pathlib import Path

from cpjax.cache import use_compilation_cache


def script_parser(
    module: str, file: str, description: str | None, *, cluster: bool = False
) -> argparse.ArgumentParser:
    """A parser with ``--out``, ``--seed`` and ``--quick``, for ``__name__, __file__, __doc__``.

    `cluster` adds ``--scheduler``. A module that is being run as a script also gets the
    compilation cache.
    """
    if module == "__main__":
        use_compilation_cache()
    parser = argparse.ArgumentParser(description=description)
    out = Path("out", Path(file).stem)
    parser.add_argument("--out", type=Path, default=out, metavar="DIR", help=f"default: {out}")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="that of a Dask cluster")
    return parser
