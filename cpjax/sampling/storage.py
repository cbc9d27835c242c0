"""The fit file: netCDF in ArviZ's layout. The format is described in docs/fits.md."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpjax import migrations
from cpjax.data.stored import restore_data
from cpjax.errors import InputError
from cpjax.files import PathLike, require_format, write_files
from cpjax.report.base import Report
from cpjax.sampling.json_values import plain
from cpjax.sampling.record import FitRecord
from cpjax.sampling.snapshot import Snapshot

if TYPE_CHECKING:
    from xarray import DataTree

FORMAT_VERSION = 2

_SNAPSHOT_PARTS = ("tuning", "states")
_TEXT_FIELDS = ("model", "kernel", "verdict")
_JSON_FIELDS = ("settings", "run", "summary", "acceptance", "converged", "seconds", "versions")


def to_datatree(fit: FitRecord, log_likelihood: NDArray[Any] | None = None) -> "DataTree":
    """Convert a fit to a tree, with its arrays in groups and the rest as attributes of the root."""
    import xarray as xr  # xarray is slow to import.

    posterior = xr.Dataset(
        {
            name: (("chain", "draw", *fit.dims[name]), draws)
            for name, draws in fit.posterior.items()
        },
        attrs={"inference_library": "cpjax", "inference_library_version": fit.versions["cpjax"]},
    )
    posterior = posterior.assign_coords(
        {dim: np.arange(size) for dim, size in posterior.sizes.items()}
    )
    observed = xr.Dataset(
        {
            name: ([f"{name}_row", *(f"{name}_dim_{i}" for i in range(1, x.ndim))][: x.ndim], x)
            for name, x in ((name, np.asarray(x)) for name, x in fit.data.arrays().items())
        }
    )
    as_json = {name: getattr(fit, name) for name in _JSON_FIELDS}
    as_json |= {"own_code": list(fit.own_code), "code_digests": fit.code_digests}
    as_json |= {"data": fit.data.describe(), "report": dataclasses.asdict(fit.report)}
    attributes = (
        {"cpjax_format_version": FORMAT_VERSION, "data_text": str(fit.data)}
        | {name: getattr(fit, name) for name in _TEXT_FIELDS}
        | {name: json.dumps(value, default=plain) for name, value in as_json.items()}
    )
    groups = {"/": xr.Dataset(attrs=attributes), "posterior": posterior, "observed_data": observed}
    by_draw = {dim: posterior.coords[dim] for dim in ("chain", "draw") if dim in posterior.coords}
    # A copy of a fit whose draws were replaced may hold statistics that do not match them.
    rows = tuple(map(len, by_draw.values()))
    if fit.sample_stats and all(x.shape[:2] == rows for x in fit.sample_stats.values()):
        statistics = {
            f"statistic_{number}" if "/" in name or name in ("", "chain", "draw") else name: (
                ("chain", "draw", *(f"statistic_{number}_dim_{i}" for i in range(x.ndim - 2))),
                x,
                {"name": name},
            )
            for number, (name, x) in enumerate(fit.sample_stats.items())
        }
        groups["sample_stats"] = xr.Dataset(statistics, by_draw)
    if log_likelihood is not None:
        terms = {"observations": (("chain", "draw", "observation"), log_likelihood)}
        groups["log_likelihood"] = xr.Dataset(terms, by_draw)
    if fit.snapshot is not None:
        leaves = {
            f"{part}_{i}": ([f"{part}_{i}_dim_{axis}" for axis in range(leaf.ndim)], leaf)
            for part in _SNAPSHOT_PARTS
            for i, leaf in enumerate(getattr(fit.snapshot, part))
        }
        place = {"step": fit.snapshot.step, "source": fit.snapshot.source}
        groups["snapshot"] = xr.Dataset(leaves, attrs=place)
    return xr.DataTree.from_dict(groups)


def _read_snapshot(group: Any) -> Snapshot:
    tuning, states = (
        [group[f"{part}_{i}"].values for i in range(sum(n.startswith(part) for n in group))]
        for part in _SNAPSHOT_PARTS
    )
    attributes = migrations.snapshot_attributes(group.attrs)
    return Snapshot(int(attributes["step"]), tuning, states, attributes["source"])


def to_bytes(fit: FitRecord, log_likelihood: NDArray[Any] | None = None) -> memoryview:
    """The content of a fit's netCDF file, with any pointwise log likelihood.

    It is made in memory, because HDF5 crashes the process when a write to disk fails.
    """
    # Most of a padded array is NaN, which even light compression removes.
    encoding = {
        "/posterior": {
            name: {"zlib": True, "complevel": 1} for name, x in fit.posterior.items() if x.size
        }
    }
    return to_datatree(fit, log_likelihood).to_netcdf(engine="h5netcdf", encoding=encoding)


def save(fit: FitRecord, path: PathLike, log_likelihood: NDArray[Any] | None = None) -> None:
    """Write a fit's file atomically."""
    write_files({path: to_bytes(fit, log_likelihood)})


def has_log_likelihood(path: PathLike) -> bool:
    """Whether a fit's file holds the pointwise log likelihood, which `load` leaves unread."""
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        return "log_likelihood" in file.groups


def load(path: PathLike) -> FitRecord:
    """Read a fit file. It holds only arrays and text, so reading it runs no code."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            return FitRecord(**_read_fields(tree, path))
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or is not a cpjax fit ({error}).") from error


def _read_fields(tree: "DataTree", path: PathLike) -> dict[str, Any]:
    """Read the fields of a `FitRecord` from an open fit file."""
    require_format(path, "fit", tree.attrs.get("cpjax_format_version"), FORMAT_VERSION)
    attributes = migrations.fit_attributes(tree.attrs)
    posterior, observed = (
        {str(name): array for name, array in tree[group].data_vars.items()}
        for group in ("posterior", "observed_data")
    )
    statistics = tree["sample_stats"].data_vars.values() if "sample_stats" in tree else ()
    description = json.loads(attributes["data"])
    arrays = {name: array.values for name, array in observed.items()}
    return (
        {name: attributes[name] for name in _TEXT_FIELDS}
        | {name: json.loads(attributes[name]) for name in _JSON_FIELDS}
        | {
            "data": restore_data(arrays, description, attributes["data_text"]),
            "report": Report.from_dict(json.loads(attributes["report"])),
            "own_code": dict.fromkeys(json.loads(attributes["own_code"])),
            "code_digests": json.loads(attributes["code_digests"]),
            "sample_stats": {array.attrs["name"]: array.values for array in statistics},
            "snapshot": _read_snapshot(tree["snapshot"]) if "snapshot" in tree else None,
            "posterior": {name: array.values for name, array in posterior.items()},
            "dims": {name: list(array.dims[2:]) for name, array in posterior.items()},
        }
    )
