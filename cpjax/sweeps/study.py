"""The driver of a sweep, which divides the cells into parts and runs those not yet saved."""

import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from cpjax.errors import InputError
from cpjax.files import PathLike
from cpjax.models import get_model
from cpjax.sampling.json_values import digest, plain
from cpjax.sampling.own_code import POSTERIOR, Digests, code_digests, posterior_digest
from cpjax.sampling.progress import progress_bar
from cpjax.settings import flag, positive, whole_number
from cpjax.sweeps import folder
from cpjax.sweeps.cells import Cell
from cpjax.sweeps.executors import as_finished
from cpjax.sweeps.work import Measure, Options, run_parts

if TYPE_CHECKING:
    from pandas import DataFrame

# A part is the unit of work that is saved. Larger parts fill batches better, but lose more when
# interrupted. Parts are stored by number, so changing this changes the folder's format.
CELLS_PER_PART = 32
# All the chains of a cell are held in memory for each posterior of each running batch, so the limit
# is far below that of a single fit.
_MAX_CHAINS = 1024


def run(
    cells: Sequence[Cell],
    out: PathLike,
    *,
    seed: int = 0,
    ess: float = 400,
    chains: int = 8,
    most_draws: int = 2048,
    warmup: int | None = None,
    thin: int | None = None,
    reports: bool = False,
    measure: Measure | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> "DataFrame":
    """Fit every cell of a study, and return a table with a row for each.

    Cells whose arrays have the same shapes are sampled together, in one compiled program. Each cell
    starts with 256 draws per chain, and doubles them until it has converged or reached
    `most_draws`. A cell that fails gets a row that says why, and the others go on. Results are
    saved in parts of up to 32 cells, so repeating the call after an interruption runs only the
    missing parts.

    Parameters
    ----------
    cells
        The fits to run, as `grid` lists them.
    out
        The study's folder, which is created if need be. The finished table is also written there,
        as ``results.csv``.
    seed
        The seed of the study, from which each cell derives those of its chains and its data.
    ess
        The bulk effective sample size that every monitored scalar must reach for a cell to have
        converged. Its R-hat must also be at most 1.01.
    chains
        The number of chains in each cell, up to 1,024.
    most_draws
        The maximum number of draws per chain.
    warmup, thin
        The number of warm-up steps, and of steps per stored draw. None means each kernel's default.
    reports
        Whether to compute each sampled model's whole report, and not only its warnings, and add its
        scalar results as columns. This can take longer than the sampling.
    measure
        ``(fit, truth) -> dict``, which gives further columns from a cell's `cpjax.Fit` and the true
        values that its simulator returned. The model's own keys of `Fit.to_dict` are there only
        with `reports`. An error in it fails the cell, which keeps its estimates. None adds no
        columns.
    scheduler
        The address of a Dask scheduler, such as ``"tcp://127.0.0.1:8786"``. None uses the cores or
        accelerators of this machine.
    progress
        Whether to show a progress bar. With None, one appears in a terminal once the study has
        lasted more than a moment.

    Returns
    -------
    DataFrame
        A row for each cell, in order. The columns are the cell's label and ``seed``; its ``status``
        (``"ok"``, ``"not converged"`` or ``"failed"``) and ``message``, which has the fit's
        warnings or the error; ``failures``, ``draws``,
        ``seconds`` and the worst ``r_hat`` and ``ess``; and ``p_change`` if the model has change
        times. Each monitored scalar, or element of a vector of up to four, has ``NAME.mean``,
        ``NAME.sd``, ``NAME.q2.5``, ``NAME.q50`` and ``NAME.q97.5``. A simulator's true values are
        in ``truth.NAME``.

    Raises
    ------
    InputError
        If two cells have the same label, the scheduler cannot be reached, or the folder holds a
        study with other cells, options, data or code of your own.

    Examples
    --------
    The prior on the ratio of successive failure rates barely affects its posterior mean.

    >>> from cpjax import sweeps
    >>> cells = sweeps.grid("moranda", "ntds", ratio_prior=[(1, 1), (9, 1)])
    >>> table = sweeps.run(cells, "ratios")
    >>> table["status"].tolist()
    ['ok', 'ok']
    >>> table["ratio.mean"].round(2).tolist()
    [0.92, 0.92]
    """
    if not cells or not all(isinstance(cell, Cell) for cell in cells):
        raise InputError("Give the cells of a study, as cpjax.sweeps.grid makes them.")
    options = Options(
        seed=whole_number(0)("seed", seed),
        ess=positive("ess", ess),
        chains=whole_number(1, _MAX_CHAINS)("chains", chains),
        most_draws=whole_number(1)("most_draws", most_draws),
        warmup=warmup if warmup is None else whole_number(0)("warmup", warmup),
        thin=thin if thin is None else whole_number(1)("thin", thin),
        reports=flag("reports", reports),
        measure=measure,
        may_choose=folder.may_choose(Path(out)),
    )
    parts, out = _parts(cells), Path(out)
    code = _code_digests(cells, options)
    done = folder.open_study(out, cells, _describe(cells, options), code)
    left = {number: part for number, part in enumerate(parts) if number not in done}
    work = partial(run_parts, options=options)
    with progress_bar(sum(map(len, left.values())), progress, "cells") as on_progress:
        for number, part in as_finished(work, left, scheduler) if left else ():
            folder.save_part(out, number, part)
            on_progress(len(part["rows"]))
    table = folder.write_table(out)
    if count := len(table["message"].dropna()):
        logging.getLogger("cpjax").warning(
            f"{count:,} of {len(table):,} cells have a warning or an error: see the column message."
        )
    return table


def _parts(cells: Sequence[Cell]) -> list[list[Cell]]:
    """Divide the cells into parts: runs of consecutive cells with the same model and kernel.

    The division depends only on the cells, so a resumed study numbers its parts in the same way.
    """
    groups = itertools.groupby(cells, lambda cell: (cell.label["model"], cell.label["kernel"]))
    return [
        group[first : first + CELLS_PER_PART]
        for group in (list(members) for _, members in groups)
        for first in range(0, len(group), CELLS_PER_PART)
    ]


def _describe(cells: Sequence[Cell], options: Options) -> dict[str, Any]:
    """Describe a study as JSON values, by which a folder recognises it on resuming.

    A simulator is identified by its first data set. Duplicate cells, and different data sets under
    one name, are refused.
    """
    labels = [digest(cell.label) for cell in cells]
    if (twice := Counter(labels).most_common(1)[0])[1] > 1:
        raise InputError(
            f"This cell is in the study twice: {cells[labels.index(twice[0])].label}. If these "
            "are two kernels with one name, name them: kernel={'one': ..., 'other': ...}."
        )
    axes: dict[str, dict[str, Any]] = {}
    sources: dict[str, dict[int, Cell]] = {}
    for cell in cells:
        sources.setdefault(cell.label["data"], {}).setdefault(id(cell.source), cell)
        for name, value in cell.label.items():
            if name != "replicate":
                axes.setdefault(name, {})[repr(value)] = value
    data = {}
    for name, firsts in sources.items():
        data[name], *others = {_fingerprint(cell, options.seed) for cell in firsts.values()}
        if others:
            raise InputError(f"Two different data sets are both called {name!r}.")
    measure = options.measure and getattr(options.measure, "__name__", "unnamed")
    return plain(options._replace(measure=measure)._asdict()) | {
        "settings": {name: list(values.values()) for name, values in axes.items()},
        "data": data,
        "cells": {"count": len(cells), "digest": digest(labels)},
    }


def _code_digests(cells: Sequence[Cell], options: Options) -> Digests:
    """Hash the user's code in a study, by name. Pieces that share a name are hashed together."""
    # Replicates differ only in their labels, so one of them stands for all.
    alike = {tuple(map(id, cell[1:])): cell for cell in cells}
    pieces: dict[str, dict[int, Any]] = {"measure": {0: options.measure}} if options.measure else {}
    posteriors: dict[tuple[str, ...], Cell] = {}
    for cell in alike.values():
        own = cell.own_code
        for name, code in own.items():
            pieces.setdefault(name, {})[id(code)] = code
        if names := tuple(name for name in own if not name.startswith(("data", "kernel"))):
            posteriors.setdefault(names, cell)
    digests = code_digests({name: list(each.values()) for name, each in pieces.items()})
    for names, cell in posteriors.items():
        # If this fails, the cell's row in the table will report the error.
        with suppress(Exception), jax.enable_x64(True):
            model, data = get_model(cell.model), cell.make_data(options.seed)[0]
            settings = model.settings(data, cell.label["prior"], **cell.settings)
            found = posterior_digest(model, data, settings)
            digests[f"{POSTERIOR} under the {names[0]}"] = found[POSTERIOR]
    return digests


def _fingerprint(cell: Cell, seed: int) -> str:
    """A hash of a cell's data, or "failed" if its simulator raises an error."""
    try:
        return cell.make_data(seed)[0].fingerprint()
    except Exception:  # The cell's row in the table will report the error.
        return "failed"
