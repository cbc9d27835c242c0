"""The ``--out`` folder: what a command may replace there, and what a new fit makes stale.

Each result is known by its content, so a folder can be copied or tidied by hand.
"""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Callable, Generator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cpjax import migrations
from cpjax._version import __version__
from cpjax.cli.options import to_json
from cpjax.errors import InputError
from cpjax.files import SignedPng, require_replaceable, require_writable, write_files

if TYPE_CHECKING:
    from cpjax.sampling.identity import Identity


class Results(NamedTuple):
    """The files that a command writes: JSON that always has these `keys`, and some figures."""

    json: str
    keys: set[str]
    figures: tuple[str, ...]

    @property
    def signature(self) -> str:
        """The maker that the figures name, since two commands write a ``ranks.png``."""
        return f"cpjax, with {self.json}"


SUMMARY = Results("summary.json", {"model", "kernel", "data", "settings", "run"}, ("fit.png",))
FORECAST = Results("forecast.json", {"model", "level", "warnings"}, ("forecast.png",))
DIAGNOSIS = Results(
    "residuals.json", {"model", "passed", "tests"}, ("trace.png", "ranks.png", "residuals.png")
)
COMPARISON = Results("comparison.json", {"method", "verdict", "fits"}, ("comparison.png",))
CHECK = Results("check.json", {"model", "kernel", "verdict", "joint"}, ())
CALIBRATION = CHECK._replace(figures=("ranks.png",))
BENCH = Results("bench.json", {"model", "machine", "kernels"}, ("throughput.png",))
SUITE = Results("suite.json", {"error", "scores"}, ("suite.png",))

_FIT = "fit.nc"
_OF_A_FIT = (SUMMARY, FORECAST, DIAGNOSIS)
_REMEDY = "Choose another --out, or give --overwrite."


def _read(folder: Path, results: Results) -> dict[str, Any]:
    """The JSON of these results in a folder, which is empty if cpjax did not write it."""
    try:
        values = json.loads((folder / results.json).read_bytes())
    except (OSError, ValueError):
        return {}
    return values if isinstance(values, dict) and results.keys <= values.keys() else {}


def _written(folder: Path, results: Results) -> list[str]:
    """The names of the files in a folder that cpjax wrote as these results."""
    values = _read(folder, results)

    def is_own(name: str) -> bool:
        image = (folder / name).read_bytes() if (folder / name).is_file() else b""
        is_signed = f"Software\0{results.signature}".encode() in image
        return is_signed or migrations.is_unmarked_figure(image, values)

    return [*([results.json] if values else []), *filter(is_own, results.figures)]


def has_results(fit_file: Path) -> bool:
    """Whether a fit's file is that of an ``--out`` folder, with results beside it."""
    return fit_file.name == _FIT and any(_written(fit_file.parent, each) for each in _OF_A_FIT)


def _stored_fit(folder: Path) -> Any:
    from cpjax.sampling.storage import load

    try:
        return load(folder / _FIT)
    except InputError as error:
        raise InputError(f"{error} {_REMEDY}") from None


def _require_own_fit(folder: Path, fit: "Identity") -> None:
    """Refuse a folder that holds another fit, or the results of one."""
    from cpjax.sampling.identity import require_same_fit

    summary, path = _read(folder, SUMMARY), folder / _FIT
    if path.exists():
        stored = _stored_fit(folder)
        if stored.versions["cpjax"] != __version__ and stored.code_digests != fit.code_digests:
            raise InputError(
                f"{path} is from another version of cpjax, so there is no telling whether it has "
                f"the same code of yours. {_REMEDY}"
            )
        require_same_fit(stored, fit, str(path), _REMEDY)
    elif summary and not fit.has_summary(summary):
        raise InputError(f"{folder / SUMMARY.json} is that of another fit. {_REMEDY}")
    for results in (FORECAST, DIAGNOSIS):
        values = _read(folder, results)
        if values and (
            values["model"] != fit.model or values.get("fit") not in (None, fit.digest())
        ):
            raise InputError(f"{folder / results.json} comes from another fit. {_REMEDY}")


def _results_of_old_fit(folder: Path) -> list[str]:
    """The files that follow from the fit in a folder, and would mislead beside a new one."""
    from cpjax.sampling.identity import identity_of

    kinds = list(_OF_A_FIT)
    if compared := _read(folder, COMPARISON).get("fit"):
        with contextlib.suppress(InputError):
            kinds += [COMPARISON] if identity_of(_stored_fit(folder)).digest() in compared else []
    return [name for each in kinds for name in _written(folder, each)]


class Folder(NamedTuple):
    """A command's claim on a folder for its `results`, and the `fit` that they are of, if any.

    With no ``--out``, `path` is None and nothing is written.
    """

    path: Path | None
    results: Results
    fit: "Identity | None"
    overwrite: bool

    def check(self) -> None:
        """Refuse to go on if the results would replace anything but the command's own."""
        assert self.path is not None
        names = [self.results.json, *self.results.figures]
        for name in [*names, *([_FIT] if self.results is SUMMARY else [])]:
            require_replaceable(self.path / name)
        if self.overwrite:
            return
        if self.fit is not None:
            _require_own_fit(self.path, self.fit)
        own = _written(self.path, self.results)
        if others := [name for name in names if name not in own and (self.path / name).exists()]:
            raise InputError(f"{self.path / others[0]} was not written by this command. {_REMEDY}")

    def write(self, result: Any, plots: Mapping[str, Callable[[Any], object]]) -> None:
        """Write the JSON of a result, unless that is None, and the figures that `plots` draw."""
        if self.path is not None:
            stale = _written(self.path, CALIBRATION) if self.results is CHECK else []
            self._replace_files(self.path, self._contents(result, plots), stale)

    def write_fit(self, fit: Any, log_likelihood: bool) -> None:
        """Write a fit's file, summary and figure, and delete all results of the fit before."""
        from cpjax.sampling import arviz, storage

        if self.path is None:
            return
        contents, terms = {}, None
        try:
            contents = self._contents(fit, {"fit.png": fit.plot} if fit.report.panels else {})
            terms = arviz.pointwise_log_likelihood(fit) if log_likelihood else None
        finally:  # The draws took long, so they are saved whatever else fails.
            stale = _results_of_old_fit(self.path)
            self._replace_files(self.path, {_FIT: storage.to_bytes(fit, terms), **contents}, stale)

    def _contents(self, result: Any, plots: Mapping[str, Any]) -> dict[str, bytes]:
        contents = {} if result is None else {self.results.json: f"{to_json(result)}\n".encode()}
        for name, plot in plots.items():
            plot(image := SignedPng(self.results.signature))
            contents[name] = image.getvalue()
        return contents

    def _replace_files(self, folder: Path, contents: Mapping[str, Any], stale: list[str]) -> None:
        self.check()  # Something may have been put in the folder since the command began.
        write_files({folder / name: content for name, content in contents.items()})
        for name in set(stale) - contents.keys():
            (folder / name).unlink()


@contextlib.contextmanager
def _locked(folder: Path, *, wait: bool) -> Generator[None]:
    """Keep other commands out of a folder, on any system that can lock one."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(f"Another cpjax command is writing into {folder}.") from None
        except OSError:  # Some network file systems lock no folders.
            pass
        yield
    finally:
        os.close(handle)


@contextlib.contextmanager
def claim(
    arguments: argparse.Namespace, results: Results, fit: "Identity | None" = None
) -> Generator[Folder]:
    """Check any ``--out`` folder before the work is done, and hold it until the results are in."""
    folder = Folder(arguments.out, results, fit, arguments.overwrite)
    if folder.path is None:
        yield folder
        return
    require_writable(folder.path)
    # An analysis can wait its turn, but a second fit would wait only to be refused.
    with _locked(folder.path, wait=results is not SUMMARY):
        folder.check()
        yield folder
