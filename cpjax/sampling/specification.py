"""The specification of a fit (its model, data, settings and kernel), and the record it leads to.

This module also works backwards, recovering the model and the kernel from a stored fit.
"""

import platform
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple, Self

import numpy as np

from cpjax import migrations
from cpjax._version import __version__
from cpjax.data.stored import UnknownData
from cpjax.errors import InputError, unknown
from cpjax.kernels.base import KernelBuilder, as_builder
from cpjax.models import ANALYSES, Model, Report, Target, get_model
from cpjax.models.base import Analysis, DirectModel
from cpjax.numerics.compiler import Compiler
from cpjax.numerics.edits import watch
from cpjax.predictive.subsample import Draws
from cpjax.prototypes import is_reference, load_reference
from cpjax.sampling import diagnostics
from cpjax.sampling.identity import Identity
from cpjax.sampling.json_values import plain
from cpjax.sampling.own_code import (
    Digests,
    code_digests,
    own_code,
    posterior_digest,
    require_same_posterior,
)
from cpjax.sampling.record import FitRecord
from cpjax.sampling.runner import Run, sample
from cpjax.settings import Settings, apply_settings

KernelChoice = str | Callable[..., Any] | None
"""A kernel as users give it: a name, ``"file.py:name"``, a builder, or None for the default."""


class FitSpec(NamedTuple):
    """A sampled model with its data and full settings, the resulting target, and a kernel.

    The user's code is hashed before it runs, since that is how a later process will find it.
    `asked` has the first value of any setting or size that the fit has since raised by itself.
    """

    model: Model
    data: Any
    settings: Settings
    kernel: str
    builder: KernelBuilder
    target: Target
    code_digests: Digests = {}
    asked: dict[str, Any] = {}

    @classmethod
    def of(cls, model: Model, data: Any, settings: Settings, kernel: KernelChoice) -> Self:
        """Build the target, and look up the kernel as `cpjax.fit` does."""
        name, builder = get_kernel(model, kernel, settings)
        digests = posterior_digest(model, data, settings)
        digests |= code_digests(own_code(model, settings, builder))
        return cls(model, data, settings, name, builder, model.target(data, settings), digests)

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's own code in this fit, by role, such as "model", "kernel" or "likelihood"."""
        return own_code(self.model, self.settings, self.builder)

    def identity(self, plan: dict[str, Any]) -> Identity:
        """The identity of the fit that this run configuration would give."""
        settings, plan = plain(self.settings), self._with_asked(plan)
        return Identity(self.model.name, self.kernel, self.data, settings, plan, self.code_digests)

    def _with_asked(self, plan: dict[str, Any]) -> dict[str, Any]:
        return plan | {"asked": self.asked} if self.asked else plan

    def sample(self, **options: Any) -> Run:
        """Run the kernel on the target. The options are those of `runner.sample`."""
        return sample(self.target, self.builder, **options)

    def assemble(self, run: Run, earlier: FitRecord | None = None) -> FitRecord:
        """Turn a run into a finished fit, appending its draws to those of any `earlier` fit."""
        return self.with_report(diagnose_each([self], [run], earlier)[0])

    def with_report(self, fit: FitRecord) -> FitRecord:
        """Return a copy of a fit with the model's report on its draws."""
        return replace(
            fit, report=self.model.report(self.data, self.settings, self.target, fit.posterior)
        )

    def with_brief(self, fit: FitRecord) -> FitRecord:
        """Return a copy of a fit with the model's brief report."""
        return replace(
            fit, report=self.model.brief(self.data, self.settings, self.target, fit.posterior)
        )

    def relaxed(self, fit: FitRecord) -> Self | None:
        """Return the specification with any limit loosened that a fit presses on, or else None."""
        if not (looser := self.model.relax(self.settings, fit.posterior)):
            return None
        asked = {name: self.settings[name] for name in looser} | self.asked
        return self.with_settings(looser)._replace(asked=asked)

    def with_settings(self, changed: Settings) -> Self:
        """Return the specification with other values for some settings."""
        settings = self.settings | changed
        return self._replace(settings=settings, target=self.model.target(self.data, settings))

    def _monitored(self, draws: Draws) -> diagnostics.Monitored:
        model, data, settings, _, _, target, *_ = self
        return diagnostics.Monitored(
            {name: draws[name] for name in monitored(model, settings, target) or draws},
            model.without_moments(data, settings),
            model.labels(data),
            model.conditions(draws),
        )

    def _advice(self) -> str:
        """What else to try if the chains mix poorly."""
        default = next(iter(self.model.builders(self.settings)))
        advice = "" if self.kernel == default else f" Or try --kernel {default}."
        return advice + f" {self.model.advice(self.data, self.settings)}".rstrip()

    def checkpoint(self, run: Run, earlier: FitRecord | None) -> FitRecord:
        """Turn a run into an unfinished fit, which can be resumed but has no summary or report."""
        verdict = "Unfinished: this is a checkpoint. Run the same fit again to finish it."
        fields = self._record(run, earlier)
        return FitRecord(**fields, summary={}, converged=False, verdict=verdict, report=Report([]))

    def _record(self, run: Run, earlier: FitRecord | None) -> dict[str, Any]:
        """The fields of a `FitRecord` that need no diagnostics, merged with any `earlier` fit's."""
        model, data, settings, kernel, _, target, *_ = self
        draws = {n: np.asarray(x) for n, x in model.tidy(data, settings, run.draws).items()}
        seconds, dims = run.seconds, {**model.dims, **target.stored_dims()}
        statistics = dict(run.statistics)
        if not any(np.any(counts.divergent) for counts in run.moves.values()):
            # Batched steps do not record which draws diverged, but if none did, that is known.
            statistics["diverging"] = np.zeros(next(iter(run.draws.values())).shape[:2], bool)
        if earlier is not None:
            statistics = _joined(earlier.sample_stats, statistics)
            draws = _joined(earlier.posterior, draws)
            seconds = {name: spent + earlier.seconds[name] for name, spent in seconds.items()}
        return {
            "model": model.name,
            "kernel": kernel,
            "data": data,
            "settings": plain(settings),
            "run": self._with_asked(run.plan) | {"tuning": plain(dict(run.tuning))},
            "posterior": draws,
            "dims": {
                name: list(dims.get(name, (f"{name}_dim_{i}" for i in range(x.ndim - 2))))
                for name, x in draws.items()
            },
            "acceptance": diagnostics.acceptance(run.moves, earlier.acceptance if earlier else {}),
            "seconds": seconds,
            "versions": dict(versions()),
            "snapshot": run.snapshot,
            "own_code": self.own_code,
            "code_digests": self.code_digests,
            "sample_stats": statistics,
        }


def diagnose_each(
    specs: Sequence[FitSpec],
    runs: Sequence[Run],
    earlier: FitRecord | None = None,
    min_ess: float = diagnostics.MIN_ESS,
) -> list[FitRecord]:
    """Turn runs of one size into fits with a summary and a verdict, but an empty report."""
    records = [spec._record(run, earlier) for spec, run in zip(specs, runs, strict=True)]
    watched = [spec._monitored(own["posterior"]) for spec, own in zip(specs, records, strict=True)]
    summaries, fits = diagnostics.summarise_each(watched, runs[0].plan.get("superchains")), []
    for spec, fields, summary in zip(specs, records, summaries, strict=True):
        converged, verdict = diagnostics.verdict(summary, fields["run"], spec._advice(), min_ess)
        judged = {"summary": summary, "converged": converged, "verdict": verdict}
        fits.append(FitRecord(**fields, **judged, report=Report([])))
    return fits


def _joined(earlier: Draws, later: Draws) -> dict[str, Any]:
    """Concatenate two runs' draws, dropping any quantity that the earlier run lacks.

    An array for only part of a run would mislead.
    """
    return {n: np.concatenate([earlier[n], x], axis=1) for n, x in later.items() if n in earlier}


def is_default_kernel(model: Model, kernel: KernelChoice, given: Settings) -> bool:
    """Whether a choice of kernel is the model's first, or leaves it to the model."""
    name, builder = next(iter(model.builders(given).items()))
    return kernel is None or kernel is builder or kernel == name


def settings_to_fit(
    model: Analysis,
    data: Any,
    prior: str,
    kernel: KernelChoice,
    given: Settings,
    *,
    may_choose: bool = True,
) -> tuple[Settings, list[str]]:
    """Work out every setting of a fit, and a warning for each given one that has no effect.

    Under the default prior and kernel, the model may choose some from the data. Their names are
    then listed in the entry "chosen".
    """
    checked, chosen = model.check_settings(given), {}
    is_free = may_choose and prior == "default" and getattr(data, "kind", None) in model.data_kinds
    if isinstance(model, Model) and is_free and is_default_kernel(model, kernel, checked):
        chosen = {n: x for n, x in model.choose(data, checked).items() if x is not checked.get(n)}
    settings = model.settings(data, prior, **checked | chosen)
    idle = model.settings_without_effect(data, prior, checked | chosen)
    return settings | ({"chosen": sorted(chosen)} if chosen else {}), idle


def monitored(model: Model, settings: Settings, target: Target) -> tuple[str, ...] | None:
    """The names of the stored quantities that get diagnostics, or None for all of them."""
    return target.monitored_names() or model.monitored_for(settings)


def solve(model: DirectModel, data: Any, settings: Settings) -> FitRecord:
    """Fit a model that needs no sampling, and return a record with no draws."""
    began, compiler = time.perf_counter(), Compiler()
    report, converged, verdict = model.solve(data, settings, compiler)
    spent = time.perf_counter() - began - compiler.seconds
    empty: Any = {name: {} for name in ("run", "posterior", "dims", "summary", "acceptance")}
    return FitRecord(
        model=model.name,
        kernel=model.method,
        data=data,
        settings=plain(settings),
        converged=converged,
        verdict=verdict,
        report=report,
        seconds={"compile": compiler.seconds, "sample": spent},
        versions=dict(versions()),
        **empty,
    )


def _code(fit: FitRecord, role: str, name: Any, built_in: Collection[str]) -> Any:
    """The user's own object for a role in a fit, or else the name of the built-in one it used.

    Raise `InputError` if the fit used the user's code and that has not been given again.
    """
    if (own := fit.own_code.get(role)) is not None:
        return own
    if role in fit.own_code or name not in built_in:
        flag = f"--{role} or " if role in ("model", "kernel", "likelihood", "lag") else ""
        raise InputError(
            f"This fit's {name!r} is not a built-in {role}. Name it again, with "
            f"{flag}Fit.load(path, {role}=...)."
        )
    return name


def model_of(fit: FitRecord) -> tuple[Model, Settings]:
    """Recover the model and the settings of a fit.

    A ``file.py:name`` stored in the fit is never loaded, so an untrusted fit file cannot run code.
    """
    model, stored = get_model(_code(fit, "model", fit.model, ANALYSES)), dict(fit.settings)
    for name, value in stored.items():
        if name in fit.own_code or (name in model.schema and is_reference(value)):
            stored[name] = _code(fit, name, value, ())
    if isinstance(fit.data, UnknownData):
        raise InputError(
            f"This fit's data are of the kind {fit.data.kind!r}. Define or import their class "
            "before loading the fit."
        )
    checks = model.checks_for(stored)
    given = apply_settings(checks, {name: stored.get(name) for name in checks})
    stored = migrations.fit_settings(
        stored, checks, lambda: model.defaults(fit.data, stored["prior"], given)
    )
    settings = stored | given
    remedy = "Give the code as it was, or start a new fit."
    present = posterior_digest(model, fit.data, settings)
    require_same_posterior(fit.code_digests, present, "This fit", remedy)
    return model, settings


def spec_of(fit: FitRecord) -> FitSpec:
    """Recover the full specification of a fit, including its kernel and target."""
    model, settings = model_of(fit)
    kernel = _code(fit, "kernel", fit.kernel, model.builders(settings))
    spec = FitSpec.of(model, fit.data, settings, kernel)
    return spec._replace(kernel=fit.kernel, asked=fit.run.get("asked", {}))


@cache
def versions() -> dict[str, str]:
    """The versions of cpjax, Python and the libraries that the draws depend on."""
    own = {"cpjax": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in ("jax", "jaxlib", "blackjax", "numpy")}


def get_kernel(
    model: Model, kernel: KernelChoice, given: Settings | None = None
) -> tuple[str, KernelBuilder]:
    """Resolve a choice of kernel to its name and builder, for a model with the `given` settings."""
    listed = model.builders(given or {})
    if kernel is None:
        kernel = next(iter(listed))
    if isinstance(kernel, str) and not is_reference(kernel):
        if kernel in listed:
            return kernel, as_builder(listed[kernel], kernel)
        if kernel in model.kernels:
            raise InputError(
                f"The kernel {kernel!r} cannot sample {model.name} with these settings. Use "
                f"{' or '.join(listed)}."
            )
        raise unknown("kernel", kernel, listed)
    if isinstance(kernel, str):
        return kernel, watch(as_builder(load_reference(kernel), kernel))
    builder = watch(as_builder(kernel, "kernel"))
    names = [name for name, own in listed.items() if own is kernel]
    name = names[0] if names else getattr(builder.build, "__name__", "")
    return name if name.isidentifier() and not name.startswith("_") else "custom", builder


def get_kernels(
    model: Model, settings: Settings, kernels: Sequence[KernelChoice] | None
) -> dict[str, KernelBuilder]:
    """Resolve several kernels to builders with distinct names. None means all that apply."""
    builders = {}
    for kernel in kernels or model.kernels_for(settings):
        name, builder = get_kernel(model, kernel, settings)
        builders[f"{name} ({len(builders) + 1})" if name in builders else name] = builder
    return builders
