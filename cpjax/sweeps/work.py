"""A sweep worker's task: fit some cells, and return their rows of the table."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from cpjax.api.result import Fit
from cpjax.errors import InputError, describe
from cpjax.models import Model, get_analysis
from cpjax.models.base import DirectModel
from cpjax.sampling.json_values import plain, strict_json
from cpjax.sampling.own_code import code_digests, own_code
from cpjax.sampling.record import FitRecord
from cpjax.sampling.runner import run_config
from cpjax.sampling.specification import FitSpec, diagnose_each, get_kernel, settings_to_fit, solve
from cpjax.sweeps.batch import STAGE, Batch, Sampler
from cpjax.sweeps.cells import Cell
from cpjax.sweeps.folder import sweep_versions

Row = dict[str, Any]
Measure = Callable[[Fit, Mapping[str, Any]], Mapping[str, Any]]
"""A function ``(fit, truth) -> dict`` that adds columns to a cell's row of the table."""

_ESTIMATES = ("mean", "sd", "q2.5", "q50", "q97.5")
# A longer vector gets no columns, since each of its elements would add several to the table.
_MAX_VECTOR_LENGTH = 4


class Options(NamedTuple):
    """The options that all the cells of a study share. `cpjax.sweeps.run` describes them.

    `may_choose` is false for a study that was begun before models were chosen from their data.
    """

    seed: int
    ess: float
    chains: int
    most_draws: int
    warmup: int | None
    thin: int | None
    reports: bool
    measure: Measure | None
    may_choose: bool = True


class _Job(NamedTuple):
    """A cell that is ready to sample, with the row that its results will go in."""

    row: Row
    truth: Mapping[str, Any]
    warnings: list[str]
    spec: FitSpec


@contextlib.contextmanager
def _recording_failure(*rows: Row) -> Generator[None]:
    """Catch an error and mark the unfinished rows as failed, so that the study goes on.

    Memory and operating-system errors are raised instead. They say nothing about the cell, so its
    part should be run again and not saved.
    """
    try:
        yield
    except (MemoryError, OSError):
        raise
    except Exception as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise
        for row in rows:
            if row["status"] is None:
                message = " ".join(filter(None, [describe(error), row["message"]]))
                row |= {"status": "failed", "message": message}


def run_parts(parts: Sequence[Sequence[Cell]], options: Options) -> list[dict[str, Any]]:
    """Fit some parts, and return the ``rows`` of each with this process's library ``versions``."""
    rows = iter(run_cells([cell for part in parts for cell in part], options))
    return [{"versions": sweep_versions(), "rows": list(islice(rows, len(part)))} for part in parts]


def run_cells(cells: Sequence[Cell], options: Options) -> list[Row]:
    """Fit cells, batching those with the same kernel and shapes, and return their rows as JSON."""
    unfinished = {"status": None, "message": None}
    rows = [cell.label | {"seed": cell.seed(options.seed)} | unfinished for cell in cells]
    jobs = []
    with jax.enable_x64(True):
        for cell, row in zip(cells, rows, strict=True):
            with _recording_failure(row):
                jobs += filter(None, [_begin(cell, row, options)])
        while jobs:
            jobs = [again for alike in _batchable(jobs) for again in _sample(alike, options)]
    return strict_json(plain(rows))


def _batchable(jobs: list[_Job]) -> list[list[_Job]]:
    """Group the jobs that have the same kernel and shapes."""
    groups = defaultdict(list)
    for job in jobs:
        leaves, structure = jax.tree.flatten(job.spec.target)
        shapes = tuple((each.shape, each.dtype) for each in map(jax.typeof, leaves))
        groups[job.spec.builder, structure, shapes].append(job)
    return list(groups.values())


def _begin(cell: Cell, row: Row, options: Options) -> _Job | None:
    """Make a cell's data and target, or fill in its row and return None if it needs no sampling."""
    model = get_analysis(cell.model)
    data, truth = cell.make_data(options.seed)
    row |= _columns("truth.", truth)
    settings, idle = settings_to_fit(
        model, data, row["prior"], cell.kernel, cell.settings, may_choose=options.may_choose
    )
    if "failures" in (description := data.describe()):
        row["failures"] = description["failures"]
    if isinstance(model, DirectModel):
        _fill(row, solve(model, data, settings), idle, truth, options.measure)
        return None
    assert isinstance(model, Model)
    # `FitSpec.of` would trace the posterior of each cell, which the study has done once for all.
    name, builder = get_kernel(model, cell.kernel, settings)
    digests = code_digests(own_code(model, settings, builder))
    spec = FitSpec(model, data, settings, name, builder, model.target(data, settings), digests)
    return _Job(row, truth, idle, spec)


def _sample(jobs: list[_Job], options: Options) -> list[_Job]:
    """Sample cells of one kernel and shape a batch at a time, and return any to be fitted again."""
    builder, sizes = jobs[0].spec.builder, {"warmup": options.warmup, "thin": options.thin}
    again = []
    with _recording_failure(*(job.row for job in jobs)):
        plan = run_config(builder, chains=options.chains, draws=options.most_draws, **sizes)
        sampler = Sampler(builder, plan, jobs[0].spec.target)
        for first in range(0, len(jobs), sampler.size):
            own = jobs[first : first + sampler.size]
            with _recording_failure(*(job.row for job in own)):
                again += _sample_batch(sampler, own, options)
    return again


def _sample_batch(sampler: Sampler, jobs: list[_Job], options: Options) -> list[_Job]:
    """Double the draws, and fill in each row at the first length at which its cell converges.

    A row therefore does not depend on how long the rest of its batch needs. The cells that press on
    a limit are returned, with that limit loosened.
    """
    batch = Batch(sampler, [job.spec.target for job in jobs], [job.row["seed"] for job in jobs])
    draws, again = min(STAGE, options.most_draws), {}
    while left := [i for i, job in enumerate(jobs) if job.row["status"] is None and i not in again]:
        fits = diagnose_each(
            [jobs[i].spec for i in left], batch.extend(left, draws), min_ess=options.ess
        )
        for number, fit in zip(left, fits, strict=True):
            row, truth, warnings, spec = job = jobs[number]
            with _recording_failure(row):
                if (relaxed := spec.relaxed(fit)) is not None:
                    again[number] = job._replace(spec=relaxed)
                elif fit.converged or draws == options.most_draws:
                    done = spec.with_report(fit) if options.reports else spec.with_brief(fit)
                    _fill(row, done, warnings, truth, options.measure)
        draws = min(2 * draws, options.most_draws)
    return list(again.values())


def _columns(prefix: str, values: Mapping[str, Any]) -> Row:
    """Flatten values into prefixed columns, keeping scalars and the elements of short vectors."""
    columns = {}
    for name, value in plain(dict(values)).items():
        if isinstance(value, list) and len(value) <= _MAX_VECTOR_LENGTH:
            each = {f"{prefix}{name}[{i}]": item for i, item in enumerate(value)}
            columns |= {key: item for key, item in each.items() if np.isscalar(item)}
        elif np.isscalar(value):
            columns[f"{prefix}{name}"] = value
    return columns


def _fill(
    row: Row, fit: FitRecord, warnings: list[str], truth: Mapping[str, Any], measure: Measure | None
) -> None:
    """Fill in a finished cell's row. Its status comes last, so an error in `measure` fails it."""
    fit.report.warnings.extend(warnings)
    row |= _estimates(fit) | {"seconds": fit.seconds["sample"]}
    row["message"] = " ".join(fit.warnings) or None
    own = dict(measure(Fit.from_record(fit), truth)) if measure else {}
    if taken := own.keys() & {"model", "kernel", "data", "prior", "replicate", "seed", "status"}:
        raise InputError(f"measure must not replace the column {min(taken)!r}.")
    row |= own | {"status": "ok" if fit.converged else "not converged"}


def _estimates(fit: FitRecord) -> Row:
    """The columns for a fit's diagnostics, its estimates and any results of its report."""
    row: Row = {}
    if fit.summary:
        row["draws"] = fit.num_draws
        row["r_hat"] = np.max([each["r_hat"] for each in fit.summary.values()])
        row["ess"] = np.min([each["ess"] for each in fit.summary.values()])
        with contextlib.suppress(InputError):  # Some models have no change times.
            p_change = fit.probability_of_change()
            row["p_change"] = None if "withheld" in fit.report.results else p_change
    for name, each in fit.summary.items():
        if fit.posterior[name.partition("[")[0]][0, 0].size <= _MAX_VECTOR_LENGTH:
            row |= {f"{name}.{estimate}": each[estimate] for estimate in _ESTIMATES}
    return row | _columns("", fit.report.results)
