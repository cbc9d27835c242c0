"""Checkpointing of a long fit, and making a finished one longer."""

import math
from collections.abc import Mapping
from pathlib import Path
from time import monotonic
from typing import Any

import jax
import numpy as np

from cpjax import migrations
from cpjax.errors import InputError
from cpjax.files import PathLike, require_writable
from cpjax.sampling import diagnostics, storage
from cpjax.sampling.identity import Identity, require_same_fit
from cpjax.sampling.own_code import require_same_code, warn_if_unreadable
from cpjax.sampling.record import FitRecord
from cpjax.sampling.runner import Run, fixed_sizes
from cpjax.sampling.snapshot import Snapshot
from cpjax.sampling.specification import FitSpec, spec_of
from cpjax.settings import whole_number

MAX_LENGTHENING = 32
"""An unconverged default fit tries again, up to this many times as long as at first."""

# This interval trades the work that an interruption loses against the time spent writing.
_SECONDS_BETWEEN_CHECKPOINTS = 20.0
# Checkpoints are also at least this many times as far apart as one takes to write, so that writing
# a large file stays a small fraction of the run.
_MIN_INTERVAL_IN_WRITES = 10


def _snapshot(fit: FitRecord, spec: FitSpec) -> Snapshot | None:
    """The state from which a fit's chains go on."""
    if (snapshot := fit.snapshot) is None:
        return None
    names = fit.run["tuning"], spec.builder.first_tuning(spec.target)
    return snapshot._replace(tuning=migrations.tuning_leaves(snapshot.tuning, *names))


def require_resumable(earlier: FitRecord, new: Identity, path: PathLike | None) -> None:
    """Raise `InputError` unless the checkpoint at `path` belongs to the `new` fit."""
    remedy = "Choose another file, or delete that one."
    require_same_fit(earlier, new, f"The checkpoint {path}", remedy)


def longer_run(fit: FitRecord, first: Mapping[str, Any]) -> dict[str, int]:
    """The `warmup` and `thin` with which to try an unconverged fit again, if there are any.

    `first` is the configuration of its first run. A longer warm-up is often what was missing, so
    the chains start afresh and are not extended.
    """
    shortfall, spent = diagnostics.shortfall(fit.summary), fit.run["thin"] // first["thin"]
    if fit.converged or math.isnan(shortfall) or spent >= MAX_LENGTHENING:
        return {}
    factor = min(2 ** math.ceil(math.log2(np.clip(2 * shortfall, 4, 64))) * spent, MAX_LENGTHENING)
    return {name: factor * first[name] for name in ("warmup", "thin")}


def run_with_checkpoints(
    spec: FitSpec,
    plan: dict[str, Any],
    path: PathLike,
    earlier: FitRecord | None,
    progress: bool | None,
) -> FitRecord:
    """Run a fit that saves checkpoints to `path`, resuming from the `earlier` one in that file.

    The file ends up holding the finished fit.
    """
    subject = f"The checkpoint {path}"
    if earlier is not None:
        require_resumable(earlier, spec.identity(plan), path)
    warn_if_unreadable(spec.code_digests, subject)
    require_writable(Path(path).parent)
    due = 0.0

    def save_if_due(run: Run) -> None:
        nonlocal due
        if (began := monotonic()) >= due:
            storage.save(spec.checkpoint(run, earlier), path)
            due = began + max(
                _SECONDS_BETWEEN_CHECKPOINTS, _MIN_INTERVAL_IN_WRITES * (monotonic() - began)
            )

    resume = _snapshot(earlier, spec) if earlier else None
    run = spec.sample(**plan, progress=progress, resume=resume, watch=save_if_due)
    fit = spec.assemble(run, earlier)
    storage.save(fit, path)
    return fit


def extend(fit: FitRecord, draws: int, progress: bool | None) -> FitRecord:
    """Continue a fit's chains for `draws` more draws each, and return the combined record."""
    with jax.enable_x64(True):
        spec, more = spec_of(fit), whole_number(1)("draws", draws)
        if fit.snapshot is None:
            raise InputError("This fit does not hold the state of its chains, so cannot go on.")
        require_same_code(fit.code_digests, spec.code_digests, "This fit", "Start a new fit.")
        plan = fixed_sizes(fit.run)
        plan |= {
            "draws": fit.num_draws + more,
            "progress": progress,
            "resume": _snapshot(fit, spec),
        }
        return spec.assemble(spec.sample(**plan), fit)
