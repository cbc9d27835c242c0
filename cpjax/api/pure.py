"""The entry points that are plain JAX: a posterior as a pytree, and a run as a pure function."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.data.base import Data
from cpjax.errors import InputError, unknown
from cpjax.kernels.base import Info, Kernel, KernelBuilder, as_builder
from cpjax.kernels.memory import is_audit
from cpjax.models import Model, get_model
from cpjax.numerics.arrays import in_float64, is_traced, namespace
from cpjax.numerics.devices import map_posteriors
from cpjax.numerics.edits import watch
from cpjax.numerics.padding import padded_alike
from cpjax.prototypes import is_reference, load_reference
from cpjax.sampling import pure
from cpjax.sampling.own_code import checked_target
from cpjax.sampling.runner import first_tuning, run_config
from cpjax.sampling.states import Problem
from cpjax.target import Target

# A run of up to this many steps, over all its chains, gets the builder's `prepare_roughly`.
_SHORT_RUN = 4096


def posterior(
    model: str | Model, data: Data | Sequence[Data], *, prior: str = "default", **settings: Any
) -> Target:
    """Build a posterior as a pytree, for `cpjax.sample` and for your own JAX code.

    This runs on the host, and reads the data with NumPy. A setting that is a real number, or a pair
    of them, may be a tracer, so `jax.grad` and `jax.vmap` reach the prior. Its value is then not
    checked. Settings that arrange the data, such as `time_scale` and `resolution`, may not be.

    Parameters
    ----------
    model
        A sampled model, by name or as an object.
    data
        One data set, or a list of them. A list gives a target with a leading axis on every array,
        in which each data set has its own default prior, and all are padded alike.
    prior
        `"default"` or `"published"`.
    **settings
        The model's settings, as for `cpjax.fit`.

    Returns
    -------
    Target
        The posterior. `target.logdensity(position)` is its unnormalised log density.

    Raises
    ------
    InputError
        If a setting is invalid, or the data sets of a list would need different models.

    Examples
    --------
    >>> import cpjax
    >>> series = [cpjax.Events([1, 2, 4], end=5), cpjax.Events([3, 7], end=8)]
    >>> cpjax.posterior("segments", series).time_scale.tolist()
    [5.0, 8.0]
    """
    model, is_list = get_model(model), isinstance(data, list | tuple)
    data_sets: Any = data if is_list else [data]
    if not data_sets:
        raise InputError("The list of data sets is empty.")
    # Under a caller's `jit`, all that does not depend on a tracer must still have a value.
    with in_float64(settings), jax.ensure_compile_time_eval():
        try:
            each = [(one, model.settings(one, prior, **settings)) for one in data_sets]
            first = checked_target(model, *each[0])
            targets = padded_alike([partial(model.target, *one) for one in each]) if is_list else []
        except jax.errors.JAXTypeError as error:
            traced = " or ".join(name for name, value in settings.items() if is_traced(value))
            raise InputError(
                f"The model {model.name!r} needs a value for {traced or 'something'} before it is "
                "traced. Give a plain number, and build a posterior for each."
            ) from error
        builders = model.builders(each[0][1]).items()
        kernels = tuple((name, as_builder(builder, name)) for name, builder in builders)
        return (_stacked(targets) if is_list else first).replace(kernels=kernels)


def _stacked(targets: list[Target]) -> Target:
    """Stack targets along a new leading axis, or raise an error that names the first misfit."""
    forms = [jax.tree.map(np.shape, target) for target in targets]
    forms = [(jax.tree.structure(form), jax.tree.leaves(form)) for form in forms]
    if others := [number for number, form in enumerate(forms) if form != forms[0]]:
        raise InputError(
            f"Data sets 1 and {others[0] + 1} need different models, as when only one has an "
            "exposure or is rounded. Give them the same kind and settings, or separate them."
        )
    return jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *targets)


def sample(
    rng_key: Array,
    target: Target,
    kernel: str | KernelBuilder | Kernel | Callable[..., Kernel] | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int = 256,
    thin: int | None = None,
) -> tuple[dict[str, Array], Info]:
    """Run a kernel on a posterior, as a pure function.

    This is a whole run: the kernel's preparation, the chains' start, warm-up and the draws. It
    works inside `jax.jit`, `jax.vmap` and `jax.lax.map`, under `jax.enable_x64(True)`. Unlike
    `cpjax.fit` it makes no diagnostics, so check convergence yourself.

    Parameters
    ----------
    rng_key
        A JAX random key.
    target
        A result of `cpjax.posterior`. If it is for several data sets, each gets its own key and
        its own run.
    kernel
        The name of one of the model's kernels, a builder or a `Kernel`. None is the default.
    chains, draws
        The number of chains, and of draws from each.
    warmup, thin
        The steps of warm-up, and the steps from one draw to the next. None takes the kernel's own,
        which are 64 and 1 for the default of `segments`.

    Returns
    -------
    draws : dict
        As in `Fit.posterior`: an array with the axes `(chain, draw, ...)` for each quantity, after
        any axis of data sets. One with an entry for each failure keeps its padding.
    info : dict
        A `cpjax.kernels.MoveInfo` for each move, with each chain's counts after warm-up.

    Raises
    ------
    InputError
        If an argument is invalid, or the call is traced without float64.

    Examples
    --------
    >>> import jax
    >>> import cpjax
    >>> target = cpjax.posterior("segments", cpjax.load("coal"), intensity="constant")
    >>> draws, info = cpjax.sample(jax.random.key(0), target)
    >>> draws["num_changes"].shape
    (4, 256)
    >>> int(jax.device_get(draws["num_changes"]).min())
    1
    """
    if not isinstance(target, Target):
        raise InputError(
            f"sample takes a key and then a cpjax.posterior, not {type(target).__name__}."
        )
    builder = _builder(target, kernel)
    sizes = pure.Sizes(**run_config(builder, chains=chains, warmup=warmup, draws=draws, thin=thin))
    if sizes.chains * sizes.draws * sizes.thin <= _SHORT_RUN:
        builder = builder.for_short_runs
    with in_float64(rng_key, target):
        return _sample(builder, sizes, rng_key, target)


@partial(jax.jit, static_argnums=(0, 1))
def _sample(builder: KernelBuilder, sizes: pure.Sizes, rng_key: Array, target: Target) -> Any:
    if count := jnp.shape(target.likelihood_weight):
        keys = jax.random.split(rng_key, count[0])
        return map_posteriors(lambda each: _sample(builder, sizes, *each), (keys, target))
    # These are the bits that a fit's seed would give its key.
    high, low = jax.random.key_data(rng_key)[-2:].astype(jnp.uint64)
    seed = lax.bitcast_convert_type(high << 32 | low, jnp.int64)
    problem = Problem(target, None, first_tuning(builder, target, sizes.warmup), seed)
    _, drawn = pure.draw(builder, sizes, pure.begin(builder, sizes, problem), 0, sizes.draws)
    # Only the host could raise the error for a failed audit of a kernel's state.
    return drawn.stored, {name: x for name, x in drawn.moves.items() if not is_audit(name)}


def _builder(target: Target, kernel: Any) -> KernelBuilder:
    listed = dict(target.kernels)
    if kernel is None and not listed:
        raise InputError("This target is not from cpjax.posterior, so give a kernel for it.")
    if kernel is None or (isinstance(kernel, str) and not is_reference(kernel)):
        if (name := kernel or next(iter(listed))) not in listed:
            raise unknown("kernel", name, listed)
        return listed[name]
    if isinstance(kernel, Kernel):
        return _built_already(kernel)
    return watch(as_builder(load_reference(kernel) if is_reference(kernel) else kernel, "kernel"))


@lru_cache
def _built_already(kernel: Kernel) -> KernelBuilder:
    return KernelBuilder(lambda *_: kernel)
