"""The options that several commands share, and the input and output that they control."""

import argparse
import json
from pathlib import Path
from typing import Any

from cpjax.cli import files
from cpjax.errors import InputError

KERNEL_HELP = "tuned (the default), published, or file.py:name for a builder of your own"

_RUN_OPTIONS = {
    "chains": "number of chains",
    "draws": "draws stored per chain",
    "warmup": "steps per chain before the first draw",
    "thin": "steps per stored draw",
}


def add_model_options(parser: argparse.ArgumentParser, *, needs_model: bool = True) -> None:
    """Add the arguments for the model, its settings, the kind of data, the seed and the output."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs=None if needs_model else "?",
        help="segments, hazard, hmm and so on (a wrong name lists them all), or file.py:name",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the model, such as intensity=constant or rate_prior=0.3,0.3",
    )
    parser.add_argument(
        "--data-kind",
        choices=files.KINDS,
        help="for a model that takes several (default: its first)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    add_output_options(parser)


def add_saved_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the arguments for a saved fit, any of the user's code that it needs, and the output."""
    parser.add_argument("fit", metavar="FIT", help="a fit.nc, or the folder that holds one")
    parser.add_argument("--model", metavar="FILE.py:NAME", help="if the model is your own")
    parser.add_argument("--likelihood", metavar="FILE.py:NAME", help="if that is your own")
    parser.add_argument("--lag", metavar="FILE.py:NAME", help="if that is your own")
    parser.set_defaults(kernel=None)
    add_output_options(parser)


def load_fit(path: str, arguments: argparse.Namespace) -> Any:
    """Load a fit from its file or folder, with any of the user's code that the arguments name."""
    from cpjax.api.result import Fit

    roles = ("model", "kernel", "likelihood", "lag")
    own = {name: getattr(arguments, name, None) for name in roles}
    return Fit.load(fit_file(path), **{name: code for name, code in own.items() if code})


def fit_file(path: str) -> Path:
    """The file of a saved fit that is named by its file or its folder."""
    return Path(path, "fit.nc") if Path(path).is_dir() else Path(path)


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--out``, ``--overwrite`` and ``--json``, which say where the results go and how."""
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the results into this folder"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace other results or files in that folder"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for the prior, the size of the run, and how to read the data."""
    parser.add_argument(
        "--prior",
        default="default",
        help="default; or published, which is the paper's prior where it gave one, "
        "and otherwise fixed values of cpjax's own",
    )
    group = parser.add_argument_group("run (each kernel has its own defaults)")
    for name, meaning in _RUN_OPTIONS.items():
        group.add_argument(f"--{name}", type=int, metavar="N", help=meaning)
    files.add_file_options(parser)


def run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Collect ``--chains``, ``--draws``, ``--warmup`` and ``--thin`` as keyword arguments."""
    return {name: getattr(arguments, name) for name in _RUN_OPTIONS}


def load_data(arguments: argparse.Namespace) -> Any:
    """Load the bundled data set or the file that DATA names, as a kind that the model takes."""
    if (bundled := files.load_bundled(arguments)) is not None:
        return bundled
    from cpjax.models import get_analysis

    kinds = get_analysis(arguments.model).data_kinds_for(parse_settings(arguments))
    kind = arguments.data_kind or (None if "events" in kinds else kinds[0])
    return files.read_file(arguments, kind).data


def parse_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Convert the ``--set`` options to Python values, and validate them against the model."""
    from cpjax.models import get_analysis

    model, settings = get_analysis(arguments.model), {}
    if arguments.data_kind not in (None, *model.data_kinds):
        kinds = " or ".join(model.data_kinds)
        raise InputError(f"The model {model.name!r} fits {kinds}, not {arguments.data_kind}.")
    for assignment in arguments.set:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}.")
        values = [_parse_value(part.strip()) for part in text.split(",")]
        settings[name] = values[0] if len(values) == 1 else tuple(values)
    # Validating here keeps a name such as `seed` from being taken for an argument of `fit`.
    return model.check_settings(settings)


def _parse_value(text: str) -> Any:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def to_json(result: Any) -> str:
    """Format a result's ``to_dict`` as strict JSON."""
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def show(result: Any, arguments: argparse.Namespace) -> str:
    """Format a result for standard output: as JSON with ``--json``, and otherwise as text."""
    return to_json(result) if arguments.json else str(result)
