"""The code and settings behind a fit, and how a run becomes one."""

import platform
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from cpjax._version import __version__
from cpjax.errors import InputError, unknown
from cpjax.kernels.base import KernelBuilder, as_builder
from cpjax.likelihoods.intensities import INTENSITIES, Intensity
from cpjax.models import ANALYSES, Model, Report, Target, get_model
from cpjax.models.base import DirectModel
from cpjax.models.settings import Settings, apply_settings
from cpjax.numerics.compiler import Compiler
from cpjax.prototypes import is_reference, load_reference
from cpjax.sampling import diagnostics
from cpjax.sampling.fit import Fit
from cpjax.sampling.runner import Run, sample

KernelChoice = str | Callable[..., Any] | None
"""A name, ``file.py:name``, a builder, or None for the default."""


class Recipe(NamedTuple):
    """A sampled model with its data, every setting, and a kernel."""

    model: Model
    data: Any
    settings: Settings
    kernel: str
    builder: KernelBuilder

    @property
    def own_code(self) -> dict[str, Any]:
        """Whichever of the model, the kernel and the families are the user's own."""
        model, _, settings, kernel, builder = self
        own: dict[str, Any] = {"model": model} if ANALYSES.get(model.name) is not model else {}
        own |= {"kernel": builder} if model.kernels.get(kernel) is not builder else {}
        return own | {
            name: family
            for name, family in settings.items()
            if isinstance(family, Intensity) and family not in INTENSITIES.values()
        }

    def sample(self, target: Target, **options: Any) -> Run:
        """`runner.sample` with this kernel."""
        name = None if self.own_code else f"{self.model.name}, {self.kernel}"
        return sample(target, self.builder, name=name, **options)

    def assemble(self, run: Run, target: Target, earlier: Fit | None = None) -> Fit:
        """The fit of a run that may continue an `earlier` one."""
        return self.with_report(self.diagnose(run, earlier), target)

    def with_report(self, fit: Fit, target: Target) -> Fit:
        """The fit with the model's findings."""
        return replace(
            fit, report=self.model.report(self.data, self.settings, target, fit.posterior)
        )

    def diagnose(
        self, run: Run, earlier: Fit | None = None, *, lowest_ess: float = diagnostics.LOWEST_ESS
    ) -> Fit:
        """A fit with its summary and verdict, and no findings yet."""
        model, data, settings, kernel, _ = self
        fields = self._record(run, earlier)
        draws = fields["posterior"]
        summary = diagnostics.summarise(
            {name: draws[name] for name in model.monitored_for(settings) or draws},
            model.without_moments(data, settings),
            model.labels(data),
            model.conditions(draws),
        )
        default = next(iter(model.kernels))
        advice = "" if kernel == default else f" Or try --kernel {default}."
        converged, verdict = diagnostics.verdict(summary, run.plan, advice, lowest_ess)
        return Fit(
            **fields, summary=summary, converged=converged, verdict=verdict, report=Report([])
        )

    def checkpoint(self, run: Run, earlier: Fit | None) -> Fit:
        """An unfinished fit: all that is needed to go on, and no findings."""
        verdict = "Unfinished: this is a checkpoint. Run the same fit again to finish it."
        fields = self._record(run, earlier)
        return Fit(**fields, summary={}, converged=False, verdict=verdict, report=Report([]))

    def _record(self, run: Run, earlier: Fit | None) -> dict[str, Any]:
        model, data, settings, kernel, _ = self
        draws = {n: np.asarray(x) for n, x in model.tidy(data, settings, run.draws).items()}
        seconds = run.seconds
        if earlier is not None:
            draws = {n: np.concatenate([earlier.posterior[n], x], axis=1) for n, x in draws.items()}
            seconds = {name: spent + earlier.seconds[name] for name, spent in seconds.items()}
        return {
            "model": model.name,
            "kernel": kernel,
            "data": data,
            "settings": plain(settings),
            "run": run.plan | {"tuning": plain(dict(run.tuning))},
            "posterior": draws,
            "dims": {
                name: list(model.dims.get(name, (f"{name}_dim_{i}" for i in range(x.ndim - 2))))
                for name, x in draws.items()
            },
            "acceptance": diagnostics.acceptance(run.moves, earlier.acceptance if earlier else {}),
            "seconds": seconds,
            "versions": dict(versions()),
            "snapshot": run.snapshot,
            "own_code": self.own_code,
        }


def solve(model: DirectModel, data: Any, settings: Settings) -> Fit:
    """The fit of a model that needs no sampling."""
    began, compiler = time.perf_counter(), Compiler()
    report, converged, verdict = model.solve(data, settings, compiler)
    spent = time.perf_counter() - began - compiler.seconds
    nothing: Any = {name: {} for name in ("run", "posterior", "dims", "summary", "acceptance")}
    return Fit(
        model=model.name,
        kernel=model.method,
        data=data,
        settings=plain(settings),
        converged=converged,
        verdict=verdict,
        report=report,
        seconds={"compile": compiler.seconds, "sample": spent},
        versions=dict(versions()),
        **nothing,
    )


def _code(fit: Fit, role: str, name: Any, built_in: Collection[str]) -> Any:
    """The user's own object for a role, or else the name of the built-in one that the fit used."""
    if (own := fit.own_code.get(role)) is not None:
        return own
    if role in fit.own_code or name not in built_in:
        flag = f"--{role} or " * (role in ("model", "kernel"))
        raise InputError(
            f"This fit's {name!r} is not a built-in {role}. Name it again, with "
            f"{flag}Fit.load(path, {role}=...)."
        )
    return name


def model_of(fit: Fit) -> tuple[Model, Settings]:
    """The model behind a fit, with its settings. A name in a file never leads to a user's code."""
    model = get_model(_code(fit, "model", fit.model, ANALYSES))
    given = {name: fit.settings.get(name) for name in model.checks}
    for name in given.keys() & fit.own_code:
        given[name] = _code(fit, name, given[name], ())
    # A setting that is newer than the fit takes its default.
    defaults = model.defaults(fit.data, fit.settings["prior"], {})
    return model, {**defaults, **fit.settings, **apply_settings(model.checks, given)}


def recipe_of(fit: Fit) -> Recipe:
    """`model_of`, with the kernel."""
    model, settings = model_of(fit)
    builder = get_kernel(model, _code(fit, "kernel", fit.kernel, model.kernels))[1]
    return Recipe(model, fit.data, settings, fit.kernel, builder)


@cache
def versions() -> dict[str, str]:
    """Those of the code that the draws depend on."""
    own = {"cpjax": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in ("jax", "jaxlib", "blackjax", "numpy")}


def get_kernel(model: Model, kernel: KernelChoice) -> tuple[str, KernelBuilder]:
    """A kernel's name and its builder."""
    if kernel is None:
        kernel = next(iter(model.kernels))
    if isinstance(kernel, str) and not is_reference(kernel):
        if kernel not in model.kernels:
            raise unknown("kernel", kernel, model.kernels)
        return kernel, as_builder(model.kernels[kernel], kernel)
    if isinstance(kernel, str):
        return kernel, as_builder(load_reference(kernel), kernel)
    builder = as_builder(kernel, "kernel")
    names = [name for name, own in model.kernels.items() if own is kernel]
    name = names[0] if names else getattr(builder.build, "__name__", "")
    return name if name.isidentifier() and not name.startswith("_") else "custom", builder


def plain(value: Any) -> Any:
    """A value in the form that JSON gives back. An object such as a family stands by its name."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "name", None) or repr(value)
