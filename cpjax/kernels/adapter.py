"""An adapter that turns a BlackJAX sampler into a kernel on part of a position."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.errors import unknown
from cpjax.kernels.base import Kernel
from cpjax.kernels.info import Info, MoveInfo
from cpjax.kernels.memory import Layout, Memory
from cpjax.kernels.part import Getter, part_of
from cpjax.numerics.arrays import LogDensity, PyTree
from cpjax.numerics.dependence import dependence
from cpjax.numerics.random import normal, subkey


class AdapterState(NamedTuple):
    """A position, and the parts of a BlackJAX state that must persist, such as a momentum."""

    position: PyTree
    memory: Memory

    # Under weights that depend on the position, this has `init` redraw the momentum at every step,
    # which makes a sampler with a persistent momentum reversible.
    reverse = None  # pyright: ignore


def from_blackjax(
    algorithm: Callable[..., Any],
    logdensity_fn: LogDensity,
    *,
    part: Getter | None = None,
    where: Getter | None = None,
    name: str = "blackjax",
    statistics: Sequence[str] = (),
    **parameters: Any,
) -> Kernel:
    r"""Build a kernel that runs a BlackJAX sampler on part of a position, given the rest.

    Each step flattens the chosen arrays into one vector $x_A$, and takes one step of the sampler
    on the conditional density $\pi(x_A \mid x_{-A})$. The acceptance rule is the sampler's own. Its
    state is initialised again at every step, except for fields that do not depend on the position,
    such as the momentum of `blackjax.ghmc`, which persist.

    Entries that `where` masks out stay in the vector. For the length of a step they are replaced
    by independent standard normal variables, since a trajectory would never turn back along a flat
    direction. The position keeps its own values for them.

    Parameters
    ----------
    algorithm
        A BlackJAX sampler such as `blackjax.nuts`. It is called as
        `algorithm(logdensity_fn, **parameters)`, and the result must have the methods
        `init(vector, rng_key)` and `step(rng_key, state)`.
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the whole position. For
        `blackjax.elliptical_slice` it is the log likelihood instead, and `parameters` give the
        normal prior of the whole vector, masked entries included.
    part
        `position -> arrays`, which picks whole floating-point leaves, singly or in a pytree. It is
        called on placeholders, so it must not index into a leaf or compute with one. None picks
        every leaf.
    where
        `position -> mask`, which is True for the entries to move and broadcasts to each picked
        array. It must not depend on the entries that move. None moves them all.
    name
        The name of the move in the info.
    statistics
        Fields of the sampler's own info to copy into the kernel's, such as "energy".
    **parameters
        The sampler's arguments, such as `step_size` and `inverse_mass_matrix`. Their shapes are
        those for the flattened part, masked entries included.

    Returns
    -------
    Kernel
        A kernel for one chain. Its info has a `MoveInfo` under `name`, which also counts divergent
        trajectories. If the sampler reports only a mean acceptance probability, as NUTS does, that
        is counted as `accepted`. If it reports neither that nor a decision, every step is.

    Raises
    ------
    InputError
        When the kernel is used, if `part` or `where` does not fit the position, or if the sampler
        has no such statistic.

    Examples
    --------
    HMC on the first two entries of a padded vector.

    >>> import blackjax, jax, jax.numpy as jnp
    >>> from cpjax.kernels import from_blackjax
    >>> def in_use(x):
    ...     return jnp.arange(3) < x["count"]
    >>> with jax.enable_x64(True):
    ...     kernel = from_blackjax(
    ...         blackjax.hmc,
    ...         lambda x: -jnp.sum(x["values"] ** 2, where=in_use(x)) / 2,
    ...         part=lambda x: x["values"],
    ...         where=in_use,
    ...         step_size=0.01,
    ...         inverse_mass_matrix=jnp.ones(3),
    ...         num_integration_steps=50,
    ...     )
    ...     start = kernel.init({"count": jnp.array(2), "values": jnp.zeros(3)})
    ...     state, info = jax.jit(kernel.step)(jax.random.key(0), start)
    >>> [value != 0 for value in state.position["values"].tolist()]
    [True, True, False]
    """
    import blackjax  # It is slow to import, and most fits do not need it.

    has_own_prior = algorithm is blackjax.elliptical_slice

    # The fields that persist do not depend on the position, and so not on the density either. A
    # cheap stand-in for the density is therefore enough to find and initialise them.
    def cheap_init(flat: Array, rng_key: Array) -> PyTree:
        return algorithm(lambda values: -values @ values, **parameters).init(flat, rng_key)

    def layout_for(flat: Array, rng_key: Array) -> Layout:
        return Layout(tuple(0 not in each for each in dependence(cheap_init, flat, rng_key)), {})

    def first_memory(flat: Array, rng_key: Array) -> Memory:
        layout = layout_for(flat, rng_key)
        if algorithm is blackjax.ghmc:
            # Its `init` draws a momentum that ignores the mass matrix. One step on a flat density,
            # with a full refreshment, replaces it with one of the right scale.
            on_flat_density = algorithm(
                lambda values: 0.0 * values[0], **parameters | {"alpha": 1.0}
            )
            state = on_flat_density.init(jnp.zeros_like(flat), subkey(rng_key, 0))
            return layout.memory(on_flat_density.step(subkey(rng_key, 1), state)[0])
        return layout.memory(cheap_init(flat, rng_key)) if any(layout.is_kept) else ()

    def init(position: PyTree, rng_key: Array | None = None) -> AdapterState:
        flat = ravel_pytree(part_of(position, part, where).values)[0]
        key = jax.random.key(0) if rng_key is None else rng_key
        return AdapterState(position, first_memory(flat, key))

    def step(rng_key: Array, state: AdapterState) -> tuple[AdapterState, Info]:
        selected = part_of(state.position, part, where)
        flat, unravel = ravel_pytree(selected.values)
        is_auxiliary = ~ravel_pytree(selected.is_live)[0] & (not has_own_prior)

        def conditional(values: Array) -> Array:
            auxiliary_energy = jnp.sum(jnp.where(is_auxiliary, values, 0.0) ** 2) / 2
            return logdensity_fn(selected.put(unravel(values))) - auxiliary_energy

        sampler, layout = algorithm(conditional, **parameters), layout_for(flat, rng_key)
        start = jnp.where(is_auxiliary, normal(subkey(rng_key, 0), flat.shape), flat)
        before = layout.recall(sampler.init(start, subkey(rng_key, 1)), state.memory)
        after, sampler_info = sampler.step(subkey(rng_key, 2), before)
        if missing := [field for field in statistics if not hasattr(sampler_info, field)]:
            raise unknown("statistic", missing[0], getattr(sampler_info, "_fields", ()))
        info = {name: _counts(before, sampler_info)} | {
            field: getattr(sampler_info, field) for field in statistics
        }
        return AdapterState(selected.put(unravel(after.position)), layout.memory(after)), info

    return Kernel(init, step)


def _counts(start: Any, info: Any) -> MoveInfo:
    """Translate the info of a BlackJAX step into a `MoveInfo`.

    BlackJAX treats a NaN along a trajectory as a rejection, so only a NaN at the start is counted.
    """
    is_nan = (
        jnp.isnan(getattr(start, "logdensity", 0.0))
        | jnp.isnan(getattr(start, "logdensity_grad", 0.0)).any()
    )
    accepted = getattr(info, "is_accepted", getattr(info, "acceptance_rate", True))
    acceptance = jnp.where(is_nan, 0.0, jnp.mean(jnp.asarray(accepted, float)))
    divergent = jnp.asarray(getattr(info, "is_divergent", False), int)
    return MoveInfo(
        jnp.ones((), int), acceptance, is_nan.astype(int), jnp.zeros((), int), divergent=divergent
    )
