"""From a model's name and data to a result."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from cpjax._version import __version__
from cpjax.errors import InputError, unknown
from cpjax.kernels.base import KernelBuilder, as_builder
from cpjax.models import Model, get_analysis, get_model
from cpjax.models.base import Analysis, DirectModel
from cpjax.models.settings import Settings
from cpjax.numerics.compiler import Compiler
from cpjax.prototypes import is_reference, load_reference
from cpjax.sampling import diagnostics
from cpjax.sampling.fit import Fit
from cpjax.sampling.runner import sample

KernelChoice = str | Callable[..., Any] | None
"""A name, ``file.py:name``, a builder, or None for the default."""


def fit(
    model: str | Analysis,
    data: Any,
    *,
    prior: str = "default",
    kernel: KernelChoice = None,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Fit:
    """Fit a model: sample its posterior, or compute it if the model needs no sampling.

    Parameters
    ----------
    prior
        "default" takes its clock from the data, so the time unit does not matter. "published" is
        the paper's, on the data's own clock. Any of the `settings` overrides either.
    kernel
        "tuned" (the default), "published", a kernel builder, or ``"file.py:name"`` for one.
    chains, draws, warmup, thin
        The number of chains, the draws stored from each, the steps before the first draw, and the
        steps per draw. Each kernel has defaults that suit it.
    progress
        Whether to show a bar. By default one appears in a terminal, once a run proves long.
    settings
        The model's settings. An unknown one is an error.

    Examples
    --------
    >>> import cpjax
    >>> cpjax.fit("segments", cpjax.load("coal")).to_dict()["likeliest_count"]
    1
    """
    model = get_analysis(model)
    with jax.enable_x64(True):
        resolved = model.settings(data, prior, **settings)
        sizes: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
        if isinstance(model, DirectModel):
            fields = _solve(model, data, resolved, kernel, sizes)
        else:
            options = sizes | {"seed": seed, "progress": progress}
            fields = _sample(get_model(model), data, resolved, kernel, options)
    versions = {"cpjax": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "jaxlib", "blackjax", "numpy")}
    return Fit(model=model.name, data=data, settings=plain(resolved), versions=versions, **fields)


def _sample(
    model: Model, data: Any, settings: Settings, kernel: KernelChoice, options: dict[str, Any]
) -> dict[str, Any]:
    name, builder = get_kernel(model, kernel)
    target = model.target(data, settings)
    run = sample(target, builder, **options)
    draws = model.tidy(data, settings, run.draws)
    summary = diagnostics.summarise(
        {name: draws[name] for name in model.monitored_for(settings) or draws},
        model.without_moments(data, settings),
        model.labels(data),
        model.conditions(draws),
    )
    default = next(iter(model.kernels))
    advice = "" if name == default else f" Or try --kernel {default}."
    converged, verdict = diagnostics.verdict(summary, run.plan, advice)
    return {
        "kernel": name,
        "run": run.plan | {"tuning": plain(dict(run.tuning))},
        "posterior": dict(draws),
        "dims": {
            name: list(model.dims.get(name, (f"{name}_dim_{i}" for i in range(values.ndim - 2))))
            for name, values in draws.items()
        },
        "summary": summary,
        "acceptance": diagnostics.acceptance(run.moves),
        "converged": converged,
        "verdict": verdict,
        "report": model.report(data, settings, target, draws),
        "seconds": run.seconds,
    }


def _solve(
    model: DirectModel, data: Any, settings: Settings, kernel: KernelChoice, sizes: dict[str, Any]
) -> dict[str, Any]:
    if kernel not in (None, model.method):
        raise InputError(f"The model {model.name!r} is computed directly: it has no kernels.")
    began, compiler = time.perf_counter(), Compiler()
    report, converged, verdict = model.solve(data, settings, compiler)
    if unused := [name for name, value in sizes.items() if value is not None]:
        report.warnings.append(f"Nothing is sampled, so {' and '.join(unused)} had no effect.")
    seconds = {
        "compile": compiler.seconds,
        "sample": time.perf_counter() - began - compiler.seconds,
    }
    return {name: {} for name in ("run", "posterior", "dims", "summary", "acceptance")} | {
        "kernel": model.method,
        "converged": converged,
        "verdict": verdict,
        "report": report,
        "seconds": seconds,
    }


def quadrature(model: str | Model, data: Any, *, prior: str = "default", **settings: Any) -> Any:
    """The evidence and the posterior of the number of changes, with no sampling.

    The arguments are those of `fit`.

    Examples
    --------
    >>> import cpjax
    >>> aircraft = cpjax.load("aircraft")
    >>> exact = cpjax.quadrature("segments", aircraft, prior="published", mean_changes=4)
    >>> exact.p_changes[:3].round(3)
    array([0.652, 0.216, 0.088])
    """
    model = get_model(model)
    with jax.enable_x64(True):
        return model.quadrature(model.target(data, model.settings(data, prior, **settings)))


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
