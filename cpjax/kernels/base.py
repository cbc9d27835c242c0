"""What a kernel is, and how one is built for a data set."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.numerics.arrays import PyTree, materialize, require_alike
from cpjax.numerics.random import subkey


class MoveInfo(NamedTuple):
    """How often a move was proposed and accepted. Counts may be arrays, for a move with parts.

    Two kinds of rejection point to a fault, and are counted apart: `nan` for a ratio that was NaN,
    and `broken` for a jump that its reverse did not undo.
    """

    proposed: Array
    accepted: Array
    nan: Array | int = 0
    broken: Array | int = 0

    def only_if(self, condition: ArrayLike) -> "MoveInfo":
        """These counts if `condition` holds, and otherwise none."""
        return MoveInfo(*(jnp.where(condition, count, 0) for count in self))


Info = dict[str, MoveInfo]
Tuning = Mapping[str, Any]


class InitFn(Protocol):
    def __call__(self, position: Any, rng_key: Array | None = None) -> Any: ...


class Kernel(NamedTuple):
    """A Markov kernel for one chain, in BlackJAX's form.

    Attributes
    ----------
    init
        ``(position, rng_key=None) -> state``. The state has a ``position``.
    step
        ``(rng_key, state) -> (state, info)``. The info has a `MoveInfo` for each named move.
    """

    init: InitFn
    step: Callable[[Array, Any], tuple[Any, Info]]


class State(NamedTuple):
    """The state of a kernel that keeps nothing but the position."""

    position: PyTree


def stateless(move: Callable[[Array, Any], tuple[Any, Info]]) -> Kernel:
    """The kernel of a function ``(rng_key, position) -> (position, info)``."""

    def init(position: PyTree, rng_key: Array | None = None) -> State:
        return State(position)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        position, info = move(rng_key, state.position)
        return State(position), info

    return Kernel(init, step)


def accept(uniform: Array, log_ratio: Array) -> tuple[Array, MoveInfo]:
    """The Metropolis-Hastings decision. A NaN ratio is rejected, and counted."""
    margin = materialize(log_ratio - jnp.log(uniform))
    is_accepted = margin > 0
    flags = (True, is_accepted, jnp.isnan(margin), False)
    return is_accepted, MoveInfo(*(jnp.full(margin.shape, flag, int) for flag in flags))


def checked_step(kernel: Kernel, rng_key: Array, state: Any) -> tuple[Any, Info]:
    """`kernel.step`, with a plain error for a breach of its contract. That costs only tracing."""
    result = kernel.step(rng_key, state)
    moved, info = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    if not isinstance(info, dict) or not all(isinstance(n, MoveInfo) for n in info.values()):
        raise InputError(
            "A kernel's step must return (state, info), where info is a dict with a MoveInfo for "
            "each move. Wrap a BlackJAX sampler in cpjax.kernels.from_blackjax."
        )
    if not hasattr(moved, "position"):
        raise InputError("A kernel's state must have a `position`.")
    require_alike(state, moved, "A kernel's step must keep the form of its state")
    return moved, info


def no_moves(step: Callable[..., tuple[Any, Info]], *arguments: Any) -> Info:
    """The info that `step` returns, with every count at zero. Jit `step` to trace it once."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(step, *arguments)[1])


def take_steps(kernel: Kernel, rng_key: Array, state: Any, times: ArrayLike) -> tuple[Any, Info]:
    """The state after some steps, and the counts of their moves."""
    step = jax.jit(partial(checked_step, kernel))

    def once(index: Array, carry: tuple[Any, Info]) -> tuple[Any, Info]:
        state, info = step(subkey(rng_key, index), carry[0])
        return state, add_info(carry[1], info)

    return lax.fori_loop(0, times, once, (state, no_moves(step, subkey(rng_key, 0), state)))


def add_info(first: Info, second: Info) -> Info:
    """The moves of both, with the counts of a shared name added."""
    shared = {
        name: jax.tree.map(jnp.add, first[name], second[name]) for name in first if name in second
    }
    return first | second | shared


class WarmupWindow(NamedTuple):
    """What the chains did during one warm-up window.

    Attributes
    ----------
    number, total
        Which window this is, from 1, and how many there are.
    moves
        The counts of each move, with a leading axis over chains.
    """

    number: int
    total: int
    moves: Info

    def acceptance(self, move: str) -> float:
        """The share of a move's proposals that were accepted, or NaN if there were none."""
        proposed, accepted = (float(np.sum(count)) for count in self.moves[move][:2])
        return accepted / proposed if proposed else np.nan


def _nothing_to_prepare(_target: Any) -> None:
    return None


def _start_anywhere(target: Any, _prepared: Any, rng_key: Array) -> PyTree:
    return target.initial_position(rng_key)


def _keep_tuning(tuning: Tuning, _window: WarmupWindow) -> Tuning:
    return tuning


@dataclass(frozen=True, eq=False)
class KernelBuilder:
    """How to build a kernel, in the three stages that the runner goes through.

    Attributes
    ----------
    build
        ``(target, prepared, tuning) -> Kernel``. The runner calls it inside its trace, so data
        are never baked into a program.
    prepare
        ``target -> prepared``: pure work with static shapes, done once and shared by all chains.
    prepare_roughly
        A cheaper `prepare`, if there is one, for the many short runs of a sweep. A copy of the
        builder with another `prepare` drops it.
    start
        ``(target, prepared, rng_key) -> position``. By default, the target's `initial_position`.
    tuning, adapt
        The first tuning values, and ``(tuning, window) -> tuning``, which runs on the host after
        each warm-up window. Its last result is frozen.
    constant_tuning
        Values that a warm-up tries first, in place of those in `tuning`. For as long as `adapt`
        keeps them, `build` gets them as Python numbers, and so can leave out moves that would only
        slow compilation. A copy of the builder with another `tuning` or `adapt` drops them.
    chains, warmup, draws, thin
        A run that suits this kernel. `warmup` counts steps, and `thin` the steps per draw.
    windows
        The most windows that warm-up is divided into.
    """

    build: Callable[[Any, Any, Tuning], Kernel]
    _: KW_ONLY
    prepare: Callable[[Any], Any] = _nothing_to_prepare
    prepare_roughly: Callable[[Any], Any] | None = None
    start: Callable[[Any, Any, Array], PyTree] = _start_anywhere
    tuning: Tuning = field(default_factory=dict)
    adapt: Callable[[Tuning, WarmupWindow], Tuning] = _keep_tuning
    chains: int = 32
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    windows: int = 25
    constant_tuning: Tuning = field(default_factory=dict)
    _copied: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        # `dataclasses.replace` copies shortcuts that were made for the fields that it replaces.
        def is_same(*names: str) -> bool:
            return all(getattr(self, name) is self._copied.get(name) for name in names)

        if is_same("prepare_roughly") and not is_same("prepare"):
            object.__setattr__(self, "prepare_roughly", None)
        if is_same("constant_tuning") and not is_same("tuning", "adapt"):
            object.__setattr__(self, "constant_tuning", {})
        object.__setattr__(self, "_copied", {n: x for n, x in vars(self).items() if n != "_copied"})

    def __call__(self, target: Any, prepared: Any, tuning: Tuning) -> Kernel:
        kernel = self.build(target, prepared, tuning)
        if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
            raise InputError(f"A kernel builder must return a Kernel, not {type(kernel).__name__}.")
        return kernel


def as_builder(builder: Any, name: str) -> KernelBuilder:
    """A `KernelBuilder`, which a plain ``(target, prepared, tuning) -> Kernel`` also stands for."""
    if isinstance(builder, KernelBuilder):
        return builder
    try:
        inspect.signature(builder).bind("target", "prepared", "tuning")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a kernel builder: give a KernelBuilder, or a function "
            "(target, prepared, tuning) that returns a Kernel."
        ) from None
    return _wrap(builder)


_wrap = lru_cache(KernelBuilder)  # one builder for a function, so that it compiles once
