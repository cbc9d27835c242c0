"""A fit that has been asked for and checked, but not yet run."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from cpjax.api.result import Fit
from cpjax.data import Data
from cpjax.errors import InputError
from cpjax.files import PathLike
from cpjax.models import Model, get_analysis
from cpjax.models.base import Analysis, DirectModel
from cpjax.sampling import storage
from cpjax.sampling.identity import Identity
from cpjax.sampling.json_values import plain
from cpjax.sampling.record import FitRecord
from cpjax.sampling.resume import longer_run, require_resumable, run_with_checkpoints
from cpjax.sampling.runner import configure_run
from cpjax.sampling.specification import (
    FitSpec,
    KernelChoice,
    is_default_kernel,
    settings_to_fit,
    solve,
)


class FitRequest:
    """The arguments of `cpjax.fit`, resolved so that its `identity` is known before any sampling.

    `sizes` has the numbers of chains and draws and the run's other options, or None for a default.
    """

    @jax.enable_x64(True)
    def __init__(
        self,
        model: str | Analysis,
        data: Data,
        prior: str,
        kernel: KernelChoice,
        seed: int,
        sizes: dict[str, Any],
        checkpoint: PathLike | None,
        settings: dict[str, Any],
    ) -> None:
        self._model = model = get_analysis(model)
        self._data, self._checkpoint = data, checkpoint
        is_resumed = checkpoint is not None and Path(checkpoint).exists()
        self._earlier = storage.load(checkpoint) if checkpoint and is_resumed else None
        # A checkpoint keeps the model that it was begun with, even if that was not chosen.
        may_choose = self._earlier is None or "chosen" in self._earlier.settings
        self._settings, self._warnings = settings_to_fit(
            model, data, prior, kernel, settings, may_choose=may_choose
        )
        if isinstance(model, DirectModel):
            if kernel not in (None, model.method):
                raise InputError(
                    f"The model {model.name!r} is computed directly: it has no kernels."
                )
            options = sizes | {"checkpoint": checkpoint}
            if unused := " and ".join(name for name, given in options.items() if given is not None):
                self._warnings.insert(0, f"Nothing is sampled, so {unused} had no effect.")
            self.identity = Identity(model.name, model.method, data, plain(self._settings), {}, {})
            return
        assert isinstance(model, Model)
        self._spec = spec = FitSpec.of(model, data, self._settings, kernel)
        has_own_length = any(
            sizes.get(x) is not None for x in ("warmup", "draws", "thin", "superchains")
        )
        self._may_run_on = not has_own_length and is_default_kernel(model, kernel, self._settings)
        if self._earlier is not None:
            # These defaults depend on the device and the version, and a run may go on with others.
            stored = self._earlier.run | self._earlier.run.get("asked", {})
            sizes = sizes | {x: stored.get(x) for x in ("chains", "warmup") if sizes[x] is None}
        self.identity = spec.identity(configure_run(spec.target, spec.builder, seed=seed, **sizes))

    @jax.enable_x64(True)
    def run(self, progress: bool | None = None) -> Fit:
        """Compute or sample the fit."""
        if isinstance(self._model, DirectModel):
            result = solve(self._model, self._data, self._settings)
        else:
            result = self._sample(progress)
        result.report.warnings.extend(self._warnings)
        return Fit.from_record(result)

    def _sample(self, progress: bool | None) -> FitRecord:
        spec, plan = self._spec, self.identity.run
        if advice := spec.model.advice(spec.data, spec.settings):
            logging.getLogger("cpjax").warning(advice)
        if (earlier := self._earlier) is not None and (asked := earlier.run.get("asked")):
            require_resumable(earlier, self.identity, self._checkpoint)
            raised = {name: earlier.settings[name] for name in asked if name in spec.settings}
            spec = spec.with_settings(raised)._replace(asked=asked)
            plan = plan | {name: earlier.run[name] for name in asked if name in plan}
        spent = dict.fromkeys(("compile", "sample"), 0.0)
        while True:
            if self._checkpoint is None:
                fit = spec.assemble(spec.sample(**plan, progress=progress))
            else:
                fit = run_with_checkpoints(spec, plan, self._checkpoint, earlier, progress)
            spent = {name: x + fit.seconds[name] for name, x in spent.items()}
            if (relaxed := spec.relaxed(fit)) is not None:
                spec = relaxed
            elif self._may_run_on and (longer := longer_run(fit, self.identity.run)):
                spec = spec._replace(asked={name: plan[name] for name in longer} | spec.asked)
                plan = plan | longer
            else:
                return replace(fit, seconds=spent)
            earlier = None
